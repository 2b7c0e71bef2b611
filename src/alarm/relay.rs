//! The relay alarm: a timer thread wakes a task of the runtime, which yields and then runs the handler.
//!
//! The thread makes it punctual. The yield lets the runtime poll I/O first, so that a waiting reply
//! wins against its timeout. It needs neither tokio's timer nor its I/O driver.

use std::task::Waker;
use std::time::Duration;

use super::thread::{TimerThread, WakeUp};
use super::tokio_internals::{YieldingTask, is_current_thread_runtime};
use super::{Alarm, ArmError, Caller, Precision, RunPlan};
use crate::clock::Tick;

pub(crate) struct RelayAlarm {
    task: YieldingTask,
    wake_up: WakeUp,
    precision: Precision,
    is_on_workers: bool,
}

impl RelayAlarm {
    /// Returns an alarm of the current runtime.
    pub(crate) fn new(handler: Waker, thread: &TimerThread, precision: Precision) -> Self {
        let task = YieldingTask::spawn(handler, precision);
        Self {
            wake_up: thread.wake_up(task.waker()),
            task,
            precision,
            is_on_workers: !is_current_thread_runtime(),
        }
    }
}

impl Alarm for RelayAlarm {
    fn is_on_workers(&self) -> bool {
        self.is_on_workers
    }

    fn slack(&self) -> Duration {
        self.precision.slack()
    }

    fn arm(&mut self, at: Tick, caller: Caller) -> Result<(), ArmError> {
        self.task.set_deadline(at)?;
        let now = Tick::now();
        let mut wake_at = self.precision.wake_time(at, now, caller);
        // Any other caller goes by way of the thread. A task that it woke would be left to its own worker,
        // and could run before the worker that has the I/O driver has delivered a reply.
        if wake_at == now && caller == Caller::Handler {
            self.task.wake();
            wake_at = Tick::NEVER;
        }
        self.wake_up.set(wake_at);
        Ok(())
    }

    fn plan_run(&mut self, _: Tick) -> RunPlan {
        RunPlan::Fire(self.task.yielded_at())
    }

    fn find_turn_since(&mut self, deadline: Tick, now: Tick) -> Option<Tick> {
        Some(self.task.yielded_at().min(now)).filter(|&it| it >= deadline)
    }
}
