//! The default alarm: one `tokio::time::Sleep`, whose waker runs the handler inside tokio's driver.
//!
//! Only a poll gives the sleep a waker, and a poll panics once the runtime has shut down. A reset
//! keeps the waker. So the sleep is polled once after each time it fires, and is otherwise only reset.
//! [`super::assumptions`] has checked that this works.
//!
//! # Arming
//!
//! | The alarm is | For a poll or the handler | For a reset or a drop |
//! |---|---|---|
//! | disarmed, with no sleep | makes one, and polls it | fails with `NeedsPoll` |
//! | waiting, with the waker | resets the sleep; if that fires it, as below | resets the sleep; if that fires it, fails with `NeedsTask` |
//! | fired | resets and polls the sleep, for the wheel's next millisecond if the time has been reached | does nothing, since the handler is about to run |
//!
//! # Disarming
//!
//! | Runtime | The sleep is | Because |
//! |---|---|---|
//! | current-thread | dropped with the runtime's handle | a paused clock would jump to it, and without it the alarm would not hear of the shutdown |
//! | multi-thread | moved a day ahead | a reset can then arm the alarm, and the shutdown wakes it |

use std::task::Waker;
use std::time::Duration;

use tokio::runtime::Handle;

use super::next_wake_hint::NextWakeHint;
use super::shutdown::may_be_shutting_down;
use super::tokio_sleep::SleepState::{Elapsed, Waiting};
use super::tokio_sleep::{DAY, LONGEST_WAIT, TokioSleep};
use super::waker::{self, AlarmWaker};
use super::wheel::WheelPosition;
use crate::alarm::runtime_clock::RuntimeClock;
use crate::alarm::{Alarm, ArmError, Caller, RESOLUTION, RunPlan};
use crate::clock::{Grid, Reading, Tick};

/// How far ahead of the clock to try a sleep that is to fire in the next turn. tokio promises only that
/// a sleep waits for a deadline that is still ahead when it is polled.
const LEADS: [Duration; 3] = [
    Duration::from_nanos(1),
    Duration::from_micros(100),
    RESOLUTION,
];

pub(in crate::alarm) struct SleepAlarm {
    waker: AlarmWaker,
    clock: RuntimeClock,
    /// While this is `Some`, either tokio has the waker or the handler is about to run.
    runtime: Option<Handle>,
    sleep: TokioSleep,
    hint: NextWakeHint,
    wheel: WheelPosition,
}

impl SleepAlarm {
    /// Returns an alarm of the current runtime.
    pub(in crate::alarm) fn new(handler: Waker) -> Self {
        let (mut clock, mut probe) = (RuntimeClock::of_current_runtime(), TokioSleep::none());
        let now = || clock.read(Caller::Poll, None).now;
        let wheel = WheelPosition::new(now, |at| probe.reset(at) == Elapsed);
        Self {
            waker: AlarmWaker::new(handler),
            clock,
            runtime: None,
            sleep: TokioSleep::none(),
            hint: NextWakeHint(TokioSleep::none()),
            wheel,
        }
    }

    /// Does what the table under "Arming" says.
    fn arm_sleep(&mut self, at: Tick, caller: Caller) -> Result<(), ArmError> {
        if self.runtime.is_none() {
            if caller == Caller::Anywhere {
                return Err(ArmError::NeedsPoll);
            }
            self.runtime = Some(self.clock.runtime_if_current().ok_or(ArmError::Closed)?);
        }
        let is_armed = match self.waker.is_registered() {
            true if self.sleep.deadline_if(Waiting) == Some(at) => true,
            true => self.sleep.reset(at) == Waiting && self.waker.is_registered(),
            false => caller == Caller::Anywhere,
        };
        if is_armed || (caller != Caller::Anywhere && self.register(at)?) {
            return Ok(());
        }
        Err(self.needs_task())
    }

    /// Makes the sleep wait with the waker, until `at` or, if the wheel has passed that, until the
    /// wheel's next millisecond. Returns false if the sleep had elapsed at every try.
    fn register(&mut self, at: Tick) -> Result<bool, ArmError> {
        let is_swapped = !self.waker.is_registered() && self.hint.swap_if_at(at, &mut self.sleep);
        if (is_swapped || self.sleep.reset(at) == Waiting)
            && self.sleep.poll(&mut self.waker) == Waiting
        {
            return Ok(true);
        }
        for lead in LEADS {
            let soon = at.max(self.read_clock(Caller::Handler).now.after(lead));
            if self.sleep.reset(soon.after(DAY)) == Elapsed {
                return Err(ArmError::Closed);
            }
            if self.sleep.reset(soon) == Waiting && self.sleep.poll(&mut self.waker) == Waiting {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn needs_task(&self) -> ArmError {
        let task = self.runtime.clone().map(|it| self.waker.handler_task(it));
        task.map_or(ArmError::Closed, ArmError::NeedsTask)
    }

    /// If so, the sleep is left alone, as tokio does not promise that a reset is safe after a shutdown.
    fn may_be_shutting_down(&self) -> bool {
        may_be_shutting_down(&self.clock, self.sleep.deadline_if(Elapsed))
    }

    fn release_runtime(&mut self) {
        if self.runtime.take().is_some() {
            self.waker.withdraw();
        }
        self.sleep.clear();
        self.hint.0.clear();
    }
}

impl Alarm for SleepAlarm {
    fn is_on_workers(&self) -> bool {
        !self.clock.is_current_thread
    }

    fn read_clock(&mut self, caller: Caller) -> Reading {
        self.clock.read(caller, self.runtime.as_ref())
    }

    fn grid(&self) -> Grid {
        let millisecond = self.wheel.last_millisecond(self.wheel.reached);
        millisecond.map_or(Grid::EXACT, Grid::milliseconds_from)
    }

    fn arm(&mut self, at: Tick, caller: Caller) -> Result<(), ArmError> {
        if self.waker.has_shut_down() {
            return Err(ArmError::Closed);
        }
        if at == Tick::NEVER && (self.clock.is_current_thread || self.runtime.is_none()) {
            self.release_runtime();
            return Ok(());
        }
        if caller == Caller::Handler && self.may_be_shutting_down() {
            return Err(self.needs_task());
        }
        if at == Tick::NEVER {
            self.hint.follow(at, caller, &self.clock);
            return self.arm_sleep(Tick::now().after(DAY), caller);
        }
        let now = self.clock.last_reading.now;
        let earliest = self.wheel.reached.min(now).next();
        let until = (self.wheel).rounded_up(at.max(earliest).min(now.after(LONGEST_WAIT)));
        self.arm_sleep(until, caller)?;
        self.hint.follow(until, caller, &self.clock);
        Ok(())
    }

    fn plan_run(&mut self, now: Tick) -> RunPlan {
        if self.sleep.is_none() || self.waker.has_shut_down() || self.may_be_shutting_down() {
            return RunPlan::Fire(Tick::MIN);
        }
        // Whatever the search finds, a deadline that tokio has fired the alarm for counts as reached.
        let fired = self.sleep.deadline_if(Elapsed).unwrap_or_default().min(now);
        let found = (self.wheel).find(now, |at| at == fired || self.sleep.reset(at) == Elapsed);
        match !self.clock.is_current_thread && waker::is_handler_in_driver() {
            true => RunPlan::FireInTurn(found.max(fired)),
            false => RunPlan::Fire(found.max(fired)),
        }
    }

    fn find_turn_since(&mut self, deadline: Tick, now: Tick) -> Option<Tick> {
        if self.wheel.rounded_up(deadline) > now || !self.hint.is_usable(&self.clock) {
            return None;
        }
        let mut has_reached = |at| self.hint.has_wheel_reached(at);
        let reached = has_reached(deadline).then(|| self.wheel.find(now, has_reached));
        match self.runtime {
            Some(_) => self.hint.follow(Tick::NEVER, Caller::Poll, &self.clock),
            None => self.release_runtime(),
        }
        reached.map(|it| it.max(deadline))
    }

    #[cfg(feature = "reactor")]
    fn has_fired(&self) -> bool {
        self.runtime.is_some() && !self.waker.is_registered()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_handler_leaves_a_hint_a_millisecond_behind_the_alarm_and_never_ahead() {
        let mut alarm = SleepAlarm::new(Waker::noop().clone());
        let start = alarm.read_clock(Caller::Poll).now;
        let at = |millis| start.after(millis * RESOLUTION);
        for millis in [10, 20] {
            alarm.arm(at(millis), Caller::Handler).unwrap();
            assert_eq!(alarm.hint.0.deadline_if(Waiting), Some(at(millis + 1)));
        }
        alarm.arm(at(30), Caller::Anywhere).unwrap();
        assert_eq!(alarm.hint.0.deadline_if(Waiting), None);
    }

    #[test]
    fn no_hint_is_made_outside_the_runtime() {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().build().unwrap();
        let entered = runtime.enter();
        let alarm = SleepAlarm::new(Waker::noop().clone());
        assert!(alarm.hint.is_usable(&alarm.clock));
        drop(entered);
        assert!(!alarm.hint.is_usable(&alarm.clock));
    }
}
