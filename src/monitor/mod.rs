//! The counts that each shard keeps, and reading them from any thread.

mod lateness;
#[cfg(feature = "diagnostics")]
mod location_counts;
mod snapshot;
mod stats;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub use lateness::Lateness;
#[cfg(feature = "diagnostics")]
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

    /// Returns how late timers have been woken so far. For a period, use [`Lateness::since`].
    pub fn lateness(&self) -> Lateness {
        self.0.snapshot().lateness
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
    pub fn live_by_location(&self) -> Vec<(&'static std::panic::Location<'static>, u64)> {
        self.0.snapshot().live.highest_first()
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Monitor").finish_non_exhaustive()
    }
}
