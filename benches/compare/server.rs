//! From end to end: a server and its clients on loopback, on one runtime with two workers.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::case::Case;
use crate::harness::{self, micros, quantile};
use crate::subjects::{Timers, both_timers};

const ROUND: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(10);
const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nhost: bench\r\n\r\n";
const RESPONSE: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

pub fn cases() -> Vec<Case> {
    let cases = [
        (
            "server/tcp",
            both_timers!(|timers, size| load(timers, size, move |socket| serve(timers, socket))),
        ),
        #[cfg(feature = "hyper")]
        ("server/hyper", http::contenders()),
    ];
    let case = |(name, all)| {
        Case::new(name, &[256], all)
            .metrics(&["requests/s", "p99, µs"])
            .rounds(11)
            .fixed_size()
    };
    let cases = cases.into_iter().map(case);
    #[cfg(feature = "server")]
    let cases = cases.chain(accept_loops::cases());
    cases.collect()
}

/// Answers each request, reading it under a timeout.
async fn serve(timers: impl Timers, mut socket: TcpStream) {
    let mut request = [0; REQUEST.len()];
    while let Ok(Ok(_)) = timers
        .timeout(TIMEOUT, socket.read_exact(&mut request))
        .await
    {
        socket.write_all(RESPONSE).await.unwrap();
    }
}

/// Each client sends one request after another, each under a timeout, until the round is over.
fn load<F>(timers: impl Timers, clients: usize, serve: impl Fn(TcpStream) -> F) -> [f64; 2]
where
    F: Future<Output = ()> + Send + 'static,
{
    harness::two_workers().block_on(async {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let mut sockets = Vec::new();
        for _ in 0..clients {
            sockets.push(
                TcpStream::connect(listener.local_addr().unwrap())
                    .await
                    .unwrap(),
            );
            tokio::spawn(serve(listener.accept().await.unwrap().0));
        }
        let start = Instant::now();
        let client = |mut socket: TcpStream| async move {
            let (mut times, mut response) = (Vec::new(), [0; RESPONSE.len()]);
            while start.elapsed() < ROUND {
                let sent = Instant::now();
                socket.write_all(REQUEST).await.unwrap();
                timers
                    .timeout(TIMEOUT, socket.read_exact(&mut response))
                    .await
                    .unwrap()
                    .unwrap();
                times.push(micros(sent.elapsed()));
                assert_eq!(response, RESPONSE);
            }
            times
        };
        let tasks = sockets
            .into_iter()
            .map(|socket| tokio::spawn(client(socket)));
        let mut times = futures::future::try_join_all(tasks).await.unwrap().concat();
        [
            times.len() as f64 / start.elapsed().as_secs_f64(),
            quantile(&mut times, 0.99),
        ]
    })
}

#[cfg(feature = "hyper")]
mod http {
    use hyper::server::conn::http1;
    use hyper_util::rt::{TokioIo, TokioTimer};

    use super::*;
    use crate::case::{Contender, OURS};
    use crate::subjects::{Ours, Tokio};

    pub fn contenders() -> Vec<Contender> {
        vec![
            Contender::new(OURS, |size| {
                load(Ours, size, |socket| {
                    serve(pairing_timer::Timer::default(), socket)
                })
            }),
            Contender::new("tokio", |size| {
                load(Tokio, size, |socket| serve(TokioTimer::new(), socket))
            }),
        ]
    }

    async fn serve(timer: impl hyper::rt::Timer + Send + Sync + 'static, socket: TcpStream) {
        let ok = |_| async { hyper::Response::builder().body(String::from("ok")) };
        let connection = (http1::Builder::new().timer(timer))
            .header_read_timeout(TIMEOUT)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(socket), hyper::service::service_fn(ok));
        connection.await.unwrap();
    }
}

/// `Server`, with all its default limits, against hyper-util with none. The service does no work and the
/// clients send fixed bytes, so that little hides the difference.
#[cfg(feature = "server")]
mod accept_loops {
    use std::convert::Infallible;
    use std::future::{Ready, pending, ready};

    use hyper::{Request, Response};
    use hyper_util::rt::{TokioExecutor, TokioIo};
    use hyper_util::{server::conn::auto, service::TowerToHyperService};
    use pairing_timer::server::Server;
    use tokio::io::BufReader;
    use tower::service_fn;

    use super::*;
    use crate::case::{Contender, OURS};

    /// The difference is a few percent, and a shared machine's speed drifts by more within a second. So
    /// there are many short rounds.
    const ROUND: Duration = Duration::from_millis(100);

    #[derive(Clone, Copy)]
    enum Protocol {
        Http1,
        Http2,
    }

    pub fn cases() -> [Case; 2] {
        [
            ("server/http1", Protocol::Http1),
            ("server/http2", Protocol::Http2),
        ]
        .map(|(name, protocol)| {
            let contenders = vec![
                Contender::new(OURS, move |size| load(protocol, size, ours)),
                Contender::new("hyper-util", move |size| load(protocol, size, bare)),
            ];
            Case::new(name, &[256], contenders)
                .metrics(&["requests/s", "p99, µs"])
                .rounds(151)
                .fixed_size()
        })
    }

    fn ok<B>(_: Request<B>) -> Ready<Result<Response<String>, Infallible>> {
        ready(Ok(Response::new("ok".into())))
    }

    async fn ours(listener: TcpListener) {
        Server::new()
            .serve(listener, service_fn(ok), pending::<()>())
            .await;
    }

    async fn bare(listener: TcpListener) {
        loop {
            let (socket, _) = listener.accept().await.unwrap();
            socket.set_nodelay(true).unwrap();
            tokio::spawn(async {
                let service = TowerToHyperService::new(service_fn(ok));
                let builder = auto::Builder::new(TokioExecutor::new());
                _ = builder
                    .serve_connection_with_upgrades(TokioIo::new(socket), service)
                    .await;
            });
        }
    }

    /// Each client sends one request after another, until the round is over.
    fn load<F>(protocol: Protocol, clients: usize, serve: fn(TcpListener) -> F) -> [f64; 2]
    where
        F: Future<Output = ()> + Send + 'static,
    {
        harness::two_workers().block_on(async {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
            let address = listener.local_addr().unwrap();
            tokio::spawn(serve(listener));
            let mut sockets = Vec::new();
            for _ in 0..clients {
                let mut socket = BufReader::new(TcpStream::connect(address).await.unwrap());
                socket.get_ref().set_nodelay(true).unwrap();
                if let Protocol::Http2 = protocol {
                    socket.write_all(HTTP2_HELLO).await.unwrap();
                }
                exchange(protocol, &mut socket, 0).await;
                sockets.push(socket);
            }
            let start = Instant::now();
            let client = |mut socket| async move {
                let mut times = Vec::new();
                while start.elapsed() < ROUND {
                    let sent = Instant::now();
                    exchange(protocol, &mut socket, times.len() as u32 + 1).await;
                    times.push(micros(sent.elapsed()));
                }
                times
            };
            let tasks = sockets
                .into_iter()
                .map(|socket| tokio::spawn(client(socket)));
            let mut times = futures::future::try_join_all(tasks).await.unwrap().concat();
            [
                times.len() as f64 / start.elapsed().as_secs_f64(),
                quantile(&mut times, 0.99),
            ]
        })
    }

    /// The preface, empty settings, and 1 GiB more of the connection's window.
    const HTTP2_HELLO: &[u8] =
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x04\x08\0\0\0\0\0\x40\0\0\0";

    /// Sends a connection's request of this number, and reads its response.
    async fn exchange(protocol: Protocol, socket: &mut BufReader<TcpStream>, number: u32) {
        let mut buffer = [0; 256];
        if let Protocol::Http1 = protocol {
            socket.write_all(REQUEST).await.unwrap();
            let length = socket.read(&mut buffer).await.unwrap();
            assert!(buffer[..length].ends_with(b"\r\n\r\nok"));
            return;
        }
        // A HEADERS frame that ends its stream, with `GET`, `http` and `/` from HPACK's static table.
        let mut request = *b"\0\0\x03\x01\x05\0\0\0\0\x82\x86\x84";
        request[5..9].copy_from_slice(&(2 * number + 1).to_be_bytes());
        socket.write_all(&request).await.unwrap();
        loop {
            let mut header = [0; 9];
            socket.read_exact(&mut header).await.unwrap();
            let (payload, is_data) = (&mut buffer[..header[2].into()], header[3] == 0);
            socket.read_exact(payload).await.unwrap();
            if is_data {
                return assert_eq!(payload, b"ok");
            }
        }
    }
}
