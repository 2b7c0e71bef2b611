//! The service that the tests call.

use std::convert::Infallible;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Path, Request};
use axum::http::header::{CONNECTION, UPGRADE};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use futures::{StreamExt, stream};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;

use super::*;

pub fn app() -> Router {
    let events = async |Path((count, gap))| paced_body(vec![(secs(gap), 1); count]);
    let late_upload = async |Path(seconds), request: Request| {
        sleep(secs(seconds)).await;
        read_upload(request.into_body()).await
    };
    let echo = async |request| {
        upgrade(request, async |stream| {
            let (mut reader, mut writer) = tokio::io::split(stream);
            _ = tokio::io::copy(&mut reader, &mut writer).await;
        })
    };
    Router::new()
        .route("/", get(async || "ok"))
        .route("/work/{seconds}", get(|Path(seconds)| sleep(secs(seconds))))
        .route("/upload", post(async |body: Bytes| body.len().to_string()))
        .route("/upload/after/{seconds}", post(late_upload))
        .route(
            "/download/{bytes}",
            get(async |Path(bytes)| vec![0u8; bytes]),
        )
        .route("/events/{count}/{gap}", get(events))
        .route("/echo", any(echo))
        .layer(DefaultBodyLimit::disable())
}

/// Answers with the length of `body`, or with 400 if it fails.
pub async fn read_upload(body: Body) -> Result<String, StatusCode> {
    let body = body.collect().await.or(Err(StatusCode::BAD_REQUEST))?;
    Ok(body.to_bytes().len().to_string())
}

/// Accepts an upgrade, and runs `handle` on its stream.
pub fn upgrade<F: Future<Output = ()> + Send>(
    request: Request,
    handle: impl FnOnce(TokioIo<Upgraded>) -> F + Send + 'static,
) -> Response {
    let version = request.version();
    tokio::spawn(async {
        let stream = hyper::upgrade::on(request).await.unwrap();
        handle(TokioIo::new(stream)).await;
    });
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, "test")];
    match version {
        Version::HTTP_2 => StatusCode::OK.into_response(),
        _ => (StatusCode::SWITCHING_PROTOCOLS, headers).into_response(),
    }
}

/// A body that, for each of `steps`, pauses and then gives that many bytes.
pub fn paced_body(steps: impl IntoIterator<Item = (Duration, usize)>) -> Body {
    let frames = stream::iter(Vec::from_iter(steps)).then(async |(pause, bytes)| {
        sleep(pause).await;
        Ok::<_, Infallible>(vec![0; bytes])
    });
    Body::from_stream(frames)
}
