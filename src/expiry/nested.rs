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
    /// How often [`record_overdue_pending`] has been called.
    static RECORDS: Cell<u64> = const { Cell::new(0) };
}

/// Records that a timeout is returning `Pending` although its deadline has passed.
pub(crate) fn record_overdue_pending(deadline: Tick) {
    RECORDS.set(RECORDS.get() + 1);
    lower_earliest_overdue(deadline);
}

fn lower_earliest_overdue(deadline: Tick) {
    let mut frame = CURRENT.get();
    frame.earliest_overdue = frame.earliest_overdue.min(deadline);
    CURRENT.set(frame);
}

/// Whether an enclosing timeout, for `deadline` or later, has fired.
pub(super) fn has_enclosing_fired(deadline: Tick) -> bool {
    deadline <= CURRENT.get().fired
}

/// A reading of [`RECORDS`].
#[derive(Clone, Copy)]
pub(super) struct RecordCount(u64);

impl RecordCount {
    #[inline(always)]
    pub(super) fn read() -> Self {
        Self(RECORDS.get())
    }
}

/// Lives during one poll of a timeout.
pub(super) struct InnerTimeouts {
    at_start: RecordCount,
    /// Once it watches, the frame that it replaced.
    outer: Cell<Option<Frame>>,
}

impl InnerTimeouts {
    #[inline(always)]
    pub(super) fn new(at_start: RecordCount) -> Self {
        let outer = Cell::new(None);
        Self { at_start, outer }
    }

    /// Starts to watch the timeouts that are polled inside one that has fired for `deadline`.
    #[cold]
    pub(super) fn watch(&self, deadline: Tick) {
        if self.outer.get().is_none() {
            self.outer.set(Some(CURRENT.replace(Frame {
                fired: CURRENT.get().fired.max(deadline),
                earliest_overdue: Tick::NEVER,
            })));
        }
    }

    /// Whether a timeout that was due by `deadline` has been polled inside this one, and is yet to
    /// fail. Unless this has been watching, a later one may be taken for such a timeout.
    pub(super) fn has_overdue_pending(&self, deadline: Tick) -> bool {
        RECORDS.get() != self.at_start.0 && CURRENT.get().earliest_overdue <= deadline
    }
}

impl Drop for InnerTimeouts {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        fn restore(outer: Frame) {
            lower_earliest_overdue(CURRENT.replace(outer).earliest_overdue);
        }
        if let Some(outer) = self.outer.get() {
            restore(outer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fired_for(deadline: u64) -> InnerTimeouts {
        let inner = InnerTimeouts::new(RecordCount::read());
        inner.watch(Tick(deadline));
        inner
    }

    #[test]
    fn a_fired_timeout_shows_only_during_its_poll() {
        let outer = fired_for(20);
        let inner = fired_for(10);
        assert!(has_enclosing_fired(Tick(20)) && !has_enclosing_fired(Tick(21)));
        drop((inner, outer));
        assert!(!has_enclosing_fired(Tick(1)));
    }

    #[test]
    fn a_timeout_hears_of_overdue_ones_inside_it_that_are_no_later() {
        record_overdue_pending(Tick(1));
        let outer = fired_for(20);
        record_overdue_pending(Tick(21));
        assert!(!outer.has_overdue_pending(Tick(20)));
        let inner = fired_for(30);
        record_overdue_pending(Tick(20));
        drop(inner);
        assert!(outer.has_overdue_pending(Tick(20)));
        let sibling = InnerTimeouts::new(RecordCount::read());
        assert!(!sibling.has_overdue_pending(Tick(20)));
    }
}
