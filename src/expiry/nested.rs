//! Letting an inner timeout fail before a later one around it.
//!
//! While an inner timeout waits for an I/O poll, the outer one may fire. If that failed at once, it
//! would drop a caller that was about to handle the inner timeout and answer in time.

use std::cell::Cell;
use std::task::{Poll, Waker};

use super::io_poll::{STALL_POLLS, STALL_TIME};
use crate::clock::Tick;
use crate::driver::DriverChoice;

thread_local! {
    /// The earliest deadline given to [`record_overdue_pending`] since the innermost [`InnerTimeouts`] was made.
    static EARLIEST_OVERDUE: Cell<Tick> = const { Cell::new(Tick::NEVER) };
}

/// Records that a timeout is returning `Pending` although its deadline has passed.
#[inline]
pub(crate) fn record_overdue_pending(deadline: Tick) {
    EARLIEST_OVERDUE.set(EARLIEST_OVERDUE.get().min(deadline));
}

/// Lives during one poll of a timeout, and tells it about the timeouts that its operation polls.
pub(super) struct InnerTimeouts {
    /// What had been recorded for the enclosing timeout.
    outer: Tick,
}

impl InnerTimeouts {
    #[inline]
    pub(super) fn watch() -> Self {
        Self {
            outer: EARLIEST_OVERDUE.replace(Tick::NEVER),
        }
    }

    /// Whether one that was due by `deadline` has been polled, and is yet to fail.
    pub(super) fn has_overdue_pending(&self, deadline: Tick) -> bool {
        EARLIEST_OVERDUE.get() <= deadline
    }
}

impl Drop for InnerTimeouts {
    #[inline]
    fn drop(&mut self) {
        record_overdue_pending(self.outer);
    }
}

/// Since when, and how often, a timeout has yielded to those inside it.
#[derive(Default)]
pub(super) struct InnerTimeoutWait(Option<(Tick, u32)>);

impl InnerTimeoutWait {
    /// Yields, so that an inner timeout can fail first. A loop can keep making those, so this gives
    /// up as a wait for a blocked runtime does, and then returns `Ready`.
    pub(super) fn poll(&mut self, waker: &Waker, driver: &DriverChoice) -> Poll<()> {
        let now = Tick::now();
        let (since, polls) = self.0.get_or_insert((now, 0));
        *polls = polls.saturating_add(1);
        let is_late = || now >= since.after(STALL_TIME) || driver.read_clock().is_paused();
        if *polls >= STALL_POLLS && is_late() {
            return Poll::Ready(());
        }
        waker.wake_by_ref();
        Poll::Pending
    }
}
