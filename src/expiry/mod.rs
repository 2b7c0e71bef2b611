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
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::clock::Deadline;
use crate::driver::{ReadyCause, TimerKind};
use crate::sleep::Sleep;
use crate::sleep::budget::yield_periodically_outside_tokio;
use io_wait::IoWait;
pub(crate) use nested::{InnerTimeouts, record_overdue_pending};

pin_project! {
    /// The timer of a timeout.
    pub(crate) struct Expiry {
        #[pin]
        sleep: Sleep,
        io_wait: Option<Box<IoWait>>,
    }
}

impl Expiry {
    #[inline]
    pub(crate) fn new(sleep: Sleep) -> Self {
        Self {
            sleep,
            io_wait: None,
        }
    }

    #[inline]
    pub(crate) fn sleep(&self) -> &Sleep {
        &self.sleep
    }

    #[inline]
    pub(crate) fn has_fired(&self) -> bool {
        self.sleep.entry().has_fired()
    }

    /// Moves the deadline. A task that was waiting for an I/O poll is woken by the new deadline.
    #[inline]
    pub(crate) fn reset(self: Pin<&mut Self>, deadline: Deadline) {
        let this = self.project();
        *this.io_wait = None;
        this.sleep.reset_to(deadline);
    }

    /// Call this when the operation has just returned `Pending`. It is ready if the operation is to
    /// fail.
    #[inline]
    pub(crate) fn poll_expired(
        mut self: Pin<&mut Self>,
        nested: &InnerTimeouts,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let is_zero = self.sleep.starts_due();
        let cause = ready!(
            self.as_mut()
                .project()
                .sleep
                .poll_entry(TimerKind::Timeout, cx)
        );
        self.poll_past_deadline(cause, is_zero, nested, cx)
    }

    #[cold]
    fn poll_past_deadline(
        self: Pin<&mut Self>,
        cause: ReadyCause,
        is_zero: bool,
        nested: &InnerTimeouts,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let mut this = self.project();
        this.sleep.as_mut().keep_waker(cx);
        let is_overdue = cause == ReadyCause::AlreadyDue;
        if this.io_wait.is_none() && (is_overdue || !this.sleep.entry().is_driven_by_runtime()) {
            *this.io_wait = IoWait::start(&this.sleep, is_overdue, is_zero);
        }
        let (waker, driver, deadline) = (cx.waker(), this.sleep.driver(), this.sleep.tick());
        let mut poll = match this.io_wait {
            Some(wait) => wait.poll(waker, driver),
            None if is_overdue => yield_periodically_outside_tokio(waker),
            None => Poll::Ready(()),
        };
        if poll.is_ready() && nested.has_overdue_pending(deadline) {
            let wait = this.io_wait.get_or_insert_with(IoWait::finished);
            poll = wait.yield_to_inner_timeout(waker, driver);
        }
        if poll.is_pending() {
            record_overdue_pending(deadline);
        }
        poll
    }
}

/// Whether this thread is in a current-thread runtime. Anywhere else, another thread can poll I/O and
/// fire a timeout between the poll of its operation and the poll of its timer.
#[cold]
pub(crate) fn is_current_thread_runtime() -> bool {
    Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::CurrentThread)
}

impl fmt::Debug for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sleep.fmt(f)
    }
}
