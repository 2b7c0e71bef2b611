//! Learning when an operation became ready, however much later its caller polls it.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use crate::clock::Tick;
use crate::driver::DriverChoice;

/// When a pending operation woke its task. The peer's part of the wait ended then.
#[derive(Default)]
pub(crate) struct WakeTime {
    /// The recorder for the task that polled last, and the same as a waker.
    recorder: Option<(Arc<Recorder>, Waker)>,
    woken_at: Option<Tick>,
}

// A panic of the operation leaves at most a time unrecorded.
impl UnwindSafe for WakeTime {}
impl RefUnwindSafe for WakeTime {}

/// A waker that notes the time, and wakes a task.
struct Recorder {
    task: Waker,
    driver: DriverChoice,
    /// The tick of the first wake-up since the last poll, or [`Tick::NEVER`].
    woken_at: AtomicU64,
}

impl Wake for Recorder {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken_at.fetch_min(self.driver.now_tick().0, Relaxed);
        self.task.wake_by_ref();
    }
}

impl WakeTime {
    /// Returns the context in which to poll the operation. It allocates only for a new waker.
    pub(crate) fn context(&mut self, task: &Waker, driver: &DriverChoice) -> Context<'_> {
        if let Some((recorder, _)) = &self.recorder {
            let woken_at = Tick(recorder.woken_at.swap(Tick::NEVER.0, Relaxed));
            if woken_at != Tick::NEVER {
                self.woken_at.get_or_insert(woken_at);
            }
            if !recorder.task.will_wake(task) {
                self.recorder = None;
            }
        }
        let (_, waker) = self.recorder.get_or_insert_with(|| {
            let recorder = Arc::new(Recorder {
                task: task.clone(),
                driver: driver.clone(),
                woken_at: Tick::NEVER.0.into(),
            });
            (Arc::clone(&recorder), recorder.into())
        });
        Context::from_waker(waker)
    }

    /// Returns when the operation woke its task before the last poll, if it did.
    pub(crate) fn get(&self) -> Option<Tick> {
        self.woken_at
    }

    /// Call this when the operation has returned `Pending`: no earlier wake-up has ended its wait.
    pub(crate) fn clear(&mut self) {
        self.woken_at = None;
    }
}

impl fmt::Debug for WakeTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WakeTime").field(&self.woken_at).finish()
    }
}
