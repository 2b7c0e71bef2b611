//! The one timer of a queue, a map or a channel. An item is due when a `Sleep` for its deadline is ready.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use crate::clock::Tick;
use crate::diagnostics::Origin;
use crate::driver::DriverChoice;
use crate::sleep::Sleep;

pub(super) struct QueueTimer {
    /// Allocated at the first poll.
    sleep: Option<Pin<Box<Sleep>>>,
    /// Whether the last poll was pending, and the timer has not been cancelled since.
    is_waiting: bool,
    driver: DriverChoice,
    /// What tokio-console lists the timer as.
    type_name: &'static str,
    origin: Origin,
}

impl QueueTimer {
    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub(super) fn new(type_name: &'static str, driver: DriverChoice) -> Self {
        Self {
            sleep: None,
            is_waiting: false,
            driver,
            type_name,
            origin: Origin::caller(),
        }
    }

    #[inline]
    pub(super) fn driver(&self) -> &DriverChoice {
        &self.driver
    }

    #[inline]
    pub(super) fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Waits for `deadline`, and spends none of the task's budget. Returns a later tick, below which
    /// every deadline is due.
    pub(super) fn poll(&mut self, deadline: Tick, cx: &Context<'_>) -> Poll<Tick> {
        let sleep = match &mut self.sleep {
            Some(sleep) if self.is_waiting && sleep.tick() == deadline => sleep,
            Some(sleep) => {
                sleep.as_mut().restart(deadline.into());
                sleep
            }
            none => none.insert(Box::pin(Sleep::listed_as(
                self.type_name,
                self.origin,
                self.driver.clone(),
                deadline.into(),
            ))),
        };
        self.is_waiting = true;
        ready!(sleep.as_mut().poll_unbudgeted(|| Tick::NEVER, cx));
        self.is_waiting = false;
        Poll::Ready(deadline.next())
    }

    /// Moves the deadline of a timer that is waiting. The waker of the last poll stays in force.
    pub(super) fn reset(&mut self, deadline: Tick) {
        if let Some(sleep) = &mut self.sleep {
            sleep.as_mut().reset_to(deadline.into());
        }
    }

    /// Stops waiting, and wakes nobody.
    pub(super) fn cancel(&mut self) {
        if std::mem::take(&mut self.is_waiting)
            && let Some(sleep) = &mut self.sleep
        {
            let deadline = sleep.raw_deadline();
            sleep.as_mut().restart(deadline);
        }
    }
}
