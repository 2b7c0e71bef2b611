//! Counting without a counter that threads share.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// What a driver has done so far, from [`Timer::stats`](crate::Timer::stats).
///
/// `armed` is always `live + cancelled + fired`. A timer counts from its first poll, so a timeout
/// around a ready future does not count at all. A whole [`DelayQueue`](crate::DelayQueue) or
/// [`DelayMap`](crate::DelayMap) is one timer.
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

/// Which thread a shard is let to, and a count of the resets that take no lock. The tenant makes
/// nearly all of those, and counts them without an atomic read-modify-write.
#[derive(Default)]
pub(super) struct Tenancy {
    /// Zero while the shard is vacant.
    tenant: AtomicUsize,
    by_tenant: AtomicU64,
    by_others: AtomicU64,
}

impl Tenancy {
    /// Lets the shard to this thread, if it is vacant.
    pub(super) fn claim(&self) -> bool {
        (self
            .tenant
            .compare_exchange(0, this_thread(), Acquire, Relaxed))
        .is_ok()
    }

    pub(super) fn vacate(&self) {
        self.tenant.store(0, Release);
    }

    #[inline]
    pub(super) fn is_ours(&self) -> bool {
        self.tenant.load(Relaxed) == this_thread()
    }

    /// Counts a reset, and returns its number among the tenant's, or among the others'.
    #[inline]
    pub(super) fn count(&self) -> u64 {
        if !self.is_ours() {
            return self.by_others.fetch_add(1, Relaxed) + 1;
        }
        let count = self.by_tenant.load(Relaxed) + 1;
        self.by_tenant.store(count, Relaxed);
        count
    }

    pub(super) fn total(&self) -> u64 {
        self.by_tenant.load(Relaxed) + self.by_others.load(Relaxed)
    }
}

/// A number, not zero, that no other running thread has.
#[inline]
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}
