//! The service that hyper calls, which puts the limits on each request and calls the user's.

use std::any::Any;
use std::mem;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::extract::ConnectInfo;
use axum::routing::MethodRouter;
use axum::{BoxError, Router};
use http::header::CONNECTION;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body::Body;
use hyper::body::Incoming;
use hyper_util::service::{TowerToHyperService, TowerToHyperServiceFuture};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::connection::{Connection, InFlight};
use super::executor::attach_upload;
use super::lifecycle::report_max_age;
use super::response_body::ResponseBody;
use super::upload::{Upload, UploadBody, UploadRate};

/// The body of the requests that a [`Server`](super::Server)'s service gets. It is axum's, so a
/// service that `axum::serve` takes fits too.
///
/// If it comes too slowly, it fails with an error whose source is an `io::Error` of the kind
/// [`TimedOut`](std::io::ErrorKind::TimedOut). See [`Server::serve_connection`](super::Server::serve_connection)
/// for an example.
pub type RequestBody = axum::body::Body;

/// Until axum's routers have been given their state, they build their layers anew for each request. A limit
/// on concurrency would then limit nothing.
pub(super) fn build_layers<S: 'static>(mut service: S) -> S {
    let any: &mut dyn Any = &mut service;
    if let Some(router) = any.downcast_mut::<Router>() {
        *router = mem::take(router).with_state(());
    } else if let Some(router) = any.downcast_mut::<MethodRouter>() {
        *router = mem::take(router).with_state(());
    }
    service
}

pub(super) struct LimitedService<S> {
    pub(super) service: TowerToHyperService<S>,
    pub(super) connection: Arc<Connection>,
    pub(super) peer: Option<SocketAddr>,
}

impl<S, B> hyper::service::Service<Request<Incoming>> for LimitedService<S>
where
    S: Service<Request<RequestBody>, Response = Response<B>, Error: Into<BoxError>> + Clone,
{
    type Response = Response<ResponseBody<B>>;
    type Error = BoxError;
    type Future = ResponseFuture<S>;

    fn call(&self, request: Request<Incoming>) -> ResponseFuture<S> {
        let (mut head, body) = request.into_parts();
        if let Some(peer) = self.peer {
            head.extensions.insert(ConnectInfo(peer));
        }
        let (body, upload) = if body.is_end_stream() {
            (RequestBody::empty(), None)
        } else {
            let body = UploadBody::new(body, &self.connection);
            let upload = body.upload();
            head.extensions.insert(UploadRate(Some(body.upload())));
            (RequestBody::new(body), Some(upload))
        };
        let (is_http2, is_connect) = (
            head.version == Version::HTTP_2,
            head.method == Method::CONNECT,
        );
        ResponseFuture {
            in_flight: (!is_http2 || is_connect).then(|| self.connection.begin_request()),
            upload,
            is_http2,
            is_connect,
            response: self.service.call(Request::from_parts(head, body)),
        }
    }
}

pin_project! {
    pub(super) struct ResponseFuture<S>
    where
        S: Service<Request<RequestBody>>,
    {
        #[pin]
        response: TowerToHyperServiceFuture<S, Request<RequestBody>>,
        // An HTTP/2 stream's task has its own, so there this is only a tunnel's way to its connection.
        in_flight: Option<InFlight>,
        // `None` if the request has no body.
        upload: Option<Arc<Upload>>,
        is_http2: bool,
        is_connect: bool,
    }
}

impl<S, B> Future for ResponseFuture<S>
where
    S: Service<Request<RequestBody>, Response = Response<B>, Error: Into<BoxError>>,
{
    type Output = Result<Response<ResponseBody<B>>, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let result = ready!(this.response.poll(cx));
        let (in_flight, upload) = (this.in_flight.take(), this.upload.take());
        let was_too_slow = upload.as_ref().is_some_and(|it| it.was_too_slow());
        let (mut response, has_failed) = match result {
            Ok(response) => {
                let has_failed = response.status() >= StatusCode::BAD_REQUEST;
                (response.map(Some), has_failed)
            }
            Err(_) if was_too_slow => (Response::new(None), true),
            Err(error) => return Poll::Ready(Err(error.into())),
        };
        if was_too_slow && has_failed {
            *response.status_mut() = StatusCode::REQUEST_TIMEOUT;
        }

        if let Some(connection) = in_flight.as_ref().map(InFlight::connection) {
            if *this.is_connect && response.status().is_success() {
                connection.record_tunnel();
            } else if !*this.is_http2 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                let is_too_old = connection.is_too_old();
                if is_too_old {
                    report_max_age(connection);
                }
                // A client that has been told sends no request that could cross our closing.
                if is_too_old || was_too_slow || connection.shutdown.started_at().is_some() {
                    let close = HeaderValue::from_static("close");
                    response.headers_mut().insert(CONNECTION, close);
                }
            }
        }
        if let Some(upload) = upload.filter(|_| *this.is_http2) {
            attach_upload(upload);
        }
        let in_flight = in_flight.filter(|_| !*this.is_http2);
        Poll::Ready(Ok(response.map(|body| ResponseBody::new(body, in_flight))))
    }
}
