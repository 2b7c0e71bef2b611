//! The waker that an alarm gives to tokio, and the task that stands in for it.

use std::cell::Cell;
use std::fmt;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::with_value;

/// What this thread is doing for an alarm.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Idle,
    /// An alarm is calling tokio, which may wake the alarm's waker before it returns. The handler
    /// must not run then, because the caller holds the lock that the handler takes.
    Muted,
    /// As `Muted`, and the handler would have run.
    WokenWhileMuted,
    /// Running the handler, because tokio's driver woke or dropped the alarm's waker.
    HandlerInDriver,
}

thread_local!(static ACTIVITY: Cell<Activity> = const { Cell::new(Activity::Idle) });

/// Runs `call`, and ignores any alarm's waker that it wakes. Returns whether it woke one.
pub(super) fn muted(call: impl FnOnce()) -> bool {
    ACTIVITY.with(|state| with_value(state, Activity::Muted, call)) == Activity::WokenWhileMuted
}

/// Whether the handler is being run by tokio's I/O or timer driver.
pub(super) fn is_handler_in_driver() -> bool {
    ACTIVITY.get() == Activity::HandlerInDriver
}

struct Shared {
    handler: Waker,
    /// Whether the runtime has dropped a [`HandlerTask`] without running it.
    has_shut_down: AtomicBool,
    /// Whether tokio has been given the registration, and has neither woken nor dropped it.
    is_registered: AtomicBool,
    /// Holds the registration while tokio does not, so that arming the alarm allocates nothing.
    unused: Mutex<Option<Arc<Registration>>>,
}

impl Shared {
    /// Runs the handler, unless this thread has muted it.
    fn run_handler(&self, place: Activity) {
        ACTIVITY.with(|state| match state.get() {
            Activity::Muted | Activity::WokenWhileMuted => {
                state.set(Activity::WokenWhileMuted);
            }
            _ => _ = with_value(state, place, || self.handler.wake_by_ref()),
        });
    }
}

/// The waker that tokio holds. While it does, it has the only strong reference.
struct Registration(Weak<Shared>);

impl Wake for Registration {
    fn wake(self: Arc<Self>) {
        if let Some(shared) = self.0.upgrade() {
            *shared.unused.lock() = Some(self);
            shared.is_registered.store(false, SeqCst);
            shared.run_handler(Activity::HandlerInDriver);
        }
    }
}

/// tokio drops the wakers that it has yet to wake if another library's waker panics. Running the
/// handler arms the alarm again.
impl Drop for Registration {
    fn drop(&mut self) {
        if let Some(shared) = self.0.upgrade()
            && shared.is_registered.swap(false, SeqCst)
        {
            shared.run_handler(Activity::HandlerInDriver);
        }
    }
}

/// A short task that runs the handler. Unlike a poll, spawning is safe in any context. It does run the
/// runtime's `on_task_spawn` hook.
pub(crate) struct HandlerTask {
    runtime: Handle,
    shared: Arc<Shared>,
}

impl HandlerTask {
    /// Returns false if the runtime has shut down. The handler has not run then, and will find the alarm closed.
    #[must_use]
    pub(crate) fn spawn(self) -> bool {
        let run = RunOnDrop(Some(self.shared));
        // A runtime that has shut down drops the task inside `spawn`.
        !muted(|| drop(self.runtime.spawn(async move { run.run() })))
    }
}

impl fmt::Debug for HandlerTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HandlerTask")
    }
}

/// Runs the handler, even if a shutdown cancels the task that owns this.
struct RunOnDrop(Option<Arc<Shared>>);

impl RunOnDrop {
    fn run(mut self) {
        self.0.take().inspect(|it| it.run_handler(Activity::Idle));
    }
}

impl Drop for RunOnDrop {
    fn drop(&mut self) {
        if let Some(shared) = &self.0 {
            shared.has_shut_down.store(true, SeqCst);
            shared.run_handler(Activity::Idle);
        }
    }
}

/// Drop this, or call [`Self::withdraw`], before dropping what it is registered with.
pub(super) struct AlarmWaker {
    shared: Arc<Shared>,
    registration: Weak<Registration>,
}

impl AlarmWaker {
    pub(super) fn new(handler: Waker) -> Self {
        Self {
            shared: Arc::new(Shared {
                handler,
                has_shut_down: AtomicBool::new(false),
                is_registered: AtomicBool::new(false),
                unused: Mutex::new(None),
            }),
            registration: Weak::new(),
        }
    }

    /// Polls one of tokio's futures with this waker, and returns its output if it is ready.
    pub(super) fn register<F: Future>(&mut self, future: Pin<&mut F>) -> Option<F::Output> {
        let unused = self.shared.unused.lock().take();
        let registration = (unused.or_else(|| self.registration.upgrade())).unwrap_or_else(|| {
            let new = Arc::new(Registration(Arc::downgrade(&self.shared)));
            self.registration = Arc::downgrade(&new);
            new
        });
        self.shared.is_registered.store(true, SeqCst);
        let mut output = None;
        // If the future becomes ready during its poll, tokio may wake the waker on this thread.
        muted(|| {
            let waker = Waker::from(registration);
            if let Poll::Ready(ready) = future.poll(&mut Context::from_waker(&waker)) {
                self.withdraw();
                output = Some(ready);
            }
        });
        output
    }

    /// Lets tokio drop the waker without a run of the handler.
    pub(super) fn withdraw(&self) {
        self.shared.is_registered.store(false, SeqCst);
        if let Some(registration) = self.registration.upgrade() {
            *self.shared.unused.lock() = Some(registration);
        }
    }

    /// Whether tokio has kept the waker and has not woken it yet.
    pub(super) fn is_registered(&self) -> bool {
        self.shared.is_registered.load(SeqCst)
    }

    pub(super) fn handler_task(&self, runtime: Handle) -> HandlerTask {
        let shared = Arc::clone(&self.shared);
        HandlerTask { runtime, shared }
    }

    /// Whether the runtime has dropped a [`HandlerTask`] without running it.
    pub(super) fn has_shut_down(&self) -> bool {
        self.shared.has_shut_down.load(SeqCst)
    }
}

impl Drop for AlarmWaker {
    fn drop(&mut self) {
        self.withdraw();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_woken_registration_is_kept_for_the_next_poll() {
        let (mut waker, mut given) = (AlarmWaker::new(Waker::noop().clone()), None);
        waker.register(std::pin::pin!(std::future::poll_fn(|cx| {
            given = Some(cx.waker().clone());
            Poll::<()>::Pending
        })));
        assert!(waker.is_registered());
        given.unwrap().wake();
        assert!(!waker.is_registered() && waker.registration.strong_count() == 1);
    }
}
