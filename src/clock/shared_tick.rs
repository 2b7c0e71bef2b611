//! A tick that threads share with no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Tick;

/// Its accesses order nothing else. It has a cache line to itself, so that only its own changes slow its readers.
#[repr(align(64))]
pub(crate) struct SharedTick(AtomicU64);

impl SharedTick {
    pub(crate) fn new(tick: Tick) -> Self {
        Self(tick.0.into())
    }

    #[inline]
    pub(crate) fn get(&self) -> Tick {
        Tick(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, tick: Tick) {
        self.0.store(tick.0, Relaxed);
    }

    pub(crate) fn raise(&self, to: Tick) {
        if to > self.get() {
            self.0.fetch_max(to.0, Relaxed);
        }
    }
}
