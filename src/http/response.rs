//! A timeout on a response's head, which answers with a status code.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{Request, Response, StatusCode};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use crate::deadline::layer::{LayerScope, call_in_scope};
use crate::driver::DriverChoice;

/// Answers with a status code and an empty body if the service has not answered in time. It adds no
/// error, so axum needs no handler for one.
///
/// The layer opens a [scope](crate::deadline), which the service sees both in `call` and in its
/// future. It answers only at its own timeout, and leaves an earlier deadline from outside to the
/// scope that set it.
///
/// The timeout and the scope end when the service returns a response. That response's body is
/// outside both.
///
/// # Examples
///
/// ```
/// use axum::{Router, body::Body, http::Request, http::StatusCode, routing::get};
/// use pairing_timer::{Duration, http::TimeoutLayer};
/// use tower::ServiceExt;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let layer = TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, Duration::from_secs(5));
/// let app = Router::new().route("/", get(std::future::pending::<()>)).layer(layer);
/// let response = app.oneshot(Request::new(Body::empty())).await.unwrap();
/// assert_eq!(response.status(), StatusCode::GATEWAY_TIMEOUT);
/// # }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct TimeoutLayer {
    status_code: StatusCode,
    timeout: Duration,
    location: &'static Location<'static>,
}

impl TimeoutLayer {
    /// Gives each request `timeout`, and then answers with `status_code`. More than 100 years means
    /// no timeout.
    #[track_caller]
    pub const fn with_status_code(status_code: StatusCode, timeout: Duration) -> Self {
        Self {
            status_code,
            timeout,
            location: Location::caller(),
        }
    }
}

impl<S> Layer<S> for TimeoutLayer {
    type Service = Timeout<S>;

    fn layer(&self, inner: S) -> Timeout<S> {
        let layer = *self;
        Timeout { inner, layer }
    }
}

/// The service of a [`TimeoutLayer`]. The time counts from the start of `call`.
///
/// # Examples
///
/// ```
/// # use axum::http::StatusCode;
/// # use pairing_timer::{Duration, http::Timeout};
/// let limit = Duration::from_secs(1);
/// let service = Timeout::with_status_code("any service", StatusCode::GATEWAY_TIMEOUT, limit);
/// assert_eq!(service.into_inner(), "any service");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Timeout<S> {
    inner: S,
    layer: TimeoutLayer,
}

impl<S> Timeout<S> {
    /// Wraps `inner`, as [`TimeoutLayer::with_status_code`] would.
    #[track_caller]
    pub const fn with_status_code(inner: S, status_code: StatusCode, timeout: Duration) -> Self {
        let layer = TimeoutLayer::with_status_code(status_code, timeout);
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

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for Timeout<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>>,
    ResponseBody: Default,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let (timeout, driver) = (self.layer.timeout, DriverChoice::DEFAULT);
        let (start, location) = (driver.now_tick(), self.layer.location);
        let response = call_in_scope(start, &driver, timeout, location, || {
            self.inner.call(request)
        });
        ResponseFuture {
            response: LayerScope::new(start, driver, timeout, location, response),
            status_code: self.layer.status_code,
        }
    }
}

pin_project! {
    /// The future of a [`Timeout`] service. It panics and cancels as a [`crate::Timeout`] does.
    #[derive(Debug)]
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct ResponseFuture<F> {
        #[pin]
        response: LayerScope<F>,
        status_code: StatusCode,
    }
}

impl<F, B, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: Default,
{
    type Output = Result<Response<B>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        Poll::Ready(ready!(this.response.poll(cx)).unwrap_or_else(|_| {
            let mut timed_out = Response::<B>::default();
            *timed_out.status_mut() = *this.status_code;
            Ok(timed_out)
        }))
    }
}
