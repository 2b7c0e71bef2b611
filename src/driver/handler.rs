//! The handler of a shard's alarm. A *run* of it fires the timers that are due, and re-arms the alarm.
//!
//! A run fires every shard of the driver that has something due, a millisecond at a time, as one wheel
//! would. It re-arms only its own: the alarms of the others are due, so their handlers are about to run.
//! A driver's runs take turns, or one could wake a timeout ahead of the earlier sleeps that another has taken.
//!
//! The alarm may leave some timers for the end of tokio's turn: see [`RunPlan`]. They stay queued, and a
//! second run fires them then. If tokio does not make that one, the alarm's next firing does.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::claim_state::this_thread;
use super::shard::Shard;
use super::shard_set::ShardSet;
use super::wake_batch::WakeBatch;
use crate::alarm::tokio_internals::Deferred;
use crate::alarm::{RESOLUTION, RunPlan};
use crate::clock::Tick;
use crate::sync;
use crate::trace::event;

/// Returns a new shard for `set`, which has no alarm yet.
pub(super) fn new_shard(set: &Arc<ShardSet>) -> Arc<Shard> {
    Arc::new_cyclic(|shard| {
        let after_turn = Arc::new(AfterTurn {
            set: Arc::downgrade(set),
            shard: shard.clone(),
            request: Mutex::default(),
        });
        let handler = Arc::new(Handler {
            deferred: Deferred::new(Arc::clone(&after_turn).into()),
            after_turn,
        });
        Shard::new(set.id, Arc::clone(&set.progress), handler.into())
    })
}

/// The waker that a shard gives its alarm.
struct Handler {
    after_turn: Arc<AfterTurn>,
    deferred: Arc<Deferred>,
}

/// The waker that makes a run at the end of a turn. Its references are weak, because the shard owns it.
struct AfterTurn {
    set: Weak<ShardSet>,
    shard: Weak<Shard>,
    /// The thread whose turn the run waits for, and how far the run is to fire.
    request: Mutex<(usize, Tick)>,
}

impl Wake for Handler {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let Some(due_by) = self.after_turn.run(None) else {
            return;
        };
        let mut request = self.after_turn.request.lock();
        *request = (this_thread(), request.1.max(due_by));
        drop(request);
        if !self.deferred.request() {
            self.after_turn.run(Some(due_by));
        }
    }
}

impl Wake for AfterTurn {
    fn wake(self: Arc<Self>) {
        let (thread, due_by) = *self.request.lock();
        // Otherwise a later turn has asked too, and may still be under way.
        if thread == this_thread() {
            self.run(Some(due_by));
        }
    }
}

impl AfterTurn {
    /// Makes a run, as far as `due_by` or else as the alarm plans it. It is harmless to call at any time.
    /// If it leaves timers for the end of the turn, it returns how far to fire then.
    fn run(&self, due_by: Option<Tick>) -> Option<Tick> {
        let (set, shard) = (self.set.upgrade()?, self.shard.upgrade()?);
        let mut run = Run::new(&set, &shard);
        let Some((start, plan)) = shard.plan_run(due_by) else {
            run.finish();
            return None;
        };
        let (due_by, timeouts_by) = match plan {
            RunPlan::Fire(due_by) => (due_by, due_by),
            RunPlan::FireInTurn(due_by) => (due_by, due_by.minus(RESOLUTION)),
            RunPlan::FireAfterTurn(due_by) => return Some(due_by),
        };
        let limits = Limits {
            is_paused: start.is_paused(),
            due_by: due_by.min(start.now).min(Tick::NEVER.previous()),
            timeouts_by,
        };
        let last_search = set.run_lock.lock();
        let fires_others = last_search.replace(limits.due_by) != limits.due_by;
        run.fire_in_order(fires_others, limits);
        let live = run.finish();
        drop(last_search);
        let (driver, fired) = (set.id, run.woken);
        if let Some(live) = live {
            event!(
                TRACE,
                "handler ran",
                driver = driver,
                fired = fired,
                live = live
            );
        }
        run.has_held_timeout.then_some(due_by)
    }
}

/// What a run may fire. This is fixed at its start, so that it ends.
#[derive(Clone, Copy)]
struct Limits {
    is_paused: bool,
    due_by: Tick,
    /// A shard is fired no further than its first timeout after this.
    timeouts_by: Tick,
}

struct Run<'a> {
    set: &'a ShardSet,
    own: &'a Shard,
    /// Wakers to be woken once no shard is locked.
    batch: WakeBatch,
    woken: usize,
    /// Whether the run has stopped at a timeout of its own shard, because of [`Limits::timeouts_by`].
    has_held_timeout: bool,
}

impl<'a> Run<'a> {
    fn new(set: &'a ShardSet, own: &'a Shard) -> Self {
        Self {
            set,
            own,
            batch: WakeBatch::default(),
            woken: 0,
            has_held_timeout: false,
        }
    }

    /// Each step looks at the shards afresh, since the tasks that the last one woke may have started timers.
    fn fire_in_order(&mut self, fires_others: bool, limits: Limits) {
        let (set, own, mut fired_until) = (self.set, self.own, Tick::MIN);
        let is_other = |it: &Shard| it.alarm_at() <= limits.due_by && !std::ptr::eq(it, own);
        while fired_until < limits.due_by {
            let others = match fires_others {
                true => set.select(is_other),
                false => SmallVec::new(),
            };
            // A default alarm is usually for `due_by` itself, and then its shard needs no lock here.
            let until = (others.iter().map(Arc::as_ref).chain([own]))
                .filter(|it| it.alarm_at() < limits.due_by)
                .map(|it| it.end_of_next_step(fired_until))
                .fold(limits.due_by, Tick::min);
            // A timeout may hold a sleep of this step that is fired after it. That sleep is ready from here on.
            set.progress.reached.raise(until);
            self.fire(own, until, fired_until == Tick::MIN, limits);
            for other in &others {
                self.fire(other, until, fired_until == Tick::MIN, limits);
            }
            fired_until = until;
        }
    }

    /// Fires the timers of `shard` up to `until`. It releases the lock to wake each full batch.
    fn fire(&mut self, shard: &Shard, until: Tick, is_first_step: bool, limits: Limits) {
        let mut state = shard.lock();
        if is_first_step && state.queue.first_key() <= limits.timeouts_by.max(until) {
            state.queue.prefetch_due(limits.due_by);
        }
        let mut work = self.batch.len();
        loop {
            let next = state.queue.first_key();
            if next > until {
                return;
            }
            if work >= WakeBatch::CAPACITY {
                sync::unlock_fair(state);
                self.batch.wake_all();
                (state, work) = (shard.lock(), 0);
                continue;
            }
            // On a paused clock, a postponed timer is reinserted only at its old deadline, as in tokio.
            if !limits.is_paused
                && let Some(walked) = state.queue.reinsert_first_if_postponed()
            {
                work += walked;
                continue;
            }
            if next > limits.timeouts_by && state.queue.is_first_a_timeout() {
                self.has_held_timeout |= std::ptr::eq(shard, self.own);
                return;
            }
            self.push(state.fire_first());
            work += 1;
        }
    }

    #[inline]
    fn push(&mut self, waker: Option<Waker>) {
        if let Some(waker) = waker {
            self.batch.push(waker);
            self.woken += 1;
        }
    }

    /// Re-arms the alarm, wakes the last batch, and returns how many timers are left. If the runtime has
    /// shut down, it evicts them all instead.
    fn finish(&mut self) -> Option<usize> {
        let mut state = loop {
            let mut state = self.own.lock();
            state.rearm_after_run();
            let Some(task) = state.handler_task.take() else {
                break state;
            };
            drop(state);
            if task.spawn() {
                break self.own.lock();
            }
        };
        let is_shut_down = !state.has_alarm() && state.queue.len() > 0;
        while !state.has_alarm() && state.queue.len() > 0 {
            self.push(state.evict_first());
            if self.batch.len() >= WakeBatch::CAPACITY {
                drop(state);
                self.batch.wake_all();
                state = self.own.lock();
            }
        }
        let live = state.queue.len();
        drop(state);
        if !self.own.claim_state.is_claimed() {
            self.own.drop_alarm_if_empty();
        }
        self.batch.wake_all();
        if is_shut_down {
            event!(
                DEBUG,
                "driver shut down",
                driver = self.set.id,
                woken = self.woken
            );
        }
        (!is_shut_down).then_some(live)
    }
}
