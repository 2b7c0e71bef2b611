//! A `tokio::time::Sleep` that an alarm resets again and again, and that never panics.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::Sleep;

use super::waker::{self, AlarmWaker};
use crate::clock::Tick;

/// An offset that tokio's wheel cannot reach during one call.
pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The longest wait that tokio is asked for. Before tokio 1.54, a sleep of over about two years
/// could stall the other sleeps in its wheel (tokio-rs/tokio#8334).
pub(in crate::alarm) const LONGEST_WAIT: Duration = Duration::from_secs(360 * DAY.as_secs());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SleepState {
    /// It is in tokio's wheel.
    Waiting,
    /// The wheel has reached its deadline, or the runtime has shut down.
    Elapsed,
}

pub(super) struct TokioSleep {
    sleep: Pin<Box<Option<Sleep>>>,
    /// `NEVER` while there is no sleep.
    deadline: Tick,
}

impl TokioSleep {
    pub(super) fn none() -> Self {
        Self {
            sleep: Box::pin(None),
            deadline: Tick::NEVER,
        }
    }

    pub(super) fn is_none(&self) -> bool {
        self.sleep.is_none()
    }

    /// Drops the sleep, and with it a handle to the runtime.
    pub(super) fn clear(&mut self) {
        self.sleep.set(None);
        self.deadline = Tick::NEVER;
    }

    /// The deadline, if there is a sleep and it is in this state.
    pub(super) fn deadline_if(&self, state: SleepState) -> Option<Tick> {
        let is_elapsed = (*self.sleep).as_ref()?.is_elapsed();
        (is_elapsed == (state == SleepState::Elapsed)).then_some(self.deadline)
    }

    /// Moves the deadline, and keeps the waker. If there is no sleep, it makes one in the current
    /// runtime. A panic of tokio's is taken for a shutdown.
    pub(super) fn reset(&mut self, at: Tick) -> SleepState {
        let is_postponed = (self.deadline_if(SleepState::Waiting)).is_some_and(|old| old < at);
        let reset = || {
            let instant = at.instant();
            if self.sleep.is_none() {
                self.sleep.set(Some(tokio::time::sleep_until(instant)));
            }
            let mut sleep = self.sleep.as_mut().as_pin_mut()?;
            waker::muted(|| {
                if is_postponed {
                    // tokio moves a sleep to another slot only when it is reset to earlier. A paused
                    // clock would jump to the old slot, so overshoot first.
                    sleep.as_mut().reset(crate::clock::after(instant, DAY));
                }
                sleep.as_mut().reset(instant);
            });
            Some(sleep.is_elapsed())
        };
        let is_elapsed = catch_unwind(AssertUnwindSafe(reset));
        self.deadline = at;
        match is_elapsed {
            Ok(Some(false)) => SleepState::Waiting,
            _ => SleepState::Elapsed,
        }
    }

    /// Gives the sleep the waker. `Waiting` means that the handler will run.
    ///
    /// tokio panics if the runtime has shut down, so a reset must just have shown that it has not.
    /// Another thread can still begin the shutdown in between: see `docs/tokio-assumptions.md`.
    pub(super) fn poll(&mut self, waker: &mut AlarmWaker) -> SleepState {
        let poll = || {
            let sleep = self.sleep.as_mut().as_pin_mut();
            sleep.is_some_and(|sleep| waker.register(pin!(unconstrained(sleep))).is_none())
        };
        match catch_unwind(AssertUnwindSafe(poll)) {
            Ok(true) if waker.is_registered() => SleepState::Waiting,
            _ => SleepState::Elapsed,
        }
    }
}
