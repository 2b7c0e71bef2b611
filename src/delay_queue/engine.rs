//! Items in deadline order, with one timer for the earliest. `DelayQueue` and `DelayMap` are this,
//! with their own ways of naming an item.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use crate::clock::Tick;
use crate::driver::{Driver, Entry};
use crate::heap::slab::{Index, Slab, Ticket};
use crate::schedule::{Rank, Schedule};
use crate::sleep::spend_budget;

pub(crate) struct Engine<T> {
    /// Open for access to values. Items come and go only through the methods below.
    pub(crate) items: Slab<Rank, T>,
    schedule: Schedule<Index>,
    /// Every item with a deadline below this is known to be due.
    due_before: Tick,
    consumer: Consumer,
}

/// How the task that polls gets woken.
struct Consumer {
    /// The waker of the last poll that found nothing due.
    waker: Option<Waker>,
    /// Allocated when first needed.
    timer: Option<Pin<Box<Entry>>>,
    /// What the timer, which then has the same waker, is set for.
    set_for: Option<Tick>,
    driver: Driver,
}

impl<T> Engine<T> {
    pub(crate) fn new(driver: Driver) -> Self {
        Self {
            items: Slab::new(),
            schedule: Schedule::new(),
            due_before: Tick::MIN,
            consumer: Consumer {
                waker: None,
                timer: None,
                set_for: None,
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
        self.schedule.first(&self.items)
    }

    #[inline]
    pub(crate) fn deadline(&self, index: Index) -> Tick {
        self.items.key(index).deadline()
    }

    /// Adds an item. The caller finishes its own records, then calls [`Self::notify`].
    #[inline]
    #[track_caller]
    pub(crate) fn insert(&mut self, value: T, deadline: Tick) -> Ticket {
        let ticket = self.items.insert(Rank::default(), value);
        self.schedule
            .insert(&mut self.items, ticket.index, deadline);
        // The queue may have moved to a runtime whose clock is behind the last one's.
        self.due_before = self.due_before.min(deadline);
        ticket
    }

    /// Takes an item out. The caller finishes its own records, then calls [`Self::notify`].
    #[inline]
    pub(crate) fn remove(&mut self, index: Index) -> (Ticket, Tick, T) {
        self.schedule.remove(&mut self.items, index);
        let (stamp, rank, value) = self.items.remove(index);
        (Ticket { index, stamp }, rank.deadline(), value)
    }

    #[inline]
    pub(crate) fn reschedule(&mut self, index: Index, deadline: Tick) {
        let old = self.deadline(index);
        self.schedule.reschedule(&mut self.items, index, deadline);
        self.due_before = self.due_before.min(deadline);
        self.notify(old.min(deadline));
    }

    /// Keeps a waiting consumer up to date, after an item with this deadline came or went. It may
    /// run a waker, which may panic, so it comes last in an operation.
    #[inline]
    pub(crate) fn notify(&mut self, deadline: Tick) {
        if self.consumer.waker.is_some() && deadline <= self.consumer.set_for.unwrap_or(Tick::NEVER)
        {
            self.consumer.follow(self.first().map(|(_, first)| first));
        }
    }

    /// Polls for the first item to be due. The caller then removes it.
    #[inline]
    pub(crate) fn poll_due(&mut self, cx: &mut Context<'_>) -> Poll<Option<Index>> {
        let Some((index, deadline)) = self.first() else {
            self.consumer.remember(cx.waker());
            return Poll::Ready(None);
        };
        if deadline >= self.due_before {
            ready!(self.consumer.poll_until(deadline, cx.waker()));
            self.due_before = self.after(Duration::ZERO).max(deadline).next();
        }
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
            self.schedule.restore(&mut self.items, index);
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
    fn remember(&mut self, waker: &Waker) {
        if !self.waker.as_ref().is_some_and(|own| own.will_wake(waker)) {
            self.waker = Some(waker.clone());
        }
    }

    fn poll_until(&mut self, deadline: Tick, waker: &Waker) -> Poll<()> {
        let timer = (self.timer).get_or_insert_with(|| Box::pin(Entry::new(false)));
        let poll = timer.as_mut().poll(waker, || deadline, &self.driver);
        if poll.is_pending() {
            self.set_for = Some(deadline);
            self.remember(waker);
            return Poll::Pending;
        }
        // The consumer is awake, and will poll until there is nothing due.
        self.stop_timer();
        self.waker = None;
        Poll::Ready(())
    }

    /// Moves the timer to the first deadline. If there is no timer to move or no deadline to move
    /// it to, the consumer has to look for itself.
    fn follow(&mut self, first: Option<Tick>) {
        match (first, &mut self.timer) {
            (Some(deadline), Some(timer)) if self.set_for.is_some() => {
                if self.set_for.replace(deadline) != first {
                    timer.as_mut().reset(deadline, &self.driver);
                }
            }
            _ => {
                self.stop_timer();
                self.waker.take().into_iter().for_each(Waker::wake);
            }
        }
    }

    fn stop_timer(&mut self) {
        self.set_for = None;
        if let Some(timer) = &mut self.timer {
            timer.set(Entry::new(false));
        }
    }
}
