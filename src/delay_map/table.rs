//! Finds an item's index by the hash of its key.
//!
//! This is linear probing. A general-purpose table keeps its tags apart from its entries, which in
//! a large map is one more cache miss for each look-up.

use crate::driver::prefetch;
use crate::heap::slab::Index;

/// Half of a key's hash. Both the table and the item keep it, so that a key is hashed once: not
/// again when the table grows, nor when the item expires.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Digest(pub(super) u32);

/// Empty, or a power of two long and at most half full, so that every probe ends.
#[derive(Default)]
pub(super) struct Table(Vec<Option<(Digest, Index)>>);

impl Table {
    pub(super) fn capacity(&self) -> usize {
        self.0.len() / 2
    }

    /// Makes room for `len` entries in all.
    #[inline]
    pub(super) fn make_room(&mut self, len: usize) {
        if len > self.capacity() {
            self.grow(len);
        }
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        let larger = vec![None; (2 * len).next_power_of_two().max(8)];
        for (digest, index) in std::mem::replace(&mut self.0, larger).into_iter().flatten() {
            self.insert(digest, index);
        }
    }

    /// Asks for the place that a look-up will start from, so that it arrives during other work.
    #[inline]
    pub(super) fn prefetch(&self, digest: Digest) {
        prefetch(self.0.as_ptr().wrapping_add(self.home(digest)));
    }

    #[inline]
    pub(super) fn find(&self, digest: Digest, is_match: impl Fn(Index) -> bool) -> Option<Index> {
        let place = self.probe(digest, |other, index| other == digest && is_match(index));
        self.0.get(place)?.map(|(_, index)| index)
    }

    /// Adds an entry that there is room for.
    #[inline]
    pub(super) fn insert(&mut self, digest: Digest, index: Index) {
        let place = self.probe(digest, |_, _| false);
        self.0[place] = Some((digest, index));
    }

    /// Takes out an entry that is there, and moves up those that had to go past it.
    #[inline]
    pub(super) fn remove(&mut self, digest: Digest, index: Index) {
        let mut hole = self.probe(digest, |_, other| other == index);
        let mut place = self.wrap(hole + 1);
        while let Some((digest, _)) = self.0[place] {
            let behind = |other: usize| self.wrap(place.wrapping_sub(other));
            if behind(self.home(digest)) >= behind(hole) {
                self.0[hole] = self.0[place];
                hole = place;
            }
            place = self.wrap(place + 1);
        }
        self.0[hole] = None;
    }

    pub(super) fn clear(&mut self) {
        self.0.fill(None);
    }

    /// The first place, from the digest's home on, that is vacant or holds an entry to `stop` at.
    #[inline]
    fn probe(&self, digest: Digest, stop: impl Fn(Digest, Index) -> bool) -> usize {
        let mut place = self.home(digest);
        while let Some(&Some((other, index))) = self.0.get(place)
            && !stop(other, index)
        {
            place = self.wrap(place + 1);
        }
        place
    }

    /// By the high bits, so that growing writes the new table from one end to the other.
    #[inline]
    fn home(&self, digest: Digest) -> usize {
        ((u64::from(digest.0) * self.0.len() as u64) >> 32) as usize
    }

    #[inline]
    fn wrap(&self, place: usize) -> usize {
        place & (self.0.len() - 1)
    }
}
