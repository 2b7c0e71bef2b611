//! One heap of a schedule, with a lower bound on the ranks in it.
//!
//! | `is_paired` | `heap` is | `bound` is | Becomes the other by |
//! |---|---|---|---|
//! | true | one tree | the rank of its root | removing the root, or [`Window::extract_if`] |
//! | false | a list of trees | no higher than any rank in it | [`Window::find_min`] |
//!
//! While a window is not paired, an insert or a removal is a list operation that compares no two
//! nodes. So a timer that is cancelled before anyone needs the minimum is never put in order.

use std::num::NonZeroU16;

use super::Ranked;
use super::rank::Rank;
use crate::clock::Tick;
use crate::heap::forest::Forest;
use crate::heap::tree;

/// A window's position in the table, from 1.
pub(super) type WindowId = NonZeroU16;

#[derive(Clone, Copy)]
pub(super) struct Window<Id> {
    /// No node of the window ranks below this.
    pub(super) bound: Rank,
    pub(super) heap: Forest<Id>,
    /// The node that was inserted last, while it is here.
    pub(super) newest: Option<Id>,
    /// The window's own links in the heap of windows.
    pub(super) links: [Option<WindowId>; 3],
    /// How many nodes it holds, modulo 2¹⁶. Only a hint.
    pub(super) load: u16,
    /// Its slice of time is the aligned span of 2^`width` ns that `bound` lies in.
    pub(super) width: u8,
    /// Whether `heap` is one tree, and `bound` is the rank of its root.
    pub(super) is_paired: bool,
    /// Whether it has taken a node from another slice since it was last empty.
    pub(super) has_several_slices: bool,
    /// Whether it has been prefetched since it was last empty.
    pub(super) prefetched: bool,
}

impl<Id: Copy + Eq> Window<Id> {
    pub(super) const EMPTY: Self = Self {
        bound: Rank::MAX,
        heap: Forest(None),
        newest: None,
        links: [None; 3],
        load: 0,
        width: 0,
        is_paired: false,
        has_several_slices: false,
        prefetched: false,
    };

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.heap.0.is_none()
    }

    /// Whether `deadline` lies in the window's slice.
    #[inline]
    pub(super) fn covers(&self, deadline: Tick) -> bool {
        (deadline.0 ^ self.bound.deadline().0) >> self.width == 0
    }

    /// The first node of a paired window, and its deadline.
    #[inline]
    pub(super) fn min(&self) -> Option<(Id, Tick)> {
        debug_assert!(self.is_paired, "only a paired window knows its minimum");
        Some((self.heap.0?, self.bound.deadline()))
    }

    /// Adds a node that has no links. Returns whether that lowered the bound.
    #[inline(always)]
    pub(super) fn insert<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, rank: Rank) -> bool {
        match self.is_paired {
            true => self.heap.0 = Some(tree::meld(s, self.heap.0, node)),
            false => self.heap.insert(s, node),
        }
        self.decrease_bound(rank)
    }

    /// Restores heap order after a node's rank fell to `rank`. Returns whether the bound fell too.
    #[inline(always)]
    pub(super) fn decrease_key<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        node: Id,
        rank: Rank,
    ) -> bool {
        match self.heap.0.filter(|_| self.is_paired) {
            Some(root) => self.heap.0 = Some(tree::decrease_key(s, root, node)),
            None => self.heap.decrease_key(s, node),
        }
        self.decrease_bound(rank)
    }

    #[inline(always)]
    pub(super) fn remove<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id) {
        self.newest.take_if(|it| *it == node);
        match self.heap.0 {
            Some(root) if self.is_paired && root != node => {
                self.heap.0 = tree::delete(s, root, node)
            }
            _ => {
                self.is_paired = false;
                self.heap.delete(s, node);
            }
        }
    }

    /// As [`Forest::extract_if`].
    pub(super) fn extract_if<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        mut picks: impl FnMut(&S, Id) -> bool,
    ) -> Forest<Id> {
        (self.is_paired, self.newest) = (false, None);
        self.heap.extract_if(s, |s, node| {
            let picked = picks(s, node);
            self.load = self.load.wrapping_sub(picked.into());
            picked
        })
    }

    /// Makes the pairing pass that was put off, and raises the bound to the minimum.
    #[inline(always)]
    pub(super) fn find_min<S: Ranked<Id = Id>>(&mut self, s: &mut S) {
        self.bound = self.heap.find_min(s).map_or(Rank::MAX, |min| s.rank(min));
        self.is_paired = true;
    }

    #[inline(always)]
    fn decrease_bound(&mut self, rank: Rank) -> bool {
        let lower = rank < self.bound;
        if lower {
            self.bound = rank;
        }
        lower
    }
}
