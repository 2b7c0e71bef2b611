//! Upgraded connections and tunnels.

use std::io::ErrorKind;

use axum::Router;
use axum::routing::any;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;

use super::*;

/// Returns the client's and the server's ends of an upgraded connection.
async fn upgraded(server: &Server, version: Version) -> (Client, Served, [TokioIo<Upgraded>; 2]) {
    let (sender, mut streams) = mpsc::unbounded_channel();
    let handler =
        async move |request| app::upgrade(request, async move |it| sender.send(it).unwrap());
    let app: Router = app().route("/tunnel", any(handler));
    let (mut client, served) = connect_to(server, app, version).await;
    let ends = [
        client.upgrade("/tunnel").await,
        streams.recv().await.unwrap(),
    ];
    (client, served, ends)
}

#[tokio::test(start_paused = true)]
async fn a_quiet_upgraded_connection_lasts_until_it_is_closed() {
    for (version, idle) in [(Version::HTTP_11, 0), (Version::HTTP_2, 60)] {
        let (mut client, served) = connect(&Server::new(), version).await;
        let mut stream = client.upgrade("/echo").await;
        sleep(HOUR).await;
        assert!(echoes(&mut stream).await);
        drop(stream);
        assert_near(served.lifetime().await, HOUR + secs(idle));
    }
}

#[tokio::test(start_paused = true)]
async fn a_closed_websocket_leaves_the_event_stream_beside_it() {
    let (mut client, _served) = connect(&Server::new(), Version::HTTP_2).await;
    let events = client.get("/events/3/300").await.unwrap();
    let mut stream = client.upgrade("/echo").await;
    assert!(echoes(&mut stream).await);
    drop(stream);
    assert_eq!(length(events).await.unwrap(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_tunnel_that_the_server_has_half_closed_lasts_until_the_client_ends_it() {
    for version in VERSIONS {
        let (_client, served, [mut ours, mut theirs]) = upgraded(&Server::new(), version).await;
        theirs.shutdown().await.unwrap();
        assert_eq!(ours.read(&mut [0]).await.unwrap(), 0);
        for _ in 0..3 {
            sleep(HOUR).await;
            ours.write_u8(7).await.unwrap();
            assert_eq!(theirs.read_u8().await.unwrap(), 7);
        }
        ours.shutdown().await.unwrap();
        assert_eq!(theirs.read(&mut [0]).await.unwrap(), 0);
        drop(theirs);
        assert_near(served.lifetime().await, 3 * HOUR);
    }
}

#[tokio::test(start_paused = true)]
async fn an_ended_tunnel_does_not_let_a_client_ignore_the_goaway_for_ever() {
    let app = app().fallback(async |request| app::upgrade(request, async |_| {}));
    let (mut client, served) = open(&Server::new(), app);
    client
        .write_all(&[raw_http2::hello(), raw_http2::connect(1)].concat())
        .await
        .unwrap();
    assert_near(served.lifetime().await, secs(60 + 256));
}

#[tokio::test(start_paused = true)]
async fn an_unread_upgrade_fails_by_the_least_rate_on_http1_and_only_by_the_age_on_http2() {
    let server = Server::new().max_age(HOUR, secs(0));
    for (version, least, most) in [(Version::HTTP_11, 256, 257), (Version::HTTP_2, 3240, 3601)] {
        let (_client, _served, [_unread, mut theirs]) = upgraded(&server, version).await;
        let start = Instant::now();
        while theirs.write_all(&[0; 16 * KIB]).await.is_ok() {}
        assert_between(start.elapsed(), least, most);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_closes_the_socket_under_its_owner() {
    for is_reading in [false, true] {
        let server = Server::new();
        let (_client, _served, [mut ours, mut theirs]) = upgraded(&server, Version::HTTP_11).await;
        let owner = tokio::spawn(async move {
            if !is_reading {
                sleep(HOUR).await;
            }
            theirs.read_u8().await
        });
        server.shutdown().await;
        assert_eq!(
            timeout(ms(1), ours.read(&mut [0])).await.unwrap().unwrap(),
            0
        );
        let error = timeout(HOUR, owner).await.unwrap().unwrap().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tunnel_that_its_handler_does_not_read_starves_an_upload_beside_it() {
    let (mut client, _served, [mut ours, _unread]) =
        upgraded(&Server::new(), Version::HTTP_2).await;
    ours.write_all(&vec![0; 2 * MIB]).await.unwrap();
    let reply = client.post("/upload", paced_body([(secs(1), KIB)])).await;
    assert_eq!(reply.await.unwrap().status(), StatusCode::REQUEST_TIMEOUT);
}
