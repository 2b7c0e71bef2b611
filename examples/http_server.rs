//! An axum server on HTTP/1 and HTTP/2 that stops slow clients and shuts down gracefully.
//!
//! `cargo run --example http_server --features server -- 127.0.0.1:3000` serves until Ctrl-C. With no
//! address, it takes a free port and stops after two seconds.

use std::io;
use std::net::SocketAddr;

use axum::body::{Body, Bytes};
use axum::extract::{ConnectInfo, Path};
use axum::routing::{get, post};
use axum::{Router, http::StatusCode};
use futures_util::stream;
use pairing_timer::{Duration, http::TimeoutLayer, server::Server, sleep, timeout};
use tokio::{net::TcpListener, signal::ctrl_c};

#[tokio::main]
async fn main() -> io::Result<()> {
    let late = StatusCode::SERVICE_UNAVAILABLE;
    let app = Router::new()
        .route("/", get(hello))
        .route("/upload", post(upload))
        .route("/events/{count}", get(events))
        .layer(TimeoutLayer::with_status_code(
            late,
            Duration::from_secs(60),
        ));

    let (address, run_for) = match std::env::args().nth(1) {
        Some(address) => (address, Duration::MAX),
        None => ("127.0.0.1:0".into(), Duration::from_secs(2)),
    };
    let listener = TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Server::new()
        .serve(listener, app, timeout(run_for, ctrl_c()))
        .await;
    Ok(())
}

async fn hello(ConnectInfo(peer): ConnectInfo<SocketAddr>) -> String {
    format!("hello, {peer}\n")
}

async fn upload(body: Bytes) -> String {
    format!("{} bytes\n", body.len())
}

/// Streams a line a second. A response's body is outside the `TimeoutLayer`.
async fn events(Path(count): Path<u32>) -> Body {
    Body::from_stream(stream::unfold(count, async |left| {
        let left = left.checked_sub(1)?;
        sleep(Duration::from_secs(1)).await;
        Some((io::Result::Ok("event\n"), left))
    }))
}
