//! Deciding when the timer of a `Timeout`, a deadline scope or an `IdleTimeout` has expired.
//!
//! A reply that reached the socket before the deadline should win, even if the runtime has not
//! noticed it yet. So a timeout fails only once the runtime has polled I/O since the deadline. If
//! tokio's driver fired the alarm, that has just happened, and the timeout fails at its next poll.
//! Otherwise it waits, in an [`IoWait`].

mod io_poll;
mod io_wait;
mod nested;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tokio::task::coop;

use crate::alarm::scheduler::is_current_thread_runtime;
use crate::clock::Deadline;
use crate::driver::{ReadyCause, TimerKind};
use crate::sleep::Sleep;
use crate::sleep::budget::{spend_budget_before_failing, yield_periodically_outside_tokio};
use io_wait::IoWait;
pub(crate) use nested::record_overdue_pending;
use nested::{InnerTimeoutWait, InnerTimeouts};

pin_project! {
    /// The timer of a timeout.
    pub(crate) struct Expiry {
        #[pin]
        sleep: Sleep,
        waits: OptionalWaits,
    }
}

/// What a timeout waits for after its deadline, in this order.
#[derive(Default)]
struct Waits {
    io: Option<IoWait>,
    inner: InnerTimeoutWait,
}

/// Most timeouts never have [`Waits`]. Dropping this then takes one inlined test, and no call.
struct OptionalWaits(Option<Box<Waits>>);

impl Drop for OptionalWaits {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn drop_waits(_: Box<Waits>) {}

        if let Some(waits) = self.0.take() {
            drop_waits(waits);
        }
    }
}

/// What a timeout notes before it polls its operation. Keep it until the timeout's own poll
/// returns: dropping it passes what it has learnt of inner timeouts on to the enclosing one.
pub(crate) struct BeforePoll {
    had_budget: bool,
    had_fired: bool,
    inner: InnerTimeouts,
}

impl BeforePoll {
    /// Whether the operation must be polled again before the timeout fails. Another thread may have
    /// polled I/O and fired the timer just after the operation's poll.
    #[inline]
    pub(crate) fn needs_second_poll(&self) -> bool {
        !self.had_fired && !is_current_thread_runtime()
    }

    /// See [`spend_budget_before_failing`].
    #[inline]
    pub(crate) fn spend_budget(&self, cx: &mut Context<'_>) -> Poll<()> {
        spend_budget_before_failing(self.had_budget, cx)
    }
}

impl Expiry {
    #[inline]
    pub(crate) fn new(sleep: Sleep) -> Self {
        Self {
            sleep,
            waits: OptionalWaits(None),
        }
    }

    #[inline]
    pub(crate) fn sleep(&self) -> &Sleep {
        &self.sleep
    }

    /// Moves the deadline. A task that was waiting for an I/O poll is woken by the new deadline.
    #[inline]
    pub(crate) fn reset(self: Pin<&mut Self>, deadline: Deadline) {
        let this = self.project();
        *this.waits = OptionalWaits(None);
        this.sleep.reset_to(deadline);
    }

    #[inline]
    pub(crate) fn before_poll(&self) -> BeforePoll {
        BeforePoll {
            had_budget: coop::has_budget_remaining(),
            had_fired: self.sleep.entry().has_fired(),
            inner: InnerTimeouts::watch(),
        }
    }

    /// Call this when the operation has just returned `Pending`. It is ready if the operation is to
    /// fail.
    #[inline(always)]
    pub(crate) fn poll_expired(
        mut self: Pin<&mut Self>,
        before: &BeforePoll,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let is_zero = self.sleep.starts_due();
        let sleep = self.as_mut().project().sleep;
        let cause = ready!(sleep.poll_entry(TimerKind::Timeout, cx));
        self.poll_past_deadline(cause, is_zero, &before.inner, cx)
    }

    #[cold]
    fn poll_past_deadline(
        self: Pin<&mut Self>,
        cause: ReadyCause,
        is_zero: bool,
        inner: &InnerTimeouts,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let mut this = self.project();
        this.sleep.as_mut().keep_waker(cx);
        let (waits, is_overdue) = (&mut this.waits.0, cause == ReadyCause::AlreadyDue);
        if waits.is_none()
            && (is_overdue || !this.sleep.entry().is_driven_by_runtime())
            && let Some(wait) = IoWait::start(&this.sleep, is_overdue, is_zero)
        {
            waits.insert(Box::default()).io = Some(wait);
        }
        let (waker, driver, deadline) = (cx.waker(), this.sleep.driver(), this.sleep.tick());
        let mut poll = match waits.as_mut().and_then(|it| it.io.as_mut()) {
            Some(wait) => wait.poll(waker, driver),
            None if is_overdue => yield_periodically_outside_tokio(waker),
            None => Poll::Ready(()),
        };
        if poll.is_ready() && inner.has_overdue_pending(deadline) {
            poll = waits.get_or_insert_default().inner.poll(waker, driver);
        }
        if poll.is_pending() {
            record_overdue_pending(deadline);
        }
        poll
    }
}

impl fmt::Debug for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sleep.fmt(f)
    }
}
