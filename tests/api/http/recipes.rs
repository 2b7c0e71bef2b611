//! The manual's recipes for a server, on pipes and a paused clock.

use std::io;

use axum::Router;
use axum::extract::Path;
use axum::routing::{get, post};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::Service;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use pairing_timer::io::IdleTimeout;
use pairing_timer::{Timer, timeout_at};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::*;

const QUIET: Duration = ms(500);
const REQUEST: Duration = ms(5000);
const EXCHANGE: Duration = ms(20_000);

fn app() -> Router {
    let events = async |Path(count)| body(vec![(ms(700), 1); count]);
    Router::new()
        .route("/work/{millis}", get(|Path(millis)| sleep(ms(millis))))
        .route("/keep-alive", get(async || [(CONNECTION, "keep-alive")]))
        .route("/upload", post(async |_: Bytes| ()))
        .route("/download", get(async || vec![0u8; 100_000]))
        .route("/events/{count}", get(events))
        .layer(RequestBodyTimeoutLayer::new(QUIET).min_rate(100))
        .layer(TimeoutLayer::with_status_code(LATE, REQUEST))
}

fn with_write_rate(stream: DuplexStream) -> IdleTimeout<DuplexStream> {
    let stream = IdleTimeout::new(stream, Duration::MAX);
    stream.set_min_write_rate(10_000, QUIET);
    stream
}

/// Serves a connection as the manual does.
async fn serve(stream: impl AsyncReadExt + AsyncWriteExt + Unpin, life: Duration) {
    let (app, end) = (TowerToHyperService::new(app()), Instant::now() + life);
    let service = hyper::service::service_fn(|request| async {
        let mut response = app.call(request).await?;
        if Instant::now() >= end && response.status() != hyper::StatusCode::SWITCHING_PROTOCOLS {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(CONNECTION, close);
        }
        Ok::<_, Infallible>(response)
    });
    let mut http = http1::Builder::new();
    http.timer(Timer::default()).header_read_timeout(QUIET);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
    if timeout_at(end + EXCHANGE + QUIET, connection.as_mut())
        .await
        .is_err()
    {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(EXCHANGE, connection).await;
    }
}

fn connect(life: Duration) -> DuplexStream {
    let (client, stream) = duplex(100);
    tokio::spawn(serve(with_write_rate(stream), life));
    client
}

/// Sends `request`, and reads 100 bytes after each `pause` until the server closes the connection.
async fn exchange(mut client: DuplexStream, request: &str, pause: Duration) -> (String, Duration) {
    let (start, mut response) = (Instant::now(), String::new());
    client.write_all(request.as_bytes()).await.unwrap();
    while (&mut client)
        .take(100)
        .read_to_string(&mut response)
        .await
        .unwrap()
        == 100
    {
        sleep(pause).await;
    }
    (response, start.elapsed())
}

fn closing(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n")
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_connections_life_fails_no_request() {
    let mut connections = 0;
    for client in 0..16 {
        let mut answered = 0;
        while answered < 20 {
            let handshake = hyper::client::conn::http1::handshake(TokioIo::new(connect(ms(500))));
            let (mut sender, connection) = handshake.await.unwrap();
            tokio::spawn(connection);
            connections += 1;
            // The client sends until it is told not to, so some requests are due as the life ends.
            let mut is_last = false;
            while answered < 20 && !is_last {
                sleep(ms(client)).await;
                let request = Request::get("/work/50").body(String::new()).unwrap();
                sender.ready().await.unwrap();
                let response = sender.send_request(request).await.unwrap();
                assert_eq!(response.status(), 200);
                is_last = response.headers().contains_key(CONNECTION);
                answered += 1;
            }
        }
    }
    assert!(connections >= 32, "{connections}");
}

#[tokio::test(start_paused = true)]
async fn a_request_may_follow_a_response_that_outlasts_the_life() {
    // 28 events take nearly the whole of `EXCHANGE`.
    for (events, next) in [(3, "/work/50"), (28, "/events/28"), (3, "/keep-alive")] {
        let mut client = connect(ms(100));
        let request = format!("GET /events/{events} HTTP/1.1\r\n\r\n");
        client.write_all(request.as_bytes()).await.unwrap();
        let mut first = String::new();
        while !first.ends_with("\r\n0\r\n\r\n") {
            first.push(client.read_u8().await.unwrap().into());
        }
        assert!(!first.contains("connection: close"));
        sleep(QUIET - ms(1)).await;
        let (last, _) = exchange(client, &format!("GET {next} HTTP/1.1\r\n\r\n"), ms(0)).await;
        assert!(last.contains("200 OK") && last.contains("connection: close"));
        assert!(last.ends_with("\r\n\r\n"), "{last:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_may_outlast_the_life_but_not_the_last_limit() {
    for (events, end) in [
        (10, ms(7000) + QUIET),
        (999, ms(1000) + QUIET + 2 * EXCHANGE),
    ] {
        let request = format!("GET /events/{events} HTTP/1.1\r\n\r\n");
        assert_eq!(exchange(connect(ms(1000)), &request, ms(0)).await.1, end);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_is_closed_before_a_request_and_after_one() {
    for (request, work) in [("", 0), ("GET /work/900 HTTP/1.1\r\n\r\n", 900)] {
        let (response, took) = exchange(connect(HOUR), request, ms(0)).await;
        assert_eq!(response.contains("200 OK"), work > 0);
        assert_eq!(took, ms(work) + QUIET);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_upload_ends_long_before_the_requests_deadline() {
    let request = "POST /upload HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf";
    let (response, took) = exchange(connect(HOUR), request, ms(0)).await;
    assert_eq!((&response[..12], took), ("HTTP/1.1 400", QUIET));
}

#[tokio::test(start_paused = true)]
async fn a_streamed_response_with_long_gaps_is_sent_whole() {
    let (response, took) = exchange(connect(HOUR), &closing("/events/10"), ms(0)).await;
    assert!(response.ends_with("\r\n0\r\n\r\n"));
    assert_eq!((response.matches('\0').count(), took), (10, ms(7000)));
}

#[tokio::test(start_paused = true)]
async fn a_long_download_is_cut_only_below_the_least_rate() {
    for (pause, is_whole) in [(ms(8), true), (ms(20), false)] {
        let request = "GET /download HTTP/1.1\r\n\r\n";
        let (response, _) = exchange(connect(HOUR), request, pause).await;
        assert_eq!(response.matches('\0').count() == 100_000, is_whole);
    }
}

#[tokio::test(start_paused = true)]
async fn axum_serve_can_stop_a_slow_reader_but_not_a_silent_client() {
    struct Pipes(Vec<DuplexStream>);

    impl axum::serve::Listener for Pipes {
        type Io = IdleTimeout<DuplexStream>;
        type Addr = ();

        async fn accept(&mut self) -> (Self::Io, ()) {
            match self.0.pop() {
                Some(stream) => (with_write_rate(stream), ()),
                None => pending().await,
            }
        }

        fn local_addr(&self) -> io::Result<()> {
            Ok(())
        }
    }

    let [(slow, first), (silent, second)] = [duplex(100), duplex(100)];
    tokio::spawn(axum::serve(Pipes(vec![first, second]), app()).into_future());
    let (response, took) = exchange(slow, &closing("/download"), ms(20)).await;
    assert!(response.contains("200 OK") && took < 3 * QUIET);
    assert!(
        timeout(HOUR, exchange(silent, "GET /", ms(0)))
            .await
            .is_err()
    );
}
