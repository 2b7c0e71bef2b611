//! Learning when the scheduler on this thread polls I/O, from a deferred wake-up.
//!
//! What is learnt is kept for each thread, and not in the timeout. So it also serves a loop that
//! drops its timeout at every step and makes a new one for the same deadline.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime;

use crate::alarm::scheduler::{Callback, Deferred};
use crate::clock::Tick;

/// A timeout stops waiting after both this long and [`STALL_POLLS`] polls.
pub(super) const STALL_TIME: Duration = Duration::from_millis(20);

/// By default, tokio polls I/O once in 61 task polls, however long they take. A `LocalSet` or a
/// `FuturesUnordered` can poll a future several times in one of those.
pub(super) const STALL_POLLS: u32 = 256;

/// How long a timeout has waited with no I/O poll. Times here are on the system's clock.
#[derive(Clone, Copy)]
pub(super) struct Stall {
    /// The timeout's deadline.
    pub(super) deadline: Tick,
    /// When it began to wait.
    pub(super) since: Tick,
    /// How often it has been polled since then.
    pub(super) polls: u32,
}

/// What this thread knows of the runtime that it last waited for.
#[derive(Default)]
struct Record {
    runtime: Option<runtime::Id>,
    /// The runtime has polled I/O at some time after this.
    polled_after: Tick,
    /// The next I/O poll, and when it was last asked for.
    next: Option<(NextIoPoll, Tick)>,
    /// The stall of the last timeout that stopped waiting, if there has been no I/O poll since.
    stall: Option<Stall>,
    /// Whether a timeout has given up waiting, and there has been no I/O poll since.
    is_blocked: bool,
}

thread_local!(static RECORD: RefCell<Record> = RefCell::default());

/// Returns `None` on a thread that is ending.
fn with_record<R>(runtime: Option<runtime::Id>, call: impl FnOnce(&mut Record) -> R) -> Option<R> {
    let result = RECORD.try_with(|record| {
        let record = &mut *record.borrow_mut();
        if record.runtime != runtime {
            *record = Record {
                runtime,
                ..Record::default()
            };
        }
        call(record)
    });
    result.ok()
}

/// Whether this thread knows that `runtime` has polled I/O after `deadline`.
pub(super) fn has_happened_after(runtime: Option<runtime::Id>, deadline: Tick) -> bool {
    with_record(runtime, |record| record.polled_after > deadline) != Some(false)
}

/// Outside a runtime, one yield takes the place of an I/O poll. This records it.
pub(super) fn record_yield(deadline: Tick) {
    with_record(None, |record| {
        record.polled_after = record.polled_after.max(deadline.next());
    });
}

/// Records that this thread is blocking the runtime's scheduler, so that no other timeout waits for it.
pub(super) fn record_blocked(runtime: Option<runtime::Id>) {
    with_record(runtime, |record| record.is_blocked = true);
}

pub(super) fn is_blocked(runtime: Option<runtime::Id>) -> bool {
    with_record(runtime, |record| record.is_blocked) == Some(true)
}

/// Leaves a stall for the next timeout on this thread to continue.
pub(super) fn save_stall(runtime: Option<runtime::Id>, stall: Stall) {
    with_record(runtime, |record| record.stall = Some(stall));
}

/// Returns the saved stall, if it has been going on since `deadline` or later.
pub(super) fn saved_stall(runtime: Option<runtime::Id>, deadline: Tick) -> Option<Stall> {
    with_record(runtime, |record| record.stall)?.filter(|stall| stall.deadline >= deadline)
}

/// A future I/O poll of this thread's scheduler.
#[derive(Clone, Default)]
pub(super) struct NextIoPoll(Arc<Deferred<HasHappened>>);

impl NextIoPoll {
    /// Returns `None` if this thread is not running a scheduler.
    pub(super) fn request(runtime: Option<runtime::Id>, now: Tick) -> Option<Self> {
        with_record(runtime, |record| {
            let (next, requested_at) = record.next.get_or_insert_default();
            // A scheduler forgets its deferred wake-ups when `block_on` returns, so always ask.
            next.0.schedule().then(|| {
                *requested_at = now;
                next.clone()
            })
        })?
    }

    pub(super) fn has_happened(&self) -> bool {
        self.0.0.0.load(Relaxed)
    }
}

#[derive(Default)]
struct HasHappened(AtomicBool);

impl Callback for HasHappened {
    fn call(&self) {
        self.0.store(true, Relaxed);
        let _ = RECORD.try_with(|record| {
            let record = &mut *record.borrow_mut();
            if let Some((_, requested_at)) = record.next.take_if(|(next, _)| next.has_happened()) {
                record.polled_after = requested_at;
                (record.stall, record.is_blocked) = (None, false);
            }
        });
    }
}
