//! The waker that an alarm gives to tokio, and the other ways to get the alarm's handler run.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};

use tokio::runtime::Handle;

use super::ArmError;
use super::scheduler::with_value;
use super::thread::TimerThread;
use crate::clock::Tick;

/// What this thread is doing for an alarm.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    Idle,
    /// An alarm is calling tokio, which may wake the alarm's waker before it returns. The handler
    /// must not run then, because the caller holds the lock that the handler takes.
    Muted,
    /// As `Muted`, and tokio has woken the waker.
    WokenWhileMuted,
    /// Running the handler, because tokio's driver woke the alarm's waker.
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

/// Whether the handler is being run by a task of the alarm's runtime.
pub(super) fn is_handler_in_task() -> bool {
    ACTIVITY.get() == Activity::HandlerInTask
}

/// Runs the handler, unless this thread has muted it.
struct HandlerRunner {
    waker: Waker,
    is_task_spawned: AtomicBool,
}

impl HandlerRunner {
    fn run(&self, place: Activity) {
        ACTIVITY.with(|state| match state.get() {
            Activity::Muted | Activity::WokenWhileMuted => {
                state.set(Activity::WokenWhileMuted);
            }
            _ => _ = with_value(state, place, || self.waker.wake_by_ref()),
        });
    }
}

/// What tokio holds. Its reference count shows whether tokio still does.
struct Registration(Arc<HandlerRunner>);

impl Wake for Registration {
    fn wake(self: Arc<Self>) {
        // The handler looks at the count, so tokio's reference must be gone first.
        let handler = Arc::clone(&self.0);
        drop(self);
        handler.run(Activity::HandlerInDriver);
    }
}

/// Runs the handler when dropped, so that it also runs if a runtime cancels the task that owns this.
struct RunOnDrop {
    handler: Arc<HandlerRunner>,
    place: Activity,
}

impl Drop for RunOnDrop {
    fn drop(&mut self) {
        self.handler.is_task_spawned.store(false, SeqCst);
        self.handler.run(self.place);
    }
}

pub(super) struct AlarmWaker(Arc<Registration>);

impl AlarmWaker {
    pub(super) fn new(handler: Waker) -> Self {
        Self(Arc::new(Registration(Arc::new(HandlerRunner {
            waker: handler,
            is_task_spawned: AtomicBool::new(false),
        }))))
    }

    /// Returns a waker to poll tokio with. Drop it before calling [`Self::is_registered`].
    pub(super) fn waker(&self) -> Waker {
        Arc::clone(&self.0).into()
    }

    /// Whether tokio has kept a waker and has not woken it yet.
    pub(super) fn is_registered(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Runs the handler soon, in a short task. Unlike a poll, spawning is safe in any context.
    pub(super) fn spawn_handler(&self, runtime: &Handle) -> Result<(), ArmError> {
        let handler = &self.0.0;
        if handler.is_task_spawned.swap(true, SeqCst) {
            return Ok(());
        }
        let mut run = RunOnDrop {
            handler: Arc::clone(handler),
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
        TimerThread::shared().wake_at(Tick::MIN, self.0.0.waker.clone());
    }
}
