//! An idle timeout for streams. Needs the `io` feature.

mod handle;

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

pub use handle::{IdleHandle, Suspension};

use crate::clock::Tick;
use crate::{Sleep, Timer};
use handle::{Control, Side};

pin_project! {
    /// Fails a stream's waiting reads and writes with [`TimedOut`](io::ErrorKind::TimedOut) once no
    /// byte has moved, in either direction, for a set time.
    ///
    /// The time counts from the wrapper's creation, the last byte or the end of the last
    /// [suspension](Self::suspend), whichever is latest. An operation that need not wait always
    /// succeeds, so the stream can still be used after a timeout, to say goodbye for instance.
    ///
    /// If the stream is split between two tasks, both are woken. Traffic allocates nothing and takes
    /// no driver's lock. Wrap the socket itself, below any TLS or buffer: bytes that move inside a
    /// flush cannot be seen from above.
    ///
    /// # Panics
    ///
    /// Waiting panics where a [`Sleep`] would.
    ///
    /// # Cancel safety
    ///
    /// Reads and writes are as cancel safe as the inner stream's. Cancelling one does not restart
    /// the time.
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
        watch: Watch,
    }
}

impl<S> IdleTimeout<S> {
    /// Wraps `stream`. A `timeout` of more than 100 years means no limit.
    pub fn new(stream: S, timeout: Duration) -> Self {
        Self::with_timer(stream, timeout, Timer::default())
    }

    /// As [`new`](Self::new), on the given timer.
    ///
    /// ```
    /// # use pairing_timer::{Duration, Timer, io::IdleTimeout};
    /// let timer = Timer::precise()?;
    /// let socket = IdleTimeout::with_timer(tokio::io::empty(), Duration::from_micros(500), timer);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn with_timer(stream: S, timeout: Duration, timer: Timer) -> Self {
        let now = timer.0.now();
        let watch = Watch {
            sleeps: [(); 2].map(|()| Box::pin(timer.sleep_until(now))),
            last_byte: now,
            timeout,
            control: Control::new(timeout, timer, now),
        };
        Self { stream, watch }
    }

    /// Returns a handle that controls the timeout after the stream has been given away. See
    /// [`IdleHandle`] for an example.
    pub fn handle(&self) -> IdleHandle {
        self.watch.control.handle()
    }

    /// Returns how long the stream may be idle.
    pub fn timeout(&self) -> Duration {
        self.watch.control.timeout()
    }

    /// See [`IdleHandle::set_timeout`].
    pub fn set_timeout(&self, timeout: Duration) {
        self.handle().set_timeout(timeout);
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

    /// Drops the timeout and returns the inner stream.
    pub fn into_inner(self) -> S {
        self.stream
    }
}

/// The part that does not depend on the stream's type.
#[derive(Debug)]
struct Watch {
    /// One for each [`Side`], since each may have a task of its own.
    sleeps: [Pin<Box<Sleep>>; 2],
    last_byte: Instant,
    /// The timeout when last looked at. A change wakes the sides, which look again.
    timeout: Duration,
    control: Arc<Control>,
}

impl Watch {
    /// Passes on the result of an operation, or fails it if it has to wait and the time is up.
    fn check<T>(
        &mut self,
        side: Side,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
        moved_bytes: bool,
    ) -> Poll<io::Result<T>> {
        if moved_bytes {
            self.restart();
        }
        match poll {
            Poll::Pending => self.poll_idle(side, cx).map(Err),
            ready => ready,
        }
    }

    fn restart(&mut self) {
        self.last_byte = self.sleeps[0].now();
        let deadline = Tick::of(self.last_byte).limit_after(self.timeout);
        for sleep in &mut self.sleeps {
            // Only ever to later, which takes no lock.
            if deadline > sleep.tick() {
                sleep.as_mut().reset_to(deadline.into());
            }
        }
    }

    fn poll_idle(&mut self, side: Side, cx: &mut Context<'_>) -> Poll<io::Error> {
        let (timeout, resumed) = ready!(self.control.poll_running(side, cx.waker()));
        self.timeout = timeout;
        let deadline = Tick::of(self.last_byte.max(resumed)).limit_after(timeout);
        let sleep = &mut self.sleeps[side as usize];
        if deadline != sleep.tick() {
            sleep.as_mut().reset_to(deadline.into());
        }
        ready!(sleep.as_mut().poll(cx));
        let cause = "the stream has been idle for too long";
        Poll::Ready(io::Error::new(io::ErrorKind::TimedOut, cause))
    }
}

impl<S: AsyncRead> AsyncRead for IdleTimeout<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.project(), buf.filled().len());
        let poll = this.stream.poll_read(cx, buf);
        this.watch
            .check(Side::Read, cx, poll, buf.filled().len() > before)
    }
}

impl<S: AsyncWrite> AsyncWrite for IdleTimeout<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.project();
        let poll = this.stream.poll_write(cx, buf);
        let moved_bytes = matches!(poll, Poll::Ready(Ok(1..)));
        this.watch.check(Side::Write, cx, poll, moved_bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.project();
        let poll = this.stream.poll_write_vectored(cx, bufs);
        let moved_bytes = matches!(poll, Poll::Ready(Ok(1..)));
        this.watch.check(Side::Write, cx, poll, moved_bytes)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    // A finished flush is not progress: servers flush at every poll, with nothing to send.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.project();
        let poll = this.stream.poll_flush(cx);
        this.watch.check(Side::Write, cx, poll, false)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.project();
        let poll = this.stream.poll_shutdown(cx);
        this.watch.check(Side::Write, cx, poll, false)
    }
}
