//! Recognising a runtime's shutdown, which tokio does not announce.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::defer::is_on_scheduler;
use super::waker;
use crate::alarm::runtime_clock::RuntimeClock;
use crate::clock::Tick;

/// Whether `runtime` is seen to drop a new task unpolled. If it is running, it runs an empty task.
#[cold]
pub(super) fn has_shut_down(runtime: &Handle) -> bool {
    let was_polled = Arc::new(std::sync::OnceLock::new());
    let theirs = Arc::clone(&was_polled);
    drop(runtime.spawn(async move { theirs.set(()) }));
    Arc::into_inner(was_polled).is_some_and(|it| it.get().is_none())
}

/// Whether tokio may be running the handler only because the runtime is shutting down, which fires
/// every sleep. `fired_for` is the deadline of the alarm's sleep, if tokio has fired it.
pub(super) fn may_be_shutting_down(clock: &RuntimeClock, fired_for: Option<Tick>) -> bool {
    let is_suspect = |deadline| match clock.is_current_thread {
        true => deadline > clock.last_reading.now,
        false => !is_on_scheduler(),
    };
    waker::is_handler_in_driver() && fired_for.is_some_and(is_suspect)
}

/// Whether this is a `spawn_blocking` or `block_in_place` closure, which a runtime's drop waits for.
pub(crate) fn is_blocking_task() -> bool {
    tokio::task::try_id().is_some() && !is_on_scheduler()
}
