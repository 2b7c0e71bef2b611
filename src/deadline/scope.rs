//! The deadline of whatever this thread is polling.

use std::cell::Cell;
use std::time::Duration;

use tokio::task;

use crate::clock::{self, Deadline};
use crate::driver::Driver;

// It has no destructor, so it can be read while the thread ends.
thread_local!(static CURRENT: Cell<Option<Frame>> = const { Cell::new(None) });

#[derive(Clone, Copy)]
pub(crate) struct Frame {
    pub(crate) deadline: Deadline,
    /// Whether the deadline is a precise timer's, whose clock does not pause.
    is_real: bool,
    /// A `LocalSet` polls its tasks inside the poll of whatever runs it, and they must not inherit.
    task: Option<task::Id>,
}

impl Frame {
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        CURRENT.get().filter(|frame| frame.task == task::try_id())
    }

    pub(crate) fn remaining(self) -> Duration {
        let now = match self.is_real {
            true => clock::real_now(),
            false => clock::tokio_now(),
        };
        self.deadline.instant().saturating_duration_since(now)
    }
}

/// Keeps a scope open, and puts the enclosing one back when dropped. It lives within one poll.
pub(crate) struct Entered {
    /// The earlier of the scope's own deadline and the enclosing one.
    pub(crate) deadline: Deadline,
    outer: Option<Frame>,
}

#[inline]
pub(crate) fn enter(deadline: Deadline, driver: &Driver) -> Entered {
    let (outer, task) = (CURRENT.get(), task::try_id());
    let earlier = outer.filter(|it| it.task == task && it.deadline.tick() < deadline.tick());
    let frame = earlier.unwrap_or_else(|| Frame {
        deadline,
        is_real: driver.own_thread().is_some(),
        task,
    });
    CURRENT.set(Some(frame));
    let deadline = frame.deadline;
    Entered { deadline, outer }
}

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        CURRENT.set(self.outer);
    }
}
