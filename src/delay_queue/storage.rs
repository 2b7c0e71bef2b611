//! Items in deadline order. It has no clock, timer or waker, so it may be used under a lock.

use crate::clock::Tick;
use crate::driver::prefetch;
use crate::heap::slab::{Index, ItemId, Slab};
use crate::schedule::{PackedRank, Schedule};

pub(crate) struct Storage<T> {
    /// Callers may read and change values here, but insert and remove only by the methods below.
    pub(crate) items: Slab<PackedRank, T>,
    schedule: Schedule<Index>,
    /// The item that is due first, and its deadline. Kept here because finding it may change the
    /// schedule, and `peek` takes `&self`.
    first: Option<(Index, Tick)>,
    /// A timer has shown that every item with a deadline below this is due.
    due_before: Tick,
}

impl<T> Storage<T> {
    pub(crate) fn new() -> Self {
        Self {
            items: Slab::new(),
            schedule: Schedule::new(),
            first: None,
            due_before: Tick::MIN,
        }
    }

    #[cfg(feature = "variants")]
    pub(super) fn make_plain(&mut self) {
        self.schedule.make_plain();
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(Index, Tick)> {
        self.first
    }

    #[inline]
    pub(crate) fn first_deadline(&self) -> Option<Tick> {
        self.first.map(|(_, deadline)| deadline)
    }

    /// The first item, if its deadline is `now` or earlier.
    #[inline]
    pub(crate) fn first_due(&self, now: Tick) -> Option<Index> {
        let (index, deadline) = self.first?;
        (deadline <= now).then_some(index)
    }

    #[inline]
    pub(crate) fn deadline(&self, index: Index) -> Tick {
        self.items.key(index).0.deadline()
    }

    /// Every item with a deadline below this may leave without a poll of the timer.
    #[inline]
    pub(super) fn due_before(&self) -> Tick {
        self.due_before
    }

    #[inline]
    pub(super) fn set_due_before(&mut self, due_before: Tick) {
        self.due_before = due_before;
    }

    /// A hint, after a wait, that the items which are known to be due are about to be removed.
    #[inline]
    pub(super) fn prefetch_due(&mut self) {
        self.schedule
            .prefetch_due(&self.items.nodes(), self.due_before);
    }

    #[inline]
    #[track_caller]
    pub(crate) fn insert(&mut self, value: T, deadline: Tick) -> ItemId {
        let id = self.items.insert(PackedRank::default(), value);
        self.link(id.index, deadline);
        id
    }

    /// As [`Self::insert`], under the rule of [`Slab::insert_as`].
    #[inline]
    pub(super) fn insert_as(&mut self, id: ItemId, value: T, deadline: Tick) {
        self.items.insert_as(id, PackedRank::default(), value);
        self.link(id.index, deadline);
    }

    #[inline(always)]
    fn link(&mut self, index: Index, deadline: Tick) {
        self.schedule
            .insert(&mut self.items.nodes(), index, deadline);
        self.note_deadline(index, deadline);
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, index: Index) -> (ItemId, Tick, T) {
        // This overlaps the value's cache miss with the work on the heap.
        prefetch(self.items.nodes().slot(index));
        self.schedule.remove(&mut self.items.nodes(), index);
        self.replace_first(index);
        let (serial, rank, value) = self.items.remove(index);
        (ItemId { index, serial }, rank.0.deadline(), value)
    }

    /// Gives an item a new deadline, behind the others that have it. Returns the old one.
    #[inline(always)]
    pub(super) fn reset(&mut self, index: Index, deadline: Tick) -> Tick {
        let old = self.deadline(index);
        self.schedule
            .reschedule(&mut self.items.nodes(), index, deadline);
        self.note_deadline(index, deadline);
        if deadline >= old {
            self.replace_first(index);
        }
        old
    }

    /// Updates `first` and `due_before` for an item that has just been given `deadline`.
    #[inline(always)]
    fn note_deadline(&mut self, index: Index, deadline: Tick) {
        if self.first.is_none_or(|(_, first)| deadline < first) {
            self.first = Some((index, deadline));
        }
        // The items may have moved to a runtime whose clock is behind the last one's.
        self.due_before = self.due_before.min(deadline);
    }

    /// Finds the first item again, if it was the one at `index`.
    #[inline(always)]
    fn replace_first(&mut self, index: Index) {
        if self.first.is_some_and(|(first, _)| first == index) {
            self.first = self.schedule.first(&mut self.items.nodes());
        }
    }

    pub(super) fn clear(&mut self) {
        self.schedule.clear();
        self.first = None;
        // Last, because a value's `Drop` may panic.
        self.items.clear();
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.items.shrink_to_fit();
        self.schedule.shrink();
    }

    /// Leaves room for exactly the items that there are, and calls `moved` with the new id of each
    /// item that moved.
    pub(crate) fn compact(&mut self, moved: impl FnMut(ItemId)) {
        self.items.compact(moved);
        self.schedule.clear();
        for index in self.items.indices().collect::<Vec<_>>() {
            self.schedule.restore(&mut self.items.nodes(), index);
        }
        self.first = self.schedule.first(&mut self.items.nodes());
    }
}
