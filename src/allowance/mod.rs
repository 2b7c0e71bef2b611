//! The rule of a least data rate.
//!
//! An operation has an *allowance* of time, which starts at the grace. Waiting for the peer uses it
//! up. Each byte gives back `1 / rate` seconds, up to the grace and no further, so a fast start
//! saves nothing for later. When none is left, the operation fails.

mod wake_time;

use std::num::NonZeroU32;
use std::time::Duration;

pub(crate) use wake_time::WakeTime;

use crate::clock::Tick;

/// How far below zero an allowance can go, when bytes end a wait after its deadline.
///
/// It must go below zero, or a peer that sent a byte in every tick of tokio's timer would always be
/// ahead of the timer. A wait that ends any later than this shows a pause of our own.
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

    /// Takes off a wait that began at `start`, and whose end the caller has seen at `now`.
    ///
    /// The program's own pause is not charged to the peer. So the wait lasts only until `woken_at`, if
    /// the operation woke its task. And a wait that is long past its deadline is free: it would have
    /// failed, had anyone been waiting.
    pub(crate) fn record_wait(&mut self, start: Tick, woken_at: Option<Tick>, now: Tick) {
        if now.since(self.deadline(start).max(start)) > MAX_OVERDRAFT {
            return;
        }
        let waited = woken_at.map_or(now, |it| it.min(now)).since(start);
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
