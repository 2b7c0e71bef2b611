//! Connections to a server over pipes, and hyper's client for both versions.

use axum::Router;
use axum::http::{Method, Response, header};
use futures::future::{BoxFuture, FutureExt};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::upgrade::Upgraded;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinHandle;

use super::*;

/// The server's side of a connection.
pub struct Served(JoinHandle<Duration>);

impl Served {
    /// Waits for the connection to end, and returns how long it lasted.
    pub async fn lifetime(self) -> Duration {
        let end = timeout(24 * HOUR, self.0).await;
        end.expect("the connection is still open").unwrap()
    }

    pub fn is_open(&self) -> bool {
        !self.0.is_finished()
    }
}

pub fn open(server: &Server, app: Router) -> (DuplexStream, Served) {
    let ((client, stream), start) = (tokio::io::duplex(16 * KIB), Instant::now());
    let connection = server.serve_connection(stream, app);
    (
        client,
        Served(tokio::spawn(connection.map(move |()| start.elapsed()))),
    )
}

pub async fn connect(server: &Server, version: Version) -> (Client, Served) {
    connect_to(server, app(), version).await
}

pub async fn connect_to(server: &Server, app: Router, version: Version) -> (Client, Served) {
    let (stream, served) = open(server, app);
    (Client::new(stream, version).await, served)
}

/// Passes on at most `bytes_per_second` from the server, and anything to it at once.
pub fn slow_link(stream: DuplexStream, bytes_per_second: usize) -> DuplexStream {
    let (client, link) = tokio::io::duplex(KIB);
    let (mut from_server, mut to_server) = tokio::io::split(stream);
    let (mut from_client, mut to_client) = tokio::io::split(link);
    tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
    tokio::spawn(async move {
        let mut buffer = vec![0; bytes_per_second / 4];
        while let bytes @ 1.. = from_server.read(&mut buffer).await? {
            sleep(secs(1) * bytes as u32 / bytes_per_second as u32).await;
            to_client.write_all(&buffer[..bytes]).await?;
        }
        to_client.shutdown().await
    });
    client
}

/// As [`slow_link`], with the slow direction towards the server.
pub fn slow_uplink(mut stream: DuplexStream, bytes_per_second: usize) -> DuplexStream {
    let (client, link) = tokio::io::duplex(KIB);
    let mut link = slow_link(link, bytes_per_second);
    tokio::spawn(async move { tokio::io::copy_bidirectional(&mut link, &mut stream).await });
    client
}

pub enum Client {
    Http1(http1::SendRequest<Body>),
    Http2(http2::SendRequest<Body>),
}

pub type Reply = BoxFuture<'static, hyper::Result<Response<Incoming>>>;

impl Client {
    pub async fn new(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        version: Version,
    ) -> Self {
        if version == Version::HTTP_2 {
            return Self::http2(stream, |_| {}).await;
        }
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection.with_upgrades());
        Self::Http1(sender)
    }

    pub async fn http2(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        configure: impl FnOnce(&mut http2::Builder<TokioExecutor>),
    ) -> Self {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        configure(builder.timer(pairing_timer::Timer::default()));
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self::Http2(sender)
    }

    /// Sends a request as soon as the connection can take one, and does not wait for its response.
    pub async fn start(&mut self, request: Request<Body>) -> Reply {
        // If the connection has closed, the reply says so.
        match self {
            Self::Http1(sender) => {
                _ = sender.ready().await;
                sender.send_request(request).boxed()
            }
            Self::Http2(sender) => sender.send_request(request).boxed(),
        }
    }

    pub async fn get(&mut self, path: &str) -> hyper::Result<Response<Incoming>> {
        self.start(request(Method::GET, path, Body::empty()))
            .await
            .await
    }

    /// Returns the length of a successful response.
    pub async fn fetch(&mut self, path: &str) -> hyper::Result<usize> {
        length(self.get(path).await?).await
    }

    pub async fn post(&mut self, path: &str, body: Body) -> Reply {
        self.start(request(Method::POST, path, body)).await
    }

    pub async fn upgrade(&mut self, path: &str) -> TokioIo<Upgraded> {
        let mut request = request(Method::GET, path, Body::empty());
        if let Self::Http2(_) = self {
            // The server's settings must arrive first.
            sleep(ms(1)).await;
            *request.method_mut() = Method::CONNECT;
            request
                .extensions_mut()
                .insert(hyper::ext::Protocol::from_static("test"));
        } else {
            let headers = request.headers_mut();
            headers.insert(header::CONNECTION, "upgrade".parse().unwrap());
            headers.insert(header::UPGRADE, "test".parse().unwrap());
        }
        let response = self.start(request).await.await.unwrap();
        TokioIo::new(hyper::upgrade::on(response).await.unwrap())
    }
}

fn request(method: Method, path: &str, body: Body) -> Request<Body> {
    let request = Request::builder()
        .method(method)
        .uri(format!("http://test{path}"));
    request.body(body).unwrap()
}

/// Reads a successful response, and returns its length.
pub async fn length(response: Response<Incoming>) -> hyper::Result<usize> {
    assert_eq!(response.status(), StatusCode::OK);
    Ok(response.collect().await?.to_bytes().len())
}

/// Reads a successful response.
pub async fn text(response: hyper::Result<Response<Incoming>>) -> String {
    let response = response.unwrap();
    assert_eq!(response.status(), StatusCode::OK);
    String::from_utf8(response.collect().await.unwrap().to_bytes().into()).unwrap()
}

/// Reads a response at `bytes_per_second`, so that flow control holds the server back.
pub async fn read_slowly(
    mut response: Response<Incoming>,
    bytes_per_second: usize,
) -> hyper::Result<usize> {
    let mut total = 0;
    while let Some(frame) = response.frame().await {
        let bytes = frame?.data_ref().map_or(0, Bytes::len);
        total += bytes;
        sleep(secs(1) * bytes as u32 / bytes_per_second as u32).await;
    }
    Ok(total)
}

/// Reads from a raw HTTP/1 connection until what it has read ends with `end`.
pub async fn read_until(stream: &mut (impl AsyncRead + Unpin), end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(stream.read_u8().await.unwrap().into());
    }
    text
}

/// Sends a byte on an upgraded connection to `/echo`, and returns whether it came back.
pub async fn echoes(stream: &mut TokioIo<Upgraded>) -> bool {
    stream.write_u8(7).await.is_ok() && stream.read_u8().await.is_ok_and(|byte| byte == 7)
}
