//! The timerfd alarm: one timerfd, registered with tokio's I/O driver.
//!
//! The handler runs on whichever thread polls for I/O. The descriptor is edge-triggered, and setting
//! a timerfd clears its expiry count, so it is never read. tokio holds a waker for it even while it is
//! disarmed, and so reports the shutdown. It needs a default alarm behind it: see [`RunPlan::FireAfterTurn`].
//!
//! `tests/tokio_assumptions.rs` checks the behaviour of tokio and Linux that this relies on.

use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::task::{Poll, Waker, ready};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::{Interest, unix::AsyncFd};
use tokio::task::coop::unconstrained;

use super::YieldingTask;
use super::waker::{self, AlarmWaker};
use crate::alarm::{Alarm, ArmError, Caller, Precision, RunPlan};
use crate::clock::Tick;

pub(in crate::alarm) struct TimerFdAlarm {
    waker: AlarmWaker,
    fd: AsyncFd<OwnedFd>,
    /// The time that the descriptor is known to be set for, or `NEVER`.
    expires_at: Tick,
    precision: Precision,
    /// The task that spins, if the timer does.
    spinner: Option<YieldingTask>,
}

impl TimerFdAlarm {
    /// Returns an alarm of the current runtime. Panics, as tokio does, if that has no I/O driver.
    pub(in crate::alarm) fn new(handler: Waker, precision: Precision) -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let fd = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        // The deprecation concerns types that do not own their descriptor. The replacement is
        // `unsafe`, and newer than the oldest tokio that we allow.
        #[allow(deprecated)]
        let fd = AsyncFd::with_interest(fd, Interest::READABLE)?;
        let spins = matches!(precision, Precision::Spin(margin) if !margin.is_zero());
        Ok(Self {
            spinner: spins.then(|| YieldingTask::spawn(handler.clone(), precision)),
            waker: AlarmWaker::new(handler),
            fd,
            expires_at: Tick::NEVER,
            precision,
        })
    }

    /// Clears the descriptor's readiness, and gives tokio the waker.
    fn register(&mut self) -> Result<(), ArmError> {
        // The readiness may be that of an expiry at `expires_at`, even if our clock says otherwise.
        self.expires_at = Tick::NEVER;
        let until_closed = poll_fn(|cx| {
            loop {
                match ready!(self.fd.poll_read_ready(cx)) {
                    Ok(mut readiness) => readiness.clear_ready(),
                    Err(_) => return Poll::Ready(ArmError::Closed),
                }
            }
        });
        (self.waker.register(pin!(unconstrained(until_closed)))).map_or(Ok(()), Err)
    }

    fn set(&mut self, at: Tick, now: Tick) -> Option<()> {
        let setting = Itimerspec {
            it_interval: Timespec::default(),
            // A wait of zero would disarm the descriptor.
            it_value: at.max(now.next()).since(now).try_into().ok()?,
        };
        self.expires_at = at;
        let result = timerfd_settime(self.fd.get_ref(), TimerfdTimerFlags::empty(), &setting);
        result.ok().map(drop)
    }
}

impl Alarm for TimerFdAlarm {
    fn arm(&mut self, at: Tick, caller: Caller) -> Result<(), ArmError> {
        if caller == Caller::Handler {
            self.register()?;
        }
        let now = Tick::now();
        let wake_at = self.precision.wake_time(at, now, caller);
        if let Some(spinner) = &self.spinner {
            spinner.set_deadline(at)?;
            if self.precision.spins(at, now) {
                spinner.wake();
                return Ok(());
            }
        }
        // To save a system call, the descriptor is never moved to later.
        match wake_at < self.expires_at {
            true => self.set(wake_at, now).ok_or(ArmError::Closed),
            false => Ok(()),
        }
    }

    fn plan_run(&mut self, now: Tick) -> RunPlan {
        // The timerfd may be ahead of a socket among the events of one I/O poll.
        match waker::is_handler_in_driver() {
            true => RunPlan::FireAfterTurn(now),
            false => RunPlan::Fire(
                self.spinner
                    .as_ref()
                    .map_or(Tick::MIN, |it| it.yielded_at()),
            ),
        }
    }
}
