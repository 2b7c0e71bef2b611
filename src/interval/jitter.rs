//! The random delay of each tick.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use tokio::time::Instant;

use crate::clock;

#[derive(Debug)]
pub(super) struct Jitter {
    /// The longest delay, which is at most [`clock::MAX_DELAY`].
    pub(super) most: Duration,
    /// The time of the next tick without its delay.
    pub(super) scheduled: Instant,
    /// When the previous tick was due, with its delay. `None` at the start and after a reset.
    pub(super) previous_due: Option<Instant>,
    /// Hashing `draws` with these random keys gives random numbers without a dependency.
    keys: RandomState,
    draws: u64,
}

impl Jitter {
    pub(super) fn new(scheduled: Instant) -> Self {
        Self {
            most: Duration::ZERO,
            scheduled,
            previous_due: None,
            keys: RandomState::new(),
            draws: 0,
        }
    }

    /// Picks a new random delay. Moving a tick does not, or one that is moved often would come at
    /// the earliest of many delays.
    pub(super) fn draw(&mut self) {
        self.draws += 1;
    }

    /// Makes `scheduled` the next tick, and returns when it is due: the current delay later, and
    /// after the previous tick.
    pub(super) fn delay(&mut self, scheduled: Instant) -> Instant {
        self.scheduled = scheduled;
        // The hash, as a fraction of 2^64, picks a number of nanoseconds from zero to `most`.
        let fraction = u128::from(self.keys.hash_one(self.draws));
        let nanos = (fraction * (self.most.as_nanos() + 1)) >> 64;
        let due = clock::after(scheduled, Duration::from_nanos(nanos as u64));
        match self.previous_due {
            Some(previous) => due.max(clock::after(previous, Duration::from_nanos(1))),
            None => due,
        }
    }
}
