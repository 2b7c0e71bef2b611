//! The task of each HTTP/2 stream, which enforces the least download rate.
//!
//! hyper does not poll a response's body while the client's window is shut, so the body cannot fail
//! itself. Instead it tells its task when it has given data to hyper, and the task times the wait.

use std::cell::RefCell;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::connection::{Connection, InFlight};
use super::limits::now;
use super::request_timer::RequestTimer;
use super::upload::Upload;
use crate::allowance::Allowance;
use crate::clock::Tick;

pub(super) const SLOW_DOWNLOAD: &str = "the response is being read below the least download rate";

tokio::task_local! {
    static DOWNLOAD: RefCell<Download>;
}

/// What a response has told its task.
#[derive(Default)]
struct Download {
    /// Whether the body has been polled since the task last looked.
    was_polled: bool,
    /// Whether the body's last poll gave data. hyper then waits for the client, and not for the body.
    has_unsent_data: bool,
    /// The body of the same request.
    upload: Option<Arc<Upload>>,
}

/// Tells the current stream's task that its response's body has been polled, and has given `bytes`.
pub(super) fn record_body_poll(bytes: usize) {
    _ = DOWNLOAD.try_with(|download| {
        let mut download = download.borrow_mut();
        download.was_polled = true;
        download.has_unsent_data = bytes > 0;
    });
}

/// Has the current stream's task fail `upload`, if it resets the stream.
pub(super) fn attach_upload(upload: Arc<Upload>) {
    _ = DOWNLOAD.try_with(|download| download.borrow_mut().upload = Some(upload));
}

/// Spawns the HTTP/2 streams of one connection on tokio. It is the executor of the builder that
/// [`Server::configure_hyper`](super::Server::configure_hyper) lends, which has an example.
#[derive(Clone)]
pub struct Executor(pub(super) Arc<Connection>);

/// hyper calls this for each stream, and again for the sending half of a stream that is upgraded.
impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, stream: F) {
        if size_of::<F>() > LARGEST_UNBOXED_STREAM {
            self.spawn(Box::pin(stream));
        } else {
            self.spawn(stream);
        }
    }
}

/// In a debug build, each wrapper around a future copies it on the stack, which a large one would overflow.
const LARGEST_UNBOXED_STREAM: usize = 4096;

impl Executor {
    fn spawn(&self, stream: impl Future<Output = ()> + Send + 'static) {
        let limit = DownloadLimit::new(self.0.begin_request());
        tokio::spawn(DOWNLOAD.scope(RefCell::default(), LimitedStream { stream, limit }));
    }
}

impl fmt::Debug for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").finish_non_exhaustive()
    }
}

pin_project! {
    /// An `async` block in its place would hold the stream's future twice.
    struct LimitedStream<F> {
        #[pin]
        stream: F,
        limit: DownloadLimit,
    }
}

impl<F: Future<Output = ()>> Future for LimitedStream<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        if this.stream.poll(cx).is_ready() {
            return Poll::Ready(());
        }
        this.limit.record_progress();
        // Dropping an unfinished stream resets it.
        this.limit.poll_expired(cx)
    }
}

struct DownloadLimit {
    in_flight: InFlight,
    allowance: Option<Allowance>,
    /// When hyper began to wait for the client to take data.
    wait_start: Option<Tick>,
    /// The connection's `written_bytes` when this stream last moved.
    credited_bytes: u64,
    timer: RequestTimer,
}

impl DownloadLimit {
    fn new(in_flight: InFlight) -> Self {
        Self {
            allowance: in_flight.connection().limits.download.allowance(),
            in_flight,
            wait_start: None,
            credited_bytes: 0,
            timer: RequestTimer::default(),
        }
    }

    fn record_progress(&mut self) {
        let was_polled = DOWNLOAD.with(|it| std::mem::take(&mut it.borrow_mut().was_polled));
        let (true, Some(allowance)) = (was_polled, &mut self.allowance) else {
            return;
        };
        if let Some(start) = self.wait_start.take() {
            allowance.record_wait(start, None, now());
            self.timer.stop();
        }
        // The streams share one link, so one that moves at all is credited with the bytes of all.
        let total = self.in_flight.connection().written_bytes.load(Relaxed);
        let credit = total - self.credited_bytes;
        allowance.record_bytes(credit.try_into().unwrap_or(usize::MAX));
        self.credited_bytes = total;
    }

    /// Call this when the stream has just returned `Pending`. It is ready if that is to be reset.
    fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let is_waiting = DOWNLOAD.with(|download| download.borrow().has_unsent_data);
        let Some(allowance) = self.allowance.filter(|_| is_waiting) else {
            return Poll::Pending;
        };
        let deadline = allowance.deadline(*self.wait_start.get_or_insert_with(now));
        let connection = self.in_flight.connection();
        let location = connection.limits.download.location;
        ready!(
            self.timer
                .poll_expired(deadline, location, SLOW_DOWNLOAD, connection, cx)
        );
        if let Some(upload) = DOWNLOAD.with(|download| download.borrow_mut().upload.take()) {
            upload.fail_for_reset();
        }
        Poll::Ready(())
    }
}
