//! Accepting TCP connections, and the limit on their handshakes.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use super::limits::{TimeLimit, now};
use crate::driver::DriverChoice;
use crate::io::limit_unsent_bytes;
use crate::sleep::sleep;
use crate::timeout::Timeout;
use crate::timeout::report::report_timeout;
use crate::trace::event;

const RETRY_DELAY: Duration = Duration::from_millis(100);

/// Returns the next connection, with its options set. It outlasts any error. It is cancel safe.
pub(super) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((socket, peer)) => {
                // A socket that refuses this has already failed, which its first read will show.
                _ = socket.set_nodelay(true);
                limit_unsent_bytes(&socket);
                return (socket, peer);
            }
            Err(error) if is_of_one_connection(&error) => {}
            // The process may be out of descriptors, which lasts until some connections close.
            Err(error) => {
                event!(WARN, "accept failed", error = error);
                sleep(RETRY_DELAY).await;
            }
        }
    }
}

fn is_of_one_connection(error: &io::Error) -> bool {
    use ErrorKind::{ConnectionAborted, ConnectionRefused, ConnectionReset};
    matches!(
        error.kind(),
        ConnectionAborted | ConnectionRefused | ConnectionReset
    )
}

/// Returns the handshake's stream, or `None` if it fails or takes longer than `limit`.
pub(super) async fn finish_handshake<I, E>(
    handshake: impl Future<Output = Result<I, E>>,
    limit: TimeLimit,
) -> Option<I> {
    let TimeLimit { duration, location } = limit;
    let mut timeout = pin!(Timeout::from_start(
        now(),
        DriverChoice::DEFAULT,
        duration,
        handshake,
        location
    ));
    let result = poll_fn(|cx| timeout.as_mut().poll_output(|_| false, || true, cx)).await;
    if result.is_none() {
        report_timeout(
            timeout.sleep(),
            location,
            "the handshake has not ended within the header timeout",
        );
    }
    result?.ok()
}

/// Returns the output of `first` or of `second`, whichever ends sooner. `first` wins a tie.
pub(super) async fn race<T>(
    mut first: Pin<&mut impl Future<Output = T>>,
    mut second: Pin<&mut impl Future<Output = T>>,
) -> T {
    poll_fn(|cx| match first.as_mut().poll(cx) {
        Poll::Pending => second.as_mut().poll(cx),
        ready => ready,
    })
    .await
}
