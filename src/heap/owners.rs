//! Tells which heap of an arena an item is in, though meld never visits the items.
//!
//! This is union-find. An item records the group that it was inserted under, a heap records a
//! top group, and meld puts one top group below the other. Union by rank keeps a look-up within
//! the logarithm of the number of melds; a heap that was never melded takes one step.

use super::slab::{Index, Slab, Ticket};

struct Group {
    parent: Option<Index>,
    /// The items and groups that point here. The group is freed with the last of them.
    members: usize,
    rank: u8,
}

pub(super) struct Owners(Slab<(), Group>);

impl Owners {
    pub(super) fn new() -> Self {
        Self(Slab::new())
    }

    pub(super) fn holds(&self, group: Ticket) -> bool {
        self.0.holds(group)
    }

    pub(super) fn create(&mut self) -> Ticket {
        let group = Group {
            parent: None,
            members: 0,
            rank: 0,
        };
        self.0.insert((), group)
    }

    #[inline]
    pub(super) fn join(&mut self, group: Index) {
        self.0.value_mut(group).members += 1;
    }

    #[inline]
    pub(super) fn leave(&mut self, group: Index) {
        let mut next = Some(group);
        while let Some(index) = next {
            let group = self.0.value_mut(index);
            group.members -= 1;
            if group.members > 0 {
                break;
            }
            next = group.parent;
            self.0.remove(index);
        }
    }

    #[inline]
    pub(super) fn top(&self, mut group: Index) -> Index {
        while let Some(parent) = self.0.value(group).parent {
            group = parent;
        }
        group
    }

    /// Merges two top groups and returns the one that stays on top.
    pub(super) fn merge(&mut self, a: Ticket, b: Ticket) -> Ticket {
        let rank = |group: Ticket| self.0.value(group.index).rank;
        let (upper, lower) = if rank(a) < rank(b) { (b, a) } else { (a, b) };
        self.0.value_mut(upper.index).rank = rank(upper).max(rank(lower) + 1);
        self.0.value_mut(lower.index).parent = Some(upper.index);
        self.join(upper.index);
        upper
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
