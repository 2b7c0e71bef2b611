//! The manual's recipe for a server with TLS, on loopback.
#![cfg(target_os = "linux")]

use std::future::pending;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::extract::{ConnectInfo, Request};
use axum::{Router, routing::get};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use pairing_timer::{Duration, Instant, server::Server, timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

const HANG: Duration = Duration::from_secs(120);

/// Starts `server` as the manual does. Returns its address, and the settings of a client that trusts it.
async fn start(server: Server) -> (SocketAddr, ClientConfig) {
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
    let certificate = identity.cert.der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    #[allow(deprecated)] // It lacks post-quantum algorithms, but QUIC's tests already build it.
    let provider = Arc::new(ring::default_provider());
    let config =
        ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
    let config = config.unwrap().with_no_client_auth();
    let mut config = config.with_single_cert(vec![certificate], key).unwrap();

    let peer = async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.to_string();
    let app = Router::new().route("/", get(peer));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let tls = TlsAcceptor::from(Arc::new(config));
        let handshake = |socket| tls.accept(socket);
        server
            .serve_with_handshake(listener, handshake, app, pending::<()>())
            .await;
    });
    let client =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let client = client.unwrap().with_root_certificates(roots);
    (address, client.with_no_client_auth())
}

#[tokio::test]
async fn both_versions_are_served_with_the_peers_address() {
    let server = Server::new().header_timeout(HANG);
    let (address, mut config) = start(server.clone()).await;
    for protocol in [&b"h2"[..], b"http/1.1"] {
        config.alpn_protocols = vec![protocol.to_vec()];
        let socket = TcpStream::connect(address).await.unwrap();
        let own = socket.local_addr().unwrap();
        let tls = TlsConnector::from(Arc::new(config.clone()));
        let stream = tls
            .connect("localhost".try_into().unwrap(), socket)
            .await
            .unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol));

        let stream = TokioIo::new(stream);
        let request = Request::get("https://localhost/")
            .body(Body::empty())
            .unwrap();
        let response = if protocol == b"h2" {
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream)
                .await
                .unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await
        } else {
            let (mut sender, connection) = http1::handshake(stream).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await
        };
        let body = to_bytes(Body::new(response.unwrap()), 100).await.unwrap();
        assert_eq!(body, own.to_string());
    }
    timeout(HANG, server.shutdown()).await.unwrap();
}

#[tokio::test]
async fn a_handshake_that_stalls_is_closed_after_the_header_timeout() {
    let limit = Duration::from_millis(200);
    let (address, _) = start(Server::new().header_timeout(limit)).await;
    // The second is the start of a TLS record.
    for sent in [&[][..], &[22, 3, 1, 2, 0, 1]] {
        let start = Instant::now();
        let mut socket = TcpStream::connect(address).await.unwrap();
        socket.write_all(sent).await.unwrap();
        let read = timeout(HANG, socket.read_u8()).await.unwrap();
        assert!(read.is_err() && start.elapsed() >= limit);
    }
}
