//! Finding the runtime that a new timer is to join.
//!
//! Asking tokio clones an `Arc` that all the workers share. A task in a loop ends one timeout or tick and
//! starts the next in the same poll, so the answer is skipped if all of these hold:
//!
//! - This thread has run a task of a multi-thread runtime. That is its *home*.
//! - The last timer that ended on it was in its home, and had the waker of a tokio task.
//! - The new timer has that waker too, and is polled in the task that ended the last.
//! - tokio is built without `test-util`. A task that has entered another runtime meanwhile gets a timer
//!   of its home all the same, which is harmless only if no clock can be paused.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, RawWakerVTable, Waker};

use tokio::runtime::{self, Handle, RuntimeFlavor};
use tokio::task;

/// Whether tokio has its `pause`, which then hides the function of that name here.
const CAN_PAUSE: bool = {
    #[allow(dead_code)]
    fn pause() -> bool {
        false
    }
    const fn returns_nothing<R>(_: fn() -> R) -> bool {
        size_of::<R>() == 0
    }
    {
        #[allow(unused_imports)]
        use tokio::time::*;
        returns_nothing(pause)
    }
};

/// A thread with no home spawns a task to find one once in this many look-ups.
const BUSY: u64 = 1024;

thread_local! {
    /// This thread's home, and the vtable of its tasks' wakers.
    static HOME: Cell<Option<(runtime::Id, *const RawWakerVTable)>> = const { Cell::new(None) };
    /// The task that last ended a timer of the home here, and the data of that timer's waker.
    static LAST: Cell<Option<(task::Id, *const ())>> = const { Cell::new(None) };
    static LOOK_UPS: Cell<u64> = const { Cell::new(1) };
}

/// The runtime that this thread has entered.
#[inline(always)]
pub(crate) fn current_runtime() -> Option<runtime::Id> {
    Handle::try_current().ok().map(|it| it.id())
}

/// The runtime for a timer whose first poll has `waker`. This may spawn a task.
#[inline(always)]
pub(crate) fn runtime_of_new_timer(waker: &Waker) -> Option<runtime::Id> {
    if CAN_PAUSE {
        return current_runtime();
    }
    match (HOME.get(), LAST.get()) {
        (None, _) => count_look_up(),
        (Some((home, _)), Some((task, data)))
            if data == waker.data() && Some(task) == task::try_id() =>
        {
            return Some(home);
        }
        _ => {}
    }
    current_runtime()
}

#[inline(always)]
fn count_look_up() {
    if LOOK_UPS.replace(LOOK_UPS.get() + 1).is_multiple_of(BUSY) {
        look_for_home();
    }
}

/// Records that a timer of `runtime`, whose last poll had `waker`, is being dropped or started again.
#[inline(always)]
pub(crate) fn note_ended_wait(runtime: impl FnOnce() -> Option<runtime::Id>, waker: &Waker) {
    if let Some((home, vtable)) = HOME.get().filter(|_| !CAN_PAUSE) {
        let is_of_home = std::ptr::eq(vtable, waker.vtable()) && runtime() == Some(home);
        let task = task::try_id().filter(|_| is_of_home);
        LAST.set(task.map(|task| (task, waker.data())));
    }
}

/// Spawns a task that sets the home of whichever thread runs it. From a worker, that is usually this one.
#[cold]
fn look_for_home() {
    let can_be_home = |it: &Handle| it.runtime_flavor() == RuntimeFlavor::MultiThread;
    if let (Some(runtime), Some(_)) = (
        Handle::try_current().ok().filter(can_be_home),
        task::try_id(),
    ) {
        let id = runtime.id();
        drop(runtime.spawn(poll_fn(move |cx| {
            HOME.set(Some((id, cx.waker().vtable())));
            Poll::Ready(())
        })));
    }
}
