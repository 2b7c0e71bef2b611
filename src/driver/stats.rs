//! A driver's counters. Each shard has its own, so that threads share none.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// What a driver has done so far, from [`Timer::stats`](crate::Timer::stats).
///
/// `armed` is always `live + cancelled + fired`. A timer counts from its first poll, so a timeout
/// around a ready future does not count at all. A whole [`DelayQueue`](crate::DelayQueue) or
/// [`DelayMap`](crate::DelayMap) is one timer.
///
/// # Examples
///
/// ```
/// let stats = pairing_timer::Timer::default().stats();
/// assert_eq!(stats.armed, stats.live + stats.cancelled + stats.fired);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Timers that are waiting now.
    pub live: u64,
    /// Times that a timer started to wait. A reset after firing starts it anew.
    pub armed: u64,
    /// Resets of a waiting timer.
    pub moved: u64,
    /// Timers that were dropped while waiting, or that left for another driver.
    pub cancelled: u64,
    /// Timers that reached their deadline.
    pub fired: u64,
}

impl Stats {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            live: self.live + other.live,
            armed: self.armed + other.armed,
            moved: self.moved + other.moved,
            cancelled: self.cancelled + other.cancelled,
            fired: self.fired + other.fired,
        }
    }
}

/// Which thread uses a shard for its new timers, and a count of the resets that take no lock. That
/// thread makes nearly all of them, and counts them without an atomic read-modify-write.
#[derive(Default)]
pub(super) struct Ownership {
    /// Zero while no thread has claimed the shard.
    thread: AtomicUsize,
    resets_by_thread: AtomicU64,
    resets_by_others: AtomicU64,
}

impl Ownership {
    /// Claims the shard for this thread, unless another has it.
    pub(super) fn claim(&self) -> bool {
        (self
            .thread
            .compare_exchange(0, this_thread(), Acquire, Relaxed))
        .is_ok()
    }

    pub(super) fn release(&self) {
        self.thread.store(0, Release);
    }

    #[inline]
    pub(super) fn is_this_thread(&self) -> bool {
        self.thread.load(Relaxed) == this_thread()
    }

    /// Counts a reset, and returns the new value of the counter that it went to.
    #[inline]
    pub(super) fn count_reset(&self) -> u64 {
        if !self.is_this_thread() {
            return self.resets_by_others.fetch_add(1, Relaxed) + 1;
        }
        let count = self.resets_by_thread.load(Relaxed) + 1;
        self.resets_by_thread.store(count, Relaxed);
        count
    }

    pub(super) fn resets(&self) -> u64 {
        self.resets_by_thread.load(Relaxed) + self.resets_by_others.load(Relaxed)
    }
}

/// A number, not zero, that no other running thread has.
#[inline]
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}
