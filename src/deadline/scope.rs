//! The deadline of the scope that this thread is polling, kept in a thread-local.

use std::cell::Cell;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task;

use crate::clock::{self, Deadline};
use crate::driver::DriverChoice;
use crate::error::Elapsed;
use crate::sleep::Sleep;
use crate::timeout::Timeout;
use crate::timeout::report::report_elapsed;

// An `OpenScope` has no destructor, so this can still be read while the thread exits.
thread_local!(static CURRENT: Cell<Option<OpenScope>> = const { Cell::new(None) });

/// What the code inside a scope can see of it, during one poll.
#[derive(Clone, Copy)]
pub(super) struct OpenScope {
    /// The earliest deadline of this scope and those that enclose it.
    pub(super) deadline: Deadline,
    /// The line of the scope that set the deadline.
    pub(super) location: &'static Location<'static>,
    /// Whether the deadline is a precise timer's, whose clock does not pause.
    uses_real_clock: bool,
    /// The task that opened the scope. A `LocalSet` polls its tasks inside the poll of whatever
    /// runs it, and those tasks must not inherit the deadline.
    task: Option<task::Id>,
    /// Whether a new scope has been refused in this poll, because the deadline has passed.
    has_refused: bool,
}

impl OpenScope {
    #[inline]
    pub(super) fn current() -> Option<Self> {
        CURRENT.get().filter(|open| open.task == task::try_id())
    }

    /// Whether `timer` is set for this scope's deadline. A layer's timer may be set for a later one.
    fn ends_with(self, timer: &Sleep) -> bool {
        self.deadline.tick() == timer.tick()
    }

    pub(super) fn remaining(self) -> Duration {
        let now = match self.uses_real_clock {
            true => clock::real_now(),
            false => clock::tokio_now(),
        };
        self.deadline.instant().saturating_duration_since(now)
    }
}

/// Asks whether a new scope may start its future here. A refusal gives the line that set the passed
/// deadline, and is recorded in the enclosing scope, for [`Entered::poll`] to act on.
#[inline]
pub(super) fn try_start() -> Result<(), &'static Location<'static>> {
    let is_late = |open: &OpenScope| open.remaining().is_zero();
    let Some(mut open) = OpenScope::current().filter(is_late) else {
        return Ok(());
    };
    open.has_refused = true;
    CURRENT.set(Some(open));
    Err(open.location)
}

/// Keeps a scope open, and restores the enclosing one when dropped. It lives within one poll.
pub(super) struct Entered {
    /// The earlier of the scope's own deadline and the enclosing one.
    pub(super) deadline: Deadline,
    /// Whether `deadline` is the enclosing one.
    is_inherited: bool,
    outer: Option<OpenScope>,
}

/// Opens a scope. Its own `deadline` was set at `location`, and is on the clock of `driver`.
#[inline]
pub(super) fn enter(
    deadline: Deadline,
    driver: &DriverChoice,
    location: &'static Location<'static>,
) -> Entered {
    let (outer, task) = (CURRENT.get(), task::try_id());
    let earlier = outer.filter(|it| it.task == task && it.deadline.tick() < deadline.tick());
    let open = earlier.unwrap_or_else(|| OpenScope {
        deadline,
        location,
        uses_real_clock: driver.is_precise(),
        task,
        has_refused: false,
    });
    CURRENT.set(Some(open));
    Entered {
        deadline: open.deadline,
        is_inherited: earlier.is_some(),
        outer,
    }
}

impl Entered {
    /// Polls the scope's timeout, and closes the scope.
    #[inline]
    pub(super) fn poll<F: Future>(
        self,
        mut timeout: Pin<&mut Timeout<F>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<F::Output, Elapsed>> {
        // A second poll would make a refused scope fail, ahead of this one.
        let allows_second_poll = || !CURRENT.get().is_some_and(|open| open.has_refused);
        let poll = (timeout.as_mut()).poll_output(has_refused_for, allows_second_poll, cx);
        Poll::Ready(ready!(poll).ok_or_else(|| self.fail(timeout.sleep(), timeout.location())))
    }

    /// Closes a scope whose `timer` has expired. The error names the scope that set that deadline.
    #[cold]
    fn fail(self, timer: &Sleep, own_location: &'static Location<'static>) -> Elapsed {
        let setter = CURRENT.get().filter(|open| open.ends_with(timer));
        drop(self);
        report_elapsed(
            timer,
            own_location,
            setter.map_or(own_location, |open| open.location),
        )
    }
}

/// Whether a new scope has been refused for the deadline of `timer`. Its timeout then fails without
/// waiting for it: it may fire a millisecond later, and until then a retry loop would see one refusal
/// after another and take each for a failure of its peer.
#[inline]
fn has_refused_for(timer: &Sleep) -> bool {
    CURRENT
        .get()
        .is_some_and(|open| open.has_refused && open.ends_with(timer))
}

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        // An inherited scope is a copy of the enclosing one, and stays so that a refusal reaches it.
        if !self.is_inherited {
            CURRENT.set(self.outer);
        }
    }
}

/// Runs `call` with no enclosing scope.
#[inline]
pub(super) fn outside<T>(call: impl FnOnce() -> T) -> T {
    struct Restore(Option<OpenScope>);

    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }

    let _restore = Restore(CURRENT.take());
    call()
}
