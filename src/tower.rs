//! A drop-in for tower's timeout middleware. Needs the `tower` feature.
//!
//! A request that times out fails with tower's own [`Elapsed`], so code that downcasts to it
//! keeps working.
//!
//! The layer opens a [scope](crate::deadline), so the inner service sees its deadline, both in
//! `call` and in its future. Like tower's, it fails a request only at its own timeout: an earlier
//! deadline from outside is passed on to the service, and left to its own scope to enforce.
//!
//! tower's `Buffer` calls its service in another task, so a layer outside the buffer is not seen
//! in that `call`. Put a layer inside the buffer too, or carry the deadline in the request.
//!
//! # Examples
//!
//! ```
//! use pairing_timer::{Duration, tower::TimeoutLayer};
//! use tower::{BoxError, ServiceBuilder, ServiceExt, timeout::error::Elapsed};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! let service = ServiceBuilder::new()
//!     .layer(TimeoutLayer::new(Duration::from_secs(1)))
//!     .service_fn(|()| std::future::pending::<Result<(), BoxError>>());
//! assert!(service.oneshot(()).await.unwrap_err().is::<Elapsed>());
//! # }
//! ```

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tower::timeout::error::Elapsed;
use tower::{BoxError, Layer, Service};

use crate::Timer;
use crate::deadline::layer::{LayerScope, call_in_scope};
use crate::driver::DriverChoice;

/// Wraps a service in a [`Timeout`]. See the [module](self) for an example.
#[derive(Clone, Debug)]
pub struct TimeoutLayer {
    timeout: Duration,
    timer: Timer,
    location: &'static Location<'static>,
}

impl TimeoutLayer {
    /// Gives each request `timeout`. More than 100 years means no timeout.
    #[track_caller]
    pub const fn new(timeout: Duration) -> Self {
        Self::with_timer(timeout, Timer(DriverChoice::DEFAULT))
    }

    /// As [`new`](Self::new), on the given timer.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{Duration, Timer, tower::TimeoutLayer};
    /// let layer = TimeoutLayer::with_timer(Duration::from_micros(500), Timer::precise()?);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub const fn with_timer(timeout: Duration, timer: Timer) -> Self {
        Self {
            timeout,
            timer,
            location: Location::caller(),
        }
    }
}

impl<S> Layer<S> for TimeoutLayer {
    type Service = Timeout<S>;

    fn layer(&self, inner: S) -> Timeout<S> {
        let layer = self.clone();
        Timeout { inner, layer }
    }
}

/// A service whose responses have a timeout. As with tower's, it counts from when the inner `call`
/// returns, so the deadline that `call` itself sees is earlier by the time that it takes.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{Duration, tower::Timeout};
/// let service = Timeout::new("any service", Duration::from_secs(1));
/// assert_eq!(service.into_inner(), "any service");
/// ```
#[derive(Clone, Debug)]
pub struct Timeout<S> {
    inner: S,
    layer: TimeoutLayer,
}

impl<S> Timeout<S> {
    /// Wraps `inner`, as [`TimeoutLayer::new`] would.
    #[track_caller]
    pub const fn new(inner: S, timeout: Duration) -> Self {
        let layer = TimeoutLayer::new(timeout);
        Self { inner, layer }
    }

    /// Returns the inner service.
    pub fn get_ref(&self) -> &S {
        &self.inner
    }

    /// Returns the inner service, mutably.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.inner
    }

    /// Drops the timeout and returns the inner service.
    pub fn into_inner(self) -> S {
        self.inner
    }
}

impl<S, Request> Service<Request> for Timeout<S>
where
    S: Service<Request>,
    S::Error: Into<BoxError>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let TimeoutLayer {
            timeout,
            timer: Timer(driver),
            location,
        } = self.layer.clone();
        let call = || self.inner.call(request);
        let response = call_in_scope(driver.now_tick(), &driver, timeout, location, call);
        // tower's timeout starts when the inner `call` has returned.
        let response = LayerScope::new(driver.now_tick(), driver, timeout, location, response);
        ResponseFuture { response }
    }
}

pin_project! {
    /// The future of a [`Timeout`] service. It panics and cancels as a [`crate::Timeout`] does.
    #[derive(Debug)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct ResponseFuture<F> {
        #[pin]
        response: LayerScope<F>,
    }
}

impl<F, T, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
{
    type Output = Result<T, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match ready!(self.project().response.poll(cx)) {
            Ok(response) => response.map_err(Into::into),
            Err(_) => Err(Elapsed::new().into()),
        })
    }
}
