//! The task that polls a queue or a map, and which changes to the items wake it.
//!
//! A caller that inserts into the [`Storage`], or removes from it, updates its own index of keys, and
//! then calls a `notify` method here. That comes last, because a waker may panic.

use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::storage::Storage;
use super::timer::QueueTimer;
use crate::clock::Tick;
use crate::driver::DriverChoice;
use crate::heap::slab::Index;
use crate::sleep::budget::spend_budget;

pub(crate) struct Consumer {
    waiting: Waiting,
    /// The waker of the last poll.
    waker: Option<Waker>,
    timer: QueueTimer,
}

/// What the consumer is to be woken for.
#[derive(Clone, Copy)]
enum Waiting {
    /// Nothing: it has never polled, or has been woken since its last poll.
    No,
    /// Its last poll returned an item. It may return `Pending` without polling again, so it is woken
    /// if an insert or a reset puts an item first.
    ForNewFirst,
    /// Its last poll found the queue empty, so it is woken by an insert.
    ForItems,
    /// The timer is armed for this deadline, the queue's first, with the consumer's waker.
    Until(Tick),
}

impl Consumer {
    /// tokio-console lists its timer as a `type_name`.
    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub(crate) fn new(type_name: &'static str, driver: DriverChoice) -> Self {
        Self {
            waiting: Waiting::No,
            waker: None,
            timer: QueueTimer::new(type_name, driver),
        }
    }

    /// The time on the timer's clock.
    #[inline]
    pub(crate) fn now(&self) -> Tick {
        self.timer.driver().now_tick()
    }

    /// The deadline for an item that is due `delay` from now.
    #[inline]
    pub(crate) fn after(&self, delay: Duration) -> Tick {
        self.now().after(delay)
    }

    /// Polls for the first item to be due. The caller then removes it.
    #[inline]
    pub(crate) fn poll_due<T>(
        &mut self,
        storage: &mut Storage<T>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Index>> {
        let Some((index, deadline)) = storage.first() else {
            self.wait(Waiting::ForItems, cx.waker());
            return Poll::Ready(None);
        };
        if deadline >= storage.due_before() {
            ready!(self.poll_timer(storage, deadline, cx.waker()));
        }
        self.wait(Waiting::ForNewFirst, cx.waker());
        spend_budget(cx).map(|()| Some(index))
    }

    /// Waits for the first item's deadline, and notes which later ones are then due too.
    fn poll_timer<T>(&mut self, storage: &mut Storage<T>, first: Tick, waker: &Waker) -> Poll<()> {
        let was_waiting = matches!(self.waiting, Waiting::Until(_));
        self.wait(Waiting::Until(first), waker);
        storage.set_due_before(ready!(self.timer.poll(first, waker)));
        if was_waiting {
            storage.prefetch_due();
        }
        Poll::Ready(())
    }

    #[inline]
    fn wait(&mut self, waiting: Waiting, waker: &Waker) {
        self.waiting = waiting;
        match &mut self.waker {
            Some(own) => own.clone_from(waker),
            None => self.waker = Some(waker.clone()),
        }
    }

    /// Gives an item a new deadline.
    #[inline]
    pub(crate) fn reset<T>(&mut self, storage: &mut Storage<T>, index: Index, deadline: Tick) {
        let old = storage.reset(index, deadline);
        match deadline < old {
            true => self.notify_added(storage, index, deadline),
            false => self.notify(storage, old),
        }
    }

    /// Drops every item.
    pub(crate) fn clear<T>(&mut self, storage: &mut Storage<T>) {
        // Runs after the values are dropped, even if one of them panics.
        let _notify = storage.first().map(|_| NotifyEmpty(self));
        storage.clear();
    }

    /// As [`Self::notify`], for an item that is new or has moved to earlier.
    #[inline(always)]
    pub(crate) fn notify_added<T>(&mut self, storage: &Storage<T>, index: Index, deadline: Tick) {
        match self.waiting {
            Waiting::ForNewFirst if storage.first() == Some((index, deadline)) => self.wake(),
            _ => self.notify(storage, deadline),
        }
    }

    /// Re-arms the timer or wakes the task, if need be, after an item with this deadline was added or
    /// removed.
    #[inline(always)]
    pub(crate) fn notify<T>(&mut self, storage: &Storage<T>, deadline: Tick) {
        match self.waiting {
            Waiting::No | Waiting::ForNewFirst => {}
            Waiting::Until(first) if first < deadline => {}
            _ => self.rearm(storage.first_deadline()),
        }
    }

    /// Re-arms the timer for the first deadline. If no timer is armed or the queue is empty, wakes
    /// the task to poll again.
    fn rearm(&mut self, first: Option<Tick>) {
        match (self.waiting, first) {
            (Waiting::No | Waiting::ForNewFirst, _) => {}
            (Waiting::Until(old), Some(first)) if first == old => {}
            (Waiting::Until(_), Some(first)) => {
                self.waiting = Waiting::Until(first);
                self.timer.reset(first);
            }
            _ => self.wake(),
        }
    }

    fn wake(&mut self) {
        self.waiting = Waiting::No;
        self.timer.cancel();
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

/// Tells the consumer, when dropped, that the queue is empty.
struct NotifyEmpty<'a>(&'a mut Consumer);

impl Drop for NotifyEmpty<'_> {
    fn drop(&mut self) {
        self.0.rearm(None);
    }
}

/// Converts a stream's poll into that of a future which stays pending while the queue is empty.
pub(crate) fn pending_if_empty<T>(poll: Poll<Option<T>>) -> Poll<T> {
    ready!(poll).map_or(Poll::Pending, Poll::Ready)
}
