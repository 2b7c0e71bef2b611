//! Putting the body of each request in a [`TimeoutBody`].

use std::panic::Location;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Request;
use tower_layer::Layer;
use tower_service::Service;

use super::body::TimeoutBody;

/// Wraps each request's body in a [`TimeoutBody`].
///
/// The handler gets the error when it reads the body, and decides on the response. axum's
/// extractors answer with 400.
///
/// # Examples
///
/// ```
/// use axum::{Router, routing::post};
/// use pairing_timer::{Duration, http::RequestBodyTimeoutLayer};
///
/// let layer = RequestBodyTimeoutLayer::new(Duration::from_secs(10)).min_rate(1024);
/// let app: Router = Router::new().route("/", post(async |body: String| body)).layer(layer);
/// ```
#[derive(Clone, Debug)]
pub struct RequestBodyTimeoutLayer {
    timeout: Duration,
    bytes_per_second: u32,
    location: &'static Location<'static>,
}

impl RequestBodyTimeoutLayer {
    /// Gives each wait for a frame `timeout`. More than 100 years means no timeout.
    #[track_caller]
    pub const fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            bytes_per_second: 0,
            location: Location::caller(),
        }
    }

    /// Also fails a body that is slower than `bytes_per_second`. See [`TimeoutBody::min_rate`].
    #[must_use]
    pub const fn min_rate(mut self, bytes_per_second: u32) -> Self {
        self.bytes_per_second = bytes_per_second;
        self
    }
}

impl<S> Layer<S> for RequestBodyTimeoutLayer {
    type Service = RequestBodyTimeout<S>;

    fn layer(&self, inner: S) -> RequestBodyTimeout<S> {
        let layer = self.clone();
        RequestBodyTimeout { inner, layer }
    }
}

/// The service of a [`RequestBodyTimeoutLayer`].
///
/// # Examples
///
/// ```
/// # use pairing_timer::{Duration, http::RequestBodyTimeout};
/// let service = RequestBodyTimeout::new("any service", Duration::from_secs(1));
/// assert_eq!(service.into_inner(), "any service");
/// ```
#[derive(Clone, Debug)]
pub struct RequestBodyTimeout<S> {
    inner: S,
    layer: RequestBodyTimeoutLayer,
}

impl<S> RequestBodyTimeout<S> {
    /// Wraps `inner`, as [`RequestBodyTimeoutLayer::new`] would.
    #[track_caller]
    pub const fn new(inner: S, timeout: Duration) -> Self {
        let layer = RequestBodyTimeoutLayer::new(timeout);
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

impl<S, B> Service<Request<B>> for RequestBodyTimeout<S>
where
    S: Service<Request<TimeoutBody<B>>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> S::Future {
        let layer = &self.layer;
        let wrap = |body| {
            TimeoutBody::made_at(layer.location, layer.timeout, body)
                .min_rate(layer.bytes_per_second)
        };
        self.inner.call(request.map(wrap))
    }
}
