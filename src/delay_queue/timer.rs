//! The one timer of a queue, a map or a channel. It decides which deadlines are due.

use std::pin::Pin;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

use crate::clock::Tick;
use crate::diagnostics::{Origin, Resource};
use crate::driver::{DriverChoice, Entry, Status};
use crate::sleep::budget::yield_periodically_outside_tokio;

pub(super) struct QueueTimer {
    /// Allocated at the first poll.
    entry: Option<Pin<Box<Entry>>>,
    /// The entry's deadline, from a poll that leaves it waiting until it is ready or cancelled.
    armed_for: Option<Tick>,
    /// As in tokio-util's queue, a deadline up to this is due without a turn of the runtime's driver.
    created_at: Tick,
    driver: DriverChoice,
    origin: Origin,
    resource: Resource,
}

impl QueueTimer {
    /// tokio-console lists it as a `type_name`.
    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub(super) fn new(type_name: &'static str, driver: DriverChoice) -> Self {
        let origin = Origin::caller();
        Self {
            entry: None,
            armed_for: None,
            created_at: driver.now_tick(),
            driver,
            origin,
            resource: Resource::new(type_name, origin),
        }
    }

    #[inline]
    pub(super) fn driver(&self) -> &DriverChoice {
        &self.driver
    }

    /// Waits for `deadline`, and spends none of the task's budget. Returns a later tick, below which
    /// every deadline is due, so that a run of due items takes one poll.
    pub(super) fn poll(&mut self, deadline: Tick, waker: &Waker) -> Poll<Tick> {
        // The clock is read again, since this may be another runtime, whose clock is behind.
        let (status, reached) = if deadline <= self.created_at && deadline <= self.driver.now_tick()
        {
            (Status::Due, self.created_at)
        } else {
            ready!(self.poll_entry(deadline, waker))
        };
        self.resource.record_poll(true);
        self.cancel();
        if status == Status::Due {
            ready!(yield_periodically_outside_tokio(waker));
        }
        Poll::Ready(reached.min(self.driver.now_tick()).max(deadline).next())
    }

    /// When ready, it also returns [`Entry::reached`].
    fn poll_entry(&mut self, deadline: Tick, waker: &Waker) -> Poll<(Status, Tick)> {
        if self.armed_for != Some(deadline) {
            self.cancel();
            self.armed_for = Some(deadline);
        }
        let entry = (self.entry).get_or_insert_with(|| Box::pin(Entry::new(self.origin)));
        // An entry for `Tick::NEVER` is not registered with a driver, so a reset to earlier would have
        // to wake the task. Register it for the longest delay instead.
        let at = || match deadline {
            Tick::NEVER => self.driver.now_tick().after(Duration::MAX),
            _ => deadline,
        };
        let status = match entry.as_mut().try_wait(waker, at, &self.driver) {
            true => Status::Waiting,
            false => (entry.as_mut()).poll(Tick::NEVER, waker, at, &self.driver),
        };
        if status == Status::Fired {
            entry.record_lateness(deadline, self.driver.now_tick());
        }
        if status != Status::Waiting && deadline != Tick::NEVER {
            return Poll::Ready((status, entry.reached()));
        }
        entry.as_mut().keep_waker(waker);
        self.resource.record_poll(false);
        self.record_deadline(deadline);
        Poll::Pending
    }

    /// Moves the deadline of a timer that is armed. The waker of the last poll stays in force.
    pub(super) fn reset(&mut self, deadline: Tick) {
        if let (Some(armed_for), Some(entry)) = (&mut self.armed_for, &mut self.entry) {
            *armed_for = deadline;
            entry.as_mut().reset(deadline, &self.driver);
            self.record_deadline(deadline);
        }
    }

    /// Stops waiting, and wakes nobody.
    pub(super) fn cancel(&mut self) {
        if let (Some(_), Some(entry)) = (self.armed_for.take(), &mut self.entry) {
            entry.set(Entry::new(self.origin));
        }
    }

    fn record_deadline(&self, deadline: Tick) {
        (self.resource).record_deadline(|| deadline, || self.driver.now_tick());
    }
}
