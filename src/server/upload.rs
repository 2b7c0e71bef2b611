//! The least rate of a request's body.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;
use std::{fmt, io};

use axum::BoxError;
use axum::extract::FromRequestParts;
use bytes::Bytes;
use http::request::Parts;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;

use super::connection::{Connection, InFlight};
use super::limits::{MinRate, now};
use super::request_timer::RequestTimer;
use crate::allowance::Allowance;
use crate::clock::Tick;

const TOO_SLOW: &str = "the request's body is below the least upload rate";
const STREAM_RESET: &str = "the request's stream was reset, because its response was not read";

/// Nothing wakes a body when the upload clock restarts. So one with little allowance left looks at a
/// stopped clock again after as long as the stop has lasted, up to this.
const MAX_RECHECK_DELAY: Duration = Duration::from_secs(1);

/// Changes or lifts the [least upload rate](super::Server::min_upload_rate) of one request, as a
/// stream with quiet spells needs.
///
/// It is an axum extractor. Other services find it in the extensions of each request that has a
/// body. It does nothing once that body has ended, or if the request did not come through a `Server`.
///
/// # Examples
///
/// ```
/// use axum::{Router, body::Bytes, extract::Request, middleware::map_request, routing::post};
/// use pairing_timer::{Duration, server::UploadRate};
///
/// // In a handler. An extractor such as `Bytes` would read the body before the handler runs.
/// async fn chat(rate: UploadRate, request: Request) {
///     rate.lift();
///     // Read `request.into_body()`, however long the client is quiet.
/// }
///
/// // For a route.
/// let demand_more = map_request(async |rate: UploadRate, request: Request| {
///     rate.set(64 * 1024, Duration::from_secs(5));
///     request
/// });
/// let app: Router = Router::new()
///     .route("/chat", post(chat))
///     .route("/backup", post(async |_: Bytes| ()).layer(demand_more));
/// ```
#[derive(Clone)]
pub struct UploadRate(pub(super) Option<Arc<Upload>>);

impl UploadRate {
    /// Gives the request this rate and the whole of this grace, from now. A rate of zero lifts the limit.
    #[track_caller]
    pub fn set(&self, bytes_per_second: u32, grace: Duration) {
        if let Some(upload) = &self.0 {
            upload.set_rate(MinRate::new(bytes_per_second, grace));
        }
    }

    /// Lets the body come as slowly as it likes.
    pub fn lift(&self) {
        self.set(0, Duration::MAX);
    }
}

impl<S: Sync> FromRequestParts<S> for UploadRate {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.get().cloned().unwrap_or(Self(None)))
    }
}

impl fmt::Debug for UploadRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UploadRate").finish_non_exhaustive()
    }
}

/// What a request's body shares with its [`UploadRate`] and its response.
///
/// It is also the waker that hyper gets. So a body counts as unread from when its data arrives,
/// however long the handler then takes to poll it.
pub(super) struct Upload {
    connection: Arc<Connection>,
    /// Never locked during a call to hyper, which wakes with its own locks held. The connection's
    /// upload clock is locked inside it.
    progress: Mutex<Progress>,
}

struct Progress {
    rate: MinRate,
    allowance: Option<Allowance>,
    /// When the current wait began, on the upload clock.
    wait_start: Option<Tick>,
    /// Whether the upload clock counts this body as unread.
    is_unread: bool,
    /// The task that is polling the body or waiting for it. A wake-up takes it.
    reader: Option<Waker>,
    outcome: Option<Outcome>,
    /// The upload clock's time and `average_bytes` when this body last kept its rate.
    last_in_time: (Tick, f64),
}

impl Progress {
    /// Whether `bytes`, since this body last kept its rate, are enough at `time`.
    fn is_enough(&self, bytes: f64, time: Tick) -> bool {
        let seconds = time.since(self.last_in_time.0).as_secs_f64();
        bytes > f64::from(self.rate.bytes_per_second) * seconds
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    EndedOrDropped,
    TooSlow,
    StreamReset,
}

impl Upload {
    pub(super) fn was_too_slow(&self) -> bool {
        self.progress.lock().outcome == Some(Outcome::TooSlow)
    }

    /// Fails the body, which then lets go of its stream. h2 resets a stream only when nothing holds it.
    pub(super) fn fail_for_reset(&self) {
        self.finish(Outcome::StreamReset)
            .into_iter()
            .for_each(Waker::wake);
    }

    fn set_rate(&self, rate: MinRate) {
        let mut progress = self.progress.lock();
        (progress.rate, progress.allowance) = (rate, rate.allowance());
        progress.wait_start = None;
        let reader = progress.reader.clone();
        drop(progress);
        reader.into_iter().for_each(Waker::wake);
    }

    /// Records the outcome, unless there is one. Returns the waker of a reader that is waiting.
    fn finish(&self, outcome: Outcome) -> Option<Waker> {
        let mut progress = self.progress.lock();
        if progress.outcome.is_none() {
            progress.outcome = Some(outcome);
            self.connection.upload_clock.lock().open_bodies -= 1;
        }
        self.set_unread(&mut progress, false, now());
        progress.reader.take()
    }

    /// Returns the time on the upload clock, and how long that has been standing still.
    fn set_unread(&self, progress: &mut Progress, is_unread: bool, now: Tick) -> (Tick, Duration) {
        let is_unread = is_unread && progress.outcome.is_none();
        let mut clock = self.connection.upload_clock.lock();
        match (
            std::mem::replace(&mut progress.is_unread, is_unread),
            is_unread,
        ) {
            (false, true) => clock.add_unread(now),
            (true, false) => clock.remove_unread(now),
            _ => {}
        }
        (clock.read(now), clock.current_stop(now))
    }

    /// Notes who is about to poll the body. Returns its outcome, if it has one.
    fn begin_poll(&self, reader: &Waker) -> Option<Outcome> {
        let reader = reader.clone();
        let mut progress = self.progress.lock();
        if progress.outcome.is_some() {
            return progress.outcome;
        }
        let _dropped_unlocked = progress.reader.replace(reader);
        drop(progress);
        None
    }

    fn record_data(&self, bytes: usize) {
        let progress = &mut *self.progress.lock();
        let (time, _) = self.set_unread(progress, true, now());
        let mut clock = self.connection.upload_clock.lock();
        clock.average_bytes += bytes as f64 / clock.open_bodies.max(1) as f64;
        if progress.is_enough(bytes as f64, time) {
            progress.last_in_time = (time, clock.average_bytes);
        }
        drop(clock);
        let wait_start = progress.wait_start.take();
        if let Some(allowance) = &mut progress.allowance {
            if let Some(start) = wait_start {
                allowance.record_wait(start, None, time);
            }
            allowance.record_bytes(bytes);
        }
    }

    /// Records that the body has returned `Pending`. Returns the real time at which to look at it
    /// again, and the rate that applies. That time has come only if the allowance has run out.
    fn record_pending(&self) -> Option<(Tick, MinRate)> {
        let (progress, now) = (&mut *self.progress.lock(), now());
        // If the reader has been woken during its poll, data is waiting.
        progress.reader.as_ref()?;
        let (time, stop) = self.set_unread(progress, false, now);
        let start = *progress.wait_start.get_or_insert(time);
        let mut on_clock = progress.allowance?.deadline(start);
        // Uploads share a link and a window, so one may wait long for its turn. It gets a new grace if
        // the others have moved enough for all.
        if on_clock <= time {
            let average = self.connection.upload_clock.lock().average_bytes;
            if progress.is_enough(average - progress.last_in_time.1, time) {
                (progress.last_in_time, progress.wait_start) = ((time, average), Some(time));
                progress.allowance = progress.rate.allowance();
                on_clock = progress.allowance?.deadline(time);
            }
        }
        let deadline = match on_clock.since(time) {
            _ if on_clock == Tick::NEVER => return None,
            Duration::ZERO => now.minus(time.since(on_clock)),
            left => now.after(left.max(stop.min(MAX_RECHECK_DELAY))),
        };
        Some((deadline, progress.rate))
    }
}

impl Wake for Upload {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut progress = self.progress.lock();
        self.set_unread(&mut progress, true, now());
        let reader = progress.reader.take();
        drop(progress);
        reader.into_iter().for_each(Waker::wake);
    }
}

/// A request's body, which fails if it comes too slowly.
pub(super) struct UploadBody {
    /// `None` once the body has failed.
    body: Option<Incoming>,
    /// Kept until the body ends, which may be after the response has.
    in_flight: Option<InFlight>,
    upload: Arc<Upload>,
    /// `upload`, as a waker.
    waker: Waker,
    timer: RequestTimer,
}

impl UploadBody {
    pub(super) fn new(body: Incoming, connection: &Arc<Connection>) -> Self {
        let rate = connection.limits.upload;
        let (mut clock, now) = (connection.upload_clock.lock(), now());
        clock.add_unread(now);
        clock.open_bodies += 1;
        let last_in_time = (clock.read(now), clock.average_bytes);
        drop(clock);
        let upload = Arc::new(Upload {
            connection: Arc::clone(connection),
            progress: Mutex::new(Progress {
                rate,
                allowance: rate.allowance(),
                wait_start: None,
                is_unread: true,
                reader: None,
                outcome: None,
                last_in_time,
            }),
        });
        Self {
            body: Some(body),
            in_flight: Some(connection.begin_request()),
            waker: Arc::clone(&upload).into(),
            upload,
            timer: RequestTimer::default(),
        }
    }

    pub(super) fn upload(&self) -> Arc<Upload> {
        Arc::clone(&self.upload)
    }

    fn finish(&mut self, outcome: Outcome) {
        if let Some(_in_flight) = self.in_flight.take() {
            self.timer.stop();
            self.upload.finish(outcome);
        }
    }

    fn fail(&mut self, outcome: Outcome) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.body = None;
        self.finish(outcome);
        let cause = if outcome == Outcome::TooSlow {
            TOO_SLOW
        } else {
            STREAM_RESET
        };
        Poll::Ready(Some(Err(
            io::Error::new(io::ErrorKind::TimedOut, cause).into()
        )))
    }
}

impl Body for UploadBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let body = match (this.upload.begin_poll(cx.waker()), &mut this.body) {
            (None, Some(body)) => body,
            (Some(Outcome::EndedOrDropped), Some(body)) => {
                return Pin::new(body).poll_frame(cx).map_err(Into::into);
            }
            (failure, _) => return this.fail(failure.unwrap_or(Outcome::TooSlow)),
        };
        let poll = Pin::new(&mut *body).poll_frame(&mut Context::from_waker(&this.waker));
        if let Poll::Ready(frame) = poll {
            this.timer.stop();
            match frame.as_ref().and_then(|it| it.as_ref().ok()?.data_ref()) {
                Some(data) if !body.is_end_stream() => this.upload.record_data(data.len()),
                _ => this.finish(Outcome::EndedOrDropped),
            }
            return Poll::Ready(frame).map_err(Into::into);
        }
        let Some((deadline, MinRate { location, .. })) = this.upload.record_pending() else {
            this.timer.stop();
            return Poll::Pending;
        };
        let (timer, connection) = (&mut this.timer, &this.upload.connection);
        ready!(timer.poll_expired(deadline, location, TOO_SLOW, connection, cx));
        this.fail(Outcome::TooSlow)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_some_and(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map(Body::size_hint).unwrap_or_default()
    }
}

impl Drop for UploadBody {
    fn drop(&mut self) {
        if self.in_flight.is_some() {
            (self.upload.connection.has_dropped_body).store(true, Relaxed);
        }
        self.finish(Outcome::EndedOrDropped);
    }
}
