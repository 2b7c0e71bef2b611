//! A histogram of how late tasks got to their timers. Each shard has its own.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

/// Four for each power of two of nanoseconds, so a bucket ends at most 25% above its start.
const BUCKETS: usize = bucket_of(u64::MAX) + 1;

/// A histogram of the time from each deadline until a task polled that timer, from
/// [`Monitor::lateness`](crate::Monitor::lateness). It includes the task's wait for a worker.
///
/// Only a timer that waited for its deadline counts. One that is cancelled does not. Nor does one that is
/// first polled after its deadline, or is reset to the past, unless other timers were overdue by then.
/// A whole queue or map is one timer, so a consumer that is slower than its items does not show. Times are on the timer's own clock, which may be a paused one.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, Timer, sleep};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let monitor = Timer::default().monitor();
/// // The clock jumps to 400 ms past the deadline, as if the worker had been blocked.
/// tokio::join!(sleep(Duration::from_millis(20)), tokio::time::advance(Duration::from_millis(420)));
///
/// let lateness = monitor.lateness();
/// assert_eq!((lateness.count(), lateness.max()), (1, Duration::from_millis(400)));
/// assert_eq!([lateness.quantile(0.99), lateness.sum()], [Duration::from_millis(400); 2]);
/// for (range, count) in lateness.buckets() {
///     println!("{range:?}: {count}");
/// }
/// assert_eq!(monitor.lateness().since(&lateness).count(), 0);
/// # }
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Lateness {
    max_nanos: u64,
    sum: Duration,
    counts: [u64; BUCKETS],
}

impl Lateness {
    /// Returns how many timers were counted.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Returns the lateness of all those timers together. It is exact.
    pub fn sum(&self) -> Duration {
        self.sum
    }

    /// Returns the greatest lateness, or zero if there is none. It is exact, except after
    /// [`since`](Self::since), where it may be up to 25% too high.
    pub fn max(&self) -> Duration {
        Duration::from_nanos(self.max_nanos)
    }

    /// Returns the lateness that the fraction `q` of the timers did not exceed: `0.5` gives the median.
    /// It is never too low, and at most 25% too high. With no timers, it is zero.
    ///
    /// # Panics
    ///
    /// If `q` is not between 0 and 1.
    #[track_caller]
    pub fn quantile(&self, q: f64) -> Duration {
        assert!((0.0..=1.0).contains(&q), "`q` must be between 0 and 1");
        let rank = ((q * self.count() as f64).ceil() as u64).max(1);
        let mut seen = 0;
        let bucket = self.counts.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        Duration::from_nanos(bucket.map_or(u64::MAX, last_nanos).min(self.max_nanos))
    }

    /// Returns the range and the count of each bucket that is not empty, from the least late up. The
    /// ranges do not overlap, and are the same in every reading.
    pub fn buckets(&self) -> impl Iterator<Item = (Range<Duration>, u64)> {
        let range = |bucket| {
            let end = Duration::from_nanos(last_nanos(bucket)) + Duration::from_nanos(1);
            Duration::from_nanos(first_nanos(bucket))..end
        };
        (self.counts.iter().enumerate())
            .filter(|&(_, &count)| count > 0)
            .map(move |(bucket, &count)| (range(bucket), count))
    }

    /// Returns what was counted after `earlier`, a reading of the same monitor. If `earlier` is in
    /// fact the later one, the result is empty.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let counts = std::array::from_fn(|n| self.counts[n].saturating_sub(earlier.counts[n]));
        let highest = counts.iter().rposition(|&count| count > 0);
        let max_nanos = highest.map_or(0, last_nanos).min(self.max_nanos);
        let sum = self.sum.saturating_sub(earlier.sum);
        Self {
            max_nanos,
            sum,
            counts,
        }
    }

    #[inline]
    pub(crate) fn record(&mut self, lateness: Duration) {
        let nanos = lateness.as_nanos() as u64;
        self.sum = self.sum.saturating_add(lateness);
        self.counts[bucket_of(nanos)] += 1;
        if nanos > self.max_nanos {
            self.max_nanos = nanos;
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.max_nanos = self.max_nanos.max(other.max_nanos);
        self.sum = self.sum.saturating_add(other.sum);
        for (own, count) in self.counts.iter_mut().zip(&other.counts) {
            *own += count;
        }
    }
}

/// An empty histogram, to stand for the reading before the first.
impl Default for Lateness {
    fn default() -> Self {
        Self {
            max_nanos: 0,
            sum: Duration::ZERO,
            counts: [0; BUCKETS],
        }
    }
}

impl fmt::Debug for Lateness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lateness")
            .field("count", &self.count())
            .field("median", &self.quantile(0.5))
            .field("p99", &self.quantile(0.99))
            .field("max", &self.max())
            .finish_non_exhaustive()
    }
}

/// A bucket is named by the three leading bits of `nanos`, and by how many bits follow them.
#[inline]
const fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 4).ilog2() - 2;
    4 * shift as usize + (nanos >> shift) as usize
}

fn first_nanos(bucket: usize) -> u64 {
    let shift = (bucket / 4).saturating_sub(1);
    ((bucket - 4 * shift) as u64) << shift
}

fn last_nanos(bucket: usize) -> u64 {
    match bucket + 1 {
        BUCKETS => u64::MAX,
        next => first_nanos(next) - 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_buckets_cover_every_value_and_are_narrow() {
        assert_eq!((first_nanos(0), last_nanos(BUCKETS - 1)), (0, u64::MAX));
        for bucket in 0..BUCKETS {
            let (first, last) = (first_nanos(bucket), last_nanos(bucket));
            assert_eq!((bucket_of(first), bucket_of(last)), (bucket, bucket));
            assert!(last - first <= first / 4);
        }
    }
}
