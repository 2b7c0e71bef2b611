//! The task that polls a queue or a map, and which changes to the items wake it.

use std::task::{Context, Poll, Waker, ready};

use super::storage::Storage;
use super::timer::QueueTimer;
use crate::clock::Tick;
use crate::heap::slab::Index;
use crate::sleep::budget::spend_budget;

pub(super) struct Consumer {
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
    pub(super) fn new(timer: QueueTimer) -> Self {
        Self {
            waiting: Waiting::No,
            waker: None,
            timer,
        }
    }

    /// The time on the timer's clock.
    #[inline]
    pub(super) fn now(&self) -> Tick {
        self.timer.driver().now_tick()
    }

    /// Polls for the first item to be due. The caller then removes it.
    #[inline]
    pub(super) fn poll_due<T>(
        &mut self,
        storage: &mut Storage<T>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Index>> {
        let Some((index, deadline)) = storage.first() else {
            self.wait(Waiting::ForItems, cx.waker());
            return Poll::Ready(None);
        };
        if deadline >= storage.due_before() {
            let was_waiting = self.timer.is_waiting();
            storage.set_due_before(ready!(self.poll_timer(deadline, cx)));
            if was_waiting {
                storage.prefetch_due();
            }
        }
        self.wait(Waiting::ForNewFirst, cx.waker());
        spend_budget(cx).map(|()| Some(index))
    }

    fn poll_timer(&mut self, deadline: Tick, cx: &Context<'_>) -> Poll<Tick> {
        self.wait(Waiting::Until(deadline), cx.waker());
        self.timer.poll(deadline, cx)
    }

    #[inline]
    fn wait(&mut self, waiting: Waiting, waker: &Waker) {
        self.waiting = waiting;
        match &mut self.waker {
            Some(own) => own.clone_from(waker),
            None => self.waker = Some(waker.clone()),
        }
    }

    /// As [`Self::notify`], for an item that is new or has moved to earlier.
    #[inline(always)]
    pub(super) fn notify_added<T>(&mut self, storage: &Storage<T>, index: Index, deadline: Tick) {
        match self.waiting {
            Waiting::ForNewFirst if storage.first() == Some((index, deadline)) => self.wake(),
            _ => self.notify(storage, deadline),
        }
    }

    /// Re-arms the timer or wakes the task, if need be, after an item with this deadline was added or
    /// removed.
    #[inline(always)]
    pub(super) fn notify<T>(&mut self, storage: &Storage<T>, deadline: Tick) {
        match self.waiting {
            Waiting::No | Waiting::ForNewFirst => {}
            Waiting::Until(first) if first < deadline => {}
            _ => self.rearm(storage.first_deadline()),
        }
    }

    /// Re-arms the timer for the first deadline. If no timer is armed or the queue is empty, wakes
    /// the task to poll again.
    pub(super) fn rearm(&mut self, first: Option<Tick>) {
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
