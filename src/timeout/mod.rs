//! A timeout on a future.

pub(crate) mod expiry;
pub(crate) mod report;

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::time::Instant;

use crate::clock::{Deadline, Tick};
use crate::diagnostics::Origin;
use crate::driver::DriverChoice;
use crate::error::Elapsed;
use crate::sleep::Sleep;
use crate::sleep::budget::yield_periodically_outside_tokio;
use crate::timeout::expiry::{BeforePoll, poll_expired};
use crate::timeout::report::report_elapsed;

/// Gives `future` until `duration` from now to finish. A timeout of over 100 years never expires.
///
/// See [`Timeout`] for panics and cancel safety. For a deadline that `future` can see, use
/// [`deadline::within`](crate::deadline::within).
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, timeout};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// assert_eq!(timeout(Duration::from_secs(1), async { 7 }).await, Ok(7));
/// assert!(timeout(Duration::from_secs(1), std::future::pending::<()>()).await.is_err());
/// # }
/// ```
#[inline]
#[track_caller]
pub fn timeout<F>(duration: Duration, future: F) -> Timeout<F::IntoFuture>
where
    F: IntoFuture,
{
    Timeout::after(DriverChoice::DEFAULT, duration, future.into_future())
}

/// Gives `future` until `deadline` to finish.
///
/// See [`Timeout`] for panics and cancel safety.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Instant, timeout_at};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// assert!(timeout_at(Instant::now(), std::future::pending::<()>()).await.is_err());
/// # }
/// ```
#[inline]
#[track_caller]
pub fn timeout_at<F>(deadline: Instant, future: F) -> Timeout<F::IntoFuture>
where
    F: IntoFuture,
{
    Timeout::at(DriverChoice::DEFAULT, deadline, future.into_future())
}

pin_project! {
    /// The future of [`timeout`] and [`timeout_at`].
    ///
    /// The inner future is polled first. If it is ready it wins, however late, and the driver is
    /// never touched.
    ///
    /// Data that reached a socket before the deadline wins too, as it does with tokio's timeout. This
    /// fails only after the runtime has polled I/O since the deadline, and the inner future has then
    /// been polled again. The manual's page of limits lists the exceptions.
    ///
    /// # Panics
    ///
    /// As [`Sleep`] does, once the inner future has to wait.
    ///
    /// # Cancel safety
    ///
    /// As cancel safe as the inner future, which is dropped with it.
    #[derive(Debug)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct Timeout<T> {
        #[pin]
        future: T,
        #[pin]
        sleep: Sleep,
        // The line that the error names.
        location: &'static Location<'static>,
    }
}

impl<T> Timeout<T> {
    #[inline]
    #[track_caller]
    pub(crate) fn after(driver: DriverChoice, duration: Duration, future: T) -> Self {
        Self::from_start(
            driver.now_tick(),
            driver,
            duration,
            future,
            Location::caller(),
        )
    }

    #[inline]
    pub(crate) fn from_start(
        start: Tick,
        driver: DriverChoice,
        duration: Duration,
        future: T,
        location: &'static Location<'static>,
    ) -> Self {
        let deadline = start.timeout_after(duration);
        let sleep = Sleep::made_at(Origin::at(location), driver, deadline.into()).for_timeout();
        Self {
            future,
            sleep,
            location,
        }
    }

    #[inline]
    #[track_caller]
    pub(crate) fn at(driver: DriverChoice, deadline: impl Into<Deadline>, future: T) -> Self {
        let sleep = Sleep::new(driver, deadline).for_timeout();
        Self {
            future,
            sleep,
            location: Location::caller(),
        }
    }

    #[inline]
    pub(crate) fn sleep(&self) -> &Sleep {
        &self.sleep
    }

    #[inline]
    pub(crate) fn location(&self) -> &'static Location<'static> {
        self.location
    }

    #[inline]
    pub(crate) fn future(self: Pin<&mut Self>) -> Pin<&mut T> {
        self.project().future
    }

    #[inline]
    pub(crate) fn reset_to(self: Pin<&mut Self>, deadline: Deadline) {
        self.project().sleep.reset_to(deadline);
    }

    /// Returns the inner future.
    pub fn get_ref(&self) -> &T {
        &self.future
    }

    /// Returns the inner future, mutably.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.future
    }

    /// Cancels the timeout and returns the inner future.
    ///
    /// # Examples
    ///
    /// ```
    /// let timeout = pairing_timer::timeout(pairing_timer::Duration::ZERO, std::future::ready(7));
    /// assert_eq!(timeout.into_inner().into_inner(), 7);
    /// ```
    pub fn into_inner(self) -> T {
        self.future
    }

    /// Returns the instant at which this expires. If it never does, that is centuries ahead.
    /// See [`reset`](Self::reset) for an example.
    pub fn deadline(&self) -> Instant {
        self.sleep().deadline()
    }

    /// Moves the deadline. A timeout that has expired can be reset and awaited again.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, sleep, timeout};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let work = sleep(Duration::from_secs(3));
    /// let mut work = std::pin::pin!(timeout(Duration::from_secs(1), work));
    /// assert!(work.as_mut().await.is_err());
    ///
    /// let extended = work.deadline() + Duration::from_secs(5);
    /// work.as_mut().reset(extended);
    /// assert!(work.await.is_ok());
    /// # }
    /// ```
    pub fn reset(self: Pin<&mut Self>, deadline: Instant) {
        self.reset_to(deadline.into());
    }
}

impl<T: Future> Future for Timeout<T> {
    type Output = Result<T::Output, Elapsed>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let output = ready!(self.as_mut().poll_output(|_| false, || true, cx));
        Poll::Ready(output.ok_or_else(|| report_elapsed(&self.sleep, self.location, self.location)))
    }
}

impl<T: Future> Timeout<T> {
    /// Returns the future's output, or `None` if the timeout is to fail. While the future is pending,
    /// `is_overdue` can make it fail without waiting for its timer, which is the argument. It gets a
    /// second poll before it fails only if `allows_second_poll` says so.
    #[inline(always)]
    pub(crate) fn poll_output(
        self: Pin<&mut Self>,
        is_overdue: impl Fn(&Sleep) -> bool,
        allows_second_poll: impl Fn() -> bool,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T::Output>> {
        let mut this = self.project();
        let before = BeforePoll::new(&this.sleep);
        if let Poll::Ready(output) = this.future.as_mut().poll(cx) {
            return Poll::Ready(Some(output));
        }
        if is_overdue(&this.sleep) {
            // A loop of timeouts that fail in this way never waits, so it has to yield now and then.
            ready!(yield_periodically_outside_tokio(cx.waker()));
            return before.spend_budget(cx).map(|()| None);
        }
        ready!(poll_expired(this.sleep.as_mut(), cx));
        ready!(before.spend_budget(cx));
        if before.needs_second_poll() && allows_second_poll() {
            let _before = BeforePoll::new(&this.sleep);
            if let Poll::Ready(output) = this.future.poll(cx) {
                return Poll::Ready(Some(output));
            }
        }
        Poll::Ready(None)
    }
}

/// [`timeout`] and [`timeout_at`] as methods of any future.
///
/// # Examples
///
/// ```
/// use pairing_timer::{Duration, FutureExt, Instant};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// assert_eq!(async { 7 }.timeout(Duration::from_secs(1)).await, Ok(7));
/// assert!(std::future::pending::<()>().timeout_at(Instant::now()).await.is_err());
/// # }
/// ```
pub trait FutureExt: Future {
    /// The same as [`timeout(duration, self)`](timeout).
    #[track_caller]
    fn timeout(self, duration: Duration) -> Timeout<Self>
    where
        Self: Sized,
    {
        timeout(duration, self)
    }

    /// The same as [`timeout_at(deadline, self)`](timeout_at).
    #[track_caller]
    fn timeout_at(self, deadline: Instant) -> Timeout<Self>
    where
        Self: Sized,
    {
        timeout_at(deadline, self)
    }
}

impl<T: Future + ?Sized> FutureExt for T {}
