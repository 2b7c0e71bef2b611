//! A driver's counters. Each shard has its own, so that threads share none.

/// What a driver has done so far, from [`Timer::stats`](crate::Timer::stats) or
/// [`Monitor::stats`](crate::Monitor::stats).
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
    /// This crate's timeouts, of any kind, that have failed. See
    /// [`Monitor::timeouts_by_location`](crate::Monitor::timeouts_by_location).
    pub timed_out: u64,
}

impl Stats {
    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            live: self.live + other.live,
            armed: self.armed + other.armed,
            moved: self.moved + other.moved,
            cancelled: self.cancelled + other.cancelled,
            fired: self.fired + other.fired,
            timed_out: self.timed_out + other.timed_out,
        }
    }
}
