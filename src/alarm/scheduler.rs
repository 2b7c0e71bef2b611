//! Questions to tokio's scheduler. It offers two things only by way of its public futures: deferred
//! wake-ups, and whether a task dump is being taken.

use std::cell::Cell;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::task::{coop, yield_now};

/// What this thread is doing with a [`Deferred`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Idle,
    /// Inside [`Deferred::schedule`].
    Scheduling,
    /// As `Scheduling`, and tokio has woken the waker at once, because no scheduler is running.
    WokenAtOnce,
    /// Inside a deferred callback. The scheduler has its list of deferred wakers borrowed, and
    /// would panic if it were given another.
    InCallback,
}

thread_local!(static ACTIVITY: Cell<Activity> = const { Cell::new(Activity::Idle) });

/// Runs `call` with `cell` set to `value`, and returns the value that `call` left there.
pub(super) fn with_value<T: Copy>(cell: &Cell<T>, value: T, call: impl FnOnce()) -> T {
    struct Restore<'a, T: Copy>(&'a Cell<T>, T);
    impl<T: Copy> Drop for Restore<'_, T> {
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    let _restore = Restore(cell, cell.replace(value));
    call();
    cell.get()
}

pub(crate) trait Callback: Send + Sync + 'static {
    fn call(&self);
}

impl Callback for Waker {
    fn call(&self) {
        self.wake_by_ref();
    }
}

/// A callback that the scheduler runs right after it has next polled its I/O and timer drivers, or
/// has found that another worker is doing so. That is when it wakes a task that called `yield_now`.
#[derive(Default)]
pub(crate) struct Deferred<C>(pub(crate) C);

impl<C: Callback> Deferred<C> {
    /// Asks for one call, on this thread. Returns false, and asks for nothing, if this thread is not
    /// running a tokio scheduler. A thread that has only entered a runtime is not, nor is one in a
    /// multi-thread runtime's `block_on`.
    pub(crate) fn schedule(self: &Arc<Self>) -> bool {
        if ACTIVITY.get() != Activity::Idle {
            return false;
        }
        let waker = Arc::clone(self).into();
        let defer = || _ = pin!(yield_now()).poll(&mut Context::from_waker(&waker));
        ACTIVITY.with(|state| with_value(state, Activity::Scheduling, defer))
            == Activity::Scheduling
    }
}

impl<C: Callback> Wake for Deferred<C> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        ACTIVITY.with(|state| match state.get() {
            Activity::Scheduling => state.set(Activity::WokenAtOnce),
            _ => _ = with_value(state, Activity::InCallback, || self.0.call()),
        });
    }
}

/// Whether this thread is running a tokio scheduler.
#[cold]
pub(crate) fn is_on_scheduler() -> bool {
    // Kept as an `Arc`: a `Waker` points into the middle of its allocation, and leak checkers
    // report that as lost.
    static DO_NOTHING: LazyLock<Arc<Deferred<Waker>>> =
        LazyLock::new(|| Arc::new(Deferred(Waker::noop().clone())));
    DO_NOTHING.schedule()
}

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
