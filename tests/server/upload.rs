//! `min_upload_rate`.

use std::error::Error;
use std::io;

use axum::extract::Request;
use axum::http::Response;
use axum::middleware::map_request;
use axum::routing::post;
use futures::future::join_all;
use pairing_timer::http::TimeoutLayer;
use pairing_timer::server::{RequestBody, UploadRate};

use super::app::read_upload;
use super::*;

fn stalled() -> Body {
    paced_body([(HOUR, 1)])
}

/// A tenth of the default rate, which uses up the default grace in 11 s.
fn trickle() -> Body {
    paced_body([(ms(500), 12); 1000])
}

/// Checks that the reply is 408, and returns how long it took.
async fn time_to_408(reply: Reply) -> Duration {
    let start = Instant::now();
    assert_eq!(reply.await.unwrap().status(), StatusCode::REQUEST_TIMEOUT);
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn a_stalled_or_slow_body_gets_408_and_only_http1_closes() {
    for version in VERSIONS {
        let fast_start = paced_body([(secs(1), MIB), (HOUR, 1)]);
        for (body, millis) in [
            (stalled(), 10_000),
            (trickle(), 11_100),
            (fast_start, 11_000),
        ] {
            let (mut client, _served) = connect(&Server::new(), version).await;
            let took = time_to_408(client.post("/upload", body).await).await;
            assert_near(took, ms(millis));
            assert_eq!(client.fetch("/").await.is_ok(), version == Version::HTTP_2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_at_the_least_rate_is_spared() {
    for version in VERSIONS {
        for step in [(ms(500), 120), (secs(9), 9 * 240)] {
            let (mut client, _served) = connect(&Server::new(), version).await;
            let reply = client.post("/upload", paced_body([step; 300])).await;
            assert_eq!(text(reply.await).await, (300 * step.1).to_string());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_setter_changes_the_rate_and_zero_lifts_it() {
    for version in VERSIONS {
        let server = Server::new().min_upload_rate(48, secs(2));
        let (mut client, _served) = connect(&server, version).await;
        assert_between(
            time_to_408(client.post("/upload", trickle()).await).await,
            3,
            4,
        );

        let (mut client, _served) = connect(&server.min_upload_rate(0, secs(2)), version).await;
        assert_eq!(
            text(client.post("/upload", stalled()).await.await).await,
            "1"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_services_error_becomes_408_and_its_success_stands() {
    for version in VERSIONS {
        for (path, status) in [("/fail", 408), ("/recover", 200)] {
            let service = tower::service_fn(async |request: Request<RequestBody>| {
                let recovers = request.uri().path() == "/recover";
                let error = request.into_body().collect().await.unwrap_err();
                let source = error.source().unwrap().downcast_ref::<io::Error>();
                assert_eq!(source.unwrap().kind(), io::ErrorKind::TimedOut);
                recovers.then(|| Response::new(String::new())).ok_or(error)
            });
            let (client, stream) = tokio::io::duplex(KIB);
            tokio::spawn(Server::new().serve_connection(stream, service));
            let reply = Client::new(client, version)
                .await
                .post(path, stalled())
                .await;
            assert_eq!(reply.await.unwrap().status(), status);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_before_a_handler_reads_is_free() {
    for version in VERSIONS {
        let (mut client, _served) = connect(&Server::new(), version).await;
        let took = time_to_408(client.post("/upload/after/100", stalled()).await).await;
        assert_near(took, secs(110));
    }
}

#[tokio::test(start_paused = true)]
async fn a_handlers_pause_after_one_poll_is_free() {
    for version in VERSIONS {
        for pause in [9_000, 9_999, 10_001, 10_500, 60_000].map(ms) {
            let handler = async move |mut body: Body| {
                assert!(futures::poll!(body.frame()).is_pending());
                sleep(pause).await;
                read_upload(body).await
            };
            let app = app().route("/pause", post(handler));
            let (mut client, _served) = connect_to(&Server::new(), app, version).await;
            // The client too is silent for most of the grace, but only once the handler is back.
            let steps = [(ms(1), 1), (pause + secs(8), 4000), (secs(1), 480)];
            let reply = client.post("/pause", paced_body(steps)).await;
            assert_eq!(text(reply.await).await, "4481", "{version:?} {pause:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_is_spared_while_another_fills_the_http2_window() {
    let polls_once = async |mut body: Body| {
        assert!(futures::poll!(body.frame()).is_pending());
        sleep(secs(100)).await;
        read_upload(body).await
    };
    for path in ["/upload/after/100", "/polls-once"] {
        let app = app().route("/polls-once", post(polls_once));
        let (mut client, _served) = connect_to(&Server::new(), app, Version::HTTP_2).await;
        let (start, unread) = (Instant::now(), paced_body([(ms(1), 4 * MIB)]));
        let unread = client.post(path, unread).await;
        let blocked = client.post("/upload", paced_body([(secs(1), KIB)])).await;
        assert_eq!(text(blocked.await).await, "1024");
        assert_between(start.elapsed(), 100, 101);
        assert_eq!(text(unread.await).await, (4 * MIB).to_string());
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_time_for_which_another_body_is_unread_is_free() {
    let (mut client, _served) = connect(&Server::new(), Version::HTTP_2).await;
    let _unread = client.post("/upload/after/25", Body::from("small")).await;
    assert_near(
        time_to_408(client.post("/upload", stalled()).await).await,
        secs(35),
    );
}

#[tokio::test(start_paused = true)]
async fn uploads_that_wait_their_turn_on_one_link_are_spared() {
    for (count, size, link) in [(2, 2 * MIB, 32 * KIB), (32, 256 * KIB, 64 * KIB)] {
        let (stream, _served) = open(&Server::new(), app());
        let mut client = Client::new(slow_uplink(stream, link), Version::HTTP_2).await;
        client.fetch("/").await.unwrap();
        let mut replies = Vec::new();
        for _ in 0..count {
            replies.push(client.post("/upload", vec![0; size].into()).await);
        }
        for reply in join_all(replies).await {
            assert_eq!(text(reply).await, size.to_string());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_layer_ends_uploads_that_a_queued_request_excuses() {
    let app = (app().layer(tower::limit::GlobalConcurrencyLimitLayer::new(1))).layer(
        TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, secs(60)),
    );
    let (mut client, _served) = connect_to(&Server::new(), app, Version::HTTP_2).await;
    let (start, reply) = (Instant::now(), client.post("/upload", stalled()).await);
    let _queued = client.post("/upload", stalled()).await;
    assert_eq!(reply.await.unwrap().status(), StatusCode::GATEWAY_TIMEOUT);
    assert_near(start.elapsed(), secs(60));
}

#[tokio::test(start_paused = true)]
async fn slow_uploads_do_not_excuse_each_other() {
    let (mut client, _served) = connect(&Server::new(), Version::HTTP_2).await;
    let mut replies = Vec::new();
    for _ in 0..32 {
        replies.push(time_to_408(client.post("/upload", trickle()).await));
    }
    for took in join_all(replies).await {
        assert_between(took, 11, 12);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_or_a_route_changes_the_rate_of_its_own_request() {
    let quiet = async |rate: UploadRate, body: Body| {
        rate.lift();
        read_upload(body).await
    };
    let patient = map_request(async |rate: UploadRate, request: Request| {
        rate.set(240, secs(100));
        request
    });
    let app = (app().route("/quiet", post(quiet).get(quiet)))
        .route("/patient", post(async |_: Bytes| ()).layer(patient));
    for version in VERSIONS {
        let (mut client, _served) = connect_to(&Server::new(), app.clone(), version).await;
        assert_eq!(text(client.get("/quiet").await).await, "0");
        assert_eq!(
            text(client.post("/quiet", stalled()).await.await).await,
            "1"
        );
        assert_near(
            time_to_408(client.post("/patient", stalled()).await).await,
            secs(100),
        );
    }

    // A quiet stream that is being read excuses no other.
    let (mut client, _served) = connect_to(&Server::new(), app, Version::HTTP_2).await;
    let _quiet = client.post("/quiet", stalled()).await;
    assert_near(
        time_to_408(client.post("/upload", stalled()).await).await,
        secs(10),
    );
}

#[tokio::test(start_paused = true)]
async fn a_change_of_rate_reaches_a_body_that_is_waiting() {
    let handler = async |request: Request| {
        let rate = request.extensions().get::<UploadRate>().unwrap().clone();
        tokio::spawn(async move {
            sleep(secs(5)).await;
            rate.set(1, secs(2));
        });
        read_upload(request.into_body()).await
    };
    for version in VERSIONS {
        let app = app().route("/change", post(handler));
        let (mut client, _served) = connect_to(&Server::new(), app, version).await;
        assert_near(
            time_to_408(client.post("/change", stalled()).await).await,
            secs(7),
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_counts_against_a_timeout_layer() {
    let layer = TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, secs(30));
    for version in VERSIONS {
        let (mut client, _served) = connect_to(&Server::new(), app().layer(layer), version).await;
        let reply = client
            .post("/upload", paced_body([(secs(1), KIB); 60]))
            .await;
        assert_eq!(reply.await.unwrap().status(), StatusCode::GATEWAY_TIMEOUT);
    }
}

#[tokio::test(start_paused = true)]
async fn an_http2_frame_counts_only_once_it_is_whole() {
    for (bytes_per_second, is_spared) in [(1700, true), (1500, false)] {
        let (mut client, _served) = open(&Server::new(), app());
        let head = [raw_http2::hello(), raw_http2::post(1, "/upload")].concat();
        client.write_all(&head).await.unwrap();
        for chunk in raw_http2::last_data(1, &[0; 16 * KIB]).chunks(bytes_per_second / 10) {
            sleep(ms(100)).await;
            client.write_all(chunk).await.unwrap();
        }
        let mut all = Vec::new();
        client.read_to_end(&mut all).await.unwrap();
        assert_eq!(String::from_utf8_lossy(&all).contains("16384"), is_spared);
    }
}
