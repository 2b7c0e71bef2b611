//! Many small heaps in place of one big one, and a heap of those heaps.
//!
//! Delete-min in a heap of a million nodes misses the cache at most links. Here nodes with near
//! deadlines share a heap, so expiry works through one cache-sized heap after another.
//!
//! The choice of a window is only a guess at locality. Every heap compares whole ranks and every
//! node records its window, so any choice gives the right order, and the rule for choosing can
//! change without moving a node.
//!
//! Only the first window has to know its minimum. The others keep a lower bound, and put off their
//! pairing pass until that bound comes first.

use std::num::NonZeroU16;

use smallvec::SmallVec;

use super::Ranked;
use super::fetch::{LANES, fetch};
use super::rank::{Rank, WINDOW_BITS};
use super::widths::Widths;
use crate::clock::Tick;
use crate::heap::forest::Forest;
use crate::heap::tree::{self, Link, Store};

/// A window's number, from 1.
pub(super) type WindowId = NonZeroU16;

const MAX_WINDOWS: usize = 1 << (WINDOW_BITS - 1);
/// The table grows with the population, so that it costs two or three bytes a node at most.
const NODES_PER_WINDOW: usize = 16;
/// The load at which a slice that cannot be narrowed goes on in another window, so that no window
/// takes long to walk.
const FULL: usize = 4096;
/// This many expiries in one wake-up are a burst.
const BURST: usize = 48;

#[derive(Clone, Copy)]
struct Window<Id> {
    /// No node of the window ranks below this.
    bound: Rank,
    heap: Forest<Id>,
    links: [Option<WindowId>; 3],
    /// How many nodes it holds, modulo 2¹⁶. Only a hint.
    load: u16,
    /// Whether the heap is one tree, and `bound` is the rank of its root.
    exact: bool,
    /// Whether it has been fetched since it was last empty.
    fetched: bool,
}

pub(super) struct Windows<Id> {
    table: Table<Id>,
    /// The root of the heap of non-empty windows. It is `exact` between operations.
    first: Option<WindowId>,
    widths: Widths,
    recent: Option<Choice>,
    /// Shifts the places of the narrowest slices. It moves on when one of them is full.
    spill: usize,
    /// How many nodes have left from the front since the last [`Self::wake`].
    burst: usize,
    /// Nodes that are due later than this are not worth fetching yet.
    reach: Tick,
}

/// The window chosen last. Timeouts of one length go there many times in a row.
#[derive(Clone, Copy)]
struct Choice {
    id: WindowId,
    slice: u64,
    width: u32,
    /// The load at which to choose again.
    crowded: u16,
}

/// A window that is not empty, as [`Windows::search`] found it.
#[derive(Clone, Copy)]
pub(super) struct Found<Id> {
    pub(super) id: WindowId,
    pub(super) first: Id,
    pub(super) bound: Tick,
    pub(super) load: usize,
}

impl<Id: Copy + Eq> Windows<Id> {
    pub(super) const fn new() -> Self {
        Self {
            table: Table(Vec::new()),
            first: None,
            widths: Widths::new(),
            recent: None,
            spill: 0,
            burst: 0,
            reach: Tick::NEVER,
        }
    }

    /// The earliest node of all windows.
    #[inline]
    pub(super) fn first(&self) -> Option<(Id, Rank)> {
        let window = self.table.at(self.first?);
        Some((window.heap.0?, window.bound))
    }

    /// Chooses the window for a new node, when `population` nodes are scheduled, and counts it in.
    #[inline]
    pub(super) fn admit(&mut self, deadline: Tick, population: usize) -> WindowId {
        let recent = self.recent.filter(|choice| {
            deadline.0 >> choice.width == choice.slice && !self.is_crowded(choice)
        });
        let id = recent.map_or_else(|| self.choose(deadline, population), |choice| choice.id);
        let window = self.table.at_mut(id);
        window.load = window.load.wrapping_add(1);
        id
    }

    #[inline]
    fn is_crowded(&self, choice: &Choice) -> bool {
        self.table.at(choice.id).load > choice.crowded
    }

    #[inline(never)]
    fn choose(&mut self, deadline: Tick, population: usize) -> WindowId {
        if self.table.0.len() < (population / NODES_PER_WINDOW / 2).min(MAX_WINDOWS) {
            self.grow();
        }
        let size_bits = self.table.0.len().ilog2();
        let earliest = self.first().map_or(deadline, |(_, rank)| rank.deadline());
        let mut width = self.widths.suggest(deadline, earliest, size_bits);
        let share = (population >> (size_bits - 5)).min(1 << 15);
        loop {
            let narrower = Widths::narrower(width);
            let (shift, crowded) = narrower.map_or((self.spill, share.max(FULL)), |_| (0, share));
            let choice = Choice {
                id: self.table.find(deadline, width, shift),
                slice: deadline.0 >> width,
                width,
                crowded: crowded as u16,
            };
            match (self.is_crowded(&choice), narrower) {
                (true, Some(narrower)) => {
                    width = narrower;
                    continue;
                }
                (true, None) => self.spill = (self.spill + 1237) % MAX_WINDOWS,
                (false, _) => {}
            }
            return self.recent.insert(choice).id;
        }
    }

    #[cold]
    fn grow(&mut self) {
        let empty = Window {
            bound: Rank::default(),
            heap: Forest(None),
            links: [None; 3],
            load: 0,
            exact: false,
            fetched: false,
        };
        let size = (2 * self.table.0.len()).max(64);
        self.table.0.resize(size, empty);
    }

    /// Frees the table if no node is in it.
    pub(super) fn shrink(&mut self) {
        if self.first.is_none() {
            *self = Self::new();
        }
    }

    #[inline]
    pub(super) fn insert<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        id: WindowId,
        node: Id,
        rank: Rank,
    ) {
        let window = self.table.at_mut(id);
        let was_empty = window.heap.0.is_none();
        window.heap.insert(s, node);
        if !was_empty {
            return self.lower(s, id, rank);
        }
        (window.bound, window.exact, window.fetched) = (rank, true, false);
        self.first = Some(tree::meld(&mut self.table, self.first, id));
    }

    #[inline]
    pub(super) fn decrease_key<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        id: WindowId,
        node: Id,
        rank: Rank,
    ) {
        self.table.at_mut(id).heap.decrease_key(s, node);
        self.lower(s, id, rank);
    }

    #[inline]
    pub(super) fn remove<S: Ranked<Id = Id>>(&mut self, s: &mut S, id: WindowId, node: Id) {
        let window = self.table.at_mut(id);
        window.load = window.load.wrapping_sub(1);
        if self.first == Some(id) {
            // It is one tree, and stays so.
            let root = window.heap.0;
            window.heap.0 = root.and_then(|root| tree::delete(s, root, node));
            match window.heap.0 {
                new if new == root => return,
                Some(root) => self.raise_first(id, s.rank(root)),
                None => self.first = tree::delete_min(&mut self.table, id),
            }
            self.burst += 1;
            if self.first != Some(id) {
                self.settle(s);
            }
        } else {
            window.heap.delete(s, node);
            self.thinned(id);
        }
    }

    /// The next window, by number, that comes up by `until` and whose foremost node is a `suspect`,
    /// given the window's bound.
    pub(super) fn search(
        &self,
        from: WindowId,
        until: Tick,
        suspect: impl Fn(Id, Tick) -> bool,
    ) -> Option<Found<Id>> {
        let mut ids = (from.get()..=self.table.0.len() as u16).filter_map(WindowId::new);
        ids.find_map(|id| {
            let window = self.table.at(id);
            let (bound, load) = (window.bound.deadline(), window.load.into());
            let first = (window.heap.0).filter(|&first| bound <= until && suspect(first, bound))?;
            Some(Found {
                id,
                first,
                bound,
                load,
            })
        })
    }

    /// As [`Forest::sift`], for a window that is not empty.
    pub(super) fn sift<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        id: WindowId,
        mut leaves: impl FnMut(&S, Id) -> bool,
    ) -> Forest<Id> {
        let window = self.table.at_mut(id);
        let leavers = window.heap.sift(s, |s, node| {
            let leaves = leaves(s, node);
            window.load = window.load.wrapping_sub(leaves.into());
            leaves
        });
        self.thinned(id);
        self.settle(s);
        leavers
    }

    /// Follows up on nodes having left a window, with no pairing pass.
    #[inline(always)]
    fn thinned(&mut self, id: WindowId) {
        let window = self.table.at_mut(id);
        window.exact = false;
        if window.heap.0.is_none() {
            self.first = (self.first).and_then(|first| tree::delete(&mut self.table, first, id));
        }
    }

    /// Gives the first window, `id`, a bound that is no lower.
    #[inline(always)]
    fn raise_first(&mut self, id: WindowId, bound: Rank) {
        self.table.at_mut(id).bound = bound;
        self.first = Some(tree::raise_root(&mut self.table, id));
    }

    /// Follows up on a new tree in a window that had others.
    #[inline(always)]
    fn lower<S: Ranked<Id = Id>>(&mut self, s: &mut S, id: WindowId, rank: Rank) {
        let window = self.table.at_mut(id);
        window.exact = false;
        if rank < window.bound {
            self.lower_bound(id, rank);
        }
        if self.first == Some(id) {
            self.settle(s);
        }
    }

    #[inline(never)]
    fn lower_bound(&mut self, id: WindowId, bound: Rank) {
        self.table.at_mut(id).bound = bound;
        self.first = self
            .first
            .map(|first| tree::decrease_key(&mut self.table, first, id));
    }

    /// Makes the first window exact. That may raise its bound, and bring another to the front.
    #[inline(never)]
    fn settle<S: Ranked<Id = Id>>(&mut self, s: &mut S) {
        while let Some(id) = self.first.filter(|&id| !self.table.at(id).exact) {
            if self.table.at(id).wants_fetching() {
                self.fetch(s, Window::wants_fetching);
            }
            let window = self.table.at_mut(id);
            let min = window
                .heap
                .find_min(s)
                .expect("an empty window is in no heap");
            window.exact = true;
            self.raise_first(id, s.rank(min));
        }
    }

    /// Prepares to give up the nodes that are due by `now`.
    ///
    /// A thread that sleeps may lose its cache. So while nodes fall due in bursts, they are fetched
    /// when they are due and no sooner.
    #[inline]
    pub(super) fn wake(&mut self, s: &impl Ranked<Id = Id>, now: Tick) {
        self.reach = Tick::NEVER;
        if std::mem::take(&mut self.burst) >= BURST {
            self.reach = now;
            self.fetch(s, |_| true);
        }
    }

    /// Brings the `wanted` ones of the first few windows into the cache.
    #[cold]
    fn fetch(&mut self, s: &impl Ranked<Id = Id>, wanted: fn(&Window<Id>) -> bool) {
        let mut taken = SmallVec::<[_; LANES]>::new();
        let mut firsts = SmallVec::<[_; LANES]>::new();
        while let Some(id) = self.first.filter(|_| taken.len() < LANES) {
            self.first = tree::delete_min(&mut self.table, id);
            taken.push(id);
            let window = self.table.at_mut(id);
            firsts.extend(window.heap.0.filter(|_| wanted(window)));
            window.fetched = true;
            // One beyond reach will come to the front, and make its pass, before the next sleep.
            if window.bound.deadline() > self.reach {
                break;
            }
        }
        for id in taken.into_iter().rev() {
            self.first = Some(tree::meld(&mut self.table, self.first, id));
        }
        fetch(s, &firsts, self.reach);
    }

    /// Checks the heap of windows, and returns each one's number, first tree and bound.
    #[cfg(test)]
    pub(super) fn check(&self) -> Vec<(WindowId, Id, Rank)> {
        let ids = self
            .first
            .map_or(Vec::new(), |first| tree::check(&self.table, first));
        let in_use = self.table.0.iter().filter(|window| window.heap.0.is_some());
        assert_eq!(ids.len(), in_use.count());
        let describe = |id| {
            (
                id,
                self.table.at(id).heap.0.unwrap(),
                self.table.at(id).bound,
            )
        };
        ids.into_iter().map(describe).collect()
    }
}

impl<Id> Window<Id> {
    #[inline]
    fn wants_fetching(&self) -> bool {
        !self.fetched && self.load >= 8
    }
}

struct Table<Id>(Vec<Window<Id>>);

impl<Id> Table<Id> {
    /// The window for the slice of time, 2^`width` ns wide, that `deadline` is in: one that holds
    /// that slice already, or an empty one, or failing both one that holds another.
    #[inline]
    fn find(&self, deadline: Tick, width: u32, shift: usize) -> WindowId {
        let (slice, size) = (deadline.0 >> width, self.0.len());
        // Slices of one width take consecutive places, and wrap around.
        let mut place = (slice as usize).wrapping_add(width as usize * (size / 8 * 3 + 1) + shift);
        for _ in 0..3 {
            let window = &self.0[place & (size - 1)];
            if window.bound.deadline().0 >> width == slice || window.heap.0.is_none() {
                break;
            }
            place = place.wrapping_add(size / 16 * 7 + 1);
        }
        WindowId::MIN.saturating_add((place & (size - 1)) as u16)
    }

    #[inline]
    fn at(&self, id: WindowId) -> &Window<Id> {
        &self.0[usize::from(id.get()) - 1]
    }

    #[inline]
    fn at_mut(&mut self, id: WindowId) -> &mut Window<Id> {
        &mut self.0[usize::from(id.get()) - 1]
    }
}

impl<Id> Store for Table<Id> {
    type Id = WindowId;

    #[inline]
    fn less(&self, a: WindowId, b: WindowId) -> bool {
        self.at(a).bound < self.at(b).bound
    }

    #[inline]
    fn get(&self, node: WindowId, link: Link) -> Option<WindowId> {
        self.at(node).links[link as usize]
    }

    #[inline]
    fn set(&mut self, node: WindowId, link: Link, to: Option<WindowId>) {
        self.at_mut(node).links[link as usize] = to;
    }
}
