//! The rule of a least data rate.
//!
//! An operation has an *allowance* of time, which starts at the grace. Waiting for the peer uses it
//! up. Each byte gives back `1 / rate` seconds, up to the grace and no further, so a fast start
//! saves nothing for later. When none is left, the operation fails.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::clock::Tick;

/// How far below zero an allowance can go, when bytes end a wait after its deadline.
///
/// It must go below zero, or a peer that sent a byte in every tick of tokio's timer would always be
/// ahead of the timer. It must not go far, or the peer would pay for a stall of our own thread.
const MAX_OVERDRAFT: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allowance {
    bytes_per_second: NonZeroU32,
    grace: Duration,
    /// How much of the grace has been used and not given back.
    used: Duration,
}

impl Allowance {
    /// A full allowance, or `None` for a rate of zero.
    pub(crate) fn new(bytes_per_second: u32, grace: Duration) -> Option<Self> {
        Some(Self {
            bytes_per_second: NonZeroU32::new(bytes_per_second)?,
            grace,
            used: Duration::ZERO,
        })
    }

    /// When a wait that began at `start` has used up the allowance.
    pub(crate) fn deadline(&self, start: Tick) -> Tick {
        match start.timeout_after(self.grace) {
            Tick::NEVER => Tick::NEVER,
            if_full => if_full.minus(self.used),
        }
    }

    /// Takes off the length of a wait that has ended.
    pub(crate) fn record_wait(&mut self, waited: Duration) {
        let most = self.grace.saturating_add(MAX_OVERDRAFT);
        self.used = self.used.saturating_add(waited).min(most);
    }

    /// Gives back the time that `bytes` are worth, rounded up so that no operation fails early.
    pub(crate) fn record_bytes(&mut self, bytes: usize) {
        if !self.used.is_zero() {
            let nanos =
                (bytes as u128 * 1_000_000_000).div_ceil(self.bytes_per_second.get().into());
            let worth = Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX));
            self.used = self.used.saturating_sub(worth);
        }
    }
}
