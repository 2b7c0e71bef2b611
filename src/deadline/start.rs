//! Whether a scope may start its future. After the deadline that it inherits, it may not.

use std::panic::Location;
use std::task::{Context, Poll, ready};

use super::scope::{self, OpenScope};
use crate::alarm::tokio_internals::poll_not_traced;
use crate::sleep::budget::{spend_budget, yield_periodically_outside_tokio};

#[derive(Clone, Copy, Debug)]
pub(super) enum Start {
    /// Not polled yet.
    New,
    Running,
    /// First polled after the deadline that it inherits, so the future is never polled.
    Refused,
}

impl Start {
    /// Call this first in each poll of a scope, which may poll its future if this returns true. A refusal
    /// changes `setter` to the line that set the deadline.
    #[inline]
    pub(super) fn poll(
        &mut self,
        setter: &mut &'static Location<'static>,
        cx: &mut Context<'_>,
    ) -> Poll<bool> {
        match *self {
            Self::Running => return Poll::Ready(true),
            Self::New => match scope::try_start() {
                Ok(()) => {
                    *self = Self::Running;
                    return Poll::Ready(true);
                }
                Err(enclosing) => *setter = enclosing,
            },
            Self::Refused => {}
        }
        self.poll_refused(cx).map(|()| false)
    }

    /// Refuses a scope that has not started, if the deadline of `open` has passed. A refusal by the
    /// enclosing scope is left to [`poll`](Self::poll), which lets that scope fail first.
    pub(super) fn refuse_if_late(&mut self, open: &OpenScope) {
        if matches!(self, Self::New) && open.remaining().is_zero() && scope::try_start().is_ok() {
            *self = Self::Refused;
        }
    }

    #[cold]
    fn poll_refused(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        ready!(poll_not_traced(cx.waker()));
        if let Self::New = std::mem::replace(self, Self::Refused) {
            // The enclosing scope fails now. This future may outlive it, and must then be polled.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        // A `FuturesUnordered` can poll this again without returning to the enclosing scope, so a
        // retry loop around one would never yield if this spent no budget.
        ready!(yield_periodically_outside_tokio(cx.waker()));
        spend_budget(cx)
    }
}
