//! The default alarm: one `tokio::time::Sleep`, whose waker runs the handler.
//!
//! Only a poll gives the sleep a waker, and a poll panics once the runtime has shut down. A reset
//! keeps the waker and never panics. So the sleep is polled once after each time it fires, and is
//! otherwise only reset.
//!
//! `tests/tokio_assumptions.rs` checks the behaviour of tokio that this relies on.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::runtime::{self, EnterGuard, Handle, RuntimeFlavor};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::scheduler::Deferred;
use super::waker::{self, AlarmWaker};
use super::wheel::{DriverTurns, RESOLUTION, WheelPosition};
use super::{Alarm, ArmError, Caller, RunPlan};
use crate::clock::{self, ClockState, Reading, Tick};

/// An offset that tokio's wheel cannot reach during one call.
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The longest wait that tokio is asked for. Before tokio 1.54, a sleep of over about two years
/// could stall the other sleeps in its wheel (tokio-rs/tokio#8334).
const LONGEST_WAIT: Duration = Duration::from_secs(360 * DAY.as_secs());

/// The kinds of timer that a runtime may have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flavor {
    /// A current-thread runtime. Its clock can be paused, and would then jump to any sleep that is left waiting. So a disarmed
    /// alarm has no sleep. It then holds no handle either, as it would not hear of the shutdown.
    CurrentThread,
    /// A multi-thread runtime. Once armed, the alarm keeps a sleep waiting until the shutdown, which wakes it.
    MultiThread,
    /// A runtime built with `enable_alt_timer`, with a wheel for each worker. A reset forgets the waker, and
    /// panics during a shutdown, which the handler cannot tell from a deadline. So the sleep is
    /// touched only from a task.
    Alternative,
}

impl Flavor {
    fn of(runtime: &Handle) -> Self {
        match runtime.runtime_flavor() {
            RuntimeFlavor::CurrentThread => Self::CurrentThread,
            _ if !cfg!(tokio_unstable) || reset_keeps_waker(runtime) => Self::MultiThread,
            _ => Self::Alternative,
        }
    }
}

/// Tests whether a reset keeps the waker. Returns false for a runtime that has shut down, where the
/// attempt could panic.
fn reset_keeps_waker(runtime: &Handle) -> bool {
    let waker = AlarmWaker::new(Waker::noop().clone());
    let attempt = || {
        let mut sleep = pin!(tokio::time::sleep(DAY));
        is_pending(sleep.as_mut(), &waker) && waker::muted(|| sleep.reset(Tick::MIN.instant()))
    };
    waker.spawn_handler(runtime).is_ok() && catch_unwind(AssertUnwindSafe(attempt)).unwrap_or(false)
}

fn is_pending(sleep: Pin<&mut Sleep>, waker: &AlarmWaker) -> bool {
    let polled = pin!(unconstrained(sleep)).poll(&mut Context::from_waker(&waker.waker()));
    polled.is_pending()
}

/// Enters `runtime`, unless this thread is ending and tokio would panic.
fn enter(runtime: &Handle) -> Option<EnterGuard<'_>> {
    let is_ending = Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed());
    (!is_ending).then(|| runtime.enter())
}

/// Resets `sleep`, and returns whether it is elapsed at once: because tokio's wheel has reached
/// `at`, or because the runtime has shut down.
fn reset(mut sleep: Pin<&mut Sleep>, at: Instant) -> bool {
    waker::muted(|| {
        if at > sleep.deadline() && !sleep.is_elapsed() {
            // tokio moves a sleep to another slot only when it is reset to earlier. A paused clock
            // would jump to the old slot, so overshoot first.
            sleep.as_mut().reset(clock::after(at, DAY));
        }
        sleep.as_mut().reset(at);
    });
    sleep.is_elapsed()
}

pub(crate) struct RuntimeAlarm {
    id: runtime::Id,
    flavor: Flavor,
    waker: AlarmWaker,
    deferred_handler: Arc<Deferred<Waker>>,
    /// While this is `Some`, either tokio has the waker or the handler is about to run.
    runtime: Option<Handle>,
    sleep: Pin<Box<Option<Sleep>>>,
    /// See [`Self::set_next_wake_hint`].
    next_wake_hint: Pin<Box<Option<Sleep>>>,
    last_reading: Reading,
    wheel: WheelPosition,
    driver_turns: DriverTurns,
}

impl RuntimeAlarm {
    /// Returns an alarm of the current runtime. Panics, as tokio does, if that has no timers.
    pub(crate) fn new(handler: Waker) -> Self {
        drop(tokio::time::sleep_until(clock::real_now()));
        let runtime = Handle::current();
        let flavor = Flavor::of(&runtime);
        Self {
            id: runtime.id(),
            flavor,
            waker: AlarmWaker::new(handler.clone()),
            deferred_handler: Arc::new(Deferred(handler)),
            runtime: None,
            sleep: Box::pin(None),
            next_wake_hint: Box::pin(None),
            last_reading: match flavor {
                Flavor::CurrentThread => Reading::of_tokio(),
                Flavor::MultiThread | Flavor::Alternative => Reading::of_system(),
            },
            wheel: WheelPosition::default(),
            driver_turns: DriverTurns::default(),
        }
    }

    #[cfg(all(feature = "reactor", target_os = "linux"))]
    pub(super) fn can_be_paused(&self) -> bool {
        self.flavor == Flavor::CurrentThread
    }

    /// What the clock was doing at its last reading.
    pub(super) fn clock_state(&self) -> ClockState {
        self.last_reading.state
    }

    /// For a handler that tokio's driver is running: has it run again when the driver has finished.
    /// Returns whether it will.
    pub(super) fn defer_handler(&self) -> bool {
        self.deferred_handler.schedule()
    }

    /// Returns the alarm's runtime, if this thread has entered it.
    fn runtime_if_current(&self) -> Option<Handle> {
        Handle::try_current().ok().filter(|it| it.id() == self.id)
    }

    /// As [`reset`]. With no sleep, it returns true.
    fn reset_sleep(&mut self, at: Instant) -> bool {
        (self.sleep.as_mut().as_pin_mut()).is_none_or(|sleep| reset(sleep, at))
    }

    /// Moves a sleep that has the waker. Returns whether it will now wake that by `at`.
    fn move_sleep(&mut self, at: Instant) -> bool {
        if self.flavor == Flavor::Alternative {
            let sleep = (*self.sleep).as_ref();
            return sleep.is_some_and(|it| it.deadline() <= at && !it.is_elapsed());
        }
        !self.reset_sleep(at) && self.waker.is_registered()
    }

    /// Resets the sleep and polls it. Returns whether it now waits, with the waker.
    fn reset_and_poll(&mut self, at: Instant) -> bool {
        if self.reset_sleep(at) {
            return false;
        }
        let mut pending = false;
        // If the sleep fires during its poll, tokio may wake the waker on this thread.
        let was_woken = waker::muted(|| {
            let sleep = self.sleep.as_mut().as_pin_mut();
            pending = sleep.is_some_and(|sleep| is_pending(sleep, &self.waker));
        });
        pending && !was_woken && self.waker.is_registered()
    }

    /// Makes the sleep wait with the waker, until `at` or, if the wheel has passed that, until the
    /// wheel's next millisecond. Returns false if the wheel was ahead both times.
    fn register(&mut self, at: Instant) -> Result<bool, ArmError> {
        if self.sleep.is_none() {
            self.sleep.set(Some(tokio::time::sleep_until(at)));
        }
        if self.reset_and_poll(at) {
            return Ok(true);
        }
        let soon = at.max(self.read_clock(Caller::Handler).now.next().instant());
        match self.reset_sleep(clock::after(soon, DAY)) {
            true => Err(ArmError::Closed),
            false => Ok(self.reset_and_poll(soon)),
        }
    }

    fn arm_sleep(&mut self, at: Instant, caller: Caller) -> Result<(), ArmError> {
        if self.runtime.is_none() {
            if caller == Caller::Anywhere {
                return Err(ArmError::NeedsPoll);
            }
            self.runtime = Some(self.runtime_if_current().ok_or(ArmError::Closed)?);
        }
        let is_done = match self.waker.is_registered() {
            true => self.move_sleep(at),
            // The handler is about to run, and will arm the alarm.
            false => caller == Caller::Anywhere,
        };
        let may_poll = match self.flavor {
            Flavor::Alternative => caller == Caller::Handler && waker::is_handler_in_task(),
            _ => caller != Caller::Anywhere,
        };
        // tokio panics if another thread begins the shutdown between the reset and the poll. It
        // offers no way to rule that out, and `docs/limits.md` says when it can happen.
        let mut register = || catch_unwind(AssertUnwindSafe(|| self.register(at)));
        if is_done || (may_poll && register().unwrap_or(Err(ArmError::Closed))?) {
            return Ok(());
        }
        (self.waker).spawn_handler(self.runtime.as_ref().ok_or(ArmError::Closed)?)
    }

    /// Leaves a second sleep, with no waker, in the wheel one millisecond after `at`.
    ///
    /// tokio wakes its own driver, which takes two system calls, whenever a timer is registered
    /// earlier than the next one that the driver last saw. Without the second sleep, that would
    /// happen each time the handler arms the alarm. Only speed depends on this.
    fn set_next_wake_hint(&mut self, at: Instant) {
        let is_useful =
            self.flavor != Flavor::Alternative && self.clock_state() != ClockState::Paused;
        if is_useful && self.runtime_if_current().is_some() {
            let at = clock::after(at, RESOLUTION);
            self.next_wake_hint.set(Some(tokio::time::sleep_until(at)));
            if let Some(hint) = self.next_wake_hint.as_mut().as_pin_mut() {
                hint.reset(at);
            }
        }
    }

    /// Returns the position of tokio's wheel, up to `now`. The search resets the sleep, which may use
    /// up its waker, so the alarm must be armed again afterwards.
    fn find_wheel(&mut self, now: Tick) -> Tick {
        let Some(mut sleep) = self.sleep.as_mut().as_pin_mut() else {
            return Tick::MIN;
        };
        (self.wheel).find(now, |at| reset(sleep.as_mut(), at.instant()))
    }

    /// With several workers, a timeout that we woke from inside tokio's driver could fail on another
    /// thread, while a sleep inside it was still to be fired. So the run is deferred.
    fn plan_run_in_driver(&mut self, now: Tick) -> RunPlan {
        let reached = self.find_wheel(now);
        // Deferring fails only at a shutdown, when no task will be polled here again.
        if !self.driver_turns.is_own_turn() && !self.defer_handler() {
            return RunPlan::Expire(reached);
        }
        self.driver_turns.record(reached);
        let destination = self.wheel.destination(now);
        if reached < destination {
            // After a stall, tokio wakes a batch before its wheel has caught up. Wait for the wheel's
            // next millisecond, so that if this turn goes further, it calls this function again.
            // An error here is met again when the deferred run arms the alarm.
            let _ = self.arm_sleep(reached.next().instant(), Caller::Handler);
        }
        RunPlan::Deferred(destination)
    }

    fn release_runtime(&mut self) {
        self.sleep.set(None);
        self.runtime = None;
    }
}

impl Alarm for RuntimeAlarm {
    fn read_clock(&mut self, caller: Caller) -> Reading {
        if self.flavor != Flavor::CurrentThread {
            self.last_reading = Reading::of_system();
            return self.last_reading;
        }
        let is_inside = caller == Caller::Poll || self.runtime_if_current().is_some();
        let to_enter = (self.runtime.as_ref()).filter(|_| !is_inside && caller == Caller::Handler);
        let entered = to_enter.and_then(enter);
        if is_inside || entered.is_some() {
            self.last_reading = self.last_reading.refreshed();
        }
        self.last_reading
    }

    fn arm(&mut self, at: Tick, caller: Caller) -> Result<(), ArmError> {
        // A shard with no timers arms its alarm without a call of `plan_run`.
        if caller == Caller::Handler && !waker::is_handler_in_driver() {
            self.driver_turns.end_own_turn();
        }
        self.next_wake_hint.set(None);
        let result = if at != Tick::NEVER {
            let at = at.min(self.last_reading.now.after(LONGEST_WAIT)).instant();
            (self.arm_sleep(at, caller)).inspect(|()| self.set_next_wake_hint(at))
        } else if self.flavor == Flavor::MultiThread && self.runtime.is_some() {
            self.arm_sleep(clock::after(clock::real_now(), DAY), caller)
        } else {
            self.release_runtime();
            Ok(())
        };
        if result == Err(ArmError::Closed) {
            self.release_runtime();
            // This call may have muted the wake-up that announced the shutdown.
            if caller != Caller::Handler {
                self.waker.run_handler_on_thread();
            }
        }
        result
    }

    fn plan_run(&mut self, now: Tick) -> RunPlan {
        match self.flavor {
            Flavor::Alternative => RunPlan::Expire(now),
            Flavor::CurrentThread => RunPlan::Expire(self.find_wheel(now)),
            Flavor::MultiThread if waker::is_handler_in_driver() => self.plan_run_in_driver(now),
            Flavor::MultiThread => {
                self.driver_turns.end_own_turn();
                RunPlan::Expire(self.driver_turns.fired_until().min(now))
            }
        }
    }

    fn has_shared_wheel(&self) -> bool {
        self.flavor != Flavor::Alternative
    }
}
