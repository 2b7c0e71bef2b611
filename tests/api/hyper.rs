use std::net::SocketAddr;

use http_body_util::BodyExt;
use hyper::Response;
use hyper::rt::Timer as HyperTimer;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use pairing_timer::{Instant, Timer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

/// Runs a test for each timer, with a listener on loopback. Sockets need the real clock.
fn on_loopback(test: impl AsyncFn(Timer, TcpListener, SocketAddr)) {
    for timer in timers() {
        runtime(false).block_on(or_hang(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let (address, start) = (listener.local_addr().unwrap(), Instant::now());
            test(timer.clone(), listener, address).await;
            assert!(start.elapsed() >= ms(50) && timer.stats().fired > 0);
        }));
    }
}

async fn accept(listener: &TcpListener) -> TokioIo<TcpStream> {
    TokioIo::new(listener.accept().await.unwrap().0)
}

async fn ok<T>(_: T) -> hyper::http::Result<Response<String>> {
    Response::builder().body("ok".into())
}

#[test]
fn http1_disconnects_a_client_that_never_ends_its_header() {
    on_loopback(async |timer, listener, address| {
        let mut client = TcpStream::connect(address).await.unwrap();
        client.write_all(b"GET / HTTP/1.1\r\n").await.unwrap();
        let mut http = http1::Builder::new();
        http.timer(timer).header_read_timeout(ms(50));
        let served = http.serve_connection(accept(&listener).await, service_fn(ok));
        assert!(served.await.unwrap_err().is_timeout());
    });
}

#[test]
fn http2_keep_alive_finds_a_dead_peer() {
    on_loopback(async |timer, listener, address| {
        // If the thread stalls for the whole timeout, hyper gives up before it has sent the ping.
        for timeout in [25, 100, 400, 1600].map(ms) {
            let mut client = TcpStream::connect(address).await.unwrap();
            let preface_and_settings = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
            client.write_all(preface_and_settings).await.unwrap();
            let mut http = http2::Builder::new(TokioExecutor::new());
            http.timer(timer.clone())
                .keep_alive_interval(ms(25))
                .keep_alive_timeout(timeout);
            let _ = http
                .serve_connection(accept(&listener).await, service_fn(ok))
                .await;

            let mut received = Vec::new();
            client.read_to_end(&mut received).await.unwrap();
            let ping = [0, 0, 8, 6, 0, 0, 0, 0, 0];
            if received.windows(9).any(|frame| frame == ping) {
                return;
            }
        }
        panic!("no ping was sent");
    });
}

#[test]
fn the_client_pool_closes_an_idle_connection() {
    on_loopback(async |timer, listener, address| {
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(timer)
            .pool_idle_timeout(ms(50))
            .build_http::<String>();
        let request = async {
            let response = client
                .get(format!("http://{address}").parse().unwrap())
                .await
                .unwrap();
            assert_eq!(response.collect().await.unwrap().to_bytes(), "ok");
        };
        let served_until_closed = async {
            http1::Builder::new()
                .serve_connection(accept(&listener).await, service_fn(ok))
                .await
        };
        tokio::join!(request, served_until_closed).1.unwrap();
    });
}

#[tokio::test(start_paused = true)]
async fn now_follows_a_paused_clock_and_reset_is_in_place() {
    let timer: &dyn HyperTimer = &Timer::default();
    let (start, mut sleep) = (timer.now(), timer.sleep(HOUR));
    assert!(Task::new().poll(&mut sleep).is_pending());
    timer.reset(&mut sleep, start + 2 * HOUR);
    sleep.await;
    assert_eq!(timer.now() - start, 2 * HOUR);
    let stats = Timer::default().stats();
    assert_eq!((stats.armed, stats.moved), (1, 1));

    let mut foreign = TokioTimer::new().sleep(YEAR);
    timer.reset(&mut foreign, start + 3 * HOUR);
    foreign.await;
    assert_eq!(timer.now() - start, 3 * HOUR);
}
