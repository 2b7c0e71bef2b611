//! What the two halves share, and its two locks.
//!
//! An insert locks the inbox. Everything else locks the queue, and may lock the inbox after it. Under
//! either lock, no value is dropped, no waker is cloned, woken or dropped, and no timer is used.

use std::mem;
use std::panic::{RefUnwindSafe, UnwindSafe};

use parking_lot::Mutex;

use super::inbox::{Inbox, NewItem, When};
use super::queue::Queue;
use super::receiver_clock::ReceiverClock;
use crate::delay_queue::item::Key;
use crate::driver::DriverChoice;

pub(super) struct Channel<T> {
    pub(super) queue: Mutex<Queue<T>>,
    pub(super) inbox: Mutex<Inbox<T>>,
}

// No code of the user's runs under a lock, so a panic cannot leave the channel half changed.
impl<T> UnwindSafe for Channel<T> {}
impl<T> RefUnwindSafe for Channel<T> {}

impl<T> Channel<T> {
    pub(super) fn new(driver: DriverChoice) -> Self {
        Self {
            queue: Mutex::new(Queue::new()),
            inbox: Mutex::new(Inbox::new(driver)),
        }
    }

    pub(super) fn len(&self) -> usize {
        let queue = self.queue.lock();
        queue.len() + self.inbox.lock().items.len()
    }

    /// Gives the value back if the channel is closed.
    #[inline]
    pub(super) fn insert(&self, value: T, when: When) -> Result<Key, T> {
        let mut inbox = self.inbox.lock();
        if inbox.is_closed {
            return Err(value);
        }
        let (deadline, id) = (inbox.deadline(when), inbox.ids.next());
        let may_stay = inbox.push(NewItem {
            id,
            deadline,
            value,
        });
        drop(inbox);
        if !may_stay {
            self.change(|_| ());
        }
        Ok(Key(id))
    }

    /// Empties the inbox and calls `change`. Then it wakes the receiver, if the queue's summary differs.
    ///
    /// That includes a first deadline that is now later, since a paused clock would advance to a timer
    /// that was left behind.
    pub(super) fn change<R>(&self, change: impl FnOnce(&mut Queue<T>) -> R) -> R {
        let mut queue = self.queue.lock();
        let before = queue.summary();
        queue.empty_inbox(&self.inbox);
        let result = change(&mut queue);
        if queue.summary() != before
            && let Some(waker) = queue.waker.take()
        {
            drop(queue);
            waker.wake();
        }
        result
    }

    /// Refuses further inserts.
    pub(super) fn close(&self) {
        self.inbox.lock().is_closed = true;
        self.change(|_| ());
    }

    /// Refuses further inserts, and drops all that was kept for the receiver.
    pub(super) fn close_and_clear(&self) {
        let mut queue = self.queue.lock();
        let mut inbox = self.inbox.lock();
        inbox.is_closed = true;
        let _contents = (
            mem::replace(&mut *queue, Queue::new()),
            mem::take(&mut inbox.items),
            mem::take(&mut inbox.ids),
            mem::replace(&mut inbox.clock, ReceiverClock::Unknown),
            mem::take(&mut inbox.driver),
        );
        drop((inbox, queue));
    }
}
