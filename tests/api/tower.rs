use std::cell::Cell;
use std::future::pending;

use axum::error_handling::HandleErrorLayer;
use axum::http::StatusCode;
use axum::routing::get;
use pairing_timer::tower::TimeoutLayer;
use pairing_timer::{Timer, deadline, sleep};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::timeout::error::Elapsed;
use tower::{BoxError, Layer, ServiceBuilder, ServiceExt, service_fn};

use crate::support::*;

#[tokio::test]
async fn axum_sees_towers_own_error() {
    let on_each = timers()
        .into_iter()
        .map(|timer| TimeoutLayer::with_timer(ms(20), timer));
    for layer in on_each.chain([TimeoutLayer::new(ms(20))]) {
        let to_status = async |error: BoxError| match error.is::<Elapsed>() {
            true => StatusCode::REQUEST_TIMEOUT,
            false => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let app = axum::Router::new()
            .route("/fast", get(async || "ok"))
            .route("/stuck", get(pending::<()>))
            .layer(
                ServiceBuilder::new()
                    .layer(HandleErrorLayer::new(to_status))
                    .layer(layer),
            );
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, app).into_future());

        for (path, status) in [("/fast", "200"), ("/stuck", "408")] {
            let (mut client, mut response) =
                (TcpStream::connect(address).await.unwrap(), String::new());
            let request = format!("GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n");
            client.write_all(request.as_bytes()).await.unwrap();
            or_hang(client.read_to_string(&mut response)).await.unwrap();
            assert_eq!(response.split(' ').nth(1), Some(status));
        }
    }
}

#[tokio::test]
async fn the_inner_error_passes_through() {
    let failing = service_fn(async |()| Err::<(), _>(std::fmt::Error));
    let error = TimeoutLayer::new(HOUR)
        .layer(failing)
        .oneshot(())
        .await
        .unwrap_err();
    assert!(error.is::<std::fmt::Error>());
}

#[tokio::test(start_paused = true)]
async fn a_service_sees_its_deadline_in_call_and_in_its_future() {
    let service = service_fn(|()| {
        let in_call = deadline::remaining();
        async move {
            sleep(ms(10)).await;
            Ok::<_, BoxError>((in_call, deadline::remaining()))
        }
    });
    let (alone, expected) = (
        TimeoutLayer::new(HOUR).layer(service),
        (Some(ms(50)), Some(ms(40))),
    );
    let nested = TimeoutLayer::new(ms(50)).layer(alone.clone());
    assert_eq!(nested.oneshot(()).await.unwrap(), expected);
    let in_a_scope = deadline::within(ms(50), alone.oneshot(()));
    assert_eq!(in_a_scope.await.unwrap().unwrap(), expected);
    assert_eq!(deadline::current(), None);
}

#[tokio::test(start_paused = true)]
async fn an_inner_layer_does_not_fail_for_an_outer_ones_timeout() {
    let stuck = service_fn(|()| pending::<Result<(), BoxError>>());
    let inner = TimeoutLayer::new(HOUR)
        .layer(stuck)
        .map_result(|_| Ok::<_, BoxError>(()));
    let ours = TimeoutLayer::new(ms(5)).layer(inner).oneshot(()).await;
    assert!(ours.unwrap_err().is::<Elapsed>());
}

#[tokio::test(start_paused = true)]
async fn a_precise_layers_time_left_is_on_the_real_clock() {
    tokio::time::advance(YEAR).await;
    let service = service_fn(async |()| Ok::<_, BoxError>(deadline::remaining().unwrap()));
    let layer = TimeoutLayer::with_timer(HOUR, Timer::precise().unwrap());
    let left = layer.layer(service).oneshot(()).await.unwrap();
    assert!((HOUR / 2..=HOUR).contains(&left), "{left:?}");
}

#[test]
fn a_late_request_tries_no_more_replicas_and_gets_the_layers_error() {
    let on_real_clock = timers().into_iter().map(|timer| (false, timer));
    for (paused, timer) in on_real_clock.chain([(true, Timer::default())]) {
        let (tried, blamed) = (Cell::new(0), Cell::new(0));
        let handler = service_fn(|()| async {
            for _replica in 0..5 {
                let request = async {
                    tried.set(tried.get() + 1);
                    pending::<()>().await;
                };
                assert!(deadline::within(HOUR, request).await.is_err());
                blamed.set(blamed.get() + 1);
            }
            Err::<(), BoxError>("every replica is down".into())
        });
        let service = TimeoutLayer::with_timer(ms(20), timer).layer(handler);
        let result = runtime(paused).block_on(or_hang(service.oneshot(())));
        assert!(result.unwrap_err().is::<Elapsed>());
        assert!(tried.get() <= 1 && blamed.get() <= 1);
    }
}

#[test]
fn a_refused_scope_does_not_fail_ahead_of_a_layer_that_is_overdue_too() {
    // A worker must have fired a timer since the layer's deadline, in the shard that the layer joins.
    let handler = service_fn(|()| async {
        std::thread::sleep(ms(5));
        let task = Task::new();
        let _timer = armed_soon(&task.clone().into(), ms(1), sleep);
        while task.wakes() == 0 {
            std::thread::sleep(ms(1));
        }
        Ok::<_, BoxError>(deadline::within(HOUR, pending::<()>()).await)
    });
    let service = TimeoutLayer::new(ms(4)).layer(handler);
    let result =
        two_workers().block_on(async { deadline::within(ms(2), service.oneshot(())).await });
    assert!(!matches!(result, Ok(Ok(_))), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn behind_a_buffer_call_sees_only_an_inner_layer_or_a_deadline_in_the_request() {
    let service = service_fn(|carried: Option<pairing_timer::Instant>| {
        std::future::ready(Ok::<_, BoxError>((deadline::remaining(), carried)))
    });
    let buffered = ServiceBuilder::new()
        .layer(TimeoutLayer::new(ms(50)))
        .map_request(|()| deadline::current())
        .buffer(1);
    let carried = Some(pairing_timer::Instant::now() + ms(50));
    let outside = buffered.service(service).oneshot(());
    assert_eq!(outside.await.unwrap(), (None, carried));

    let inside = buffered.layer(TimeoutLayer::new(ms(40))).service(service);
    assert_eq!(inside.oneshot(()).await.unwrap(), (Some(ms(40)), carried));
}

#[tokio::test(start_paused = true)]
async fn an_inner_layer_that_is_called_after_the_outer_deadline_still_answers_if_it_is_ready() {
    let fallback = service_fn(|()| async { Ok::<_, BoxError>(7) });
    let handler = async {
        sleep(ms(20)).await;
        TimeoutLayer::new(HOUR).layer(fallback).oneshot(()).await
    };
    assert_eq!(deadline::within(ms(20), handler).await.unwrap().unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_layer_of_zero_lets_a_ready_service_answer_as_towers_does_and_starts_no_scope() {
    let ready = service_fn(|()| async { Ok::<_, BoxError>(7) });
    let theirs = tower::timeout::Timeout::new(ready, ms(0)).oneshot(());
    let ours = TimeoutLayer::new(ms(0)).layer(ready).oneshot(());
    assert_eq!([ours.await.unwrap(), theirs.await.unwrap()], [7; 2]);

    let in_a_scope = service_fn(|()| deadline::within(HOUR, async { 7 }));
    let response = TimeoutLayer::new(ms(0)).layer(in_a_scope).oneshot(());
    assert!(response.await.unwrap_err().is::<Elapsed>());
}

#[tokio::test(start_paused = true)]
async fn the_time_counts_from_the_end_of_call_as_towers_does() {
    for (work, succeeds) in [(100, true), (250, false)] {
        let service = service_fn(|()| {
            // `advance` moves the clock at its first poll, as a slow `call` would.
            let _ = Task::new().poll(&mut Box::pin(tokio::time::advance(ms(150))));
            async move {
                sleep(ms(work)).await;
                Ok::<_, BoxError>(())
            }
        });
        let start = pairing_timer::Instant::now();
        let theirs = tower::timeout::Timeout::new(service, ms(200)).oneshot(());
        let theirs = (theirs.await.is_ok(), start.elapsed());
        assert_eq!(theirs, (succeeds, ms(150 + work.min(200))));

        let start = pairing_timer::Instant::now();
        let ours = TimeoutLayer::new(ms(200)).layer(service).oneshot(());
        assert_eq!((ours.await.is_ok(), start.elapsed()), theirs);
    }
}
