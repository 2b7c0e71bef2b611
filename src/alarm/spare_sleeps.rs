//! Keeps a disarmed alarm's sleeps for its next arming, while tokio-console may be watching.
//!
//! The console lists each new `tokio::time::Sleep`. On a current-thread runtime, an alarm would make one
//! for each tick of an interval. A sleep holds a handle to its runtime, so the spare ones belong to an
//! idle task, which the shutdown drops.

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::tokio_sleep::SleepState::Waiting;
use super::tokio_sleep::TokioSleep;
use crate::clock::Tick;
use crate::scheduler::poll_not_traced;

#[derive(Default)]
pub(super) struct SpareSleeps(Weak<Mutex<Store>>);

struct Store {
    /// None of them is in tokio's wheel.
    sleeps: [TokioSleep; 2],
    task: Option<Waker>,
    is_alarm_dropped: bool,
}

impl SpareSleeps {
    /// Whether tokio may be giving its sleeps spans that a subscriber takes. Without the `tracing`
    /// feature, there is no way to ask for the level.
    #[inline]
    pub(super) fn are_needed() -> bool {
        #[cfg(all(tokio_unstable, feature = "tracing"))]
        return tracing::level_filters::LevelFilter::current() == tracing::Level::TRACE;
        #[cfg(not(all(tokio_unstable, feature = "tracing")))]
        cfg!(tokio_unstable)
    }

    /// Takes the sleeps, unless their runtime has shut down.
    pub(super) fn keep(&mut self, sleeps: [&mut TokioSleep; 2], runtime: Option<&Handle>) {
        if let (0, Some(runtime)) = (self.0.strong_count(), runtime) {
            self.0 = spawn_store(runtime);
        }
        let Some(store) = self.0.upgrade() else {
            return;
        };
        for (spare, sleep) in store.lock().sleeps.iter_mut().zip(sleeps) {
            if sleep.deadline_if(Waiting).is_some() {
                sleep.reset(Tick::MIN);
            }
            if !sleep.is_none() {
                std::mem::swap(spare, sleep);
            }
        }
    }

    /// Gives a spare sleep to each of these that has none.
    #[inline]
    pub(super) fn restore(&self, sleeps: [&mut TokioSleep; 2]) {
        if cfg!(tokio_unstable)
            && let Some(store) = self.0.upgrade()
        {
            for (spare, sleep) in store.lock().sleeps.iter_mut().zip(sleeps) {
                if sleep.is_none() {
                    std::mem::swap(spare, sleep);
                }
            }
        }
    }
}

impl Drop for SpareSleeps {
    fn drop(&mut self) {
        let task = self.0.upgrade().and_then(|store| {
            let mut store = store.lock();
            store.is_alarm_dropped = true;
            store.task.take()
        });
        task.into_iter().for_each(Waker::wake);
    }
}

/// Spawns the task that owns a store until the alarm is dropped or the runtime shuts down.
fn spawn_store(runtime: &Handle) -> Weak<Mutex<Store>> {
    let store = Arc::new(Mutex::new(Store {
        sleeps: [TokioSleep::none(), TokioSleep::none()],
        task: None,
        is_alarm_dropped: false,
    }));
    let weak = Arc::downgrade(&store);
    drop(runtime.spawn(poll_fn(move |cx: &mut Context<'_>| {
        std::task::ready!(poll_not_traced(cx.waker()));
        let mut store = store.lock();
        if store.is_alarm_dropped {
            return Poll::Ready(());
        }
        store.task = Some(cx.waker().clone());
        Poll::Pending
    })));
    weak
}
