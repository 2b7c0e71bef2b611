//! Letting an inner timeout fail before a later one around it.
//!
//! While an inner timeout waits for an I/O poll, the outer one may fire. If that failed at once, it
//! would drop a caller that was about to handle the inner timeout and answer in time.

use std::cell::Cell;

use crate::clock::Tick;

thread_local! {
    /// How many polls on this thread have left a timeout pending past its deadline.
    static DELAYED_POLLS: Cell<u32> = const { Cell::new(0) };
    /// The deadline of the last such timeout.
    static LAST_DEADLINE: Cell<Tick> = const { Cell::new(Tick::NEVER) };
}

/// Records that a timeout is returning `Pending` although its deadline has passed.
pub(super) fn record_delayed(deadline: Tick) {
    DELAYED_POLLS.set(DELAYED_POLLS.get().wrapping_add(1));
    LAST_DEADLINE.set(deadline);
}

/// Made just before a timeout polls its operation, to learn about the timeouts inside that.
#[derive(Clone, Copy)]
pub(crate) struct InnerTimeouts(u32);

impl InnerTimeouts {
    #[inline]
    pub(crate) fn watch() -> Self {
        Self(DELAYED_POLLS.get())
    }

    /// Whether one that was due by `deadline` has been polled since `watch`, and is yet to fail.
    pub(super) fn is_one_delayed(self, deadline: Tick) -> bool {
        DELAYED_POLLS.get() != self.0 && LAST_DEADLINE.get() <= deadline
    }
}
