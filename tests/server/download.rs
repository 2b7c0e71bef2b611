//! `min_download_rate`.

use std::convert::Infallible;

use axum::http::HeaderMap;
use axum::routing::{get, post};
use futures::future::join_all;
use futures::stream;
use http_body_util::StreamBody;
use hyper::body::Frame;

use super::*;

const WINDOW: u32 = 65_535;

/// An HTTP/2 client whose streams have the smallest usual window.
async fn with_small_windows(stream: DuplexStream) -> Client {
    Client::http2(stream, |it| _ = it.initial_stream_window_size(WINDOW)).await
}

#[tokio::test(start_paused = true)]
async fn a_client_that_never_reads_the_socket_is_closed() {
    let http1 = b"GET /download/1000000 HTTP/1.1\r\n\r\n".to_vec();
    let http2 = [raw_http2::hello(), raw_http2::get(1, "/download/50000")].concat();
    for request in [http1, http2] {
        let impatient = Server::new().min_download_rate(1, secs(5));
        for (server, grace) in [(Server::new(), 256), (impatient, 5)] {
            let (mut client, served) = open(&server, app());
            client.write_all(&request).await.unwrap();
            assert_near(served.lifetime().await, secs(grace));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_link_at_half_the_rate_is_cut_off_after_twice_the_grace() {
    for version in VERSIONS {
        let ((stream, _served), start) = (open(&Server::new(), app()), Instant::now());
        let mut client = Client::new(slow_link(stream, 4 * KIB), version).await;
        assert!(client.fetch("/download/8000000").await.is_err());
        assert_between(start.elapsed(), 500, 520);
    }
}

#[tokio::test(start_paused = true)]
async fn one_large_frame_is_sent_whole_on_a_slow_link_and_to_a_slow_reader() {
    let path = format!("/download/{}", 24 * MIB);
    for version in VERSIONS {
        let (stream, _served) = open(&Server::new(), app());
        let mut client = Client::new(slow_link(stream, 64 * KIB), version).await;
        assert_eq!(client.fetch(&path).await.unwrap(), 24 * MIB);
        client.fetch("/").await.unwrap();

        let (mut client, _served) = connect(&Server::new(), version).await;
        let response = client.get(&path).await.unwrap();
        assert_eq!(read_slowly(response, 64 * KIB).await.unwrap(), 24 * MIB);
    }
}

#[tokio::test(start_paused = true)]
async fn downloads_that_share_a_slow_link_are_spared_though_each_is_below_the_rate() {
    for window in [WINDOW, 4 * MIB as u32] {
        let (stream, _served) = open(&Server::new(), app());
        let mut client = Client::http2(slow_link(stream, 32 * KIB), |builder| {
            builder.initial_connection_window_size(window);
        })
        .await;
        let mut downloads = Vec::new();
        for _ in 0..32 {
            let request = Request::get("http://test/download/1000000").body(Body::empty());
            let reply = client.start(request.unwrap()).await;
            downloads.push(tokio::spawn(async { length(reply.await?).await }));
        }
        for download in join_all(downloads).await {
            assert_eq!(download.unwrap().unwrap(), 1_000_000);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_is_credited_with_the_bytes_of_the_tunnels_beside_it() {
    let flood = async |request| {
        app::upgrade(request, async |mut stream| {
            while stream.write_all(&[0; 16 * KIB]).await.is_ok() {}
        })
    };
    let (stream, _served) = open(
        &Server::new(),
        app().route("/flood", axum::routing::any(flood)),
    );
    let mut client = Client::new(slow_link(stream, 24 * KIB), Version::HTTP_2).await;
    client.fetch("/").await.unwrap();
    for _ in 0..4 {
        let mut tunnel = client.upgrade("/flood").await;
        tokio::spawn(async move { tokio::io::copy(&mut tunnel, &mut tokio::io::sink()).await });
    }
    assert_eq!(client.fetch("/download/8000000").await.unwrap(), 8_000_000);
}

#[tokio::test(start_paused = true)]
async fn an_unread_http2_response_is_reset_alone() {
    // All of the second response but its last byte fits the window.
    for bytes in [MIB, WINDOW as usize + 1] {
        for (pause, is_whole) in [(ms(255_900), true), (ms(256_100), false)] {
            let (stream, _served) = open(&Server::new(), app());
            let mut client = with_small_windows(stream).await;
            let unread = client.get(&format!("/download/{bytes}")).await.unwrap();
            let healthy = client.get("/download/5000000").await.unwrap();
            let healthy = tokio::spawn(read_slowly(healthy, 16 * KIB));
            sleep(pause).await;
            assert_eq!(length(unread).await.ok(), is_whole.then_some(bytes));
            assert_eq!(healthy.await.unwrap().unwrap(), 5_000_000);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_http2_response_that_is_read_at_half_the_rate_is_reset() {
    let ((stream, _served), start) = (open(&Server::new(), app()), Instant::now());
    let mut client = with_small_windows(stream).await;
    let response = client.get("/download/8000000").await.unwrap();
    assert!(read_slowly(response, 4 * KIB).await.is_err());
    assert_between(start.elapsed(), 490, 530);
    client.fetch("/").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_connection_goes_idle_once_its_unread_response_is_reset() {
    let (mut client, served) = connect(&Server::new(), Version::HTTP_2).await;
    let _unread = client.get("/download/8000000").await.unwrap();
    assert_near(served.lifetime().await, secs(256 + 60));
}

#[tokio::test(start_paused = true)]
async fn the_reset_also_fails_a_request_body_that_another_task_reads() {
    let (sender, mut uploads) = tokio::sync::mpsc::unbounded_channel();
    let handler = async move |rate: pairing_timer::server::UploadRate, body: Body| {
        rate.lift();
        sender.send(body).unwrap();
        vec![0u8; 8 * MIB]
    };
    let app = app().route("/both-ways", post(handler));
    let (mut client, served) = connect_to(&Server::new(), app, Version::HTTP_2).await;
    let reply = client.post("/both-ways", paced_body([(HOUR, 1)])).await;
    let unread = reply.await.unwrap();
    let mut upload = uploads.recv().await.unwrap();
    assert!(upload.frame().await.unwrap().is_err());
    assert_near(served.lifetime().await, secs(256 + 60));
    assert!(length(unread).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn slicing_keeps_the_bytes_the_length_and_the_trailers() {
    let sizes = [
        0,
        1,
        2,
        KIB,
        KIB + 1,
        16 * KIB,
        16 * KIB + 1,
        16 * KIB + 2,
        100_000,
    ];
    let frames = sizes.map(|size| Bytes::from_iter((0..size).map(|it| (it % 251) as u8)));
    let whole = frames.concat();
    let framed = async move || {
        let trailers = HeaderMap::from_iter([("sum".parse().unwrap(), 7.into())]);
        let frames = frames
            .map(Frame::data)
            .into_iter()
            .chain([Frame::trailers(trailers)]);
        Body::new(StreamBody::new(stream::iter(
            frames.map(Ok::<_, Infallible>),
        )))
    };
    let app = app().route("/framed", get(framed));
    let (mut client, _served) = connect_to(&Server::new(), app, Version::HTTP_2).await;
    let body = client
        .get("/framed")
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(body.trailers().unwrap()["sum"], "7");
    assert!(body.to_bytes() == whole);

    // axum would add the length itself.
    for version in VERSIONS {
        let service =
            tower::service_fn(async |_| axum::http::Response::builder().body("x".repeat(50_000)));
        let (client, stream) = tokio::io::duplex(KIB);
        tokio::spawn(Server::new().serve_connection(stream, service));
        let response = Client::new(client, version).await.get("/").await.unwrap();
        assert_eq!(response.headers()["content-length"], "50000");
        assert_eq!(length(response).await.unwrap(), 50_000);
    }
}
