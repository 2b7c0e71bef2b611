//! A second sleep, with no waker, that the handler leaves in tokio's wheel a millisecond behind the alarm.
//!
//! tokio wakes its own driver, which takes two system calls, whenever a timer is registered earlier
//! than the next one that the driver last saw. Without the second sleep, that would happen each time
//! the handler arms the alarm. A paused clock never jumps to it, because it waits only while the alarm
//! is earlier.

use super::tokio_sleep::SleepState::{Elapsed, Waiting};
use super::tokio_sleep::TokioSleep;
use crate::alarm::runtime_clock::RuntimeClock;
use crate::alarm::{Caller, RESOLUTION};
use crate::clock::Tick;

pub(super) struct NextWakeHint(pub(super) TokioSleep);

impl NextWakeHint {
    /// A sleep can be made only inside its runtime.
    pub(super) fn is_usable(&self, clock: &RuntimeClock) -> bool {
        !self.0.is_none() || clock.runtime_if_current().is_some()
    }

    /// Keeps the hint behind an alarm that has been armed for `at`.
    pub(super) fn follow(&mut self, at: Tick, caller: Caller, clock: &RuntimeClock) {
        let (waits_until, hint_at) = (self.0.deadline_if(Waiting), at.after(RESOLUTION));
        if caller == Caller::Handler && at != Tick::NEVER {
            if waits_until != Some(hint_at) && self.is_usable(clock) {
                self.0.reset(hint_at);
            }
        } else if waits_until.is_some_and(|it| it < at) {
            self.0.reset(Tick::MIN);
        }
    }

    /// If the hint already waits until `at`, trades places with the alarm's fired `sleep`, which saves a reset.
    pub(super) fn swap_if_at(&mut self, at: Tick, sleep: &mut TokioSleep) -> bool {
        let can_swap =
            self.0.deadline_if(Waiting) == Some(at) && sleep.reset(at.after(RESOLUTION)) == Waiting;
        if can_swap {
            std::mem::swap(sleep, &mut self.0);
        }
        can_swap
    }

    /// Uses the hint to try whether the wheel has reached `at`. Call [`Self::follow`] afterwards.
    pub(super) fn has_wheel_reached(&mut self, at: Tick) -> bool {
        self.0.reset(at) == Elapsed
    }
}
