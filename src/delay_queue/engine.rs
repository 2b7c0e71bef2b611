//! Items in deadline order, with one timer for the earliest. `DelayQueue` and `DelayMap` are this,
//! with their own ways of naming an item.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use crate::clock::Tick;
use crate::driver::{Driver, Elapsed, Entry};
use crate::heap::slab::{Index, Slab, Ticket};
use crate::schedule::{PackedRank, Schedule};
use crate::sleep::budget::{share_foreign_executor, spend_budget};

pub(crate) struct Engine<T> {
    /// Open for access to values. Items come and go only through the methods below.
    pub(crate) items: Slab<PackedRank, T>,
    schedule: Schedule<Index>,
    /// Every item with a deadline below this is known to be due.
    due_before: Tick,
    consumer: Consumer,
}

/// How the task that polls gets woken.
struct Consumer {
    waiting: Waiting,
    /// The waker of the last poll.
    waker: Option<Waker>,
    /// Allocated when first needed.
    timer: Option<Pin<Box<Entry>>>,
    driver: Driver,
}

#[derive(Clone, Copy)]
enum Waiting {
    /// It has never polled, or has been woken since.
    No,
    /// It took an item. It need not poll again, and then only a new first item concerns it.
    ForEarlier,
    /// It found the queue empty.
    ForItems,
    /// The timer is set for this, the first deadline, and has the same waker.
    Until(Tick),
}

impl<T> Engine<T> {
    pub(crate) fn new(driver: Driver) -> Self {
        Self {
            items: Slab::new(),
            schedule: Schedule::new(),
            due_before: Tick::MIN,
            consumer: Consumer {
                waiting: Waiting::No,
                waker: None,
                timer: None,
                driver,
            },
        }
    }

    #[cfg(feature = "variants")]
    pub(crate) fn make_plain(&mut self) {
        self.schedule.make_plain();
    }

    /// The deadline that is `delay` from now.
    #[inline]
    pub(crate) fn after(&self, delay: Duration) -> Tick {
        Tick::of(self.consumer.driver.now()).after(delay)
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(Index, Tick)> {
        self.schedule.first(|index| self.items.key(index).0)
    }

    /// The first item, if its deadline is `now` or earlier.
    #[inline]
    pub(crate) fn first_due(&self, now: Tick) -> Option<Index> {
        let (index, deadline) = self.first()?;
        (deadline <= now).then_some(index)
    }

    #[inline]
    pub(crate) fn deadline(&self, index: Index) -> Tick {
        self.items.key(index).0.deadline()
    }

    /// Adds an item. The caller finishes its own records, then calls [`Self::notify_added`].
    #[inline]
    #[track_caller]
    pub(crate) fn insert(&mut self, value: T, deadline: Tick) -> Ticket {
        let ticket = self.items.insert(PackedRank::default(), value);
        self.schedule
            .insert(&mut self.items.nodes(), ticket.index, deadline);
        // The queue may have moved to a runtime whose clock is behind the last one's.
        self.due_before = self.due_before.min(deadline);
        ticket
    }

    /// Takes an item out. The caller finishes its own records, then calls [`Self::notify`].
    #[inline(always)]
    pub(crate) fn remove(&mut self, index: Index) -> (Ticket, Tick, T) {
        // Asked for now, a cold value arrives while the heap is being mended.
        self.items.nodes().touch_value(index);
        self.schedule.remove(&mut self.items.nodes(), index);
        let (stamp, rank, value) = self.items.remove(index);
        (Ticket { index, stamp }, rank.0.deadline(), value)
    }

    #[inline]
    pub(crate) fn reschedule(&mut self, index: Index, deadline: Tick) {
        let old = self.deadline(index);
        self.schedule
            .reschedule(&mut self.items.nodes(), index, deadline);
        self.due_before = self.due_before.min(deadline);
        match deadline < old {
            true => self.notify_added(index, deadline),
            false => self.notify(old),
        }
    }

    /// As [`Self::notify`], for an item that is new or has moved to earlier.
    #[inline(always)]
    pub(crate) fn notify_added(&mut self, index: Index, deadline: Tick) {
        match self.consumer.waiting {
            Waiting::ForEarlier if self.first() == Some((index, deadline)) => self.consumer.wake(),
            _ => self.notify(deadline),
        }
    }

    /// Keeps a waiting consumer up to date, after an item with this deadline came or went. It may
    /// run a waker, which may panic, so it comes last in an operation.
    #[inline(always)]
    pub(crate) fn notify(&mut self, deadline: Tick) {
        match self.consumer.waiting {
            Waiting::No | Waiting::ForEarlier => {}
            Waiting::Until(first) if first < deadline => {}
            _ => self.consumer.follow(self.first().map(|(_, first)| first)),
        }
    }

    /// Polls for the first item to be due. The caller then removes it.
    #[inline]
    pub(crate) fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<Option<Index>> {
        let Some((index, deadline)) = self.first() else {
            self.consumer.wait(Waiting::ForItems, cx.waker());
            return Poll::Ready(None);
        };
        if deadline >= self.due_before {
            let slept = matches!(self.consumer.waiting, Waiting::Until(_));
            let elapsed = ready!(self.consumer.poll_until(deadline, cx.waker()));
            self.due_before = self.after(Duration::ZERO).max(deadline).next();
            if slept {
                self.schedule.wake(&self.items.nodes(), self.due_before);
            }
            if elapsed == Elapsed::AtOnce {
                ready!(share_foreign_executor(cx.waker()));
            }
        }
        self.consumer.wait(Waiting::ForEarlier, cx.waker());
        spend_budget(cx).map(|()| Some(index))
    }

    pub(crate) fn clear(&mut self) {
        let had_items = self.items.len() > 0;
        self.schedule.clear();
        // Runs after the values are dropped, even if one of them panics.
        let _notify = had_items.then(|| NotifyEmpty(&mut self.consumer));
        self.items.clear();
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.items.shrink_to_fit();
        self.schedule.shrink();
    }

    /// Leaves room for exactly the items that there are, and tells `moved` of each that moved.
    pub(crate) fn compact(&mut self, moved: impl FnMut(Ticket)) {
        self.items.compact(moved);
        self.schedule.clear();
        for index in self.items.indices().collect::<Vec<_>>() {
            self.schedule.restore(&mut self.items.nodes(), index);
        }
    }
}

/// Turns a stream's poll into that of a future which waits out an empty queue.
pub(crate) fn pending_if_empty<T>(poll: Poll<Option<T>>) -> Poll<T> {
    ready!(poll).map_or(Poll::Pending, Poll::Ready)
}

struct NotifyEmpty<'a>(&'a mut Consumer);

impl Drop for NotifyEmpty<'_> {
    fn drop(&mut self) {
        self.0.follow(None);
    }
}

impl Consumer {
    #[inline]
    fn wait(&mut self, waiting: Waiting, waker: &Waker) {
        self.waiting = waiting;
        match &mut self.waker {
            Some(own) => own.clone_from(waker),
            None => self.waker = Some(waker.clone()),
        }
    }

    fn poll_until(&mut self, deadline: Tick, waker: &Waker) -> Poll<Elapsed> {
        let timer = (self.timer).get_or_insert_with(|| Box::pin(Entry::new(false)));
        // A timer for never would join no driver, and only a wake-up could bring it forward.
        let at = || match deadline {
            Tick::NEVER => Tick::of(self.driver.now()).after(Duration::MAX),
            _ => deadline,
        };
        match timer.as_mut().poll(waker, at, &self.driver) {
            Poll::Ready(elapsed) if deadline != Tick::NEVER => {
                self.stop_waiting();
                Poll::Ready(elapsed)
            }
            _ => {
                timer.as_mut().keep_waker(waker);
                self.wait(Waiting::Until(deadline), waker);
                Poll::Pending
            }
        }
    }

    /// Moves the timer to the first deadline. If there is no timer to move or no deadline to move
    /// it to, the consumer has to look for itself.
    fn follow(&mut self, first: Option<Tick>) {
        match (self.waiting, first, &mut self.timer) {
            (Waiting::No | Waiting::ForEarlier, ..) => {}
            (Waiting::Until(old), Some(first), Some(timer)) => {
                self.waiting = Waiting::Until(first);
                if first != old {
                    timer.as_mut().reset(first, &self.driver);
                }
            }
            _ => self.wake(),
        }
    }

    fn wake(&mut self) {
        self.stop_waiting();
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn stop_waiting(&mut self) {
        self.waiting = Waiting::No;
        if let Some(timer) = &mut self.timer {
            timer.set(Entry::new(false));
        }
    }
}
