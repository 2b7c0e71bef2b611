//! The event of a failing timeout. It needs a global subscriber, so this has a process to itself.

mod support;

use std::convert::Infallible;
use std::future::pending;

use axum::body::Body;
use axum::http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use pairing_timer::deadline::within;
use pairing_timer::http::{self, RequestBodyTimeout, RequestBodyTimeoutLayer, TimeoutBody};
use pairing_timer::io::IdleTimeout;
use pairing_timer::tower::{Timeout, TimeoutLayer};
use pairing_timer::{Timer, sleep, timeout};
use tokio::io::AsyncReadExt;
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
}
