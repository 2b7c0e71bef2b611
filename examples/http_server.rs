//! An axum server that stops slow clients and shuts down gracefully. Copy it without `clients`, and
//! lengthen the limits: these are short so that the clients which try them end soon.
//!
//! `cargo run --example http_server --features http,hyper,io`

#[path = "http_server/clients.rs"]
mod clients;

use std::convert::Infallible;
use std::io;
use std::pin::pin;

use axum::body::{Body, Bytes};
use axum::extract::{Path, Request};
use axum::http::header::{CONNECTION, UPGRADE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Router};
use futures_util::stream;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use pairing_timer::http::{RequestBodyTimeoutLayer, TimeoutLayer};
use pairing_timer::io::{IdleHandle, IdleTimeout};
use pairing_timer::{Duration, Instant, Timer, interval, sleep, sleep_until, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// For a request's header, and for the silence before it.
const HEADER: Duration = Duration::from_millis(500);
/// For a handler, up to the head of its response.
const REQUEST: Duration = Duration::from_millis(2000);
/// The least rate of a request's body, in bytes a second, and its grace.
const UPLOAD: (u32, Duration) = (1024, Duration::from_millis(500));
/// The least rate of a response, and its grace: the time that 2 MiB take at that rate.
const DOWNLOAD: (u32, Duration) = (512 * 1024, Duration::from_millis(4000));
/// For the peer's silence on an upgraded connection.
const SILENCE: Duration = Duration::from_millis(500);
/// After this, a connection's next response is its last.
const LIFE: Duration = Duration::from_millis(3000);
/// For a request and its response, once the connection is to end. Make it longer than `REQUEST` and any
/// honest download.
const EXCHANGE: Duration = Duration::from_millis(4500);

/// Serves `app` until `shutdown` completes, and then until the requests in progress have ended.
async fn serve(listener: TcpListener, app: Router, shutdown: impl Future<Output = ()>) {
    let (stop, _) = watch::channel(());
    let mut shutdown = pin!(shutdown);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut shutdown => break,
        };
        let Ok((socket, _)) = accepted else {
            // The process may be out of descriptors, which lasts until some connections close.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        tokio::spawn(serve_connection(socket, app.clone(), stop.subscribe()));
    }
    drop(listener);
    stop.send_replace(());
    stop.closed().await;
}

async fn serve_connection(socket: TcpStream, app: Router, mut stop: watch::Receiver<()>) {
    // There is no idle timeout, because a client that waits for our response is silent too.
    let socket = IdleTimeout::for_socket(socket, Duration::MAX);
    socket.set_min_write_rate(DOWNLOAD.0, DOWNLOAD.1);
    let (app, handle) = (&TowerToHyperService::new(app), &socket.handle());
    let end_of_life = Instant::now() + LIFE;
    let service = service_fn(|mut request: Request<_>| async move {
        request.extensions_mut().insert(handle.clone());
        let mut response = app.call(request).await?;
        // A client that has been told sends no request that could cross our closing.
        if Instant::now() >= end_of_life && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(CONNECTION, close);
        }
        Ok::<_, Infallible>(response)
    });

    let mut http = http1::Builder::new();
    http.timer(Timer::default()).header_read_timeout(HEADER);
    let connection = http.serve_connection(TokioIo::new(socket), service);
    let mut connection = pin!(connection.with_upgrades());
    // A connection fails when its client is too slow or has gone, so the error needs no handling.
    tokio::select! {
        _ = &mut connection => return,
        // A response that began within the life has not told the client, so a request may follow it.
        () = sleep_until(end_of_life + EXCHANGE + HEADER) => {}
        _ = stop.changed() => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(EXCHANGE, connection).await;
}

fn app() -> Router {
    let late = StatusCode::SERVICE_UNAVAILABLE;
    Router::new()
        .route("/work/{millis}", get(work))
        .route("/upload", post(async |_: Bytes| ()))
        .route("/download", get(async || vec![0u8; 4 << 20]))
        .route("/events/{count}", get(events))
        .route("/pings", get(upgrade_to_pings))
        .layer(RequestBodyTimeoutLayer::new(UPLOAD.1).min_rate(UPLOAD.0))
        .layer(TimeoutLayer::with_status_code(late, REQUEST))
}

async fn work(Path(millis): Path<u64>) {
    sleep(Duration::from_millis(millis)).await;
}

/// Streams lines 700 ms apart. A response's body is outside the request's timeout.
async fn events(Path(count): Path<u32>) -> Body {
    Body::from_stream(stream::unfold(count, async |left| {
        let left = left.checked_sub(1)?;
        sleep(Duration::from_millis(700)).await;
        Some((io::Result::Ok("event\n"), left))
    }))
}

/// An upgraded connection, such as a WebSocket, has left hyper. Only the socket's timeouts remain.
async fn upgrade_to_pings(
    Extension(socket): Extension<IdleHandle>,
    request: Request,
) -> impl IntoResponse {
    tokio::spawn(async move {
        let upgraded = hyper::upgrade::on(request)
            .await
            .map_err(io::Error::other)?;
        socket.set_read_timeout(Some(SILENCE));
        ping(TokioIo::new(upgraded)).await
    });
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, "pings")];
    (StatusCode::SWITCHING_PROTOCOLS, headers)
}

async fn ping(mut stream: impl AsyncReadExt + AsyncWriteExt + Unpin) -> io::Result<()> {
    let mut pings = interval(SILENCE / 5);
    loop {
        tokio::select! {
            pong = stream.read_u8() => { pong?; }
            _ = pings.tick() => stream.write_u8(b'?').await?,
        }
    }
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    // A real server would wait for `tokio::signal::ctrl_c()` here.
    serve(listener, app(), clients::try_all(address)).await;
    clients::try_a_shutdown().await;
    Ok(())
}
