//! The event of a failing timeout. It needs a global subscriber, so this has a process to itself.

#[allow(dead_code)] // The server's own tests use the rest.
#[path = "server/raw_http2.rs"]
mod raw_http2;
mod support;

use std::convert::Infallible;
use std::future::pending;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::http::{Request, Response, StatusCode};
use axum::middleware::map_request;
use axum::routing::{get, post};
use http_body_util::BodyExt;
use pairing_timer::deadline::within;
use pairing_timer::http::{self, RequestBodyTimeout, RequestBodyTimeoutLayer, TimeoutBody};
use pairing_timer::io::IdleTimeout;
use pairing_timer::server::{Server, UploadRate};
use pairing_timer::tower::{Timeout, TimeoutLayer};
use pairing_timer::{Timer, sleep, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tower::{Layer, ServiceExt, service_fn};
use tracing::Instrument;

use support::*;

#[tokio::test(start_paused = true)]
async fn each_failure_sends_one_event_with_its_line_and_the_current_span() {
    let lines = trace_lines();
    let events = || Vec::from_iter(lines.try_iter().filter(|line| line.contains("timed out")));

    // Runs `$run` on the value of `$make`, and expects one event and one count, with the line of this macro's call.
    macro_rules! check {
        ($make:expr, $run:expr) => {
            $run($make).instrument(tracing::info_span!("request")).await;
            let [event] = <[String; 1]>::try_from(events()).unwrap();
            let location = format!("location={}:{} ", file!(), line!());
            for part in ["DEBUG", "request", "pairing_timer", "cause=", &location] {
                assert!(event.contains(part), "no {part} in {event}");
            }
            let mut counts = Timer::default().monitor().timeouts_by_location();
            counts.retain(|(at, _)| (at.file(), at.line()) == (file!(), line!()));
            assert!(matches!(counts[..], [(_, 1)]), "{counts:?}");
        };
    }
    async fn fail<E>(future: impl Future<Output = Result<(), E>>) {
        assert!(future.await.is_err());
    }
    async fn call(service: impl tower::Service<Request<Body>>) {
        let _ = service.oneshot(Request::new(stalled())).await;
    }
    async fn read(mut stream: impl AsyncReadExt + Unpin) {
        assert!(stream.read_u8().await.is_err());
    }
    async fn collect(body: TimeoutBody<Body>) {
        assert!(body.collect().await.is_err());
    }
    fn stalled() -> Body {
        Body::from_stream(futures::stream::pending::<std::io::Result<String>>())
    }
    let (soon, timer) = (ms(5), Timer::default);

    timeout(HOUR, within(HOUR, sleep(soon)))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(events(), [""; 0]);
    check!(timeout(soon, pending()), fail);
    check!(within(soon, pending()), fail);

    let (inner, own) = (within(HOUR, pending()), line!());
    let (_, outer) = (within(soon, fail(inner)).await, line!());
    let lines = format!("location={0}:{own} deadline_from={0}:{outer} ", file!());
    assert!(matches!(&events()[..], [event] if event.contains(&lines)));

    let stuck = service_fn(|_| pending::<Result<Response<()>, Infallible>>());
    check!(Timeout::new(stuck, soon), call);
    check!(TimeoutLayer::new(soon).layer(stuck), call);
    check!(TimeoutLayer::with_timer(soon, timer()).layer(stuck), call);
    let late = StatusCode::GATEWAY_TIMEOUT;
    check!(http::Timeout::with_status_code(stuck, late, soon), call);
    let wrap = |layer: http::TimeoutLayer| call(layer.layer(stuck));
    check!(http::TimeoutLayer::with_status_code(late, soon), wrap);

    let upload = service_fn(|it: Request<TimeoutBody<Body>>| it.into_body().collect());
    check!(TimeoutBody::new(soon, stalled()), collect);
    check!(RequestBodyTimeout::new(upload, soon), call);
    check!(RequestBodyTimeoutLayer::new(soon).layer(upload), call);

    let (mut pipe, _peer) = tokio::io::duplex(1);
    check!(IdleTimeout::new(&mut pipe, soon), read);
    check!(IdleTimeout::with_timer(&mut pipe, soon, timer()), read);
    let ((a, _peer), (b, _other_peer)) = (sockets().await, sockets().await);
    check!(IdleTimeout::for_socket(a, soon), read);
    check!(IdleTimeout::for_socket_with_timer(b, soon, timer()), read);

    each_limit_of_a_server_sends_its_event(events).await;
}

async fn each_limit_of_a_server_sends_its_event(events: impl Fn() -> Vec<String>) {
    let expect = |line: u32, causes: &[&str]| {
        let (events, location) = (events(), format!("location={}:{line} ", file!()));
        assert_eq!(events.len(), causes.len(), "{causes:?} in {events:?}");
        for (event, cause) in events.iter().zip(causes) {
            assert!(
                event.contains(&location) && event.contains(cause),
                "{cause} at {line}: {event}"
            );
        }
    };
    let (soon, rate_line) = (ms(5), line!() + 2);
    let hurry = map_request(async |rate: UploadRate, request: Request<Body>| {
        rate.set(1, ms(5));
        request
    });
    let app = Router::new()
        .route("/", post(async |_: Bytes| ()).get(async || ()))
        .route("/hurry", post(async |_: Bytes| ()).layer(hurry))
        .route("/large", get(async || vec![0u8; 200_000]))
        .route("/slow", get(|| sleep(ms(20))))
        .route("/stuck", get(pending::<()>));

    // Sends `request`, and reads nothing. The pipe takes more than HTTP/2's window, but not all of `/large`.
    let serve = async |server: &Server, request: &[u8]| {
        let (mut client, stream) = tokio::io::duplex(100_000);
        client.write_all(request).await.unwrap();
        server.serve_connection(stream, app.clone()).await;
    };
    let http1 = |path| format!("GET {path} HTTP/1.1\r\n\r\n").into_bytes();
    let http2 = |path| [raw_http2::hello(), raw_http2::get(1, path)].concat();
    let upload = |path| format!("POST {path} HTTP/1.1\r\ncontent-length: 1\r\n\r\n").into_bytes();

    let (server, line) = (Server::default(), line!());
    for (request, causes) in [
        (vec![], &["sent nothing"][..]),
        (b"GET".to_vec(), &["head"]),
        (http1("/"), &["idle"]),
        (http2("/"), &["idle"]),
        (upload("/"), &["upload rate"]),
        (
            [raw_http2::hello(), raw_http2::post(1, "/")].concat(),
            &["upload rate", "idle"],
        ),
        (http1("/large"), &["write rate"]),
        (http2("/large"), &["download rate", "idle"]),
    ] {
        serve(&server, &request).await;
        expect(line, causes);
    }
    serve(&server, &upload("/hurry")).await;
    expect(rate_line, &["upload rate"]);

    // Expects the events to name the line of the setter, which is that of this macro's call.
    macro_rules! check {
        ($server:expr, $request:expr, $causes:expr) => {
            serve(&$server, &$request).await;
            expect(line!(), &$causes);
        };
    }
    let (new, age) = (Server::new, "reached its greatest age");
    check!(new().header_timeout(soon), [], ["sent nothing"]);
    check!(new().idle_timeout(soon), http1("/"), ["idle"]);
    check!(new().min_upload_rate(1, soon), upload("/"), ["upload"]);
    check!(new().min_download_rate(1, soon), http1("/large"), ["rate"]);
    check!(new().max_age(soon, HOUR), http1("/slow"), [age]);
    check!(new().max_age(soon, soon), http1("/stuck"), ["grace"]);
    check!(new().max_age(soon, soon), http2("/stuck"), [age, "grace"]);

    let (server, line) = (new().shutdown_timeout(soon), line!());
    let stuck = http1("/stuck");
    tokio::join!(serve(&server, &stuck), server.shutdown());
    expect(line, &["shutdown timeout"]);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = tokio::net::TcpStream::connect(listener.local_addr().unwrap());
    let mut client = client.await.unwrap();
    let (server, line) = (new().header_timeout(soon), line!());
    let handshake = |socket| async { pending::<std::io::Result<()>>().await.map(|()| socket) };
    let closed = client.read_u8();
    (server.serve_with_handshake(listener, handshake, app, closed)).await;
    expect(line, &["handshake"]);
}
