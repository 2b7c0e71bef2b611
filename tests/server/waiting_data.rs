//! Each limit reads what is waiting before it fails.
//!
//! These streams wake nobody when the client's bytes arrive, which is how a busy server sees them: by
//! the time that it runs, its timer has fired too.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, ReadBuf};

use super::*;

struct NeverWakes(DuplexStream);

impl AsyncRead for NeverWakes {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(&mut Context::from_waker(Waker::noop()), buf)
    }
}

/// Sends `first` before the server runs, and `second` after `pause`. Returns all that the server sends.
async fn exchange(server: Server, first: &[u8], pause: Duration, second: &[u8]) -> Vec<u8> {
    let ((mut requests, reader), (mut responses, writer)) =
        (tokio::io::duplex(KIB), tokio::io::duplex(MIB));
    requests.write_all(first).await.unwrap();
    tokio::spawn(server.serve_connection(tokio::io::join(NeverWakes(reader), writer), app()));
    sleep(pause).await;
    requests.write_all(second).await.unwrap();
    let mut all = Vec::new();
    timeout(HOUR, responses.read_to_end(&mut all))
        .await
        .unwrap()
        .unwrap();
    all
}

fn count(bytes: &[u8], part: &str) -> usize {
    bytes
        .windows(part.len())
        .filter(|it| *it == part.as_bytes())
        .count()
}

#[tokio::test(start_paused = true)]
async fn a_head_that_is_waiting_wins() {
    let get = b"GET / HTTP/1.1\r\n\r\n";
    for (first, second, responses) in [
        (&get[..0], &get[..], 1),
        (&get[..5], &get[5..], 1),
        (get, get, 2),
    ] {
        let server = Server::new().idle_timeout(secs(10));
        let all = exchange(server, first, secs(9), second).await;
        assert_eq!(count(&all, "200 OK"), responses);
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_waiting_wins() {
    let server = || {
        Server::new()
            .header_timeout(HOUR)
            .min_upload_rate(240, secs(5))
    };
    let head = b"POST /upload HTTP/1.1\r\ncontent-length: 123\r\nconnection: close\r\n\r\n";
    let all = exchange(server(), head, secs(4), &[0; 123]).await;
    assert!(all.ends_with(b"\r\n123"));

    let head = [raw_http2::hello(), raw_http2::post(1, "/upload")].concat();
    let server = server().header_timeout(secs(10));
    let all = exchange(server, &head, secs(4), &raw_http2::last_data(1, &[0; 123])).await;
    assert_eq!(count(&all, "\0\0\0\x01123"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_window_update_that_is_waiting_wins() {
    let server = Server::new().min_download_rate(1, secs(5));
    let request = [raw_http2::hello(), raw_http2::get(1, "/download/200000")].concat();
    let all = exchange(
        server,
        &request,
        secs(4),
        &raw_http2::open_windows(1, 200_000),
    )
    .await;
    assert!(all.len() > 200_000, "{}", all.len());
}
