//! A connection's stream, shared between hyper and the supervisor.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;
use super::limits::MinRate;
use super::traffic::Traffic;
use crate::io::IdleTimeout;
use crate::timer::Timer;

trait Stream: AsyncRead + AsyncWrite + Send {}
impl<T: AsyncRead + AsyncWrite + Send> Stream for T {}

/// The stream is here, and not in the [`Socket`], so that the supervisor can close it under an
/// upgraded connection whose owner is not polling it.
struct SharedStream {
    /// `None` once it is closed.
    stream: Option<Pin<Box<dyn Stream>>>,
    /// Whether `stream` has been wrapped in the least write rate.
    has_min_rate: bool,
    /// The tasks whose read and write last returned `Pending`.
    reader: Waker,
    writer: Waker,
    traffic: Traffic,
}

/// What hyper reads and writes, and hands over in an HTTP/1 upgrade. Dropping it closes the stream.
pub(super) struct Socket {
    shared: Arc<Mutex<SharedStream>>,
    connection: Arc<Connection>,
    is_write_vectored: bool,
}

/// The supervisor's hold on the stream. Dropping it closes the stream, and fails the [`Socket`].
pub(super) struct SocketMonitor(Arc<Mutex<SharedStream>>);

pub(super) fn share(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    connection: &Arc<Connection>,
) -> (Socket, SocketMonitor) {
    let is_write_vectored = stream.is_write_vectored();
    let shared = Arc::new(Mutex::new(SharedStream {
        stream: Some(Box::pin(stream)),
        has_min_rate: false,
        reader: Waker::noop().clone(),
        writer: Waker::noop().clone(),
        traffic: Traffic::default(),
    }));
    let socket = Socket {
        shared: Arc::clone(&shared),
        connection: Arc::clone(connection),
        is_write_vectored,
    };
    (socket, SocketMonitor(shared))
}

impl SocketMonitor {
    /// What a read or write locks, for prefetching.
    pub(super) fn shared_state(&self) -> &impl Sized {
        &*self.0
    }

    /// Returns the traffic, and clears its `has_read`. Returns `None` if the stream is closed.
    pub(super) fn take_traffic(&self) -> Option<Traffic> {
        let mut shared = self.0.lock();
        let traffic = shared.stream.is_some().then_some(shared.traffic);
        shared.traffic.has_read = false;
        traffic
    }
}

impl Drop for SocketMonitor {
    fn drop(&mut self) {
        let mut shared = self.0.lock();
        let Some(stream) = shared.stream.take() else {
            return;
        };
        let tasks = [shared.reader.clone(), shared.writer.clone()];
        drop((shared, stream));
        tasks.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let stream = self.shared.lock().stream.take();
        drop(stream);
        self.connection.wake_supervisor();
    }
}

impl SharedStream {
    fn stream(&mut self) -> io::Result<Pin<&mut dyn Stream>> {
        let closed = || {
            io::Error::new(
                io::ErrorKind::TimedOut,
                "the server has closed the connection",
            )
        };
        Ok(self.stream.as_mut().ok_or_else(closed)?.as_mut())
    }

    /// A least rate has nothing to count before the first wait to write, which most connections never
    /// have. So the stream is wrapped only then.
    #[cold]
    fn add_min_rate(&mut self, rate: MinRate) {
        self.has_min_rate = true;
        if let Some(stream) = self.stream.take() {
            let stream =
                IdleTimeout::made_at(rate.location, stream, Duration::MAX, Timer::default());
            stream.set_min_write_rate(rate.bytes_per_second, rate.grace);
            self.stream = Some(Box::pin(stream));
        }
    }

    fn poll_write_side<T>(
        &mut self,
        connection: &Connection,
        cx: &mut Context<'_>,
        operation: impl Fn(Pin<&mut dyn Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let mut poll = operation(self.stream()?, cx);
        if poll.is_pending() && !self.has_min_rate {
            self.add_min_rate(connection.limits.download);
            poll = operation(self.stream()?, cx);
        }
        self.traffic.is_write_pending = poll.is_pending();
        if poll.is_pending() {
            self.writer.clone_from(cx.waker());
        }
        poll
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (mut shared, before) = (self.shared.lock(), buf.filled().len());
        let poll = shared.stream()?.poll_read(cx, buf);
        match poll {
            Poll::Ready(_) => shared.traffic.record_read(&buf.filled()[before..]),
            Poll::Pending => shared.reader.clone_from(cx.waker()),
        }
        poll
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut shared = self.shared.lock();
        let poll = shared.poll_write_side(&self.connection, cx, |it, cx| it.poll_write(cx, buf));
        if let Poll::Ready(Ok(written)) = poll {
            shared.traffic.record_write(&[IoSlice::new(buf)], written);
            (self.connection.written_bytes).fetch_add(written as u64, Relaxed);
        }
        poll
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut shared = self.shared.lock();
        let poll = shared.poll_write_side(&self.connection, cx, |it, cx| {
            it.poll_write_vectored(cx, bufs)
        });
        if let Poll::Ready(Ok(written)) = poll {
            shared.traffic.record_write(bufs, written);
            (self.connection.written_bytes).fetch_add(written as u64, Relaxed);
        }
        poll
    }

    fn is_write_vectored(&self) -> bool {
        self.is_write_vectored
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        (self.shared.lock()).poll_write_side(&self.connection, cx, |it, cx| it.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        (self.shared.lock()).poll_write_side(&self.connection, cx, |it, cx| it.poll_shutdown(cx))
    }
}
