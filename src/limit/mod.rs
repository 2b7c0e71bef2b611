//! A deadline that fails an operation only when the peer was late.
//!
//! When a deadline is found to have passed, the answer may be in a socket that the runtime has not
//! polled yet, or with a task that is ready to run. So a limit waits for one [turn](turns) of the
//! runtime, and lets the operation look again.

mod grace;
mod turns;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use crate::clock::{Deadline, Tick};
use crate::driver::Elapsed;
use crate::sleep::Sleep;
use crate::sleep::budget::share_foreign_executor;
use grace::Grace;

pin_project! {
    pub(crate) struct Limit {
        #[pin]
        sleep: Sleep,
        grace: Option<Box<Grace>>,
    }
}

impl Limit {
    #[inline]
    pub(crate) fn new(sleep: Sleep) -> Self {
        Self { sleep, grace: None }
    }

    #[inline]
    pub(crate) fn sleep(&self) -> &Sleep {
        &self.sleep
    }

    /// Moves the deadline. The task of a grace that this cuts short is still woken.
    #[inline]
    pub(crate) fn reset(self: Pin<&mut Self>, deadline: Deadline) {
        let this = self.project();
        *this.grace = None;
        this.sleep.reset_to(deadline);
    }

    /// To be called when the operation has just been polled and has to wait. Ready if it is to fail.
    #[inline]
    pub(crate) fn poll_run_out(mut self: Pin<&mut Self>, cx: &Context<'_>) -> Poll<()> {
        let is_zero = self.sleep.is_made_overdue();
        let elapsed = ready!(self.as_mut().project().sleep.poll_entry(cx));
        self.poll_grace(elapsed, is_zero, cx)
    }

    #[cold]
    fn poll_grace(
        self: Pin<&mut Self>,
        elapsed: Elapsed,
        is_zero: bool,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let mut this = self.project();
        this.sleep.as_mut().keep_waker(cx);
        let driver = this.sleep.driver();
        if this.grace.is_none() {
            // While the clock stands still nothing is late, and a limit runs out between two turns
            // unless it had no time at all.
            let since = driver.real_time_of(this.sleep.tick());
            let since = since.or_else(|| is_zero.then(Tick::now));
            *this.grace = since
                .and_then(|since| Grace::unless_given(since, elapsed == Elapsed::AtOnce))
                .map(Box::new);
        }
        match this.grace {
            Some(grace) => grace.poll(cx.waker(), driver),
            None if elapsed == Elapsed::AtOnce => share_foreign_executor(cx.waker()),
            None => Poll::Ready(()),
        }
    }
}

impl fmt::Debug for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sleep.fmt(f)
    }
}
