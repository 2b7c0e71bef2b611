//! Nodes in deadline order, first in first out among equals. No clock, locks or wakers.
//!
//! A small schedule is one pure pairing heap. A large one puts new nodes into [`windows`]. Each heap
//! puts off its pairing pass until [`Schedule::first`] needs its minimum.
//!
//! This module has no `unsafe`, but the driver's memory safety rests on its being correct. There a
//! node's id is a pointer into a timer, which may be freed as soon as the node is removed. So a
//! schedule must keep no id of a removed node, and must return or touch only scheduled ones.

mod postponed;
mod prefetch;
mod rank;
#[cfg(test)]
mod tests;
mod widths;
mod window;
mod window_table;
mod windows;

pub(crate) use postponed::Sweep;
pub(crate) use rank::{PackedRank, Rank};
use window::{Window, WindowId};
use windows::Windows;

use crate::clock::Tick;
use crate::heap::slab::{Index, Nodes};
use crate::heap::tree::{self, Store};

/// While this many nodes are scheduled, new ones go into windows. Miri can afford only a few nodes.
const WINDOWS_FROM: usize = if cfg!(miri) { 12 } else { 2048 };
/// After this many inserts in rising order, the next is expected to rise too.
const RISING_THRESHOLD: u64 = 8;

/// A store whose keys are ranks.
pub(crate) trait Ranked: Store {
    fn rank(&self, node: Self::Id) -> Rank;
    fn set_rank(&mut self, node: Self::Id, rank: Rank);
    /// Reads what the node's expiry will need, to bring it into the cache.
    fn touch(&self, node: Self::Id);
}

impl<V> Ranked for Nodes<'_, PackedRank, V> {
    #[inline]
    fn rank(&self, node: Index) -> Rank {
        self.key(node).0
    }

    #[inline]
    fn set_rank(&mut self, node: Index, rank: Rank) {
        *self.key_mut(node) = PackedRank(rank);
    }

    #[inline]
    fn touch(&self, node: Index) {
        std::hint::black_box(self.rank(node).deadline());
        std::hint::black_box(self.slot(node).is_some());
    }
}

pub(crate) struct Schedule<Id> {
    /// The heap of the nodes that were inserted while the schedule was small. It has no slice, and
    /// its window number in a rank is 0.
    base: Window<Id>,
    windows: Windows<Id>,
    len: usize,
    /// The sequence number given out last.
    sequence: u64,
    /// The deadline inserted last, and how many in a row have risen up to it.
    rising: (Tick, u64),
    /// Whether to do without windows and paths, to show what they are worth.
    plain: bool,
}

impl<Id: Copy + Eq> Schedule<Id> {
    pub(crate) const fn new() -> Self {
        Self {
            base: Window::EMPTY,
            windows: Windows::new(),
            len: 0,
            sequence: 0,
            rising: (Tick::MIN, 0),
            plain: false,
        }
    }

    #[cfg(feature = "variants")]
    pub(crate) fn make_plain(&mut self) {
        self.plain = true;
    }

    #[inline]
    fn is_plain(&self) -> bool {
        cfg!(feature = "variants") && self.plain
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The node that is due first, and its deadline. Makes the pairing passes that finding it takes.
    #[inline]
    pub(crate) fn first<S: Ranked<Id = Id>>(&mut self, s: &mut S) -> Option<(Id, Tick)> {
        let window = (self.windows.first())
            .filter(|window| window.bound < self.base.bound)
            .unwrap_or(&self.base);
        match window.is_paired {
            true => window.min(),
            false => self.find_first(s),
        }
    }

    /// Pairs the heap with the lowest bound, until that heap is paired.
    #[inline(never)]
    fn find_first<S: Ranked<Id = Id>>(&mut self, s: &mut S) -> Option<(Id, Tick)> {
        loop {
            match self.windows.first() {
                Some(window) if window.bound < self.base.bound => match window.is_paired {
                    true => return window.min(),
                    false => self.windows.pair_first(s),
                },
                _ if self.base.is_paired => return self.base.min(),
                _ => self.base.find_min(s),
            }
        }
    }

    /// A hint, after a sleep, that the nodes due by `now` are about to be removed.
    #[inline]
    pub(crate) fn prefetch_due(&mut self, s: &impl Ranked<Id = Id>, now: Tick) {
        self.windows.prefetch_due(s, now);
    }

    /// Schedules a node that has no links.
    #[inline(always)]
    pub(crate) fn insert<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, deadline: Tick) {
        let rising = u64::from(deadline >= self.rising.0);
        self.rising = (deadline, (self.rising.1 + 1) * rising);
        self.sequence += 1;
        let (id, rank) = self.assign_rank(s, node, deadline, self.sequence);

        // Timeouts of one length arrive in order, and so do equal deadlines. With each as the child of
        // the one before, they form a path, which is a valid heap on which delete-min has nothing to pair.
        let (is_plain, is_rising) = (self.is_plain(), self.rising.1 >= RISING_THRESHOLD);
        let window = id.map_or(&mut self.base, |id| &mut self.windows.table[id]);
        let is_in_order = !is_plain && (is_rising || deadline == window.bound.deadline());
        match window.newest.replace(node) {
            Some(newest) if is_in_order && s.rank(newest) < rank => tree::adopt(s, newest, node),
            _ => self.link(s, id, node, rank),
        }
    }

    /// Schedules a node that has no links, with the deadline and sequence number that it had.
    pub(crate) fn restore<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id) {
        let old = s.rank(node);
        let (id, rank) = self.assign_rank(s, node, old.deadline(), old.sequence());
        self.link(s, id, node, rank);
    }

    /// Counts a node as scheduled, chooses its window and gives it its rank.
    #[inline(always)]
    fn assign_rank<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        node: Id,
        deadline: Tick,
        sequence: u64,
    ) -> (Option<WindowId>, Rank) {
        let mut id = None;
        if self.len >= WINDOWS_FROM && !self.is_plain() {
            id = Some(
                self.windows
                    .choose(deadline, self.len, self.rising.1 >= RISING_THRESHOLD),
            );
        }
        self.len += 1;
        let rank = Rank::new(deadline, sequence, id.map_or(0, WindowId::get));
        s.set_rank(node, rank);
        (id, rank)
    }

    /// Puts a node into window `id`, or else into the base heap.
    #[inline(always)]
    fn link<S: Ranked<Id = Id>>(&mut self, s: &mut S, id: Option<WindowId>, node: Id, rank: Rank) {
        match id {
            Some(id) => self.windows.insert(s, id, node, rank),
            None => _ = self.base.insert(s, node, rank),
        }
    }

    /// Takes a scheduled node out.
    #[inline(always)]
    pub(crate) fn remove<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id) {
        self.len -= 1;
        match WindowId::new(s.rank(node).window()) {
            Some(id) => self.windows.remove(s, id, node),
            None => self.base.remove(s, node),
        }
    }

    /// Gives a scheduled node a new deadline, behind the others that have it.
    ///
    /// A move to earlier is a decrease-key, unless it leaves the slice of the node's window. That,
    /// and a move to later, is a delete and an insert.
    #[inline]
    pub(crate) fn reschedule<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, deadline: Tick) {
        let old = s.rank(node);
        let id = WindowId::new(old.window());
        let leaves_slice = |id| (deadline.0 ^ old.deadline().0) >> self.windows.table[id].width > 0;
        if deadline >= old.deadline() || id.is_some_and(leaves_slice) {
            self.remove(s, node);
            return self.insert(s, node, deadline);
        }
        self.sequence += 1;
        let rank = Rank::new(deadline, self.sequence, old.window());
        s.set_rank(node, rank);
        match id {
            Some(id) => self.windows.decrease_key(s, id, node, rank),
            None => _ = self.base.decrease_key(s, node, rank),
        }
    }

    /// Forgets every node, without touching it. Sequence numbers go on from where they were.
    pub(crate) fn clear(&mut self) {
        *self = Self {
            sequence: self.sequence,
            plain: self.plain,
            ..Self::new()
        };
    }

    /// Frees the table of windows if it is not in use.
    pub(crate) fn shrink(&mut self) {
        self.windows.shrink();
    }
}
