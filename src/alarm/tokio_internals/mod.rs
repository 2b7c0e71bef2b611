//! Everything that relies on how tokio works inside. tokio promises little of it.
//! `docs/tokio-assumptions.md` lists each assumption, and what happens without it.

mod assumptions;
mod current_runtime;
mod defer;
mod next_wake_hint;
mod runtime;
mod shutdown;
mod sleep_alarm;
#[cfg(all(
    feature = "reactor",
    target_os = "linux",
    not(pairing_timer_no_timerfd)
))]
mod timerfd;
mod tokio_sleep;
mod waker;
mod wheel;
mod yielding_task;

use std::cell::Cell;

pub(super) use assumptions::assumptions_hold;
pub(crate) use current_runtime::{current_runtime, note_ended_wait, runtime_of_new_timer};
pub(crate) use defer::Deferred;
#[cfg(feature = "io")]
pub(crate) use defer::is_on_scheduler;
pub(crate) use runtime::{is_current_thread_runtime, poll_not_traced};
pub(crate) use shutdown::is_blocking_task;
pub(super) use sleep_alarm::SleepAlarm;
#[cfg(all(
    feature = "reactor",
    target_os = "linux",
    not(pairing_timer_no_timerfd)
))]
pub(super) use timerfd::TimerFdAlarm;
pub(super) use tokio_sleep::LONGEST_WAIT;
pub(crate) use waker::HandlerTask;
pub(super) use yielding_task::YieldingTask;

/// Runs `call` with a thread-local `cell` set to `value`, and returns the value that `call` left there.
fn with_value<T: Copy>(cell: &Cell<T>, value: T, call: impl FnOnce()) -> T {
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
