//! The counts that each shard keeps, and reading them from any thread.

mod lateness;
mod location_counts;
#[cfg(feature = "metrics")]
mod publish;
mod snapshot;
mod stats;

use std::fmt;
use std::panic::{Location, RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

pub use lateness::Lateness;
pub(crate) use location_counts::LocationCounts;
pub(crate) use snapshot::{Monitored, Snapshot};
pub use stats::Stats;

/// Reports on the timers of one runtime, or of one precise timer. [`Timer::monitor`](crate::Timer::monitor)
/// makes it.
///
/// It is cheap to clone, and any thread can read it. It keeps neither the runtime nor a precise
/// timer's thread running, and gives the final counts once they have ended.
///
/// A reading locks the timers of one thread at a time, to copy counters. Its cost does not depend on
/// the number of timers.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, Timer, sleep};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let monitor = Timer::default().monitor();
/// sleep(Duration::from_secs(1)).await;
///
/// let metrics = std::thread::spawn(move || (monitor.stats().fired, monitor.lateness().count()));
/// assert_eq!(metrics.join().unwrap(), (1, 1));
/// # }
/// ```
#[derive(Clone)]
pub struct Monitor(pub(crate) Arc<dyn Monitored>);

// No code of the user's runs under a driver's locks, so a panic cannot leave one half changed.
impl UnwindSafe for Monitor {}
impl RefUnwindSafe for Monitor {}

impl Monitor {
    /// Returns how many timers are waiting, and what became of the others. All but
    /// [`live`](Stats::live) only ever rise.
    pub fn stats(&self) -> Stats {
        self.0.snapshot().stats
    }

    /// Returns how late tasks have got to their timers so far. For a period, use [`Lateness::since`].
    pub fn lateness(&self) -> Lateness {
        self.0.snapshot().lateness
    }

    /// Returns how long the runtime has been due to fire timers, right now, without doing so. It rises for
    /// as long as every worker is blocked, and needs none of them to be read.
    ///
    /// On a healthy runtime it is zero, or a millisecond or two. A timer's
    /// [slack](crate::TimerBuilder::slack) is not included.
    ///
    /// On a multi-thread runtime, each call also asks the workers to look at their timers. So even if no
    /// timer is due, the next call shows whether they have. On a current-thread runtime, a stall shows only
    /// once a waiting timer is due. Other threads see none there if a test has paused the clock.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, Timer, sleep};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let monitor = Timer::default().monitor();
    /// tokio::join!(sleep(Duration::from_millis(10)), async {
    ///     std::thread::sleep(Duration::from_millis(50));
    ///     println!("{:?}", monitor.overdue()); // about 40 ms
    /// });
    /// assert_eq!(monitor.overdue(), Duration::ZERO);
    /// # }
    /// ```
    pub fn overdue(&self) -> Duration {
        self.0.overdue()
    }

    /// Returns the lines that made the timeouts which have failed, with how often each has, the most
    /// frequent first. The counts add up to [`Stats::timed_out`].
    ///
    /// A layer, a server, a body or a stream is at the line that built it. A [scope](crate::deadline)
    /// is at its own line, even if it failed on a deadline that it inherited. Each failure counts, so one
    /// request may count at several lines. The timeouts that hyper or quinn build from our sleeps do not.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, Timer, timeout};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let (_, line) = (timeout(Duration::from_secs(1), std::future::pending::<()>()).await, line!());
    ///
    /// let (location, count) = Timer::default().monitor().timeouts_by_location()[0];
    /// assert_eq!((location.line(), count), (line, 1));
    /// # }
    /// ```
    pub fn timeouts_by_location(&self) -> Vec<(&'static Location<'static>, u64)> {
        self.0.snapshot().timeouts.highest_first()
    }

    /// Returns the lines that made the [`live`](Stats::live) timers, with how many each made, the most
    /// numerous first. Needs the `diagnostics` feature.
    ///
    /// A queue or a map is one timer, at the line that made it. The timers of a layer or of an
    /// `IdleTimeout` are at the line that built that. Those of hyper and quinn, and the one that
    /// watches the wall clock, are at lines of this crate.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, Timer, sleep};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// for _ in 0..3 {
    ///     tokio::spawn(sleep(Duration::from_secs(3600)));
    /// }
    /// sleep(Duration::from_secs(1)).await;
    ///
    /// let (location, count) = Timer::default().monitor().live_by_location()[0];
    /// assert_eq!((location.file(), count), (file!(), 3));
    /// # }
    /// ```
    #[cfg(feature = "diagnostics")]
    pub fn live_by_location(&self) -> Vec<(&'static Location<'static>, u64)> {
        self.0.snapshot().live.highest_first()
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Monitor").finish_non_exhaustive()
    }
}
