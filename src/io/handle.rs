//! Changing an idle timeout from outside its stream.

use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::clock::Tick;
use crate::timer::Timer;

#[derive(Clone, Copy)]
pub(super) enum Side {
    Read,
    Write,
}

impl Side {
    pub(super) fn other(self) -> Self {
        match self {
            Self::Read => Self::Write,
            Self::Write => Self::Read,
        }
    }
}

/// `Duration::MAX` is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Limits {
    pub(super) idle: Duration,
    /// For one wait of each side.
    pub(super) waits: [Duration; 2],
    /// When the last suspension ended.
    pub(super) resumed: Tick,
}

impl Limits {
    pub(super) fn new(idle: Duration) -> Self {
        Self {
            idle,
            waits: [Duration::MAX; 2],
            resumed: Tick::MIN,
        }
    }
}

/// Controls an [`IdleTimeout`](super::IdleTimeout) from elsewhere, such as the request handler of a
/// server that owns the stream. It does nothing once the stream is gone.
///
/// ```
/// use pairing_timer::{Duration, io::IdleTimeout, sleep};
/// use tokio::io::AsyncReadExt;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// # let (socket, _peer) = tokio::io::duplex(64);
/// let mut socket = IdleTimeout::new(socket, Duration::from_secs(5));
/// let idle = socket.handle();
/// let connection = tokio::spawn(async move { socket.read_u8().await });
///
/// let working = idle.suspend();
/// sleep(Duration::from_secs(60)).await;
/// assert!(!connection.is_finished());
/// working.resume();
///
/// idle.set_timeout(Duration::from_secs(10));
/// assert!(connection.await.unwrap().is_err());
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct IdleHandle(Weak<Control>);

/// The stream's end. Handles are weak, so that one kept for long holds no task's waker.
#[derive(Debug)]
pub(super) struct Control {
    settings: Mutex<Settings>,
    timer: Timer,
}

/// No waker is cloned, woken or dropped while this is locked.
#[derive(Debug)]
struct Settings {
    limits: Limits,
    suspensions: usize,
    /// For each side, the waker of its last wait.
    wakers: [Option<Waker>; 2],
    /// Whether a side began to wait during the suspension, and so may have no timer running.
    parked: bool,
}

impl Settings {
    fn will_wake(&self, side: Side, waker: &Waker) -> bool {
        (self.wakers[side as usize].as_ref()).is_some_and(|own| own.will_wake(waker))
    }
}

impl Control {
    pub(super) fn new(limits: Limits, timer: Timer) -> Arc<Self> {
        let settings = Mutex::new(Settings {
            limits,
            suspensions: 0,
            wakers: [None, None],
            parked: false,
        });
        Arc::new(Self { settings, timer })
    }

    pub(super) fn handle(self: &Arc<Self>) -> IdleHandle {
        IdleHandle(Arc::downgrade(self))
    }

    pub(super) fn timeout(&self) -> Duration {
        self.settings.lock().limits.idle
    }

    /// Whether the side last waited with `waker`.
    pub(super) fn will_wake(&self, side: Side, waker: &Waker) -> bool {
        self.settings.lock().will_wake(side, waker)
    }

    pub(super) fn wake(&self, side: Side) {
        let waker = self.settings.lock().wakers[side as usize].take();
        waker.into_iter().for_each(Waker::wake);
    }

    /// Returns the limits, unless a suspension is in force. `waker` is woken when a change
    /// could bring the deadline forward.
    pub(super) fn poll_running(&self, side: Side, waker: &Waker) -> Poll<Limits> {
        let _old_waker;
        let mut settings = self.settings.lock();
        if !settings.will_wake(side, waker) {
            let waker = MutexGuard::unlocked(&mut settings, || waker.clone());
            _old_waker = settings.wakers[side as usize].replace(waker);
        }
        if settings.suspensions > 0 {
            settings.parked = true;
            return Poll::Pending;
        }
        Poll::Ready(settings.limits)
    }
}

fn wake_sides(mut settings: MutexGuard<'_, Settings>) {
    settings.parked = false;
    let wakers = std::mem::take(&mut settings.wakers);
    drop(settings);
    wakers.into_iter().flatten().for_each(Waker::wake);
}

impl IdleHandle {
    /// Changes how long the stream may be idle. The time that it has been idle so far still counts.
    pub fn set_timeout(&self, timeout: Duration) {
        self.change(timeout, |limits| &mut limits.idle);
    }

    /// Limits each wait for bytes to read, whatever is written meanwhile. `None`, the default, means
    /// no limit.
    ///
    /// A wait starts when a read finds nothing, and ends when one succeeds or fails. Cancelling a
    /// read does not end it, so the limit holds in a `select!` loop.
    ///
    /// ```
    /// use pairing_timer::{Duration, io::IdleTimeout};
    /// use tokio::io::AsyncReadExt;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// # let (socket, _silent_peer) = tokio::io::duplex(64);
    /// let mut socket = IdleTimeout::new(socket, Duration::MAX);
    /// socket.handle().set_read_timeout(Some(Duration::from_secs(30)));
    /// assert!(socket.read_u8().await.is_err());
    /// # }
    /// ```
    pub fn set_read_timeout(&self, timeout: Option<Duration>) {
        self.set_wait(Side::Read, timeout);
    }

    /// As [`set_read_timeout`](Self::set_read_timeout), for each wait to write, flush or shut down.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.set_wait(Side::Write, timeout);
    }

    fn set_wait(&self, side: Side, timeout: Option<Duration>) {
        let timeout = timeout.unwrap_or(Duration::MAX);
        self.change(timeout, |limits| &mut limits.waits[side as usize]);
    }

    fn change(&self, timeout: Duration, which: impl FnOnce(&mut Limits) -> &mut Duration) {
        if let Some(control) = self.0.upgrade() {
            let mut settings = control.settings.lock();
            if std::mem::replace(which(&mut settings.limits), timeout) != timeout {
                wake_sides(settings);
            }
        }
    }

    /// Holds all three limits off until the result is resumed or dropped. Suspensions may overlap,
    /// as the requests of one connection do; when the last one ends, the times start from zero.
    pub fn suspend(&self) -> Suspension {
        if let Some(control) = self.0.upgrade() {
            control.settings.lock().suspensions += 1;
        }
        Suspension(self.clone())
    }
}

/// Holds an idle timeout off while it lives, so a cancelled request cannot leave it off for good.
/// See [`IdleHandle`] for an example.
#[derive(Debug)]
#[must_use = "the timeout resumes as soon as this is dropped"]
pub struct Suspension(IdleHandle);

impl Suspension {
    /// Ends the suspension. Dropping it does the same.
    pub fn resume(self) {}
}

impl Drop for Suspension {
    fn drop(&mut self) {
        let Some(control) = self.0.0.upgrade() else {
            return;
        };
        let now = Tick::of(control.timer.0.now());
        let mut settings = control.settings.lock();
        settings.suspensions -= 1;
        settings.limits.resumed = settings.limits.resumed.max(now);
        if settings.suspensions == 0 && settings.parked {
            wake_sides(settings);
        }
    }
}
