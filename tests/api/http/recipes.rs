//! The layers and `IdleTimeout` under hyper and `axum::serve`, on pipes and a paused clock.

use std::io;

use axum::Router;
use axum::extract::Path;
use axum::routing::{get, post};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use pairing_timer::Timer;
use pairing_timer::io::IdleTimeout;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::*;

const QUIET: Duration = ms(500);
const REQUEST: Duration = ms(5000);

fn app() -> Router {
    let events = async |Path(count)| body(vec![(ms(700), 1); count]);
    Router::new()
        .route("/work/{millis}", get(|Path(millis)| sleep(ms(millis))))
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

/// Serves a connection on hyper alone, with one limit for each phase.
fn connect() -> DuplexStream {
    let (client, stream) = duplex(100);
    let mut http = http1::Builder::new();
    http.timer(Timer::default()).header_read_timeout(QUIET);
    let stream = TokioIo::new(with_write_rate(stream));
    tokio::spawn(http.serve_connection(stream, TowerToHyperService::new(app())));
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
async fn a_silent_client_is_closed_before_a_request_and_after_one() {
    for (request, work) in [("", 0), ("GET /work/900 HTTP/1.1\r\n\r\n", 900)] {
        let (response, took) = exchange(connect(), request, ms(0)).await;
        assert_eq!(response.contains("200 OK"), work > 0);
        assert_eq!(took, ms(work) + QUIET);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_upload_ends_long_before_the_requests_deadline() {
    let request = "POST /upload HTTP/1.1\r\ncontent-length: 9\r\n\r\nhalf";
    let (response, took) = exchange(connect(), request, ms(0)).await;
    assert_eq!((&response[..12], took), ("HTTP/1.1 400", QUIET));
}

#[tokio::test(start_paused = true)]
async fn a_streamed_response_with_long_gaps_is_sent_whole() {
    let (response, took) = exchange(connect(), &closing("/events/10"), ms(0)).await;
    assert!(response.ends_with("\r\n0\r\n\r\n"));
    assert_eq!((response.matches('\0').count(), took), (10, ms(7000)));
}

#[tokio::test(start_paused = true)]
async fn a_long_download_is_cut_only_below_the_least_rate() {
    for (pause, is_whole) in [(ms(8), true), (ms(20), false)] {
        let request = "GET /download HTTP/1.1\r\n\r\n";
        let (response, _) = exchange(connect(), request, pause).await;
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
