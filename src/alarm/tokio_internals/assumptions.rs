//! Checks that a runtime's timer behaves as [`SleepAlarm`](super::SleepAlarm) needs, in ways
//! that tokio does not promise. tokio's alternative timer (`enable_alt_timer`) does not.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;

use super::is_current_thread_runtime;
use super::shutdown::has_shut_down;
use super::tokio_sleep::DAY;
use crate::alarm::wake_count::WakeCount;
use crate::clock::{self, Tick};

/// Tries the current runtime's timer. Returns false if the runtime has shut down. Panics, as tokio
/// does, if it has no timers.
pub(in crate::alarm) fn assumptions_hold() -> bool {
    let (past, ahead) = (Tick::MIN.instant(), clock::after(clock::tokio_now(), DAY));
    let mut sleep = pin!(tokio::time::sleep_until(past));
    // On the alternative timer, a reset panics during a shutdown.
    if cfg!(tokio_unstable) && !is_current_thread_runtime() && has_shut_down(&Handle::current()) {
        return false;
    }
    let wakes = Arc::<WakeCount>::default();
    let waker = Waker::from(Arc::clone(&wakes));
    let attempt = || {
        // `is_elapsed` tells whether the wheel has fired the sleep, and does not read the clock.
        (!sleep.is_elapsed()).then_some(())?;
        sleep.as_mut().reset(clock::after(ahead, DAY));
        (!sleep.is_elapsed()).then_some(())?;
        let poll = pin!(unconstrained(sleep.as_mut())).poll(&mut Context::from_waker(&waker));
        poll.is_pending().then_some(())?;
        // A reset keeps the waker. One to where the wheel has been fires the sleep before it returns.
        // A sleep that has fired is back in the wheel after a reset, with no poll.
        for (at, is_elapsed, woken) in [
            (ahead, false, 0),
            (past, true, 1),
            (past, true, 1),
            (ahead, false, 1),
        ] {
            sleep.as_mut().reset(at);
            (sleep.is_elapsed() == is_elapsed && wakes.count() == woken).then_some(())?;
        }
        Some(())
    };
    matches!(catch_unwind(AssertUnwindSafe(attempt)), Ok(Some(())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::runtime::Builder;

    /// A failure here means that this tokio gets the slower alarm, and the weaker order.
    #[test]
    fn they_hold_until_the_runtime_shuts_down() {
        for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
            let runtime = builder.enable_time().build().unwrap();
            let handle = runtime.handle().clone();
            let _entered = handle.enter();
            assert!(assumptions_hold());
            drop(runtime);
            assert!(!assumptions_hold());
        }
    }
}
