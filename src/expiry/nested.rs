//! Letting an inner timeout fail before a later one around it.
//!
//! While an inner timeout waits for a turn, or for its shard, the outer one may fire. If that failed at
//! once, it would drop a caller that was about to handle the inner timeout and answer in time.

use std::cell::Cell;

use crate::clock::Tick;

/// What the innermost timeout that has fired, and is being polled, shares with those inside it.
#[derive(Clone, Copy)]
struct Frame {
    /// The latest deadline of that timeout and the fired ones around it.
    fired: Tick,
    /// The earliest deadline given to [`record_overdue_pending`] during its poll.
    earliest_overdue: Tick,
}

thread_local! {
    static CURRENT: Cell<Frame> = const {
        Cell::new(Frame { fired: Tick::MIN, earliest_overdue: Tick::NEVER })
    };
}

/// Records that a timeout is returning `Pending` although its deadline has passed.
pub(crate) fn record_overdue_pending(deadline: Tick) {
    let mut frame = CURRENT.get();
    frame.earliest_overdue = frame.earliest_overdue.min(deadline);
    CURRENT.set(frame);
}

/// Whether an enclosing timeout, for `deadline` or later, has fired.
pub(super) fn has_enclosing_fired(deadline: Tick) -> bool {
    deadline <= CURRENT.get().fired
}

/// Whether a timeout that was due by `deadline` has been polled, and is yet to fail. Unless the caller
/// is watching, that may have been in any earlier poll on this thread.
pub(super) fn has_overdue_pending(deadline: Tick) -> bool {
    CURRENT.get().earliest_overdue <= deadline
}

/// Lives during one poll of a timeout. Once it watches, it holds the frame that it replaced.
#[derive(Default)]
pub(super) struct InnerTimeouts(Cell<Option<Frame>>);

impl InnerTimeouts {
    /// Starts to watch the timeouts that are polled inside one that has fired for `deadline`.
    #[cold]
    pub(super) fn watch(&self, deadline: Tick) {
        if self.0.get().is_none() {
            self.0.set(Some(CURRENT.replace(Frame {
                fired: CURRENT.get().fired.max(deadline),
                earliest_overdue: Tick::NEVER,
            })));
        }
    }

    pub(super) fn is_watching(&self) -> bool {
        self.0.get().is_some()
    }
}

impl Drop for InnerTimeouts {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn restore(outer: Frame) {
            record_overdue_pending(CURRENT.replace(outer).earliest_overdue);
        }
        if let Some(outer) = self.0.get() {
            restore(outer);
        }
    }
}
