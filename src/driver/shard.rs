//! One thread's share of a driver: a queue of nodes and an alarm, under one lock.

use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::alarm::{Alarm, Closed, Reading};
use super::locate::DriverId;
use super::node::{Node, Queue, State};
use super::stats::{Stats, Tenancy};
use super::sync::{self, Lock};
use super::wake_batch::WakeBatch;
use crate::clock::Tick;

/// Moving the alarm costs as much as a tokio timer; an alarm left too early costs one idle
/// wake-up. So a shard keeps its alarm exact until the moves since the last ring have cost about
/// as much as that wake-up, and from then on lets it be early.
const EXACT_MOVES: u8 = 32;

/// A turn that takes longer leaves the rest for the next, so that tasks and I/O run in between.
const LONGEST_TURN: Duration = Duration::from_millis(8);

/// What became of a node that was given a deadline.
pub(super) enum Outcome {
    Queued,
    /// The deadline has passed. The node is `DONE`, and still has its waker.
    Due,
    /// The node is not in the queue: the shard has closed, or has let go of it.
    Refused,
}

#[repr(align(128))] // Shards of different threads share no cache line.
pub(crate) struct Shard {
    inner: Lock<Inner>,
    driver: DriverId,
    pub(super) tenancy: Tenancy,
}

struct Inner {
    queue: Queue,
    alarm: Box<dyn Alarm>,
    /// No later than any queued deadline. `NEVER` if the alarm is clear, and `MIN` while the shard
    /// is ringing or closed, so that nothing else moves the alarm then.
    alarm_at: Tick,
    exact_moves: u8,
    /// Whether the clock was paused when it was last read.
    paused: bool,
    closed: bool,
    stats: Stats,
}

impl Shard {
    pub(super) fn new(driver: DriverId, alarm: Box<dyn Alarm>) -> Arc<Self> {
        Arc::new(Self {
            inner: Lock::new(Inner {
                queue: Queue::new(),
                alarm,
                alarm_at: Tick::NEVER,
                exact_moves: EXACT_MOVES,
                paused: false,
                closed: false,
                stats: Stats::default(),
            }),
            driver,
            tenancy: Tenancy::default(),
        })
    }

    #[inline]
    pub(super) fn driver(&self) -> DriverId {
        self.driver
    }

    #[inline]
    pub(super) fn count_postponed(&self) {
        self.tenancy.count();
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
    pub(super) unsafe fn insert(self: &Arc<Self>, node: &Node, deadline: Tick) -> Outcome {
        let mut inner = self.inner.lock();
        if node.state() == State::OVERDUE || inner.cover(self, deadline) {
            inner.stats.armed += 1;
            inner.stats.fired += 1;
            // SAFETY: the caller is the owner, and the node is not queued.
            unsafe { node.set_state(State::DONE) };
            return Outcome::Due;
        }
        if inner.closed {
            return Outcome::Refused;
        }
        inner.stats.armed += 1;
        // SAFETY: the caller's promise.
        unsafe { inner.queue.insert(node, deadline) };
        Outcome::Queued
    }

    /// Moves a node to an earlier deadline.
    ///
    /// # Safety
    ///
    /// The caller owns `node`, which is queued here if it is queued at all.
    pub(super) unsafe fn advance(self: &Arc<Self>, node: &Node, deadline: Tick) -> Outcome {
        let mut inner = self.inner.lock();
        if node.state().deadline().is_none() {
            return Outcome::Refused;
        }
        inner.stats.moved += 1;
        if inner.cover(self, deadline) {
            inner.stats.fired += 1;
            // SAFETY: the caller owns the node, and it is still queued.
            let filed = unsafe { inner.queue.remove(node, State::DONE) };
            inner.follow_queue(self, filed);
            return Outcome::Due;
        }
        // SAFETY: the caller owns the node, and it is still queued.
        unsafe { inner.queue.advance(node, deadline) };
        Outcome::Queued
    }

    /// Takes a node out, unless the shard has let go of it already.
    ///
    /// # Safety
    ///
    /// As for [`Self::advance`].
    #[inline(always)]
    pub(super) unsafe fn remove(self: &Arc<Self>, node: &Node) {
        let mut inner = self.inner.lock();
        if node.state().deadline().is_some() {
            inner.stats.cancelled += 1;
            // SAFETY: the caller owns the node, and it is still queued.
            let filed = unsafe { inner.queue.remove(node, State::ADRIFT) };
            inner.follow_queue(self, filed);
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
    pub(super) fn ring(self: &Arc<Self>) {
        let mut batch = WakeBatch::default();
        let (mut steps, mut woken) = (0_usize, 0_usize);
        let mut inner = self.inner.lock();
        inner.exact_moves = EXACT_MOVES;
        if inner.queue.len() == 0 {
            return inner.move_alarm(self, Tick::NEVER);
        }
        // One reading serves the whole turn, so that the turn ends.
        let start = inner.read_clock();
        inner.queue.wake(start.now);
        let (mut horizon, mut overtime) = (Tick::MIN, false);
        loop {
            inner.alarm_at = Tick::MIN;
            let next = inner.queue.next_deadline();
            if next != Tick::NEVER && next > horizon && !inner.closed {
                horizon = inner.alarm.horizon(start, next);
            }
            if next == Tick::NEVER || ((next > horizon || overtime) && !inner.closed) {
                match inner.set_alarm(self, next) {
                    Ok(()) => break,
                    Err(Closed) => continue,
                }
            }
            if let Some(waker) = inner.release_first() {
                batch.push(waker);
                woken += 1;
            }
            steps += 1;
            if steps.is_multiple_of(WakeBatch::CAPACITY) {
                sync::make_way(inner);
                batch.wake_all();
                inner = self.inner.lock();
                // A paused clock would move on while timers were still due.
                overtime = !start.paused && inner.read_clock().now > start.now.after(LONGEST_TURN);
            }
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
    /// Sees that the alarm rings by `deadline`, or returns true if that has passed.
    ///
    /// If the alarm is early enough already, the clock is not read. The deadline can have passed
    /// then only if the alarm is about to ring, for timers that this one must not overtake.
    #[inline]
    fn cover(&mut self, shard: &Arc<Shard>, deadline: Tick) -> bool {
        deadline < self.alarm_at && self.cover_slowly(shard, deadline)
    }

    #[cold]
    fn cover_slowly(&mut self, shard: &Arc<Shard>, deadline: Tick) -> bool {
        let now = self.read_clock().now;
        if now < deadline {
            // Halving the wait bounds the moves that a run of falling deadlines can cause.
            let exact = self.exact_moves > 0;
            self.move_alarm(
                shard,
                if exact {
                    deadline
                } else {
                    now.midpoint(deadline)
                },
            );
        }
        deadline <= now
    }

    /// Moves the alarm off a node that has gone. A paused clock would jump to it otherwise.
    #[inline]
    fn follow_queue(&mut self, shard: &Arc<Shard>, gone: Tick) {
        if self.exact_moves > 0 && gone <= self.alarm_at && self.alarm_at != Tick::MIN {
            let next = self.queue.next_deadline();
            if next != self.alarm_at {
                self.read_clock();
                self.move_alarm(shard, next);
            }
        }
    }

    #[cold]
    fn move_alarm(&mut self, shard: &Arc<Shard>, at: Tick) {
        if !self.paused {
            self.exact_moves = self.exact_moves.saturating_sub(1);
        }
        if self.set_alarm(shard, at).is_err() {
            if self.queue.len() == 0 {
                return self.alarm.clear();
            }
            // We met the shutdown ahead of its ring, and may have swallowed that. The other
            // timers must not be woken from this call.
            self.alarm.ring_elsewhere(shard);
        }
    }

    fn set_alarm(&mut self, shard: &Arc<Shard>, at: Tick) -> Result<(), Closed> {
        self.alarm_at = at;
        let mut result = Ok(());
        if at == Tick::NEVER {
            self.alarm.clear();
        } else {
            result = self.alarm.set(at, shard);
        }
        if self.closed || result.is_err() {
            (self.closed, self.alarm_at) = (true, Tick::MIN);
            self.queue.shrink();
        }
        result
    }

    fn read_clock(&mut self) -> Reading {
        let reading = self.alarm.read();
        self.paused = reading.paused;
        if reading.paused {
            self.exact_moves = EXACT_MOVES;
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
