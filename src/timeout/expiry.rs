//! The rules that a `Timeout`, an `IdleTimeout` and a `TimeoutBody` share.
//!
//! Each polls its operation, and then its `Sleep`. In a runtime, that is ready only once tokio's driver
//! has polled I/O since the deadline, so a reply that had reached the socket wins.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::task::coop;

use crate::alarm::tokio_internals::is_current_thread_runtime;
use crate::clock::Tick;
use crate::sleep::Sleep;
use crate::sleep::budget::spend_budget_before_failing;

thread_local! {
    /// The latest deadline of the fired timeouts whose operations this thread is polling.
    static ENCLOSING_FIRED: Cell<Tick> = const { Cell::new(Tick::MIN) };
}

/// What a timeout notes before it polls its operation. Keep it until that poll has returned.
pub(crate) struct BeforePoll {
    had_budget: bool,
    /// If the timer had fired, the value of [`ENCLOSING_FIRED`] to restore.
    outer: Option<Tick>,
}

impl BeforePoll {
    #[inline(always)]
    pub(crate) fn new(timer: &Sleep) -> Self {
        let enclose = || ENCLOSING_FIRED.replace(ENCLOSING_FIRED.get().max(timer.tick()));
        Self {
            had_budget: coop::has_budget_remaining(),
            outer: timer.has_fired().then(enclose),
        }
    }

    /// Whether the operation must be polled again before the timeout fails. Another thread may have
    /// polled I/O and fired the timer just after the operation's poll.
    #[inline]
    pub(crate) fn needs_second_poll(&self) -> bool {
        self.outer.is_none() && !is_current_thread_runtime()
    }

    /// See [`spend_budget_before_failing`].
    #[inline]
    pub(crate) fn spend_budget(&self, cx: &mut Context<'_>) -> Poll<()> {
        spend_budget_before_failing(self.had_budget, cx)
    }
}

impl Drop for BeforePoll {
    #[inline(always)]
    fn drop(&mut self) {
        self.outer.inspect(|&outer| ENCLOSING_FIRED.set(outer));
    }
}

/// Polls a timeout's timer. It waits for a run of the handler, which first wakes the earlier sleeps inside it.
/// But inside a timeout that has fired and ends no sooner, it must not wait, or that one would fail first.
#[inline(always)]
pub(crate) fn poll_expired(timer: Pin<&mut Sleep>, cx: &Context<'_>) -> Poll<()> {
    timer
        .poll_unbudgeted(|| ENCLOSING_FIRED.get(), cx)
        .map(drop)
}
