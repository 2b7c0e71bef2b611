//! A task that, when it is woken, yields to its runtime and then runs an alarm's handler.
//!
//! tokio ends a yield after its driver's next turn, or at once if another worker has the driver. The handler
//! runs at that point, ahead of the tasks that the turn has woken. For a timer that spins, the task first
//! yields again and again until the deadline, which keeps the driver turning with no wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Wake, Waker};

use tokio::sync::Notify;
use tokio::task::{AbortHandle, yield_now};

use super::Deferred;
use crate::alarm::{ArmError, Precision};
use crate::clock::{Tick, tokio_now};

/// The task ends when this is dropped.
pub(in crate::alarm) struct YieldingTask {
    shared: Arc<Shared>,
    task: AbortHandle,
}

struct Shared {
    handler: Waker,
    woken: Notify,
    deadline: AtomicU64,
    /// When the last yield began.
    yielding_at: AtomicU64,
    /// When the last yield that has ended began.
    yielded_at: AtomicU64,
    /// Whether the task or its [`YieldingTask`] has been dropped.
    is_closed: AtomicBool,
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        self.woken.notify_one();
    }
}

impl YieldingTask {
    /// Spawns the task in the current runtime.
    pub(in crate::alarm) fn spawn(handler: Waker, precision: Precision) -> Self {
        let shared = Arc::new(Shared {
            handler,
            woken: Notify::new(),
            deadline: Tick::NEVER.0.into(),
            yielding_at: Tick::MIN.0.into(),
            yielded_at: Tick::MIN.0.into(),
            is_closed: false.into(),
        });
        let task = tokio::spawn(Task(Arc::clone(&shared)).run(precision)).abort_handle();
        // A worker keeps the last task that it spawned to itself, even while it blocks.
        drop(tokio::spawn(async {}));
        Self { shared, task }
    }

    /// Sets what to spin for. Fails if the runtime has shut down.
    pub(in crate::alarm) fn set_deadline(&self, at: Tick) -> Result<(), ArmError> {
        self.shared.deadline.store(at.0, SeqCst);
        match self.shared.is_closed.load(SeqCst) {
            true => Err(ArmError::Closed),
            false => Ok(()),
        }
    }

    pub(in crate::alarm) fn wake(&self) {
        self.shared.woken.notify_one();
    }

    pub(in crate::alarm) fn waker(&self) -> Waker {
        Arc::clone(&self.shared).into()
    }

    /// When the last yield before a run of the handler began. The driver has turned since, unless another
    /// worker was in the middle of a turn.
    pub(in crate::alarm) fn yielded_at(&self) -> Tick {
        Tick(self.shared.yielded_at.load(SeqCst))
    }
}

impl Drop for YieldingTask {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        self.task.abort();
    }
}

/// The waker that ends a yield.
struct AfterYield(Arc<Shared>);

impl Wake for AfterYield {
    fn wake(self: Arc<Self>) {
        (self.0.yielded_at).store(self.0.yielding_at.load(SeqCst), SeqCst);
        self.0.handler.wake_by_ref();
    }
}

struct Task(Arc<Shared>);

impl Task {
    async fn run(self, precision: Precision) {
        let after_yield = Waker::from(Arc::new(AfterYield(Arc::clone(&self.0))));
        let deferred = Deferred::new(after_yield.clone());
        loop {
            self.0.woken.notified().await;
            while precision.spins(Tick(self.0.deadline.load(SeqCst)), Tick::now()) {
                let before = tokio_now();
                yield_now().await;
                // If tokio's clock stands still, the handler decides whether to spin on.
                if tokio_now() == before {
                    break;
                }
            }
            self.0.yielding_at.store(Tick::now().0, SeqCst);
            if !deferred.request() {
                yield_now().await;
                after_yield.wake_by_ref();
            }
        }
    }
}

/// A runtime drops its tasks when it shuts down.
impl Drop for Task {
    fn drop(&mut self) {
        if !self.0.is_closed.swap(true, SeqCst) {
            self.0.handler.wake_by_ref();
        }
    }
}
