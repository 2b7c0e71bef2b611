//! One thread's share of a driver: a queue of nodes and an alarm, under one lock.

use std::mem::ManuallyDrop;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use super::DriverId;
use super::node::{Node, Queue, State};
use super::stats::{Stats, Tenancy};
use crate::alarm::sync::{self, Mutex};
use crate::alarm::trace::event;
use crate::alarm::{Alarm, Caller, Refusal};
use crate::clock::{Reading, Tick};
use crate::driver::wake_batch::WakeBatch;
use crate::schedule::Sweep;

/// Moving the alarm costs as much as a tokio timer; an alarm left too early costs one idle
/// wake-up. So a shard keeps its alarm exact until the moves since a timer last fired have cost
/// about as much as that wake-up, and from then on lets it be early.
const EXACT_MOVES: u8 = 32;

/// A turn that takes longer leaves the rest for the next, so that tasks and I/O run in between.
const LONGEST_TURN: Duration = Duration::from_millis(8);

/// One reset to later in this many takes the lock, to ask for a sweep.
const RESETS_TO_A_SWEEP: u64 = 4096;

/// What became of a node that was given a deadline.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Queued,
    /// The deadline has passed. The node is `PASSED`, and still has its waker.
    Due,
    /// The node is not in the queue: the shard has let go of it, or cannot set its alarm.
    Refused,
}

#[repr(align(128))] // Shards of different threads share no cache line.
pub(crate) struct Shard {
    inner: Mutex<Inner>,
    driver: DriverId,
    pub(super) tenancy: Tenancy,
}

struct Inner {
    queue: Queue,
    /// Idle while the clock is paused, which would jump to it.
    sweep: Sweep,
    alarm: Box<dyn Alarm>,
    /// No later than any queued deadline. `NEVER` if the alarm is clear, and `MIN` while the shard
    /// is ringing or closed, so that nothing else moves the alarm then.
    alarm_at: Tick,
    exact_moves: u8,
    /// Whether the clock was paused when it was last read.
    paused: bool,
    closed: bool,
    /// Whether every new deadline needs a closer look: the shard is closed, or its alarm blind.
    wary: bool,
    stats: Stats,
}

/// The waker of a shard's alarm. It is weak, as the shard owns the alarm, and timers the shard.
struct Ring(Weak<Shard>);

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.upgrade().inspect(|shard| shard.ring());
    }
}

impl Shard {
    pub(super) fn new(driver: DriverId, alarm: impl FnOnce(Waker) -> Box<dyn Alarm>) -> Arc<Self> {
        let shard = Arc::new_cyclic(|shard| Self {
            inner: Mutex::new(Inner {
                queue: Queue::new(),
                sweep: Sweep::IDLE,
                alarm: alarm(Arc::new(Ring(shard.clone())).into()),
                alarm_at: Tick::NEVER,
                exact_moves: EXACT_MOVES,
                paused: false,
                closed: false,
                wary: false,
                stats: Stats::default(),
            }),
            driver,
            tenancy: Tenancy::default(),
        });
        // A ring until now found no shard, and it may have been the only word of a shutdown.
        shard.ring();
        shard
    }

    #[inline]
    pub(super) fn driver(&self) -> DriverId {
        self.driver
    }

    #[inline]
    pub(super) fn count_postponed(&self) {
        if self.tenancy.count().is_multiple_of(RESETS_TO_A_SWEEP) {
            self.ask_for_sweep();
        }
    }

    #[cold]
    fn ask_for_sweep(&self) {
        let inner = &mut *self.inner.lock();
        let Reading { now, paused } = inner.read_clock(Caller::Anywhere);
        if !paused {
            inner.sweep.ask(inner.queue.len(), now);
            if inner.sweep.due() < inner.alarm_at {
                inner.set_alarm(inner.sweep.due(), Caller::Anywhere);
            }
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        self.inner.lock().paused
    }

    pub(super) fn stats(&self) -> Stats {
        let inner = self.inner.lock();
        Stats {
            live: inner.queue.len() as u64,
            moved: inner.stats.moved + self.tenancy.total(),
            ..inner.stats
        }
    }

    /// # Safety
    ///
    /// As for [`Queue::insert`].
    #[inline(always)]
    pub(super) unsafe fn insert(&self, node: &Node, deadline: Tick, caller: Caller) -> Outcome {
        let mut inner = self.inner.lock();
        let outcome = match node.state() {
            State::OVERDUE => Outcome::Due,
            _ => inner.cover(deadline, caller),
        };
        match outcome {
            // SAFETY: the caller's promise.
            Outcome::Queued => unsafe { inner.queue.insert(node, deadline) },
            Outcome::Due => {
                inner.stats.fired += 1;
                // SAFETY: the caller is the owner, and the node is not queued.
                unsafe { node.set_state(State::PASSED) };
            }
            Outcome::Refused => return outcome,
        }
        inner.stats.armed += 1;
        outcome
    }

    /// Moves a node to an earlier deadline.
    ///
    /// # Safety
    ///
    /// The caller owns `node`, which is queued here if it is queued at all.
    pub(super) unsafe fn advance(&self, node: &Node, deadline: Tick) -> Outcome {
        let mut inner = self.inner.lock();
        if node.state().deadline().is_none() {
            return Outcome::Refused;
        }
        inner.stats.moved += 1;
        let outcome = inner.cover(deadline, Caller::Anywhere);
        // SAFETY: the caller owns the node, and it is still queued.
        unsafe {
            match outcome {
                Outcome::Queued => inner.queue.advance(node, deadline),
                Outcome::Due => inner.take_out(node, State::PASSED),
                Outcome::Refused => inner.take_out(node, State::ADRIFT),
            }
        }
        outcome
    }

    /// Takes a node out, unless the shard has let go of it already.
    ///
    /// # Safety
    ///
    /// As for [`Self::advance`].
    #[inline(always)]
    pub(super) unsafe fn remove(&self, node: &Node) {
        let mut inner = self.inner.lock();
        if node.state().deadline().is_some() {
            // SAFETY: the caller owns the node, and it is still queued.
            unsafe { inner.take_out(node, State::ADRIFT) };
        }
    }

    /// Gives a node another waker, and returns true, unless the shard has let go of it.
    ///
    /// # Safety
    ///
    /// As for [`Self::advance`].
    pub(super) unsafe fn change_waker(&self, node: &Node, waker: Waker) -> bool {
        let mut spare = Some(waker);
        let inner = self.inner.lock();
        let queued = node.state().deadline().is_some();
        if queued {
            // SAFETY: the caller owns the node and we hold the lock. The node is still queued, so
            // the driver has not taken the old waker.
            spare = ManuallyDrop::into_inner(unsafe { node.swap_waker(spare) });
        }
        drop(inner);
        drop(spare);
        queued
    }

    /// Fires what is due and sets the alarm for the rest. It is harmless to ring at any time.
    fn ring(&self) {
        let mut batch = WakeBatch::default();
        let (mut steps, mut woken) = (0_usize, 0_usize);
        let mut inner = self.inner.lock();
        if inner.queue.len() == 0 {
            _ = inner.set_alarm(Tick::NEVER, Caller::Ring);
            return;
        }
        // One reading serves the whole turn, so that the turn ends.
        let start = inner.read_clock(Caller::Ring);
        inner.queue.wake(start.now);
        let (mut horizon, mut overtime, mut look_ahead) = (Tick::MIN, false, !start.paused);
        loop {
            inner.alarm_at = Tick::MIN;
            let next = inner.queue.next_deadline();
            if next != Tick::NEVER && next > horizon && !inner.closed {
                horizon = inner.alarm.horizon(start, next);
            }
            if next == Tick::NEVER || next > horizon || overtime {
                if std::mem::take(&mut look_ahead) {
                    let Inner { queue, sweep, .. } = &mut *inner;
                    queue.look_ahead(sweep, start.now);
                }
                // A closed shard goes on until it is empty.
                let at = inner.next_ring();
                if inner.set_alarm(at, Caller::Ring) || next == Tick::NEVER {
                    break;
                }
            }
            let refiled = (!start.paused)
                .then(|| inner.queue.refile_first())
                .flatten();
            if refiled.is_none()
                && let Some(waker) = inner.release_first()
            {
                batch.push(waker);
                woken += 1;
            }
            steps += refiled.unwrap_or(1);
            if steps >= WakeBatch::CAPACITY {
                steps = 0;
                sync::make_way(inner);
                batch.wake_all();
                inner = self.inner.lock();
                // A paused clock would move on while timers were still due.
                overtime = !start.paused
                    && inner.read_clock(Caller::Ring).now > start.now.after(LONGEST_TURN);
            }
        }
        if woken > 0 {
            inner.exact_moves = EXACT_MOVES;
        }
        let (closed, live) = (inner.closed, inner.queue.len());
        drop(inner);
        batch.wake_all();
        if closed {
            event!(
                DEBUG,
                "driver shut down",
                driver = self.driver,
                woken = woken
            );
        } else {
            event!(
                TRACE,
                "driver turned",
                driver = self.driver,
                fired = woken,
                live = live
            );
        }
    }
}

impl Inner {
    /// Sees that the alarm rings by `deadline`, unless that has passed.
    ///
    /// If the alarm is early enough already, the clock is not read. The deadline can have passed
    /// then only if the alarm is about to ring, for timers that this one must not overtake.
    #[inline]
    fn cover(&mut self, deadline: Tick, caller: Caller) -> Outcome {
        if deadline >= self.alarm_at && !self.wary {
            return Outcome::Queued;
        }
        self.cover_slowly(deadline, caller)
    }

    #[cold]
    fn cover_slowly(&mut self, deadline: Tick, caller: Caller) -> Outcome {
        if self.closed {
            return Outcome::Refused;
        }
        let now = self.read_clock(caller).now;
        let at = if deadline >= self.alarm_at {
            if !self.paused || self.alarm_at == Tick::MIN {
                return Outcome::Queued;
            }
            self.alarm_at
        } else if deadline <= now {
            return Outcome::Due;
        } else if self.exact_moves == 0 {
            // Halving the wait bounds the moves that a run of falling deadlines can cause.
            now.midpoint(deadline)
        } else {
            deadline
        };
        match self.move_alarm(at, caller) {
            true => Outcome::Queued,
            false => Outcome::Refused,
        }
    }

    /// Takes a node out, as fired if the flag is `PASSED` and as cancelled otherwise.
    ///
    /// # Safety
    ///
    /// As for [`Queue::remove`].
    #[inline(always)]
    unsafe fn take_out(&mut self, node: &Node, flag: State) {
        match flag {
            State::PASSED => self.stats.fired += 1,
            _ => self.stats.cancelled += 1,
        }
        // SAFETY: the caller's promise.
        let filed = unsafe { self.queue.remove(node, flag) };
        if self.exact_moves > 0 && filed <= self.alarm_at && self.alarm_at != Tick::MIN {
            self.follow_queue();
        }
    }

    /// Moves the alarm off a node that has gone. A paused clock would jump to it otherwise.
    #[cold]
    fn follow_queue(&mut self) {
        if self.next_ring() != self.alarm_at {
            self.read_clock(Caller::Anywhere);
            self.move_alarm(self.next_ring(), Caller::Anywhere);
        }
    }

    #[inline]
    fn next_ring(&self) -> Tick {
        match self.queue.next_deadline() {
            Tick::NEVER => Tick::NEVER,
            next => next.min(self.sweep.due()),
        }
    }

    fn move_alarm(&mut self, at: Tick, caller: Caller) -> bool {
        if !self.paused {
            self.exact_moves = self.exact_moves.saturating_sub(1);
        }
        self.set_alarm(at, caller)
    }

    /// Returns whether the alarm took the setting.
    fn set_alarm(&mut self, at: Tick, caller: Caller) -> bool {
        let result = match self.closed {
            true => Err(Refusal::Closed),
            false => self.alarm.set(at, caller),
        };
        match result {
            Ok(()) => self.alarm_at = at,
            Err(Refusal::NeedsPoll) => {}
            Err(Refusal::Closed) => {
                (self.closed, self.alarm_at) = (true, Tick::MIN);
                self.queue.shrink();
            }
        }
        self.wary = self.closed || self.alarm.is_blind();
        result.is_ok()
    }

    fn read_clock(&mut self, caller: Caller) -> Reading {
        let reading = self.alarm.read(caller);
        self.paused = reading.paused;
        if reading.paused {
            (self.exact_moves, self.sweep) = (EXACT_MOVES, Sweep::IDLE);
        }
        reading
    }

    #[inline]
    fn release_first(&mut self) -> Option<Waker> {
        let (flag, count) = match self.closed {
            false => (State::FIRED, &mut self.stats.fired),
            true => (State::EVICTED, &mut self.stats.cancelled),
        };
        // A queued node always has a waker.
        self.queue.release_first(flag).inspect(|_| *count += 1)
    }
}

#[cfg(all(
    test,
    feature = "reactor",
    target_os = "linux",
    not(pairing_timer_loom)
))]
mod tests {
    use tokio::runtime::Builder;

    use super::*;
    use crate::alarm::ReactorAlarm;

    #[test]
    fn a_shutdown_while_the_shard_is_made_is_not_missed() {
        for mut builder in [Builder::new_current_thread(), Builder::new_multi_thread()] {
            let runtime = builder.enable_all().build().unwrap();
            let handle = runtime.handle().clone();
            let _entered = handle.enter();
            let shard = Shard::new(DriverId::Reactor(handle.id()), |ring| {
                let alarm = ReactorAlarm::new(ring, |error| panic!("no descriptor: {error}"));
                drop(runtime);
                Box::new(alarm)
            });
            // Near enough for the descriptor, which nobody polls now, to make the wait alone.
            let soon = Tick::now().after(Duration::from_millis(19));
            let outcome = shard.inner.lock().cover(soon, Caller::Poll);
            assert!(!matches!(outcome, Outcome::Queued), "the timer is lost");
        }
    }
}
