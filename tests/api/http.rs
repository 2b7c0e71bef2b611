//! The timeouts of the `http` feature.
#![cfg(feature = "http")]

#[cfg(all(feature = "hyper", feature = "io"))]
mod recipes;

use std::convert::Infallible;
use std::future::pending;
use std::pin::pin;

use axum::body::{Body, Bytes, HttpBody};
use axum::http::{HeaderMap, Request, Response, StatusCode};
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use pairing_timer::http::{RequestBodyTimeoutLayer, TimeoutBody, TimeoutError, TimeoutLayer};
use pairing_timer::{Duration, Instant, deadline, sleep, timeout};
use tokio::io::AsyncReadExt;
use tower::{BoxError, Layer, ServiceExt, service_fn};

use crate::support::*;

const LATE: StatusCode = StatusCode::GATEWAY_TIMEOUT;

/// A body that, for each of `steps`, pauses and then gives that many bytes.
fn body(steps: impl IntoIterator<Item = (Duration, usize)>) -> Body {
    let frames = stream::iter(Vec::from_iter(steps)).then(async |(pause, bytes)| {
        sleep(pause).await;
        Ok::<_, Infallible>(Frame::data(Bytes::from(vec![0; bytes])))
    });
    Body::new(StreamBody::new(frames))
}

/// Reads a whole body. Returns its length or its error, and how long that took.
async fn read(body: impl HttpBody<Error = BoxError>) -> (Result<usize, BoxError>, Duration) {
    let start = Instant::now();
    let length = body.collect().await.map(|all| all.to_bytes().len());
    (length, start.elapsed())
}

/// Runs the same tests on our types and on tower-http's.
macro_rules! on_both {
    ($($test:item)*) => {
        mod ours {
            use super::*;
            use pairing_timer::http::{RequestBodyTimeout, Timeout};
            $(#[tokio::test(start_paused = true)] $test)*
        }
        mod tower_https {
            use super::*;
            use tower_http::timeout::{
                RequestBodyTimeout, RequestBodyTimeoutLayer, Timeout, TimeoutBody, TimeoutError,
                TimeoutLayer,
            };
            $(#[tokio::test(start_paused = true)] $test)*
        }
    };
}

on_both! {
    async fn a_response_in_time_passes_and_a_late_one_is_an_empty_one_with_the_status() {
        let service = service_fn(async |request: Request<u64>| {
            sleep(ms(*request.body())).await;
            Ok::<_, Infallible>(Response::new(String::from("done")))
        });
        for late in [LATE, StatusCode::REQUEST_TIMEOUT] {
            for (work, expected) in [(0, (StatusCode::OK, "done")), (99, (StatusCode::OK, "done")), (101, (late, ""))] {
                let by_layer = TimeoutLayer::with_status_code(late, ms(100)).layer(service);
                for service in [by_layer, Timeout::with_status_code(service, late, ms(100))] {
                    let start = Instant::now();
                    let response = service.oneshot(Request::new(work)).await.unwrap();
                    assert_eq!((response.status(), response.body().as_str()), expected);
                    assert_eq!(start.elapsed(), ms(work.min(100)));
                }
            }
        }
    }

    async fn a_services_error_passes_through() {
        let service = service_fn(async |_| Err::<Response<()>, _>(7));
        let service = TimeoutLayer::with_status_code(LATE, HOUR).layer(service);
        assert_eq!(service.oneshot(Request::new(())).await.unwrap_err(), 7);
    }

    async fn the_time_that_call_takes_counts() {
        let service = service_fn(|_| {
            // `advance` moves the clock at its first poll, as a slow `call` would.
            let _ = Task::new().poll(&mut Box::pin(tokio::time::advance(ms(150))));
            pending::<Result<Response<()>, Infallible>>()
        });
        let (service, start) = (Timeout::with_status_code(service, LATE, ms(200)), Instant::now());
        let response = service.oneshot(Request::new(())).await.unwrap();
        assert_eq!((response.status(), start.elapsed()), (LATE, ms(200)));
    }

    async fn each_frame_restarts_the_time_even_an_empty_one() {
        let body = TimeoutBody::new(ms(100), body([(ms(99), 1), (ms(99), 0), (ms(99), 2)]));
        let (length, took) = read(body).await;
        assert_eq!((length.unwrap(), took), (3, ms(297)));
    }

    async fn a_stalled_body_fails_and_goes_on_failing() {
        let mut body = pin!(TimeoutBody::new(ms(100), body([(ms(50), 1), (ms(101), 1)])));
        let (error, took) = read(body.as_mut()).await;
        let error = error.unwrap_err();
        assert!(error.is::<TimeoutError>());
        assert_eq!(error.to_string(), "data was not received within the designated timeout");
        assert_eq!(took, ms(150));
        sleep(HOUR).await;
        assert!(body.frame().await.unwrap().unwrap_err().is::<TimeoutError>());
    }

    async fn the_time_before_and_between_reads_is_free() {
        let mut body = pin!(TimeoutBody::new(ms(100), body([(ms(99), 1); 3])));
        for _ in 0..3 {
            sleep(HOUR).await;
            body.frame().await.unwrap().unwrap();
        }
        assert!(body.frame().await.is_none());
    }

    async fn a_cancelled_wait_keeps_its_time() {
        let mut body = pin!(TimeoutBody::new(ms(100), body([(HOUR, 1)])));
        assert!(timeout(ms(70), body.frame()).await.is_err());
        assert_eq!(read(body).await.1, ms(30));
    }

    async fn trailers_and_a_bodys_error_pass_through() {
        let frames = [Ok(Frame::<Bytes>::trailers(HeaderMap::new())), Err(std::fmt::Error)];
        let mut body = pin!(TimeoutBody::new(HOUR, StreamBody::new(stream::iter(frames))));
        assert!(body.frame().await.unwrap().unwrap().is_trailers());
        assert!(body.frame().await.unwrap().unwrap_err().is::<std::fmt::Error>());
    }

    async fn the_layer_wraps_a_requests_body() {
        let service = service_fn(async |request: Request<TimeoutBody<Body>>| {
            Ok::<_, Infallible>(read(request.into_body()).await)
        });
        let by_layer = RequestBodyTimeoutLayer::new(ms(100)).layer(service);
        for service in [by_layer, RequestBodyTimeout::new(service, ms(100))] {
            let request = Request::new(body([(ms(99), 1), (HOUR, 1)]));
            let (error, took) = service.oneshot(request).await.unwrap();
            assert!(error.unwrap_err().is::<TimeoutError>());
            assert_eq!(took, ms(199));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_ready_at_the_deadline_wins() {
    let service = service_fn(async |_| {
        sleep(ms(100)).await;
        Ok::<_, Infallible>(Response::new(()))
    });
    let service = TimeoutLayer::with_status_code(LATE, ms(100)).layer(service);
    let response = service.oneshot(Request::new(())).await.unwrap();
    assert_eq!(response.status(), StatusCode::OK);
    let (length, _) = read(TimeoutBody::new(ms(100), body([(ms(100), 1)]))).await;
    assert_eq!(length.unwrap(), 1);
}

#[test]
fn a_frame_that_is_in_the_socket_wins_though_the_thread_was_busy() {
    for runtime in [runtime(false), workers()] {
        let test = async {
            let mut socket = a_byte_in_a_socket();
            let socket = stream::once(async move { socket.read_u8().await.map(|it| vec![it]) });
            let mut body = pin!(TimeoutBody::new(ms(5), Body::from_stream(socket)));
            let frame = match futures::poll!(body.frame()) {
                std::task::Poll::Ready(frame) => frame,
                std::task::Poll::Pending => {
                    std::thread::sleep(ms(50));
                    body.frame().await
                }
            };
            frame.unwrap().unwrap().into_data().unwrap()
        };
        assert_eq!(runtime.block_on(runtime.spawn(test)).unwrap(), [7][..]);
    }
}

#[test]
fn a_stalled_body_fails_on_any_executor() {
    let stalled = || read(TimeoutBody::new(ms(10), body([(HOUR, 1)])));
    let runtime = workers();
    let in_a_task = runtime.block_on(runtime.spawn(or_hang(stalled()))).unwrap();
    for (error, took) in [in_a_task, futures::executor::block_on(stalled())] {
        assert!(error.unwrap_err().is::<TimeoutError>() && took >= ms(10));
    }
}

#[test]
fn a_body_keeps_its_length() {
    let body = TimeoutBody::new(HOUR, Body::from("four"));
    assert_eq!(
        (body.size_hint().exact(), body.is_end_stream()),
        (Some(4), false)
    );
    assert!(TimeoutBody::new(HOUR, Body::empty()).is_end_stream());
}

#[tokio::test(start_paused = true)]
async fn a_least_rate_stops_only_a_slow_body() {
    let service = service_fn(async |request: Request<TimeoutBody<Body>>| {
        Ok::<_, Infallible>(read(request.into_body()).await)
    });
    let fast_start = [(ms(1000), 1 << 20), (HOUR, 1)];
    for (rate, body, fails_after) in [
        (100, body([(ms(100), 1); 500]), Some(11_110)),
        (100, body([(ms(8), 1); 5000]), None),
        (100, body([(ms(300), 0); 500]), Some(10_000)),
        (100, body(fast_start), Some(11_000)),
        (1_000_000_000, body(vec![(ms(1), 1); 20_000]), Some(10_000)),
        (0, body([(ms(9000), 1); 9]), None),
    ] {
        let layer = RequestBodyTimeoutLayer::new(ms(10_000)).min_rate(rate);
        let response = layer.layer(service).oneshot(Request::new(body));
        let (result, took) = response.await.unwrap();
        match fails_after {
            Some(millis) => {
                assert!(result.unwrap_err().is::<TimeoutError>());
                assert!((ms(millis)..ms(millis + 5)).contains(&took), "{took:?}");
            }
            None => assert!(result.is_ok()),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_of_the_reader_after_one_poll_is_not_charged_to_the_peer() {
    let during = [9_999, 10_001, 10_500, 60_000].map(|pause| (ms(1), ms(pause)));
    for (arrival, pause) in [&during[..], &[(ms(15_000), ms(15_000))]].concat() {
        // The short frame is worth 1.5 ms. The others come at twice the least rate.
        let frames = [[(arrival, 100)].as_slice(), &[(ms(125), 16 * 1024); 200]].concat();
        let mut body = pin!(TimeoutBody::new(ms(10_000), body(frames)).min_rate(64 * 1024));
        assert!(futures::poll!(body.frame()).is_pending());
        sleep(pause).await;
        let (length, _) = read(body).await;
        assert_eq!(length.ok(), Some(100 + 200 * 16 * 1024), "{pause:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_scope_covers_call_and_the_future_but_not_the_responses_body() {
    let service = service_fn(|_| {
        assert_eq!(deadline::remaining(), Some(ms(50)));
        async {
            sleep(ms(10)).await;
            assert_eq!(deadline::remaining(), Some(ms(40)));
            let late_frame = stream::once(async {
                sleep(HOUR).await;
                Ok::<_, Infallible>(format!("{:?}", deadline::remaining()))
            });
            Ok::<_, Infallible>(Response::new(Body::from_stream(late_frame)))
        }
    });
    let service = TimeoutLayer::with_status_code(LATE, ms(50)).layer(service);
    let response = service.oneshot(Request::new(())).await.unwrap();
    assert_eq!(response.collect().await.unwrap().to_bytes(), "None");
}
