//! Deferred wake-ups: those that `yield_now` asks for. The scheduler delivers them right after its
//! next turn, or when it has found that another worker is making one.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Wake, Waker};

use tokio::task::yield_now;

use super::with_value;

/// What this thread is doing with a [`Deferred`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum DeferState {
    Idle,
    /// Inside [`Deferred::request`].
    Requesting,
    /// As `Requesting`, and tokio has woken the waker at once, because no scheduler is running.
    WokenAtOnce,
    /// Inside a deferred callback. The scheduler has its list of deferred wakers borrowed, and
    /// would panic if it were given another.
    InCallback,
}

thread_local!(static STATE: Cell<DeferState> = const { Cell::new(DeferState::Idle) });

/// A waker that can be woken as a deferred wake-up.
pub(crate) struct Deferred(Waker);

impl Deferred {
    pub(crate) fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self(waker))
    }

    /// Asks for one call. Returns false, and asks for nothing, if this thread is not running a tokio
    /// scheduler. A thread that has only entered a runtime is not, nor is one in a multi-thread
    /// runtime's `block_on`. It is also false if tokio does not yield, or panics.
    pub(crate) fn request(self: &Arc<Self>) -> bool {
        if STATE.get() != DeferState::Idle {
            return false;
        }
        let waker = Arc::clone(self).into();
        let defer = || pin!(yield_now()).poll(&mut Context::from_waker(&waker));
        let mut has_yielded = false;
        let try_defer = || {
            has_yielded = catch_unwind(AssertUnwindSafe(defer)).is_ok_and(|it| it.is_pending());
        };
        let state = STATE.with(|state| with_value(state, DeferState::Requesting, try_defer));
        has_yielded && state == DeferState::Requesting
    }
}

impl Wake for Deferred {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        STATE.with(|state| match state.get() {
            DeferState::Requesting => state.set(DeferState::WokenAtOnce),
            _ => _ = with_value(state, DeferState::InCallback, || self.0.wake_by_ref()),
        });
    }
}

/// Whether this thread is running a tokio scheduler.
#[cold]
pub(crate) fn is_on_scheduler() -> bool {
    // Kept as an `Arc`: a `Waker` points into the middle of its allocation, and leak checkers
    // report that as lost.
    static DO_NOTHING: LazyLock<Arc<Deferred>> =
        LazyLock::new(|| Deferred::new(Waker::noop().clone()));
    DO_NOTHING.request()
}
