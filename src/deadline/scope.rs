//! The deadline of the scope that this thread is polling, kept in a thread-local.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::{self, coop};

use crate::clock::{self, Deadline};
use crate::driver::DriverChoice;
use crate::error::Elapsed;
use crate::sleep::budget::{spend_budget_before_failing, yield_periodically_outside_tokio};
use crate::timeout::Timeout;

// A `Frame` has no destructor, so this can still be read while the thread exits.
thread_local!(static CURRENT: Cell<Option<Frame>> = const { Cell::new(None) });

/// What the code inside a scope can see of it, during one poll.
#[derive(Clone, Copy)]
pub(super) struct Frame {
    /// The earliest deadline of this scope and those that enclose it.
    pub(super) deadline: Deadline,
    /// Whether the deadline is a precise timer's, whose clock does not pause.
    uses_real_clock: bool,
    /// The task that opened the scope. A `LocalSet` polls its tasks inside the poll of whatever
    /// runs it, and those tasks must not inherit the deadline.
    task: Option<task::Id>,
    /// Whether a new scope has been refused in this poll, because the deadline has passed.
    has_refused: bool,
    /// Whether new scopes may start although the deadline has passed. A duration of zero means
    /// "try once", so this holds in the first poll of such a scope, until a scope in it times out.
    is_first_try: bool,
}

impl Frame {
    #[inline]
    pub(super) fn current() -> Option<Self> {
        CURRENT.get().filter(|frame| frame.task == task::try_id())
    }

    pub(super) fn remaining(self) -> Duration {
        let now = match self.uses_real_clock {
            true => clock::real_now(),
            false => clock::tokio_now(),
        };
        self.deadline.instant().saturating_duration_since(now)
    }
}

/// Returns whether a new scope may start its future here. A refusal is recorded in the enclosing
/// frame, for [`Entered::poll`] to act on.
#[inline]
pub(super) fn try_start() -> bool {
    let is_late = |frame: &Frame| !frame.is_first_try && frame.remaining().is_zero();
    let Some(mut frame) = Frame::current().filter(is_late) else {
        return true;
    };
    frame.has_refused = true;
    CURRENT.set(Some(frame));
    false
}

/// Sets [`Frame::is_first_try`] on the current frame, if there is one.
#[cold]
fn set_first_try(is_first_try: bool) {
    if let Some(frame) = Frame::current() {
        CURRENT.set(Some(Frame {
            is_first_try,
            ..frame
        }));
    }
}

/// Keeps a scope open, and restores the enclosing one when dropped. It lives within one poll.
pub(super) struct Entered {
    /// The earlier of the scope's own deadline and the enclosing one.
    pub(super) deadline: Deadline,
    /// Whether `deadline` is the enclosing one.
    is_inherited: bool,
    outer: Option<Frame>,
}

/// Opens a scope whose own deadline is `deadline`, on the clock of `driver`.
#[inline]
pub(super) fn enter(deadline: Deadline, driver: &DriverChoice) -> Entered {
    let (outer, task) = (CURRENT.get(), task::try_id());
    let earlier = outer.filter(|it| it.task == task && it.deadline.tick() < deadline.tick());
    let frame = earlier.unwrap_or_else(|| Frame {
        deadline,
        uses_real_clock: driver.own_thread().is_some(),
        task,
        has_refused: false,
        is_first_try: false,
    });
    CURRENT.set(Some(frame));
    Entered {
        deadline: frame.deadline,
        is_inherited: earlier.is_some(),
        outer,
    }
}

impl Entered {
    /// Polls the scope's timeout, and closes the scope. See [`Frame::is_first_try`].
    #[inline]
    pub(super) fn poll<F: Future>(
        self,
        timeout: Pin<&mut Timeout<F>>,
        is_first_try: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<F::Output, Elapsed>> {
        if is_first_try && !self.is_inherited {
            set_first_try(true);
        }
        let result = ready!(Self::poll_timeout(timeout, cx));
        drop(self);
        if result.is_err() {
            // Any scope that the caller starts next is a retry.
            set_first_try(false);
        }
        Poll::Ready(result)
    }

    /// If a scope inside was refused for this timeout's deadline, the timeout fails without waiting
    /// for its timer. The timer may fire a millisecond later, and until then a retry loop would
    /// see one refusal after another and take each for a failure of its peer.
    #[inline]
    fn poll_timeout<F: Future>(
        mut timeout: Pin<&mut Timeout<F>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<F::Output, Elapsed>> {
        let had_budget = coop::has_budget_remaining();
        // A second poll would make a refused scope fail, ahead of this one.
        let allows_second_poll = || !CURRENT.get().is_some_and(|frame| frame.has_refused);
        let poll = timeout.as_mut().poll_with(allows_second_poll, cx);
        let is_overdue =
            |frame: Frame| frame.has_refused && frame.deadline.tick() == timeout.sleep().tick();
        if poll.is_ready() || !CURRENT.get().is_some_and(is_overdue) {
            return poll;
        }
        // A loop of scopes that fail in this way never waits, so it has to yield now and then.
        ready!(yield_periodically_outside_tokio(cx.waker()));
        spend_budget_before_failing(had_budget, cx).map(|()| Err(Elapsed(())))
    }
}

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        // An inherited frame is a copy of the enclosing one, and stays so that a refusal reaches it.
        if !self.is_inherited {
            CURRENT.set(self.outer);
        }
    }
}

/// Runs `call` with no enclosing scope.
#[inline]
pub(super) fn outside<T>(call: impl FnOnce() -> T) -> T {
    struct Restore(Option<Frame>);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }

    let _restore = Restore(CURRENT.take());
    call()
}
