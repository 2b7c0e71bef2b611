//! Many small heaps in place of one big one, and a heap of those heaps.
//!
//! Delete-min in a heap of a million nodes misses the cache at most links. Here nodes with near
//! deadlines share a heap, so expiry works through one cache-sized heap after another.
//!
//! The choice of a window is only a guess at locality. Every heap compares whole ranks and every
//! node records its window, so any choice gives the right order, and the rule for choosing can
//! change without moving a node.

use std::num::NonZeroU16;

use super::rank::{Rank, WINDOW_BITS};
use crate::clock::Tick;
use crate::heap::tree::{self, Link, Store};

/// A window's number, from 1.
pub(super) type WindowId = NonZeroU16;

const MAX_WINDOWS: usize = 1 << (WINDOW_BITS - 1);
/// The table grows with the population, so that it costs about a byte a node at most.
const NODES_PER_WINDOW: usize = 32;

#[derive(Clone, Copy)]
struct Window<Id> {
    /// The rank of `root`, copied so that ordering the windows touches no node.
    rank: Rank,
    root: Option<Id>,
    links: [Option<WindowId>; 3],
    /// How many nodes it holds, modulo 2¹⁶. Only a hint.
    load: u16,
}

pub(super) struct Windows<Id> {
    table: Table<Id>,
    /// The root of the heap of non-empty windows.
    first: Option<WindowId>,
}

impl<Id: Copy> Windows<Id> {
    pub(super) const fn new() -> Self {
        Self {
            table: Table(Vec::new()),
            first: None,
        }
    }

    /// The earliest node of all windows.
    #[inline]
    pub(super) fn first(&self) -> Option<(Id, Rank)> {
        let window = self.table.at(self.first?);
        Some((window.root?, window.rank))
    }

    /// Chooses the window for a new node, when `population` nodes are scheduled.
    ///
    /// A window's width is in proportion to its distance from the earliest deadline: each doubling
    /// of that distance gets a quarter of the table, wrapping around. So a second's worth of
    /// deadlines spreads as well as a month's, or a mix of the two.
    #[inline]
    pub(super) fn choose(&mut self, deadline: Tick, population: usize) -> WindowId {
        if self.table.0.len() < (population / NODES_PER_WINDOW / 2).min(MAX_WINDOWS) {
            self.grow();
        }
        let size = self.table.0.len();
        let bits = size.ilog2() - 2;
        let earliest = self
            .first
            .map_or(Tick::MIN, |id| self.table.at(id).rank.deadline());
        // Below a millisecond, finer windows would only scatter nodes that expire together.
        let octave = (deadline.0.abs_diff(earliest.0) | 1 << 20).ilog2();
        let id = |slot: u64| WindowId::MIN.saturating_add((slot as usize & (size - 1)) as u16);

        let shift = octave - bits;
        let window = id((deadline.0 >> shift) + (u64::from(octave) << bits));
        let crowded = ((8 * population) >> (bits + 2)).min(1 << 14);
        if usize::from(self.table.at(window).load) < crowded {
            return window;
        }
        // A tight cluster far ahead: spread it by its lower bits.
        id(deadline.0 >> shift.saturating_sub(bits))
    }

    #[cold]
    fn grow(&mut self) {
        let empty = Window {
            rank: Rank::default(),
            root: None,
            links: [None; 3],
            load: 0,
        };
        let size = (2 * self.table.0.len()).max(16);
        self.table.0.resize(size, empty);
    }

    /// Frees the table if no node is in it.
    pub(super) fn shrink(&mut self) {
        if self.first.is_none() {
            *self = Self::new();
        }
    }

    #[inline]
    pub(super) fn root(&self, id: WindowId) -> Option<Id> {
        self.table.at(id).root
    }

    #[inline]
    pub(super) fn add_load(&mut self, id: WindowId, change: i16) {
        let load = &mut self.table.at_mut(id).load;
        *load = load.wrapping_add_signed(change);
    }

    /// Records that a window's root, or that root's rank, has changed.
    #[inline]
    pub(super) fn set_root(&mut self, id: WindowId, root: Option<(Id, Rank)>) {
        let window = self.table.at_mut(id);
        let old_rank = window.root.map(|_| window.rank);
        window.root = root.map(|(root, _)| root);
        if let Some((_, rank)) = root {
            window.rank = rank;
        }
        if let (Some(first), Some(old_rank)) = (self.first, old_rank) {
            if root.is_some_and(|(_, rank)| rank < old_rank) {
                self.first = Some(tree::decrease_key(&mut self.table, first, id));
                return;
            }
            self.first = tree::delete(&mut self.table, first, id);
        }
        if root.is_some() {
            self.first = Some(tree::meld(&mut self.table, self.first, id));
        }
    }

    /// Checks the heap of windows, and returns each one's number, root and rank.
    #[cfg(test)]
    pub(super) fn check(&self) -> Vec<(WindowId, Id, Rank)> {
        let ids = self
            .first
            .map_or(Vec::new(), |first| tree::check(&self.table, first));
        let in_use = self.table.0.iter().filter(|window| window.root.is_some());
        assert_eq!(ids.len(), in_use.count());
        let describe = |id| (id, self.root(id).unwrap(), self.table.at(id).rank);
        ids.into_iter().map(describe).collect()
    }
}

struct Table<Id>(Vec<Window<Id>>);

impl<Id> Table<Id> {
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
        self.at(a).rank < self.at(b).rank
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
