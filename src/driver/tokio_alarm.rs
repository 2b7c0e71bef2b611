//! An alarm made of one `tokio::time::Sleep`, polled with the shard as its waker.
//!
//! There is no task: tokio's driver calls the shard where it would have woken one. What this
//! relies on in tokio is pinned down by `tests/tokio_assumptions.rs`.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::alarm::{Alarm, Closed, Reading};
use super::shard::Shard;
use crate::clock::{self, MAX_DELAY, Tick};

const NANOSECOND: Duration = Duration::from_nanos(1);

thread_local! {
    /// Set while this thread, holding a shard's lock, is inside tokio. A `Sleep` that is reset to
    /// the past wakes its waker on the spot, and that waker would take the same lock.
    static MUTED: Cell<bool> = const { Cell::new(false) };
}

fn muted<R>(call: impl FnOnce() -> R) -> std::thread::Result<R> {
    MUTED.set(true);
    let result = catch_unwind(AssertUnwindSafe(call));
    MUTED.set(false);
    result
}

impl Wake for Shard {
    fn wake(self: Arc<Self>) {
        if !MUTED.get() {
            self.ring();
        }
    }
}

/// While it is clear, the alarm holds nothing of its runtime, so an idle shard keeps no dead
/// runtime's memory or files. Only a first poll, made inside that runtime, sets a clear alarm.
pub(super) struct TokioAlarm {
    runtime: Option<Handle>,
    sleep: Pin<Box<Option<Sleep>>>,
    last: Reading,
    /// A reading that was found to fall on one of the wheel's milliseconds.
    aligned: Option<Tick>,
    /// A reading that the wheel was found to be short of.
    unreached: Tick,
}

impl TokioAlarm {
    /// Panics, as tokio does, if the current runtime has no timers.
    pub(super) fn new() -> Self {
        drop(tokio::time::sleep_until(clock::real_now()));
        Self {
            runtime: None,
            sleep: Box::pin(None),
            last: Reading {
                now: Tick::MIN,
                paused: false,
            },
            aligned: None,
            unreached: Tick::MIN,
        }
    }

    /// Resets the sleep, and returns whether it is elapsed at once: because tokio's wheel has got
    /// that far, or because the runtime has shut down.
    fn reset(&mut self, at: Instant) -> bool {
        let Some(mut sleep) = self.sleep.as_mut().as_pin_mut() else {
            return true;
        };
        let reset = || {
            if at > sleep.deadline() && !sleep.is_elapsed() {
                // tokio would leave it filed under the old deadline, for a paused clock to jump to.
                sleep.as_mut().reset(Tick::MIN.instant());
            }
            sleep.as_mut().reset(at);
            sleep.is_elapsed()
        };
        muted(reset).unwrap_or(true)
    }
}

impl Alarm for TokioAlarm {
    fn read(&mut self) -> Reading {
        let _entered = match (Handle::try_current(), &self.runtime) {
            // This thread is ending, and tokio would panic. An old reading is never early.
            (Err(error), _) if error.is_thread_local_destroyed() => return self.last,
            (Ok(current), Some(own)) if current.id() == own.id() => None,
            (_, own) => own.as_ref().map(Handle::enter),
        };
        let now = Instant::now();
        self.last = Reading {
            now: Tick::of(now),
            // A clock that was never paused is the real one, so it brackets a real reading.
            paused: self.last.paused || {
                let real = clock::real_now();
                !(now..=Instant::now()).contains(&real)
            },
        };
        self.last
    }

    /// Under a paused clock, tests rely on timers firing exactly when tokio's would: once its wheel
    /// has reached the deadline, rounded up to a millisecond of the runtime's own. The wheel is
    /// asked about the present first, which settles all deadlines at once if it falls on one.
    fn horizon(&mut self, Reading { now, paused }: Reading, next: Tick) -> Tick {
        if !paused || next > now || self.aligned.is_some_and(|other| now.is_in_step_with(other)) {
            return now;
        }
        if self.unreached != now && self.reset(now.instant()) {
            self.aligned = Some(now);
            return now;
        }
        self.unreached = now;
        let surely = now.minus(Duration::from_millis(1));
        if next > surely && self.reset(next.instant()) {
            return next;
        }
        surely
    }

    fn set(&mut self, at: Tick, shard: &Arc<Shard>) -> Result<(), Closed> {
        let mut at = at.instant();
        if self.runtime.is_none() {
            self.runtime = Some(Handle::try_current().map_err(|_| Closed)?);
            self.sleep.set(Some(tokio::time::sleep_until(at)));
        }
        let waker = Waker::from(Arc::clone(shard));
        loop {
            if !self.reset(at) {
                let sleep = self.sleep.as_mut().as_pin_mut().ok_or(Closed)?;
                let poll = || pin!(unconstrained(sleep)).poll(&mut Context::from_waker(&waker));
                // This panics if another thread began the shutdown since the reset just above.
                if muted(poll).map_err(|_| Closed)?.is_pending() {
                    return Ok(());
                }
            }
            // Either the wheel has just gone by, and the next tick will do, or it is gone.
            at = clock::after(at.max(self.read().now.instant()), NANOSECOND);
            if self.reset(clock::after(at, MAX_DELAY)) {
                return Err(Closed);
            }
        }
    }

    fn clear(&mut self) {
        self.sleep.set(None);
        self.runtime = None;
    }
}
