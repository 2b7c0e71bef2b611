//! Telling the waker of a tokio task from that of a combinator or another executor.

use std::future::poll_fn;
use std::sync::OnceLock;
use std::task::{Poll, RawWakerVTable, Waker};

/// The vtable of the waker that some tokio task was polled with.
static VTABLE: OnceLock<&RawWakerVTable> = OnceLock::new();

/// False for every waker until the task that [`learn`] spawns has run.
pub(super) fn is_task_waker(waker: &Waker) -> bool {
    (VTABLE.get()).is_some_and(|&vtable| std::ptr::eq(vtable, waker.vtable()))
}

/// Spawns a task on the current runtime that records its waker's vtable, unless one has done so.
pub(super) fn learn() {
    if VTABLE.get().is_none() {
        tokio::spawn(poll_fn(|cx| {
            VTABLE.get_or_init(|| cx.waker().vtable());
            Poll::Ready(())
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A failure here means that on this tokio, every overdue timer wakes itself.
    #[tokio::test]
    async fn only_a_tasks_own_waker_is_recognized() {
        let is_own = || poll_fn(|cx| Poll::Ready(is_task_waker(cx.waker())));
        learn();
        let in_task = async move { (is_own().await, futures::executor::block_on(is_own())) };
        assert_eq!(tokio::spawn(in_task).await.unwrap(), (true, false));
        assert!(!is_own().await);
    }
}
