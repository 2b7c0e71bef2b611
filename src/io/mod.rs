//! Timeouts and least data rates for streams. Needs the `io` feature.

mod handle;
mod timeouts;

use std::io::{self, IoSlice, SeekFrom};
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

pub use handle::{IdleHandle, Suspension};

use crate::timer::Timer;
use handle::Side;
use timeouts::{Operation, Timeouts};

pin_project! {
    /// Fails a stream's waiting reads and writes with [`TimedOut`](io::ErrorKind::TimedOut) once no
    /// byte has moved, in either direction, for a set time.
    ///
    /// The time counts from the wrapper's creation, the last byte, the last idle timeout or the end
    /// of the last [suspension](Self::suspend), whichever is latest. An operation that need not wait
    /// always succeeds, and so does one whose bytes arrived in time, as with a
    /// [`Timeout`](crate::Timeout).
    /// [Reads](Self::set_read_timeout) and [writes](Self::set_write_timeout) can have timeouts of
    /// their own, and [least rates](IdleHandle::set_min_write_rate). Seeks are passed on, and never
    /// time out.
    ///
    /// If the stream is split between two tasks, both get each idle timeout. Traffic allocates nothing
    /// and seldom takes a driver's lock. Wrap the socket itself, below any TLS or buffer: bytes that
    /// move inside a flush cannot be seen from above. For TCP, use [`for_socket`](Self::for_socket).
    ///
    /// Only an operation that is waiting can time out. So wrap both streams of a
    /// `copy_bidirectional`, which stops reading from a stream that has half closed.
    ///
    /// # Panics
    ///
    /// Waiting panics where a [`Sleep`](crate::Sleep) would.
    ///
    /// # Cancel safety
    ///
    /// Reads and writes are as cancel safe as the inner stream's. Cancelling one does not restart
    /// the time.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, io::IdleTimeout};
    /// use tokio::io::AsyncReadExt;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let (socket, _silent_peer) = tokio::io::duplex(64);
    /// let mut socket = IdleTimeout::new(socket, Duration::from_secs(30));
    /// let error = socket.read_u8().await.unwrap_err();
    /// assert_eq!(error.kind(), std::io::ErrorKind::TimedOut);
    /// # }
    /// ```
    #[derive(Debug)]
    pub struct IdleTimeout<S> {
        #[pin]
        stream: S,
        timeouts: Timeouts,
    }
}

impl IdleTimeout<TcpStream> {
    /// As [`new`](Self::new), and a peer that reads slowly but steadily does not count as idle.
    ///
    /// Linux calls a socket writable only when much of its send buffer is free, which can take a slow
    /// reader minutes. So this sets `TCP_NOTSENT_LOWAT` to 16 KiB, and the socket keeps that setting.
    /// The peer's reading shows each time its system reopens the TCP window, which may take from
    /// 100 KiB to 2 MiB. On other systems, or if the option is refused, this is `new`.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, io::IdleTimeout};
    /// use tokio::net::{TcpListener, TcpStream};
    ///
    /// async fn accept(listener: &TcpListener) -> std::io::Result<IdleTimeout<TcpStream>> {
    ///     let (socket, _) = listener.accept().await?;
    ///     Ok(IdleTimeout::for_socket(socket, Duration::from_secs(30)))
    /// }
    /// ```
    #[track_caller]
    pub fn for_socket(socket: TcpStream, timeout: Duration) -> Self {
        Self::for_socket_with_timer(socket, timeout, Timer::default())
    }

    /// As [`for_socket`](Self::for_socket), on the given timer.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, Timer, io::IdleTimeout};
    /// use tokio::net::TcpStream;
    ///
    /// fn wrap(socket: TcpStream, timer: &Timer) -> IdleTimeout<TcpStream> {
    ///     IdleTimeout::for_socket_with_timer(socket, Duration::from_secs(30), timer.clone())
    /// }
    /// ```
    #[track_caller]
    pub fn for_socket_with_timer(socket: TcpStream, timeout: Duration, timer: Timer) -> Self {
        limit_unsent_bytes(&socket);
        Self::with_timer(socket, timeout, timer)
    }
}

/// Makes `socket` writable as soon as its peer has taken a little. See [`IdleTimeout::for_socket`].
pub(crate) fn limit_unsent_bytes(socket: &TcpStream) {
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(socket).set_tcp_notsent_lowat(16 * 1024);
    #[cfg(not(target_os = "linux"))]
    let _ = socket;
}

impl<S> IdleTimeout<S> {
    /// Wraps `stream`. A `timeout` of more than 100 years means no timeout.
    #[track_caller]
    pub fn new(stream: S, timeout: Duration) -> Self {
        Self::with_timer(stream, timeout, Timer::default())
    }

    /// As [`new`](Self::new), on the given timer.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{Duration, Timer, io::IdleTimeout};
    /// let timer = Timer::precise()?;
    /// let socket = IdleTimeout::with_timer(tokio::io::empty(), Duration::from_micros(500), timer);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[track_caller]
    pub fn with_timer(stream: S, timeout: Duration, timer: Timer) -> Self {
        Self::made_at(Location::caller(), stream, timeout, timer)
    }

    pub(crate) fn made_at(
        location: &'static Location<'static>,
        stream: S,
        timeout: Duration,
        timer: Timer,
    ) -> Self {
        let timeouts = Timeouts::new(location, timeout, timer);
        Self { stream, timeouts }
    }

    /// Returns a handle that controls the timeout after the stream has been given away. See
    /// [`IdleHandle`] for an example.
    pub fn handle(&self) -> IdleHandle {
        self.timeouts.shared.handle()
    }

    /// Returns how long the stream may be idle.
    pub fn timeout(&self) -> Duration {
        self.timeouts.shared.timeout()
    }

    /// See [`IdleHandle::set_timeout`].
    pub fn set_timeout(&self, timeout: Duration) {
        self.handle().set_timeout(timeout);
    }

    /// See [`IdleHandle::set_read_timeout`].
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.handle().set_read_timeout(timeout);
    }

    /// See [`IdleHandle::set_write_timeout`].
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.handle().set_write_timeout(timeout);
    }

    /// See [`IdleHandle::set_min_read_rate`].
    pub fn set_min_read_rate(&self, bytes_per_second: u32, grace: Duration) {
        self.handle().set_min_read_rate(bytes_per_second, grace);
    }

    /// See [`IdleHandle::set_min_write_rate`].
    pub fn set_min_write_rate(&self, bytes_per_second: u32, grace: Duration) {
        self.handle().set_min_write_rate(bytes_per_second, grace);
    }

    /// See [`IdleHandle::suspend`].
    pub fn suspend(&self) -> Suspension {
        self.handle().suspend()
    }

    /// Returns the inner stream.
    pub fn get_ref(&self) -> &S {
        &self.stream
    }

    /// Returns the inner stream, mutably. Bytes that move through it directly are not seen.
    pub fn get_mut(&mut self) -> &mut S {
        &mut self.stream
    }

    /// As [`get_mut`](Self::get_mut), for a stream that is pinned.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{Duration, io::IdleTimeout};
    /// # use std::pin::{Pin, pin};
    /// let stream = pin!(IdleTimeout::new(tokio::io::empty(), Duration::MAX));
    /// let inner: Pin<&mut tokio::io::Empty> = stream.get_pin_mut();
    /// ```
    pub fn get_pin_mut(self: Pin<&mut Self>) -> Pin<&mut S> {
        self.project().stream
    }

    /// Drops the timeout and returns the inner stream.
    pub fn into_inner(self) -> S {
        self.stream
    }
}

impl<S: AsyncRead> AsyncRead for IdleTimeout<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.project(), buf.filled().len());
        let operation = Operation::transfer(Side::Read, buf.remaining() == 0);
        this.timeouts.poll(operation, cx, |cx| {
            let poll = this.stream.poll_read(cx, buf);
            (poll, buf.filled().len().saturating_sub(before))
        })
    }
}

/// Bytes restart the idle time when they end a wait, and when they are consumed. A `poll_fill_buf`
/// that returns the same bytes again does not. They count towards a least rate when they are consumed.
impl<S: AsyncBufRead> AsyncBufRead for IdleTimeout<S> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.project();
        let waited = this.timeouts.is_read_pending();
        let fill = |cx: &mut Context<'_>| (this.stream.poll_fill_buf(cx), 0);
        let poll = this.timeouts.poll(Operation::Read, cx, fill);
        if waited && matches!(poll, Poll::Ready(Ok([_, ..]))) {
            this.timeouts.restart_idle_time();
        }
        poll
    }

    fn consume(self: Pin<&mut Self>, amount: usize) {
        let this = self.project();
        this.stream.consume(amount);
        if amount > 0 {
            this.timeouts.record_bytes(Side::Read, amount);
        }
    }
}

/// Adds to a write's result how many bytes it moved.
fn written(poll: Poll<io::Result<usize>>) -> (Poll<io::Result<usize>>, usize) {
    match poll {
        Poll::Ready(Ok(bytes)) => (poll, bytes),
        _ => (poll, 0),
    }
}

impl<S: AsyncWrite> AsyncWrite for IdleTimeout<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.project();
        let write = |cx: &mut Context<'_>| written(this.stream.poll_write(cx, buf));
        let operation = Operation::transfer(Side::Write, buf.is_empty());
        this.timeouts.poll(operation, cx, write)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.project();
        let write = |cx: &mut Context<'_>| written(this.stream.poll_write_vectored(cx, bufs));
        let operation = Operation::transfer(Side::Write, bufs.iter().all(|buf| buf.is_empty()));
        this.timeouts.poll(operation, cx, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.project();
        let flush = |cx: &mut Context<'_>| (this.stream.poll_flush(cx), 0);
        this.timeouts.poll(Operation::Flush, cx, flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.project();
        let shut_down = |cx: &mut Context<'_>| (this.stream.poll_shutdown(cx), 0);
        this.timeouts.poll(Operation::Shutdown, cx, shut_down)
    }
}

impl<S: AsyncSeek> AsyncSeek for IdleTimeout<S> {
    fn start_seek(self: Pin<&mut Self>, position: SeekFrom) -> io::Result<()> {
        self.project().stream.start_seek(position)
    }

    fn poll_complete(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        self.project().stream.poll_complete(cx)
    }
}
