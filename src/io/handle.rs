//! Changing an idle timeout from outside its stream.

use std::panic::RefUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::allowance::Allowance;
use crate::clock::Tick;
use crate::timer::Timer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

/// What a handle can change. A timeout of `Duration::MAX` never expires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Config {
    pub(super) idle_timeout: Duration,
    /// The read and write timeouts, indexed by [`Side`].
    pub(super) side_timeouts: [Duration; 2],
    /// The full allowances of the least rates, indexed by [`Side`].
    pub(super) allowances: [Option<Allowance>; 2],
    /// When each least rate was last changed, indexed by [`Side`].
    rates_changed_at: [Tick; 2],
    /// When the last suspension ended.
    pub(super) resumed_at: Tick,
}

impl Config {
    pub(super) fn new(idle_timeout: Duration) -> Self {
        Self {
            idle_timeout,
            side_timeouts: [Duration::MAX; 2],
            allowances: [None; 2],
            rates_changed_at: [Tick::MIN; 2],
            resumed_at: Tick::MIN,
        }
    }

    /// The time before which the waits of `side` do not count against its least rate.
    pub(super) fn rate_counts_from(&self, side: Side) -> Tick {
        self.rates_changed_at[side as usize].max(self.resumed_at)
    }
}

/// Controls an [`IdleTimeout`](super::IdleTimeout) from elsewhere, such as the request handler of a
/// server that owns the stream. It does nothing once the stream is gone.
///
/// # Examples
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
pub struct IdleHandle(Weak<Shared>);

/// What a stream shares with its handles. The stream owns it and the handles are weak, so that a
/// handle which outlives the stream keeps no task's waker alive.
#[derive(Debug)]
pub(super) struct Shared {
    control: Mutex<Control>,
    /// Whether each [`Side`] has a least rate, for the stream to read with no lock.
    has_min_rate: [AtomicBool; 2],
    timer: Timer,
}

// No user code runs under the lock, so a panic cannot leave the state half changed.
impl RefUnwindSafe for Shared {}

/// What the handles have set, and whom to wake when that changes.
///
/// No waker is cloned, woken or dropped while this is locked.
#[derive(Debug)]
struct Control {
    config: Config,
    suspensions: usize,
    /// For each side, the waker of its last wait.
    wakers: [Option<Waker>; 2],
    /// Whether a side began to wait during the suspension, and so may have no timer running.
    has_suspended_wait: bool,
}

impl Control {
    /// Use this only to avoid cloning a waker: it may be false for two wakers of the same task.
    fn will_wake(&self, side: Side, waker: &Waker) -> bool {
        (self.wakers[side as usize].as_ref()).is_some_and(|own| own.will_wake(waker))
    }
}

impl Shared {
    pub(super) fn new(config: Config, timer: Timer) -> Arc<Self> {
        let control = Mutex::new(Control {
            config,
            suspensions: 0,
            wakers: [None, None],
            has_suspended_wait: false,
        });
        Arc::new(Self {
            control,
            has_min_rate: Default::default(),
            timer,
        })
    }

    pub(super) fn handle(self: &Arc<Self>) -> IdleHandle {
        IdleHandle(Arc::downgrade(self))
    }

    pub(super) fn timeout(&self) -> Duration {
        self.control.lock().config.idle_timeout
    }

    #[inline]
    pub(super) fn has_min_rate(&self, side: Side) -> bool {
        self.has_min_rate[side as usize].load(Relaxed)
    }

    /// Whether `side` is known to have been last polled with `waker`.
    pub(super) fn will_wake(&self, side: Side, waker: &Waker) -> bool {
        self.control.lock().will_wake(side, waker)
    }

    pub(super) fn wake(&self, side: Side) {
        let waker = self.control.lock().wakers[side as usize].take();
        waker.into_iter().for_each(Waker::wake);
    }

    /// Returns the configuration, or `Pending` during a suspension. `waker` is woken when a change
    /// could bring the deadline forward.
    pub(super) fn poll_config(&self, side: Side, waker: &Waker) -> Poll<Config> {
        let _old_waker;
        let mut control = self.control.lock();
        if !control.will_wake(side, waker) {
            let waker = MutexGuard::unlocked(&mut control, || waker.clone());
            _old_waker = control.wakers[side as usize].replace(waker);
        }
        if control.suspensions > 0 {
            control.has_suspended_wait = true;
            return Poll::Pending;
        }
        Poll::Ready(control.config)
    }
}

fn wake_sides(mut control: MutexGuard<'_, Control>) {
    control.has_suspended_wait = false;
    let wakers = std::mem::take(&mut control.wakers);
    drop(control);
    wakers.into_iter().flatten().for_each(Waker::wake);
}

impl IdleHandle {
    /// Changes how long the stream may be idle. The time that it has been idle so far still counts.
    pub fn set_timeout(&self, timeout: Duration) {
        self.change(timeout, |config| &mut config.idle_timeout);
    }

    /// Sets a timeout on each wait for bytes to read, whatever is written meanwhile. `None`, the
    /// default, means no timeout.
    ///
    /// A wait starts when a read finds nothing, and ends when one succeeds or fails. Cancelling a
    /// read does not end it, so the timeout holds in a `select!` loop.
    ///
    /// hyper keeps a read pending on an idle connection, so there the wait starts before the request
    /// does. To restart it, call `suspend().resume()` before each request.
    ///
    /// # Examples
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
        self.set_side_timeout(Side::Read, timeout);
    }

    /// As [`set_read_timeout`](Self::set_read_timeout), for each wait to write, flush or shut down.
    pub fn set_write_timeout(&self, timeout: Option<Duration>) {
        self.set_side_timeout(Side::Write, timeout);
    }

    /// Fails a write, flush or shutdown if the peer takes less than `bytes_per_second` while we wait
    /// for it. A rate of zero, the default, turns this off.
    ///
    /// The writes share an *allowance*, which starts at `grace`. Waiting uses it up, and each byte
    /// gives back `1 / bytes_per_second` seconds, up to `grace` and no further. So a fast start saves
    /// nothing for later, and time with nothing to write is free. When the allowance runs out, the
    /// waiting write fails with [`TimedOut`](std::io::ErrorKind::TimedOut).
    ///
    /// The allowance is full again after that error, a suspension, or a change of rate or grace. As
    /// with the write timeout, cancelling a write does not end its wait. That ends when the stream
    /// becomes ready, however much later you try again.
    ///
    /// TCP reports a peer's reading in steps, even with [`for_socket`](super::IdleTimeout::for_socket).
    /// They reach 2 MiB once a fast start has grown the peer's receive buffer. So set the rate to half
    /// that of your slowest honest client, and `grace` to the time that 2 MiB take at that rate.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, Instant, io::IdleTimeout, sleep};
    /// use tokio::io::{AsyncReadExt, AsyncWriteExt};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let (socket, mut peer) = tokio::io::duplex(1);
    /// tokio::spawn(async move {
    ///     while peer.read_u8().await.is_ok() {
    ///         sleep(Duration::from_millis(100)).await;
    ///     }
    /// });
    /// let (mut socket, start) = (IdleTimeout::new(socket, Duration::MAX), Instant::now());
    /// socket.set_min_write_rate(100, Duration::from_secs(10));
    /// assert!(socket.write_all(&[0; 1000]).await.is_err());
    /// assert_eq!(start.elapsed().as_secs(), 11);
    /// # }
    /// ```
    pub fn set_min_write_rate(&self, bytes_per_second: u32, grace: Duration) {
        self.set_min_rate(Side::Write, Allowance::new(bytes_per_second, grace));
    }

    /// As [`set_min_write_rate`](Self::set_min_write_rate), for reads.
    ///
    /// Any pending read counts as a wait, so set this only while the peer owes you bytes. hyper keeps
    /// a read pending even when it expects nothing. There, put the rate on the request's body, with
    /// the `http` feature.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{Duration, io::IdleTimeout};
    /// use tokio::{io::AsyncReadExt, net::TcpStream};
    ///
    /// async fn read_message(socket: &mut IdleTimeout<TcpStream>) -> std::io::Result<Vec<u8>> {
    ///     let mut message = vec![0; socket.read_u16().await?.into()];
    ///     socket.set_min_read_rate(1024, Duration::from_secs(10));
    ///     socket.read_exact(&mut message).await?;
    ///     socket.set_min_read_rate(0, Duration::ZERO);
    ///     Ok(message)
    /// }
    /// ```
    pub fn set_min_read_rate(&self, bytes_per_second: u32, grace: Duration) {
        self.set_min_rate(Side::Read, Allowance::new(bytes_per_second, grace));
    }

    fn set_min_rate(&self, side: Side, allowance: Option<Allowance>) {
        if let Some(shared) = self.0.upgrade() {
            let now = shared.timer.0.now_tick();
            let mut control = shared.control.lock();
            let config = &mut control.config;
            if std::mem::replace(&mut config.allowances[side as usize], allowance) != allowance {
                config.rates_changed_at[side as usize] = now;
                shared.has_min_rate[side as usize].store(allowance.is_some(), Relaxed);
                wake_sides(control);
            }
        }
    }

    fn set_side_timeout(&self, side: Side, timeout: Option<Duration>) {
        let timeout = timeout.unwrap_or(Duration::MAX);
        self.change(timeout, |config| &mut config.side_timeouts[side as usize]);
    }

    fn change(&self, timeout: Duration, which: impl FnOnce(&mut Config) -> &mut Duration) {
        if let Some(shared) = self.0.upgrade() {
            let mut control = shared.control.lock();
            if std::mem::replace(which(&mut control.config), timeout) != timeout {
                wake_sides(control);
            }
        }
    }

    /// Suspends the timeouts and the least rates until the result is resumed or dropped.
    /// Suspensions may overlap, as the requests of one connection do. When the last one ends, they
    /// all restart.
    pub fn suspend(&self) -> Suspension {
        if let Some(shared) = self.0.upgrade() {
            shared.control.lock().suspensions += 1;
        }
        Suspension(self.clone())
    }
}

/// Suspends a stream's timeouts until it is dropped, so a cancelled request resumes them too.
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
        let Some(shared) = self.0.0.upgrade() else {
            return;
        };
        let now = shared.timer.0.now_tick();
        let mut control = shared.control.lock();
        control.suspensions -= 1;
        control.config.resumed_at = control.config.resumed_at.max(now);
        if control.suspensions == 0 && control.has_suspended_wait {
            wake_sides(control);
        }
    }
}
