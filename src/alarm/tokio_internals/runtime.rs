//! Questions about the runtime that this thread has entered.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::coop;

/// Whether this thread has entered a current-thread runtime.
#[cold]
pub(crate) fn is_current_thread_runtime() -> bool {
    Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::CurrentThread)
}

/// Returns `Pending` if this poll is being traced for a task dump. tokio polls the task again after
/// the dump.
///
/// In a traced poll, tokio's timer and sockets do not keep the waker that they are given, and a
/// current-thread runtime panics if a task is spawned or woken. So a timer must change nothing then.
#[inline]
pub(crate) fn poll_not_traced(waker: &Waker) -> Poll<()> {
    if !cfg!(tokio_unstable) {
        return Poll::Ready(());
    }
    // With no budget to run out of, only a trace makes this future pending.
    pin!(coop::unconstrained(coop::consume_budget())).poll(&mut Context::from_waker(waker))
}
