//! Nodes in deadline order, first in first out among equals. No clock, locks or wakers.
//!
//! A small schedule is one pure pairing heap. A large one puts new nodes into [`windows`].

mod rank;
#[cfg(test)]
mod tests;
mod windows;

pub(crate) use rank::Rank;
use windows::{WindowId, Windows};

use crate::clock::Tick;
use crate::heap::slab::{Index, Slab};
use crate::heap::tree::{self, Store};

/// While this many nodes are scheduled, new ones go into windows.
const WINDOWS_FROM: usize = 2048;
/// After this many inserts in rising order, the next is expected to rise too.
const RUN: u32 = 8;

/// A store whose keys are ranks.
pub(crate) trait Ranked: Store {
    fn rank(&self, node: Self::Id) -> Rank;
    fn set_rank(&mut self, node: Self::Id, rank: Rank);
}

impl<V> Ranked for Slab<Rank, V> {
    #[inline]
    fn rank(&self, node: Index) -> Rank {
        *self.key(node)
    }

    #[inline]
    fn set_rank(&mut self, node: Index, rank: Rank) {
        *self.key_mut(node) = rank;
    }
}

pub(crate) struct Schedule<Id> {
    /// The heap of the nodes that are in no window.
    root: Option<Id>,
    windows: Windows<Id>,
    len: usize,
    sequence: u64,
    /// The node inserted last, while it is scheduled.
    newest: Option<Id>,
    /// The deadline inserted last, and how many in a row have risen up to it.
    run: (Tick, u32),
    /// Whether to do without windows and runs, to show what they are worth.
    plain: bool,
}

impl<Id: Copy + Eq> Schedule<Id> {
    pub(crate) const fn new() -> Self {
        Self {
            root: None,
            windows: Windows::new(),
            len: 0,
            sequence: 0,
            newest: None,
            run: (Tick::MIN, 0),
            plain: false,
        }
    }

    #[cfg(feature = "variants")]
    pub(crate) fn make_plain(&mut self) {
        self.plain = true;
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The node that is due first, and its deadline.
    #[inline]
    pub(crate) fn first<S: Ranked<Id = Id>>(&self, s: &S) -> Option<(Id, Tick)> {
        let own = self.root.map(|root| (root, s.rank(root)));
        let (node, rank) = match (own, self.windows.first()) {
            (Some(own), Some(other)) if other.1 < own.1 => other,
            (own, other) => own.or(other)?,
        };
        Some((node, rank.deadline()))
    }

    /// Schedules a node that has no links.
    #[inline]
    pub(crate) fn insert<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, deadline: Tick) {
        let rising = u32::from(deadline >= self.run.0);
        self.run = (deadline, (self.run.1 + 1).min(RUN) * rising);
        self.sequence += 1;
        let rank = self.admit(s, node, deadline, self.sequence);

        // Timeouts of one length arrive in order. Hung one below the other they form a path, which
        // is as valid a heap as any, and on which delete-min has nothing to pair.
        match self.newest.replace(node) {
            Some(newest) if self.extends_run(s, newest, rank) => tree::adopt(s, newest, node),
            _ => self.meld(s, node, rank),
        }
    }

    #[inline]
    fn extends_run<S: Ranked<Id = Id>>(&self, s: &S, newest: Id, rank: Rank) -> bool {
        self.run.1 == RUN && !self.plain && {
            let newest = s.rank(newest);
            newest.window() == rank.window() && newest < rank
        }
    }

    /// Schedules a node that has no links, at the place in line that its rank gives it.
    pub(crate) fn restore<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id) {
        let old = s.rank(node);
        let rank = self.admit(s, node, old.deadline(), old.sequence());
        self.meld(s, node, rank);
    }

    /// Counts a node in, chooses its window and gives it its rank.
    #[inline]
    fn admit<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        node: Id,
        deadline: Tick,
        sequence: u64,
    ) -> Rank {
        let mut window = 0;
        if self.len >= WINDOWS_FROM && !self.plain {
            let id = self.windows.choose(deadline, self.len);
            self.windows.add_load(id, 1);
            window = id.get();
        }
        self.len += 1;
        let rank = Rank::new(deadline, sequence, window);
        s.set_rank(node, rank);
        rank
    }

    #[inline]
    fn meld<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, rank: Rank) {
        self.change_heap(s, node, rank, |s, root| Some(tree::meld(s, root, node)));
    }

    /// Takes a scheduled node out.
    #[inline]
    pub(crate) fn remove<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id) {
        let rank = s.rank(node);
        if let Some(id) = WindowId::new(rank.window()) {
            self.windows.add_load(id, -1);
        }
        if self.newest == Some(node) {
            self.newest = None;
        }
        self.len -= 1;
        self.change_heap(s, node, rank, |s, root| tree::delete(s, root?, node));
    }

    /// Gives a scheduled node a new deadline, behind the others that have it.
    #[inline]
    pub(crate) fn reschedule<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, deadline: Tick) {
        let old = s.rank(node);
        if deadline >= old.deadline() {
            self.remove(s, node);
            return self.insert(s, node, deadline);
        }
        self.sequence += 1;
        let rank = Rank::new(deadline, self.sequence, old.window());
        s.set_rank(node, rank);
        self.change_heap(s, node, rank, |s, root| {
            Some(tree::decrease_key(s, root?, node))
        });
    }

    /// Runs `change`, which concerns `node`, on the root of the heap that `rank` names.
    #[inline(always)]
    fn change_heap<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        node: Id,
        rank: Rank,
        change: impl FnOnce(&mut S, Option<Id>) -> Option<Id>,
    ) {
        let window = WindowId::new(rank.window());
        let old = window.map_or(self.root, |id| self.windows.root(id));
        let new = change(s, old);
        match window {
            None => self.root = new,
            Some(id) if new != old || new == Some(node) => {
                let root = new.map(|root| (root, s.rank(root)));
                self.windows.set_root(id, root);
            }
            Some(_) => {}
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
