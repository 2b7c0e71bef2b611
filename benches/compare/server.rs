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
    cases.map(case).into()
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
