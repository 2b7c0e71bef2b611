//! The waker that an alarm gives to tokio, and the other ways to get the alarm's handler run.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::ArmError;
use super::thread::TimerThread;
use crate::clock::Tick;
use crate::sync::with_value;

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
    /// Running the handler in a task from [`AlarmWaker::spawn_handler`].
    HandlerInTask,
    /// Running the handler, because the runtime is shutting down and has cancelled that task.
    HandlerInCancelledTask,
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

/// Whether the handler is being run because a shutdown has cancelled its task.
pub(super) fn is_handler_cancelled() -> bool {
    ACTIVITY.get() == Activity::HandlerInCancelledTask
}

struct Shared {
    handler: Waker,
    is_task_spawned: AtomicBool,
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

/// Runs the handler when dropped, so that it also runs if a runtime cancels the task that owns this.
struct RunOnDrop {
    shared: Arc<Shared>,
    place: Activity,
}

impl Drop for RunOnDrop {
    fn drop(&mut self) {
        self.shared.is_task_spawned.store(false, SeqCst);
        self.shared.run_handler(self.place);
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
                is_task_spawned: AtomicBool::new(false),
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

    /// Runs the handler soon, in a short task. Unlike a poll, spawning is safe in any context.
    pub(super) fn spawn_handler(&self, runtime: &Handle) -> Result<(), ArmError> {
        if self.shared.is_task_spawned.swap(true, SeqCst) {
            return Ok(());
        }
        let mut run = RunOnDrop {
            shared: Arc::clone(&self.shared),
            place: Activity::HandlerInCancelledTask,
        };
        let task = async move {
            run.place = Activity::HandlerInTask;
            drop(run);
        };
        // A runtime that has shut down drops the task inside `spawn`.
        match muted(|| drop(runtime.spawn(task))) {
            true => Err(ArmError::Closed),
            false => Ok(()),
        }
    }

    /// Runs the handler soon, on the shared timer thread.
    pub(super) fn run_handler_on_thread(&self) {
        TimerThread::shared().wake_at(Tick::MIN, self.shared.handler.clone());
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
