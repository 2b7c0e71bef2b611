//! The accept loop, on loopback and the real clock. No limit here is short enough to stop a slow machine's
//! healthy client.

use std::io;
use std::net::SocketAddr;

use axum::extract::ConnectInfo;
use axum::routing::get;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc, oneshot};

use super::*;

const HANG: Duration = secs(120);

fn patient() -> Server {
    Server::new()
        .header_timeout(HOUR)
        .idle_timeout(HOUR)
        .shutdown_timeout(HOUR)
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

#[tokio::test]
async fn a_routers_layers_are_shared_by_all_its_connections() {
    let running = std::sync::Arc::new(tokio::sync::Mutex::new(()));
    let alone = async move || {
        let Ok(_running) = running.try_lock() else {
            return "overlapped";
        };
        sleep(ms(20)).await;
        "alone"
    };
    let app = (axum::Router::new().route("/", axum::routing::get(alone)))
        .layer(tower::limit::ConcurrencyLimitLayer::new(1));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async { Server::new().serve(listener, app, pending::<()>()).await });
    let ask = async |version| {
        let socket = TcpStream::connect(address).await.unwrap();
        text(Client::new(socket, version).await.get("/").await).await
    };
    let answers = futures::future::join_all(VERSIONS.repeat(2).into_iter().map(ask)).await;
    assert_eq!(answers, ["alone"; 4]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn serve_gives_the_peers_address_and_ends_its_requests_after_the_signal() {
    for version in VERSIONS {
        let (release, (stop, signal)) =
            (std::sync::Arc::new(Notify::new()), oneshot::channel::<()>());
        let released = release.clone();
        let peer = async move |ConnectInfo(peer): ConnectInfo<SocketAddr>| {
            Body::from_stream(futures::stream::once(async move {
                released.notified().await;
                io::Result::Ok(peer.to_string())
            }))
        };
        let (app, (listener, address)) = (app().route("/peer", get(peer)), listen().await);
        let mut serving = tokio::spawn(async { patient().serve(listener, app, signal).await });

        let socket = TcpStream::connect(address).await.unwrap();
        let own = socket.local_addr().unwrap();
        let mut client = Client::new(socket, version).await;
        let response = client.get("/peer").await;
        drop(stop);
        assert!(timeout(ms(50), &mut serving).await.is_err());
        release.notify_one();
        assert_eq!(text(response).await, own.to_string());
        timeout(HANG, serving).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_clones_shutdown_ends_serve_and_a_waiting_handshake() {
    let (server, (listener, address)) = (patient(), listen().await);
    let (began, mut handshakes) = mpsc::unbounded_channel();
    let clone = server.clone();
    let serving = tokio::spawn(async move {
        let handshake = |mut socket: TcpStream| {
            began.send(()).unwrap();
            async { socket.read_u8().await.map(|_| socket) }
        };
        clone
            .serve_with_handshake(listener, handshake, app(), pending::<()>())
            .await;
    });
    let mut silent = TcpStream::connect(address).await.unwrap();
    handshakes.recv().await.unwrap();

    // The silent client holds up no other.
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_u8(0).await.unwrap();
    let mut client = Client::new(socket, Version::HTTP_11).await;
    timeout(HANG, client.fetch("/")).await.unwrap().unwrap();

    timeout(HANG, server.shutdown()).await.unwrap();
    assert_eq!(
        timeout(HANG, silent.read(&mut [0])).await.unwrap().unwrap(),
        0
    );
    timeout(HANG, serving).await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn on_two_workers_stalled_uploads_get_408_beside_downloads() {
    let (server, (listener, address)) = (patient().min_upload_rate(240, ms(50)), listen().await);
    let clone = server.clone();
    tokio::spawn(async move { clone.serve(listener, app(), pending::<()>()).await });
    let clients = VERSIONS.repeat(16).into_iter().map(|version| {
        tokio::spawn(async move {
            let mut client = Client::new(TcpStream::connect(address).await.unwrap(), version).await;
            for _ in 0..10 {
                assert_eq!(client.fetch("/download/100000").await.unwrap(), 100_000);
            }
            let start = Instant::now();
            let response = client.post("/upload", paced_body([(HOUR, 1)])).await.await;
            assert_eq!(response.unwrap().status(), StatusCode::REQUEST_TIMEOUT);
            assert!(start.elapsed() >= ms(50));
        })
    });
    timeout(HANG, futures::future::try_join_all(clients))
        .await
        .unwrap()
        .unwrap();
    timeout(HANG, server.shutdown()).await.unwrap();
}
