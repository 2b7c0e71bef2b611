//! Waiting for the scheduler's next turn, and giving up if this thread is blocking the scheduler.
//!
//! An overdue timer waits for a turn. None comes if its own task is blocking the scheduler, as a
//! nested `block_on` does. A timer that is polled with a tokio task's own waker is under no such
//! executor. Any other wakes itself until it has seen its task go back to the scheduler, which usually
//! takes one more poll. It gives up if that takes too long.
//!
//! What is learnt is kept for each thread, and not in the timer. So it takes no room in a `Sleep`, and
//! also serves a loop that drops its timer at every step and makes a new one for the same deadline.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::runtime::{self, Handle};
use tokio::task::{self, coop};

use super::defer::{Callback, Deferred, wake_after_turn};
use super::task_waker;
use crate::clock::{Reading, Tick};

/// The size of tokio's cooperative budget.
pub(crate) const BUDGET: u8 = 128;

/// How many waiters a thread keeps room for.
const WAITERS_CAPACITY: usize = 64;

/// Only the first few polls of a stall spend budget, so that a nested `block_on` does not run out.
const SPENDING_POLLS: u32 = 4;

/// Whether a turn can be expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheduler {
    /// This thread runs none.
    Absent,
    /// It is not known yet, so the task has been woken to ask again.
    Unknown,
    /// The task goes back to the scheduler when it returns `Pending`.
    Running,
    /// This thread has polled a timer again and again for a whole [`Stall`], and not let the scheduler run.
    Blocked,
}

/// A series of polls that have brought no progress.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stall {
    /// The time of the first, on the system's clock.
    since: Tick,
    polls: u32,
}

impl Stall {
    /// A wait gives up after both this long and [`Self::POLLS`] polls.
    pub(crate) const TIME: Duration = Duration::from_millis(20);
    /// A `LocalSet` or a `FuturesUnordered` can poll a future several times in each of the 61 task
    /// polls between two turns.
    const POLLS: u32 = 256;

    /// Counts a poll, and returns whether to give up. If `ignores_time`, only the polls count.
    pub(crate) fn count_poll(&mut self, ignores_time: impl FnOnce() -> bool) -> bool {
        if self.polls == 0 {
            self.since = Tick::now();
        }
        self.polls = self.polls.saturating_add(1);
        self.polls >= Self::POLLS && (Tick::now() >= self.since.after(Self::TIME) || ignores_time())
    }
}

/// A task's id, and the address of its waker's data. A nested executor gives all tasks the same waker.
type WaiterKey = (Option<task::Id>, usize);

/// A task that has polled an overdue timer.
struct Waiter {
    /// The latest deadline that it has waited with.
    deadline: Tick,
    /// [`Record::renewals`] when it began to wait with that deadline.
    renewals: u64,
}

/// Tells one timer that is polled again and again from many that are each polled once, by watching
/// one timer at a time, each for twice as long as the last. This is Brent's cycle detection.
#[derive(Clone, Copy, Default)]
struct Repeats {
    /// The address of the watched timer.
    timer: usize,
    /// How often it has been polled since it was chosen.
    count: u8,
}

impl Repeats {
    /// A combinator may poll a future twice in one poll of its task.
    const ENOUGH: u8 = 4;
    /// A stall of this length needs no repeat, as a loop may put each new timer at a new address.
    const NOT_NEEDED_AFTER: Duration = Duration::from_secs(1);

    /// Counts a poll of `timer` that comes after `polls` others. Returns whether some timer repeats.
    fn count_poll(&mut self, timer: usize, polls: u32) -> bool {
        if timer == self.timer {
            self.count = self.count.saturating_add(1);
        } else if polls.is_power_of_two() {
            *self = Self { timer, count: 0 };
        }
        self.count >= Self::ENOUGH
    }
}

impl Callback for AtomicBool {
    fn call(&self) {
        self.store(true, Relaxed);
    }
}

/// What this thread knows of the runtime that it last waited for.
#[derive(Default)]
struct Record {
    runtime: Option<runtime::Id>,
    has_turned: Arc<Deferred<AtomicBool>>,
    /// When `has_turned` was last scheduled, on the system's clock.
    requested_at: Tick,
    /// The scheduler has made a turn since this time.
    turned_after: Tick,
    /// The polls since the last turn or renewal.
    stall: Stall,
    repeats: Repeats,
    /// Whether a stall has run out, and there has been no turn since.
    is_blocked: bool,
    /// How many zero delays have ended since the last turn.
    zero_delays: u8,
    /// When a timer thread's sleep was first found overdue since the last turn.
    first_overdue_at: Option<Tick>,
    /// What was left of the cooperative budget when it was last read.
    budget: u8,
    /// How often the budget was seen to have risen. Only the scheduler raises it, between two polls.
    renewals: u64,
    /// A waiter that is forgotten wakes itself again. So only a turn clears this, and not every turn.
    waiters: HashMap<WaiterKey, Waiter>,
    waiters_cleared_at: Tick,
    /// How many polls with a task's own waker there have been since the last turn.
    task_polls: u32,
    /// Whether [`task_waker::learn`] has been called in this runtime.
    has_asked_for_waker: bool,
}

/// Returns `None` outside a runtime, and on a thread that is ending.
fn with_record<R>(call: impl FnOnce(&mut Record) -> R) -> Option<R> {
    thread_local!(static RECORD: RefCell<Record> = RefCell::default());
    let runtime = Some(Handle::try_current().ok()?.id());
    let result = RECORD.try_with(|record| {
        let record = &mut *record.borrow_mut();
        if record.runtime != runtime {
            *record = Record {
                runtime,
                ..Record::default()
            };
        }
        if record.has_turned.callback.swap(false, Relaxed) {
            record.note_turn();
        }
        call(record)
    });
    result.ok()
}

impl Record {
    fn note_turn(&mut self) {
        (self.turned_after, self.first_overdue_at) = (self.requested_at, None);
        (self.stall, self.is_blocked) = (Stall::default(), false);
        (self.zero_delays, self.task_polls) = (0, 0);
        if self.turned_after >= self.waiters_cleared_at.after(Stall::TIME) {
            self.waiters_cleared_at = self.turned_after;
            self.waiters.clear();
            self.waiters.shrink_to(WAITERS_CAPACITY);
        }
    }

    /// Asks to be told of the next turn. Returns false if this thread runs no scheduler.
    fn request_turn(&mut self) -> bool {
        // A scheduler may forget its deferred wake-ups when `block_on` returns, so always ask.
        let is_on_scheduler = self.has_turned.schedule();
        if is_on_scheduler {
            self.requested_at = self.requested_at.next().max(Tick::now());
        }
        is_on_scheduler
    }

    fn check(&mut self, timer: usize, deadline: Tick, waker: &Waker) -> Scheduler {
        if !self.request_turn() {
            return Scheduler::Absent;
        }
        if self.is_blocked {
            return Scheduler::Blocked;
        }
        // The count is for a task that polls in a loop of its own, and never returns `Pending`.
        if task_waker::is_task_waker(waker) && self.task_polls < Stall::POLLS {
            self.task_polls += 1;
            return Scheduler::Running;
        }
        if self.has_returned_to_scheduler(deadline, waker) {
            return Scheduler::Running;
        }
        if self.stall.polls == 0 {
            self.repeats = Repeats::default();
        }
        let is_repeated = self.repeats.count_poll(timer, self.stall.polls);
        self.is_blocked = self.stall.count_poll(|| false)
            && (is_repeated || Tick::now() >= self.stall.since.after(Repeats::NOT_NEEDED_AFTER));
        match self.is_blocked {
            true => Scheduler::Blocked,
            false => Scheduler::Unknown,
        }
    }

    /// Whether the budget has been renewed since `waker`'s task began to wait with `deadline`.
    fn has_returned_to_scheduler(&mut self, deadline: Tick, waker: &Waker) -> bool {
        let budget = match budget_left() {
            None => return false,
            // Nothing of tokio's can finish before the task has been back to the scheduler.
            Some(0) => return true,
            Some(budget) => budget,
        };
        if budget > std::mem::replace(&mut self.budget, budget) {
            (self.renewals, self.stall) = (self.renewals + 1, Stall::default());
        }
        let key = (task::try_id(), waker.data().addr());
        let renewals = self.renewals;
        match self.waiters.get(&key).filter(|it| deadline <= it.deadline) {
            Some(known) if known.renewals < renewals => return true,
            Some(_) => {}
            None => _ = self.waiters.insert(key, Waiter { deadline, renewals }),
        }
        // Without this, a task that spends nothing would show the same budget in every poll.
        if self.stall.polls < SPENDING_POLLS && budget > 1 {
            spend_one();
            self.budget -= 1;
        }
        false
    }
}

fn spend_one() {
    _ = coop::poll_proceed(&mut Context::from_waker(Waker::noop())).map(|it| it.made_progress());
}

/// What is left of the task's cooperative budget, if it has one. It uses the budget up, and then
/// puts it back.
#[cold]
pub(crate) fn budget_left() -> Option<u8> {
    if !coop::has_budget_remaining() {
        return Some(0);
    }
    let _restore_on_drop = coop::poll_proceed(&mut Context::from_waker(Waker::noop()));
    (1..u8::MAX).find(|_| {
        let is_used_up = !coop::has_budget_remaining();
        if !is_used_up {
            spend_one();
        }
        is_used_up
    })
}

/// For a timer whose `deadline` has passed, and which is about to return `Pending` until a turn.
/// Here and below, `timer` is an address that is the same at each poll of that timer.
#[cold]
pub(crate) fn check_scheduler(timer: usize, deadline: Tick, waker: &Waker) -> Scheduler {
    let scheduler = with_record(|record| record.check(timer, deadline, waker));
    if scheduler == Some(Scheduler::Unknown) {
        if with_record(|it| std::mem::replace(&mut it.has_asked_for_waker, true)) == Some(false) {
            task_waker::learn();
        }
        waker.wake_by_ref();
    }
    scheduler.unwrap_or(Scheduler::Absent)
}

/// A time on the system's clock that no turn is known to have come after, however coarse that clock is.
pub(crate) fn now() -> Tick {
    let requested_at = with_record(|record| record.requested_at);
    Tick::now().max(requested_at.unwrap_or_default().next())
}

/// Whether [`poll_after`] would be ready because of a turn, or because the scheduler is blocked.
pub(crate) fn has_come_after(time: Tick) -> bool {
    with_record(|record| {
        record.turned_after >= time || (record.is_blocked && record.request_turn())
    }) == Some(true)
}

/// Waits until this thread's scheduler has made a turn after `time`, which has passed on the
/// system's clock. It is ready at once if the thread runs no scheduler, or is blocking it.
pub(crate) fn poll_after(timer: usize, time: Tick, waker: &Waker) -> Poll<()> {
    match with_record(|record| record.turned_after >= time) {
        Some(false) => poll_next(timer, time, waker),
        Some(true) | None => Poll::Ready(()),
    }
}

fn poll_next(timer: usize, time: Tick, waker: &Waker) -> Poll<()> {
    match check_scheduler(timer, time, waker) {
        Scheduler::Absent | Scheduler::Blocked => return Poll::Ready(()),
        Scheduler::Unknown => {}
        Scheduler::Running => wake_after_turn(waker),
    }
    Poll::Pending
}

/// For a timer thread's sleep that a poll has found overdue. No alarm tells it when the last turn was,
/// so the first such poll after a turn stands in for that turn. A later deadline waits for the next.
pub(crate) fn poll_overdue_sleep(timer: usize, deadline: Tick, waker: &Waker) -> Poll<()> {
    let must_wait = with_record(|record| {
        if record.first_overdue_at.is_none() && record.request_turn() {
            record.first_overdue_at = Some(record.requested_at);
        }
        record
            .first_overdue_at
            .is_some_and(|first| first < deadline)
    });
    match must_wait == Some(true) && budget_left().is_some() {
        true => poll_next(timer, deadline, waker),
        false => Poll::Ready(()),
    }
}

/// For a zero delay that is about to end. Once a budget's worth have ended with no turn, it waits for
/// one. tokio's own yield is not enough, since it leads to no turn if the task is also woken otherwise.
pub(crate) fn poll_zero_delay(waker: &Waker) -> Poll<()> {
    let must_wait = with_record(|record| {
        let must_wait = record.zero_delays == BUDGET;
        if !must_wait && (record.zero_delays > 0 || record.request_turn()) {
            record.zero_delays += 1;
        }
        must_wait.then_some(record.turned_after.next())
    });
    let Some(Some(time)) = must_wait else {
        return Poll::Ready(());
    };
    if budget_left().is_none() || Reading::of_tokio().is_paused() {
        with_record(|record| record.zero_delays = 0);
        return Poll::Ready(());
    }
    poll_next(waker.data().addr(), time, waker)
}
