//! Tells which heap of an arena an item is in, though meld never visits the items.
//!
//! This is union-find. An item records the group that it was inserted under, a heap records a
//! root group, and meld puts one root group below the other. Union by rank keeps a look-up within
//! the logarithm of the number of melds; a heap that was never melded takes one step.

use super::slab::{Index, ItemId, Slab};

struct Group {
    parent: Option<Index>,
    /// How many items and groups point here. The group is freed with the last of them.
    members: usize,
    rank: u8,
}

pub(super) struct Owners(Slab<(), Group>);

impl Owners {
    pub(super) fn new() -> Self {
        Self(Slab::new())
    }

    pub(super) fn contains(&self, group: ItemId) -> bool {
        self.0.contains(group)
    }

    pub(super) fn create(&mut self) -> ItemId {
        let group = Group {
            parent: None,
            members: 0,
            rank: 0,
        };
        self.0.insert((), group)
    }

    #[inline]
    pub(super) fn add_member(&mut self, group: Index) {
        self.0.value_mut(group).members += 1;
    }

    #[inline]
    pub(super) fn remove_member(&mut self, group: Index) {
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
    pub(super) fn find_root(&self, mut group: Index) -> Index {
        while let Some(parent) = self.0.value(group).parent {
            group = parent;
        }
        group
    }

    /// Merges two root groups and returns the one that remains a root.
    pub(super) fn merge(&mut self, a: ItemId, b: ItemId) -> ItemId {
        let rank = |group: ItemId| self.0.value(group.index).rank;
        let (upper, lower) = if rank(a) < rank(b) { (b, a) } else { (a, b) };
        self.0.value_mut(upper.index).rank = rank(upper).max(rank(lower) + 1);
        self.0.value_mut(lower.index).parent = Some(upper.index);
        self.add_member(upper.index);
        upper
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
