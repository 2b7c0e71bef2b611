//! Many small heaps in place of one big one, and a heap of those heaps.
//!
//! Delete-min in a heap of a million nodes misses the cache at most links. Here the nodes of one
//! slice of time share a [`Window`], so expiry works through one cache-sized heap after another.
//!
//! A window puts off its pairing pass until its bound is the lowest, and the minimum is asked for.
//! Such a window always has a node in the slice that its bound lies in. So a search for the minimum
//! pairs only the few windows whose slices hold the minimum's deadline. A window with several slices has nodes
//! outside that slice, so it is paired as soon as a removal could break that rule.

use smallvec::SmallVec;

use super::Ranked;
use super::prefetch::{WINDOWS_AT_ONCE, prefetch_lists};
use super::rank::Rank;
use super::window::{Window, WindowId};
use super::window_table::WindowTable;
use crate::clock::Tick;
use crate::heap::forest::Forest;
use crate::heap::tree;

/// This many expiries in one wake-up are a burst. Miri can afford only a few.
const BURST: usize = if cfg!(miri) { 2 } else { 48 };
/// A window with fewer nodes is not worth prefetching. Under Miri, no window gets that full.
const PREFETCH_FROM: u16 = if cfg!(miri) { 2 } else { 8 };

pub(super) struct Windows<Id> {
    pub(super) table: WindowTable<Id>,
    /// The root of the heap of non-empty windows.
    first: Option<WindowId>,
    /// How often the minimum has changed since the last [`Self::prefetch_due`].
    expiries: usize,
    /// Nodes that are due later than this are not worth prefetching yet.
    prefetch_until: Tick,
}

impl<Id: Copy + Eq> Windows<Id> {
    pub(super) const fn new() -> Self {
        Self {
            table: WindowTable::new(),
            first: None,
            expiries: 0,
            prefetch_until: Tick::NEVER,
        }
    }

    /// The window with the lowest bound.
    #[inline]
    pub(super) fn first(&self) -> Option<&Window<Id>> {
        Some(&self.table[self.first?])
    }

    /// As [`WindowTable::choose`]. The caller then inserts the node.
    #[inline(always)]
    pub(super) fn choose(
        &mut self,
        deadline: Tick,
        population: usize,
        is_rising: bool,
    ) -> WindowId {
        (self.table).choose(deadline, self.first, population, is_rising)
    }

    /// Frees the table if no node is in it.
    pub(super) fn shrink(&mut self) {
        if self.first.is_none() {
            *self = Self::new();
        }
    }

    #[inline(always)]
    pub(super) fn insert<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        id: WindowId,
        node: Id,
        rank: Rank,
    ) {
        let window = &mut self.table[id];
        if window.is_empty() {
            return self.open(s, id, node, rank);
        }
        if window.insert(s, node, rank) {
            self.bound_fell(id);
        }
    }

    /// For a node whose new `rank` is in the same slice as its old one.
    #[inline(always)]
    pub(super) fn decrease_key<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        id: WindowId,
        node: Id,
        rank: Rank,
    ) {
        if self.table[id].decrease_key(s, node, rank) {
            self.bound_fell(id);
        }
    }

    #[inline(always)]
    pub(super) fn remove<S: Ranked<Id = Id>>(&mut self, s: &mut S, id: WindowId, node: Id) {
        let window = &mut self.table[id];
        window.load = window.load.wrapping_sub(1);
        window.remove(s, node);
        let was_in_slice = || !window.is_paired && window.covers(s.rank(node).deadline());
        if window.is_empty() || (window.has_several_slices && was_in_slice()) {
            self.remove_or_pair(s, id);
        }
    }

    /// As [`Forest::extract_if`], for a window that is not empty.
    pub(super) fn extract_if<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        id: WindowId,
        picks: impl FnMut(&S, Id) -> bool,
    ) -> Forest<Id> {
        let window = &mut self.table[id];
        let picked = window.extract_if(s, picks);
        if window.is_empty() || window.has_several_slices {
            self.remove_or_pair(s, id);
        }
        picked
    }

    /// Pairs the first window. That may raise its bound, and bring another to the front.
    #[inline(always)]
    pub(super) fn pair_first<S: Ranked<Id = Id>>(&mut self, s: &mut S) {
        let Some(id) = self.first else { return };
        if wants_prefetch(&self.table[id]) {
            self.prefetch(s, wants_prefetch);
        }
        self.expiries += 1;
        self.table[id].find_min(s);
        self.first = Some(tree::raise_root(&mut self.table, id));
    }

    /// Puts the first node into an empty window, and the window into the heap of windows.
    #[inline(never)]
    fn open<S: Ranked<Id = Id>>(&mut self, s: &mut S, id: WindowId, node: Id, rank: Rank) {
        let window = &mut self.table[id];
        window.heap.insert(s, node);
        (window.bound, window.has_several_slices, window.prefetched) = (rank, false, false);
        self.first = Some(tree::meld(&mut self.table, self.first, id));
    }

    #[inline(never)]
    fn bound_fell(&mut self, id: WindowId) {
        self.first = (self.first).map(|first| tree::decrease_key(&mut self.table, first, id));
    }

    /// Takes the window out of the heap of windows if it is empty, and otherwise pairs it.
    #[inline(never)]
    fn remove_or_pair<S: Ranked<Id = Id>>(&mut self, s: &mut S, id: WindowId) {
        if self.first == Some(id) && !self.table[id].is_empty() {
            return self.pair_first(s);
        }
        self.first = (self.first).and_then(|first| tree::delete(&mut self.table, first, id));
        if !self.table[id].is_empty() {
            self.table[id].find_min(s);
            self.first = Some(tree::meld(&mut self.table, self.first, id));
        }
    }

    /// Prefetches the nodes that are due by `now`, if the last wake-up had a burst of expiries.
    ///
    /// A thread that sleeps may lose its cache. So while nodes expire in bursts, they are prefetched
    /// when they are due and no sooner.
    #[inline]
    pub(super) fn prefetch_due(&mut self, s: &impl Ranked<Id = Id>, now: Tick) {
        self.prefetch_until = Tick::NEVER;
        if std::mem::take(&mut self.expiries) >= BURST {
            self.prefetch_until = now;
            self.prefetch(s, |_| true);
        }
    }

    /// Brings those of the first few windows that pass `filter` into the cache.
    #[cold]
    fn prefetch(&mut self, s: &impl Ranked<Id = Id>, filter: fn(&Window<Id>) -> bool) {
        let mut taken = SmallVec::<[_; WINDOWS_AT_ONCE]>::new();
        let mut lists = SmallVec::<[_; WINDOWS_AT_ONCE]>::new();
        while let Some(id) = self.first.filter(|_| taken.len() < WINDOWS_AT_ONCE) {
            self.first = tree::delete_min(&mut self.table, id);
            taken.push(id);
            let window = &mut self.table[id];
            lists.extend(window.heap.0.filter(|_| filter(window)));
            window.prefetched = true;
            // The first window that is not due is included, as it is paired before the next sleep.
            if window.bound.deadline() > self.prefetch_until {
                break;
            }
        }
        for id in taken.into_iter().rev() {
            self.first = Some(tree::meld(&mut self.table, self.first, id));
        }
        prefetch_lists(s, &lists, self.prefetch_until);
    }

    /// Checks the heap of windows, and returns the windows in it.
    #[cfg(test)]
    pub(super) fn check(&self) -> Vec<WindowId> {
        let ids = (self.first).map_or(Vec::new(), |first| tree::check(&self.table, first));
        let all = self.table.iter_from(WindowId::MIN);
        assert_eq!(ids.len(), all.filter(|(_, it)| !it.is_empty()).count());
        ids
    }
}

#[inline]
fn wants_prefetch<Id>(window: &Window<Id>) -> bool {
    !window.prefetched && window.load >= PREFETCH_FROM
}
