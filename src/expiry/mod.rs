//! Deciding when the timer of a `Timeout`, a deadline scope or an `IdleTimeout` has expired.
//!
//! A reply that reached the socket before the deadline should win, even if the runtime has not
//! noticed it yet. So a timeout fails only once tokio's driver has turned since the deadline. If that
//! turn fired its timer while it waited, it fails at its next poll. Otherwise it goes through a [`Wait`].

mod nested;
mod wait;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tokio::task::coop;

use crate::clock::Deadline;
use crate::driver::{Status, TimerKind};
use crate::scheduler::is_current_thread_runtime;
use crate::scheduler::turn::Stall;
use crate::sleep::Sleep;
use crate::sleep::budget::{spend_budget_before_failing, yield_periodically_outside_tokio};
pub(crate) use nested::record_overdue_pending;
use nested::{InnerTimeouts, RecordCount};
use wait::Wait;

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
    own: Wait,
    /// How long it has yielded to the timeouts inside it.
    inner: Stall,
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

/// What a timeout notes before it polls its operation.
#[derive(Clone, Copy)]
pub(crate) struct Snapshot {
    had_budget: bool,
    records: RecordCount,
}

impl Snapshot {
    #[inline(always)]
    pub(crate) fn take() -> Self {
        Self {
            had_budget: coop::has_budget_remaining(),
            records: RecordCount::read(),
        }
    }
}

/// A [`Snapshot`] that also watches the timeouts inside the operation. Keep it until the timeout's own
/// poll returns: dropping it passes what it has learnt of them on to the enclosing one.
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

    /// Moves the deadline. A task that was waiting for a turn is woken by the new deadline.
    #[inline]
    pub(crate) fn reset(self: Pin<&mut Self>, deadline: Deadline) {
        let this = self.project();
        *this.waits = OptionalWaits(None);
        this.sleep.reset_to(deadline);
    }

    #[inline(always)]
    pub(crate) fn has_fired(&self) -> bool {
        self.sleep.entry().has_fired()
    }

    #[inline]
    pub(crate) fn before_poll(&self) -> BeforePoll {
        self.before_poll_from(Snapshot::take(), self.has_fired())
    }

    /// Unless the timer `had_fired`, this may be left until the operation has been polled.
    #[inline]
    pub(crate) fn before_poll_from(&self, snapshot: Snapshot, had_fired: bool) -> BeforePoll {
        let inner = InnerTimeouts::new(snapshot.records);
        if had_fired {
            inner.watch(self.sleep.tick());
        }
        BeforePoll {
            had_budget: snapshot.had_budget,
            had_fired,
            inner,
        }
    }

    /// The common part of [`Self::poll_expired`], which the caller must go on to if this is false.
    #[inline(always)]
    pub(crate) fn try_wait(self: Pin<&mut Self>, cx: &Context<'_>) -> bool {
        self.project().sleep.try_wait(cx)
    }

    /// Call this when the operation has just returned `Pending`. It is ready if the operation is to
    /// fail.
    #[inline(always)]
    pub(crate) fn poll_expired(
        mut self: Pin<&mut Self>,
        before: &BeforePoll,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let is_zero = self.sleep.entry().is_new_and_zero();
        match (self.as_mut().project().sleep).poll_entry(TimerKind::Timeout, cx) {
            Status::Waiting => Poll::Pending,
            status => self.poll_past_deadline(status, is_zero, &before.inner, cx),
        }
    }

    #[cold]
    fn poll_past_deadline(
        self: Pin<&mut Self>,
        mut status: Status,
        is_zero: bool,
        inner: &InnerTimeouts,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let mut this = self.project();
        let (waits, deadline) = (&mut this.waits.0, this.sleep.tick());
        if status == Status::Overdue && nested::has_enclosing_fired(deadline) {
            status = this.sleep.as_mut().entry_mut().fire_if_reached();
        }
        this.sleep.as_mut().keep_waker(cx);
        if waits.is_none()
            && let Some(wait) = Wait::start(&this.sleep, status, is_zero)
        {
            waits.insert(Box::default()).own = wait;
        }
        let mut poll = match waits {
            Some(waits) => waits.own.poll(this.sleep.as_mut(), status, cx),
            None if status == Status::Due => yield_periodically_outside_tokio(cx.waker()),
            None => Poll::Ready(()),
        };
        // A loop can keep making inner timeouts, so this gives up in the end.
        let is_paused = || this.sleep.driver().read_clock().is_paused();
        if poll.is_ready()
            && inner.has_overdue_pending(deadline)
            && !waits.get_or_insert_default().inner.count_poll(is_paused)
        {
            cx.waker().wake_by_ref();
            poll = Poll::Pending;
        }
        match poll {
            Poll::Pending => record_overdue_pending(deadline),
            // The operation may get a second poll.
            Poll::Ready(()) => inner.watch(deadline),
        }
        poll
    }
}

/// As a future, it is a sleep that limits an operation which is polled elsewhere.
impl Future for Expiry {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let before = self.before_poll();
        ready!(self.poll_expired(&before, cx));
        before.spend_budget(cx)
    }
}

impl fmt::Debug for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sleep.fmt(f)
    }
}
