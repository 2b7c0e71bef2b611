//! Letting an inner timeout fail before a later one around it.
//!
//! While an inner timeout waits for an I/O poll, the outer one may fire. If that failed at once, it
//! would drop a caller that was about to handle the inner timeout and answer in time.

use std::cell::Cell;

use crate::clock::Tick;

thread_local! {
    /// The earliest deadline given to [`record_delayed`] since the innermost [`InnerTimeouts`] was made.
    static EARLIEST_DELAYED: Cell<Tick> = const { Cell::new(Tick::NEVER) };
}

/// Records that a timeout is returning `Pending` although its deadline has passed.
#[inline]
pub(crate) fn record_delayed(deadline: Tick) {
    EARLIEST_DELAYED.set(EARLIEST_DELAYED.get().min(deadline));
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
            outer: EARLIEST_DELAYED.replace(Tick::NEVER),
        }
    }

    /// Whether one that was due by `deadline` has been polled, and is yet to fail.
    pub(super) fn is_one_delayed(&self, deadline: Tick) -> bool {
        EARLIEST_DELAYED.get() <= deadline
    }
}

impl Drop for InnerTimeouts {
    #[inline]
    fn drop(&mut self) {
        record_delayed(self.outer);
    }
}
