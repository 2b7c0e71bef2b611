//! The items that have left the inbox, in deadline order. No method here wakes or drops a waker, or
//! drops a value.

use std::mem;
use std::task::Waker;

use parking_lot::Mutex;

use super::inbox::{Inbox, NewItem};
use crate::clock::Tick;
use crate::delay_queue::item::{Expired, Key};
use crate::delay_queue::moved::MovedItems;
use crate::delay_queue::storage::Storage;
use crate::heap::slab::{Index, Slab};
use crate::schedule::PackedRank;

/// A queue whose slots take at most this many bytes is not worth shrinking.
const KEPT_BYTES: usize = 64 * 1024;

pub(super) struct Queue<T> {
    storage: Storage<T>,
    moved: MovedItems,
    /// Empty between calls. It is swapped with the inbox's vector, so that both keep their capacity.
    arrivals: Vec<NewItem<T>>,
    /// The slots that items have left since the inbox was last emptied.
    vacated: Vec<Index>,
    /// Whether the inbox was closed when it was last emptied. If so, it is empty for good.
    is_closed: bool,
    /// The waker of the receiver's last pending poll, until a change takes it.
    pub(super) waker: Option<Waker>,
}

/// All that decides what the receiver waits for. A change to it wakes the receiver.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Summary {
    pub(super) first_deadline: Option<Tick>,
    /// Whether no item will ever come again.
    pub(super) has_ended: bool,
    /// Whether the queue is large, and under a quarter full.
    pub(super) is_oversized: bool,
}

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        Self {
            storage: Storage::new(),
            moved: MovedItems::default(),
            arrivals: Vec::new(),
            vacated: Vec::new(),
            is_closed: false,
            waker: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.storage.items.len()
    }

    #[inline]
    pub(super) fn summary(&self) -> Summary {
        let capacity = self.storage.items.capacity();
        Summary {
            first_deadline: self.storage.first_deadline(),
            has_ended: self.is_closed && self.len() == 0,
            is_oversized: self.len() * 4 < capacity
                && capacity > KEPT_BYTES / Slab::<PackedRank, T>::SLOT_BYTES,
        }
    }

    /// Moves the inbox's items here. It holds the inbox's lock only to swap vectors.
    pub(super) fn empty_inbox(&mut self, inbox: &Mutex<Inbox<T>>) {
        self.swap_with(&mut inbox.lock());
        self.insert_arrivals();
    }

    /// Empties the inbox, and notes that every deadline below `due_before` is due.
    pub(super) fn set_due_before(&mut self, due_before: Tick, inbox: &Mutex<Inbox<T>>) {
        // This is set first, so that the inbox learns to keep no item with an earlier deadline.
        self.storage.set_due_before(due_before);
        self.empty_inbox(inbox);
        // Overdue arrivals lower it, so a stream of them could keep the receiver from taking any item.
        self.storage.set_due_before(due_before);
    }

    /// Takes the inbox's items, and tells it which slots are vacant and which items it may keep.
    fn swap_with(&mut self, inbox: &mut Inbox<T>) {
        mem::swap(&mut inbox.items, &mut self.arrivals);
        inbox.ids.reuse(&mut self.vacated);
        if self.len() == 0 && self.arrivals.is_empty() {
            inbox.ids.restart(0);
        }
        // A waiting receiver must be woken for any item that is due before its first one.
        let waits_until = match self.waker {
            Some(_) => self.storage.first_deadline().unwrap_or(Tick(u64::MAX)),
            None => Tick::MIN,
        };
        inbox.keeps_from = waits_until.max(self.storage.due_before());
        self.is_closed = inbox.is_closed;
    }

    fn insert_arrivals(&mut self) {
        for item in self.arrivals.drain(..) {
            self.storage.insert_as(item.id, item.value, item.deadline);
        }
    }

    /// Takes the first item if it is known to be due. No item that may stay in the inbox is ahead of it.
    #[inline]
    pub(super) fn take_due(&mut self) -> Option<Expired<T>> {
        let (index, deadline) = self.storage.first()?;
        (deadline < self.storage.due_before()).then(|| self.take(index))
    }

    /// Takes the first item, due or not.
    pub(super) fn pop(&mut self) -> Option<Expired<T>> {
        self.storage.first().map(|(index, _)| self.take(index))
    }

    pub(super) fn remove(&mut self, key: &Key) -> Option<Expired<T>> {
        let index = self.moved.find(&self.storage, key)?;
        Some(self.take(index))
    }

    /// Returns whether the item was there.
    pub(super) fn reset(&mut self, key: &Key, deadline: Tick) -> bool {
        let found = self.moved.find(&self.storage, key);
        (found.map(|index| self.storage.reset(index, deadline))).is_some()
    }

    #[inline]
    fn take(&mut self, index: Index) -> Expired<T> {
        self.vacated.push(index);
        self.moved.take(&mut self.storage, index)
    }

    /// Frees all spare capacity, here and in the inbox. Every key stays valid.
    #[cold]
    pub(super) fn shrink(&mut self, inbox: &Mutex<Inbox<T>>) {
        // Items change slots, so the inbox must issue no key meanwhile.
        let mut inbox = inbox.lock();
        self.swap_with(&mut inbox);
        self.insert_arrivals();
        self.moved.compact(&mut self.storage);
        inbox.ids.restart(self.len());
        inbox.ids.shrink_to_fit();
        (inbox.items, self.arrivals, self.vacated) = Default::default();
    }
}
