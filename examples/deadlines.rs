//! A request crosses two services. It carries the time it has left, and the second gives up in time.
//!
//! `cargo run --example deadlines --features hyper`

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use pairing_timer::{Duration, Instant, deadline, sleep};
use tokio::net::TcpListener;

/// A header holds a duration, since two machines share no clock.
const TIME_LEFT: &str = "time-left-ms";
/// What a caller keeps back, for the answer to travel and be passed on.
const RESERVE: Duration = Duration::from_millis(100);
/// The longest that a service works on a request, whatever the header says.
const LONGEST: Duration = Duration::from_secs(30);

/// How many requests the handlers have started.
static STARTED: AtomicU32 = AtomicU32::new(0);

/// Runs a request in a scope that ends when its caller stops waiting.
async fn open_scope(request: Request, handler: Next) -> Response {
    let header = request.headers().get(TIME_LEFT);
    let millis = header.and_then(|value| value.to_str().ok()?.parse().ok());
    let time_left = millis.map_or(LONGEST, Duration::from_millis).min(LONGEST);
    // A scope of zero still polls its future once, but this caller has stopped waiting.
    if time_left.is_zero() {
        return StatusCode::GATEWAY_TIMEOUT.into_response();
    }
    let response = deadline::within(time_left, handler.run(request)).await;
    response.unwrap_or_else(|_| StatusCode::GATEWAY_TIMEOUT.into_response())
}

/// Calls a service, and tells it how long it has. With no time to give, it makes no call.
async fn call(service: SocketAddr, work: u64) -> StatusCode {
    match deadline::remaining().map(|left| left.saturating_sub(RESERVE).as_millis()) {
        Some(0) => StatusCode::GATEWAY_TIMEOUT,
        millis => send(service, work, millis).await,
    }
}

async fn send(service: SocketAddr, work: u64, millis: Option<u128>) -> StatusCode {
    let mut request = Request::get(format!("http://{service}/{work}"));
    if let Some(millis) = millis {
        request = request.header(TIME_LEFT, millis.to_string());
    }
    let request = request.body(String::new()).expect("the URI is well formed");
    let client = Client::builder(TokioExecutor::new()).build_http();
    let response = client.request(request).await;
    response.map_or(StatusCode::BAD_GATEWAY, |response| response.status())
}

async fn front(State(back): State<SocketAddr>, Path(work): Path<u64>) -> StatusCode {
    STARTED.fetch_add(1, Relaxed);
    println!("  front has {:.0?}", deadline::remaining().unwrap());
    sleep(Duration::from_millis(100)).await;
    let status = call(back, work).await;
    println!("  back answers {status}");
    status
}

/// The path says how many milliseconds the work takes.
async fn back(Path(work): Path<u64>) {
    STARTED.fetch_add(1, Relaxed);
    println!("  back has {:.0?}", deadline::remaining().unwrap());
    sleep(Duration::from_millis(work)).await;
}

async fn serve(routes: Router) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, routes.layer(from_fn(open_scope))).into_future());
    Ok(address)
}

/// Plays the client. Returns `None` if no answer came in time.
async fn ask(front: SocketAddr, work: u64) -> Option<StatusCode> {
    println!("the client has 700ms for {work}ms of work");
    let start = Instant::now();
    let answer = deadline::within(Duration::from_millis(700), call(front, work));
    let status = answer.await.ok()?;
    println!("  front answers {status}, after {:.0?}", start.elapsed());
    Some(status)
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let back = serve(Router::new().route("/{work}", get(back))).await?;
    let front = serve(Router::new().route("/{work}", get(front)).with_state(back)).await?;

    println!("the client has no time left");
    let status = send(front, 50, Some(0)).await;
    println!("  front answers {status}");
    assert_eq!(
        (status, STARTED.load(Relaxed)),
        (StatusCode::GATEWAY_TIMEOUT, 0)
    );

    for (work, expected) in [(50, StatusCode::OK), (20_000, StatusCode::GATEWAY_TIMEOUT)] {
        // A machine that stalls for longer than the reserve makes an answer late.
        let mut tries = 1;
        while ask(front, work).await != Some(expected) {
            assert!(tries < 5, "front never answered {expected}");
            tries += 1;
        }
    }
    Ok(())
}
