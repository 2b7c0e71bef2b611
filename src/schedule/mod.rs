//! Nodes in deadline order, first in first out among equals. No clock, locks or wakers.
//!
//! A small schedule is one pure pairing heap. A large one puts new nodes into [`windows`].

mod fetch;
mod rank;
mod refile;
#[cfg(test)]
mod tests;
mod widths;
mod windows;

pub(crate) use rank::{PackedRank, Rank};
pub(crate) use refile::Sweep;
use windows::{WindowId, Windows};

use crate::clock::Tick;
use crate::heap::slab::{Index, Nodes};
use crate::heap::tree::{self, Store};

/// While this many nodes are scheduled, new ones go into windows.
const WINDOWS_FROM: usize = 2048;
/// After this many inserts in rising order, the next is expected to rise too.
const RUN: u32 = 8;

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
        self.touch_value(node);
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
    pub(crate) fn first(&self, rank: impl FnOnce(Id) -> Rank) -> Option<(Id, Tick)> {
        let own = self.root.map(|root| (root, rank(root)));
        let (node, rank) = match (own, self.windows.first()) {
            (Some(own), Some(other)) if other.1 < own.1 => other,
            (own, other) => own.or(other)?,
        };
        Some((node, rank.deadline()))
    }

    /// A hint, after a sleep, that the nodes due by `now` are about to be removed.
    #[inline]
    pub(crate) fn wake(&mut self, s: &impl Ranked<Id = Id>, now: Tick) {
        self.windows.wake(s, now);
    }

    /// Schedules a node that has no links.
    #[inline(always)]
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
    #[inline(always)]
    fn admit<S: Ranked<Id = Id>>(
        &mut self,
        s: &mut S,
        node: Id,
        deadline: Tick,
        sequence: u64,
    ) -> Rank {
        let mut window = 0;
        if self.len >= WINDOWS_FROM && !self.plain {
            window = self.windows.admit(deadline, self.len).get();
        }
        self.len += 1;
        let rank = Rank::new(deadline, sequence, window);
        s.set_rank(node, rank);
        rank
    }

    #[inline(always)]
    fn meld<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id, rank: Rank) {
        match WindowId::new(rank.window()) {
            Some(id) => self.windows.insert(s, id, node, rank),
            None => self.root = Some(tree::meld(s, self.root, node)),
        }
    }

    /// Takes a scheduled node out.
    #[inline(always)]
    pub(crate) fn remove<S: Ranked<Id = Id>>(&mut self, s: &mut S, node: Id) {
        self.count_out(node);
        match WindowId::new(s.rank(node).window()) {
            Some(id) => self.windows.remove(s, id, node),
            None => self.root = self.root.and_then(|root| tree::delete(s, root, node)),
        }
    }

    #[inline(always)]
    fn count_out(&mut self, node: Id) {
        if self.newest == Some(node) {
            self.newest = None;
        }
        self.len -= 1;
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
        match WindowId::new(rank.window()) {
            Some(id) => self.windows.decrease_key(s, id, node, rank),
            None => self.root = self.root.map(|root| tree::decrease_key(s, root, node)),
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
