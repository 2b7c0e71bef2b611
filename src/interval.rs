//! Ticks at a fixed period.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::{FusedStream, Stream};
use tokio::time::{Instant, MissedTickBehavior};

use crate::clock::{self, MAX_DELAY};
use crate::driver::Driver;
use crate::sleep::Sleep;

/// A tick that is taken later than this counts as missed. The figure is tokio's.
const GRACE: Duration = Duration::from_millis(5);

/// Ticks every `period`, starting now. A period of more than 100 years counts as 100.
///
/// # Panics
///
/// If `period` is zero.
///
/// ```
/// use pairing_timer::{Duration, interval};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let mut ticks = interval(Duration::from_millis(10));
/// let first = ticks.tick().await;
/// assert_eq!(ticks.tick().await - first, Duration::from_millis(10));
/// # }
/// ```
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    Interval::new(Sleep::after(Driver::AMBIENT, Duration::ZERO), period)
}

/// Ticks every `period`, starting at `start`.
///
/// # Panics
///
/// If `period` is zero.
///
/// ```
/// use pairing_timer::{Duration, Instant, interval_at};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let start = Instant::now() + Duration::from_secs(1);
/// assert_eq!(interval_at(start, Duration::from_secs(5)).tick().await, start);
/// # }
/// ```
#[track_caller]
pub fn interval_at(start: Instant, period: Duration) -> Interval {
    Interval::new(crate::sleep_until(start), period)
}

/// The ticks of [`interval`] and [`interval_at`]. Unlike a loop around [`sleep`](crate::sleep), it
/// does not drift by the time spent between ticks.
///
/// # Panics
///
/// Waiting for a tick panics where a [`Sleep`] would.
#[derive(Debug)]
pub struct Interval {
    sleep: Pin<Box<Sleep>>,
    period: Duration,
    missed_tick_behavior: MissedTickBehavior,
}

impl Interval {
    #[track_caller]
    pub(crate) fn new(first_tick: Sleep, period: Duration) -> Self {
        assert!(!period.is_zero(), "`period` must be non-zero.");
        Self {
            sleep: Box::pin(first_tick),
            period: period.min(MAX_DELAY),
            missed_tick_behavior: MissedTickBehavior::default(),
        }
    }

    /// Waits for the next tick, and returns the instant that it was due. See [`interval`] for an
    /// example.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no tick is used up unless this returns it.
    pub async fn tick(&mut self) -> Instant {
        poll_fn(|cx| self.poll_tick(cx)).await
    }

    /// Polls for the next tick. Only the waker of the latest call is woken, and only if that call
    /// returned `Pending` or the interval has been reset since.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let mut ticks = pairing_timer::interval(pairing_timer::Duration::from_secs(1));
    /// std::future::poll_fn(|cx| ticks.poll_tick(cx)).await;
    /// # }
    /// ```
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Instant> {
        ready!(self.sleep.as_mut().poll(cx));
        let (due, now) = (self.sleep.deadline(), self.sleep.now());
        let next = self.next_tick(due, now);
        self.sleep.as_mut().renew(next, next <= now);
        Poll::Ready(due)
    }

    fn next_tick(&self, due: Instant, now: Instant) -> Instant {
        let late = now.saturating_duration_since(due);
        let missed = || late > GRACE || (late >= self.period && self.sleep.driver().is_punctual());
        match self.missed_tick_behavior {
            MissedTickBehavior::Delay if missed() => clock::after(now, self.period),
            MissedTickBehavior::Skip if missed() => {
                // Below the period, which fits in 64 bits.
                let phase = (late.as_nanos() % self.period.as_nanos()) as u64;
                clock::after(now, self.period - Duration::from_nanos(phase))
            }
            _ => clock::after(due, self.period),
        }
    }

    /// Makes the next tick due one period from now.
    ///
    /// ```
    /// # use pairing_timer::{Duration, Instant, interval};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let mut ticks = interval(Duration::from_secs(5));
    /// ticks.reset();
    /// let start = Instant::now();
    /// assert_eq!(ticks.tick().await, start + ticks.period());
    /// # }
    /// ```
    pub fn reset(&mut self) {
        self.reset_after(self.period);
    }

    /// Makes the next tick due now.
    pub fn reset_immediately(&mut self) {
        self.reset_after(Duration::ZERO);
    }

    /// Makes the next tick due `after` from now.
    pub fn reset_after(&mut self, after: Duration) {
        self.reset_at(clock::after(self.sleep.now(), after));
    }

    /// Makes the next tick due at `deadline`. Later ticks follow at the usual period.
    ///
    /// ```
    /// # use pairing_timer::{Duration, Instant, interval};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let mut ticks = interval(Duration::from_secs(5));
    /// let deadline = Instant::now() + Duration::from_secs(2);
    /// ticks.reset_at(deadline);
    /// assert_eq!(ticks.tick().await, deadline);
    /// # }
    /// ```
    pub fn reset_at(&mut self, deadline: Instant) {
        self.sleep.as_mut().reset(deadline);
    }

    /// Returns what is done about a missed tick.
    pub fn missed_tick_behavior(&self) -> MissedTickBehavior {
        self.missed_tick_behavior
    }

    /// Sets what is done about a missed tick: one that is taken more than 5 ms late or, on a
    /// [punctual timer](crate::Timer), a whole period late.
    ///
    /// ```
    /// use pairing_timer::{Duration, MissedTickBehavior, interval};
    ///
    /// let mut ticks = interval(Duration::from_secs(1));
    /// ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    /// assert_eq!(ticks.missed_tick_behavior(), MissedTickBehavior::Skip);
    /// ```
    pub fn set_missed_tick_behavior(&mut self, behavior: MissedTickBehavior) {
        self.missed_tick_behavior = behavior;
    }

    /// Returns the time between ticks.
    pub fn period(&self) -> Duration {
        self.period
    }
}

/// The ticks, without end. It stands in for tokio-stream's `IntervalStream`.
///
/// ```
/// use futures::StreamExt;
/// use pairing_timer::{Duration, interval};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let ticks: Vec<_> = interval(Duration::from_secs(1)).take(3).collect().await;
/// assert_eq!(ticks[2] - ticks[0], Duration::from_secs(2));
/// # }
/// ```
impl Stream for Interval {
    type Item = Instant;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Instant>> {
        self.get_mut().poll_tick(cx).map(Some)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::MAX, None)
    }
}

/// An interval never ends, so `futures::select!` takes it without `fuse`.
impl FusedStream for Interval {
    fn is_terminated(&self) -> bool {
        false
    }
}
