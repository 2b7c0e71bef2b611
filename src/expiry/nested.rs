//! Letting an inner timeout fail before a later one around it.
//!
//! While an inner timeout waits for an I/O poll, the outer one may fire. If that failed at once, it
//! would drop a caller that was about to handle the inner timeout and answer in time.

use std::cell::Cell;

use crate::clock::Tick;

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
pub(crate) struct InnerTimeouts {
    /// What had been recorded for the enclosing timeout.
    outer: Tick,
}

impl InnerTimeouts {
    #[inline]
    pub(crate) fn watch() -> Self {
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
