//! A timeout's wait for the runtime's next I/O poll. It is needed if a poll found the deadline
//! already past, or if a timer thread fired it.
//!
//! There are two ways to tell that I/O has been polled. The sure one is tokio's own `Sleep` for the
//! same instant. A precise timer cannot use that, as its runtime may have no timers, and it takes up
//! to a millisecond. The other is a [deferred wake-up](super::io_poll).
//!
//! The runtime may never poll I/O, because this very task is blocking it with a nested `block_on`.
//! So the task wakes itself until the deferred wake-up shows that the scheduler is running, and the
//! wait gives up if that takes too long.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::task::coop::unconstrained;

use super::io_poll::{self, NextIoPoll, STALL_POLLS, STALL_TIME, Stall};
use crate::alarm::TimerThread;
use crate::alarm::scheduler::is_current_thread_runtime;
use crate::clock::{ClockState, Tick};
use crate::driver::DriverChoice;
use crate::driver::wake_batch::wake_catching_panic;
use crate::sleep::Sleep;

/// Neither a deferred wake-up nor anything else shows when *another* thread has polled I/O. Without
/// tokio's `Sleep`, that thread is given this long after the deadline.
const OTHER_THREAD_TIME: Duration = Duration::from_millis(1);

pub(super) struct IoWait {
    is_finished: bool,
    runtime: Option<runtime::Id>,
    is_current_thread: bool,
    /// tokio's `Sleep` for the same deadline, if that is what this waits for.
    tokio_sleep: Option<Pin<Box<tokio::time::Sleep>>>,
    /// See [`OTHER_THREAD_TIME`].
    not_before: Tick,
    next_io_poll: Option<NextIoPoll>,
    /// Whether the task has stopped waking itself, and waits for `tokio_sleep` alone. It is then woken
    /// in the same order as by tokio's timeout, and needs no last yield.
    is_parked: bool,
    stall: Stall,
    /// What `tokio_sleep` or a timer thread has been given to wake.
    relay: Option<Arc<Relay>>,
    /// The time that a timer thread was last asked to wake the relay at.
    thread_wakes_at: Tick,
}

enum Progress {
    Waiting,
    IoPolled,
    GaveUp,
}

impl IoWait {
    /// Returns `None` if the timeout can fail at once. `is_overdue` is true if a poll found the deadline
    /// past, and false if a timer thread fired it.
    /// `is_zero` is whether the timeout was given a duration of zero.
    pub(super) fn start(sleep: &Sleep, is_overdue: bool, is_zero: bool) -> Option<Self> {
        let (driver, clock) = (sleep.driver(), sleep.driver().read_clock());
        // On a paused clock, no time passes between the deadline and the poll.
        if clock.is_paused() && !is_zero {
            return None;
        }
        let now = Tick::now();
        let deadline = match clock.state {
            ClockState::System => sleep.tick(),
            ClockState::Offset | ClockState::Paused => now.minus(clock.now.since(sleep.tick())),
        };
        let runtime = Handle::try_current().ok().map(|it| it.id());
        let is_current_thread = is_current_thread_runtime();
        let is_on_scheduler = NextIoPoll::request(runtime, now).is_some();
        // A scheduler that is known to be blocked will not poll I/O. Outside a scheduler, a timer that
        // a thread fired has nothing to wait for.
        if (is_on_scheduler && io_poll::is_blocked(runtime)) || (!is_on_scheduler && !is_overdue) {
            return None;
        }

        // Choose what to wait for: tokio's `Sleep` if possible, and otherwise a deferred wake-up.
        let polls_io_here = is_current_thread && is_on_scheduler;
        let (mut tokio_sleep, mut not_before) = (None, Tick::MIN);
        if is_overdue && runtime.is_some() && !clock.is_paused() {
            let has_wheel = runtime.is_some_and(|id| sleep.entry().shares_wheel_of(id));
            // tokio's `Sleep` would add up to a millisecond to a deadline that has only just passed.
            let is_recent = now.since(deadline) < Duration::from_millis(1);
            if has_wheel && !(polls_io_here && is_recent && driver.is_punctual()) {
                let mut tokios = Box::pin(tokio::time::sleep_until(sleep.deadline()));
                // A reset registers it with the wheel, and cannot panic as a poll can.
                tokios.as_mut().reset(sleep.deadline());
                tokio_sleep = Some(tokios);
                // That may fire before the shard of an earlier sleep inside this timeout does.
                sleep.entry().mark_sleeps_due(sleep.tick());
            } else if !polls_io_here {
                not_before = deadline.after(OTHER_THREAD_TIME);
            }
        }
        // There is no need to wait if I/O is known to have been polled since the deadline.
        let is_needless = match &tokio_sleep {
            Some(tokios) => tokios.is_elapsed(),
            None if clock.is_paused() || !is_overdue => false,
            None if runtime.is_some() && !is_on_scheduler => now >= not_before,
            None => io_poll::has_happened_after(runtime, deadline.max(not_before)),
        };
        if is_needless {
            return None;
        }
        let stall = io_poll::saved_stall(runtime, deadline).unwrap_or(Stall {
            deadline,
            since: now,
            polls: 0,
        });
        Some(Self {
            is_finished: false,
            runtime,
            is_current_thread,
            tokio_sleep,
            not_before,
            next_io_poll: None,
            is_parked: false,
            stall,
            relay: None,
            thread_wakes_at: Tick::NEVER,
        })
    }

    pub(super) fn poll(&mut self, waker: &Waker, driver: &DriverChoice) -> Poll<()> {
        if self.is_finished {
            return Poll::Ready(());
        }
        let must_yield = match self.progress(waker, driver) {
            Progress::Waiting => return Poll::Pending,
            // The reply may be with a task that this I/O poll woke, and that is queued behind ours.
            Progress::IoPolled => !self.is_parked,
            Progress::GaveUp => false,
        };
        self.finish();
        if must_yield {
            waker.wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    /// If this returns `Waiting`, it has arranged for `waker` to be woken.
    fn progress(&mut self, waker: &Waker, driver: &DriverChoice) -> Progress {
        if self.runtime.is_none() {
            io_poll::record_yield(self.stall.deadline);
            return Progress::IoPolled;
        }
        if Handle::try_current().ok().map(|it| it.id()) != self.runtime {
            return Progress::GaveUp;
        }
        if self.tokio_sleep.is_some() && self.poll_tokio_sleep(waker).is_ready() {
            return Progress::IoPolled;
        }
        let now = Tick::now();
        if now < self.not_before {
            return self.wake_from_thread(self.not_before, waker, driver);
        }
        let is_scheduler_running = (self.next_io_poll.as_ref()).is_some_and(|it| it.has_happened());
        if !is_scheduler_running {
            self.next_io_poll = NextIoPoll::request(self.runtime, now);
        }
        let give_up_at = self.stall.since.after(STALL_TIME);
        if self.next_io_poll.is_some() && !is_scheduler_running {
            self.stall.polls = self.stall.polls.saturating_add(1);
            if self.stall.polls >= STALL_POLLS && now >= give_up_at {
                io_poll::record_blocked(self.runtime);
                return Progress::GaveUp;
            }
            waker.wake_by_ref();
            Progress::Waiting
        } else if self.tokio_sleep.is_none() {
            Progress::IoPolled
        } else if is_scheduler_running || !self.is_current_thread {
            self.is_parked = true;
            Progress::Waiting
        } else if now < give_up_at {
            // This thread has only entered a current-thread runtime. Perhaps none is running it.
            self.wake_from_thread(give_up_at, waker, driver)
        } else {
            Progress::GaveUp
        }
    }

    fn poll_tokio_sleep(&mut self, waker: &Waker) -> Poll<()> {
        let relay = self.relay_to(waker);
        let Some(sleep) = self.tokio_sleep.as_mut().filter(|it| !it.is_elapsed()) else {
            return Poll::Ready(());
        };
        // A shutdown elapses the sleep. If one comes after the check above, the poll panics.
        let poll = || pin!(unconstrained(sleep)).poll(&mut Context::from_waker(&relay));
        catch_unwind(AssertUnwindSafe(poll)).unwrap_or(Poll::Ready(()))
    }

    fn wake_from_thread(&mut self, at: Tick, waker: &Waker, driver: &DriverChoice) -> Progress {
        let relay = self.relay_to(waker);
        if std::mem::replace(&mut self.thread_wakes_at, at) != at {
            let thread = driver.own_thread().unwrap_or_else(|| TimerThread::shared());
            thread.wake_at(at, relay);
        }
        // The thread may have woken the previous waker just before `relay_to` replaced it.
        if Tick::now() >= at {
            waker.wake_by_ref();
        }
        Progress::Waiting
    }

    /// Points the relay at `waker`, and returns the relay's own waker.
    fn relay_to(&mut self, waker: &Waker) -> Waker {
        let relay = self.relay.get_or_insert_default();
        relay.replace(Some(waker.clone()));
        Arc::clone(relay).into()
    }

    fn finish(&mut self) {
        if std::mem::replace(&mut self.is_finished, true) {
            return;
        }
        self.tokio_sleep = None;
        self.relay.take().and_then(|relay| relay.replace(None));
        if !self.next_io_poll.take().is_some_and(|it| it.has_happened()) {
            io_poll::save_stall(self.runtime, self.stall);
        }
    }
}

impl Drop for IoWait {
    fn drop(&mut self) {
        self.finish();
    }
}

/// Passes a wake-up on to a task. It lets a finished wait drop the task's waker at once, and keeps a
/// panic of that waker out of tokio's driver and the timer thread.
#[derive(Default)]
struct Relay(Mutex<Option<Waker>>);

impl Relay {
    fn replace(&self, waker: Option<Waker>) -> Option<Waker> {
        std::mem::replace(&mut self.0.lock(), waker)
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        if let Some(waker) = self.replace(None) {
            wake_catching_panic(waker);
        }
    }
}
