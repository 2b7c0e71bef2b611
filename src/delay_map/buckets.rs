//! Finds an item's index by the hash of its key.
//!
//! This is linear probing, because with `hashbrown::HashTable` a reset in a map of a million entries
//! takes 1.3 times as long (the benchmark's `map/refresh`). That table keeps its tags apart from its
//! entries, and has no way to prefetch a bucket.

use crate::driver::prefetch;
use crate::heap::slab::Index;

/// A key's hash, reduced to 32 bits. Both the table and the item keep it, so that a key is not
/// hashed again when the table grows or when the item expires.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ShortHash(u32);

impl ShortHash {
    /// Mixes every bit of `hash` into the high bits, which choose the bucket. A user's hasher may
    /// vary only in its low bits, as the identity does on small integers.
    #[inline]
    pub(super) fn new(hash: u64) -> Self {
        /// 2⁶⁴ divided by the golden ratio.
        const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
        // One round alone would crowd the multiples of some numbers into a few buckets.
        let mix = |bits: u64| (bits ^ (bits >> 32)).wrapping_mul(MULTIPLIER);
        Self((mix(mix(hash)) >> 32) as u32)
    }
}

/// Empty, or a power of two long and at most half full, so that every probe ends.
#[derive(Default)]
pub(super) struct Buckets(Vec<Option<(ShortHash, Index)>>);

impl Buckets {
    pub(super) fn capacity(&self) -> usize {
        self.0.len() / 2
    }

    /// Makes room for `len` entries in all.
    #[inline]
    pub(super) fn reserve_total(&mut self, len: usize) {
        if len > self.capacity() {
            self.grow(len);
        }
    }

    /// Whether this is the smallest table that holds `len` entries.
    pub(super) fn is_smallest_for(&self, len: usize) -> bool {
        self.0.len() == Self::buckets_for(len)
    }

    fn buckets_for(len: usize) -> usize {
        match len {
            0 => 0,
            _ => (2 * len).next_power_of_two().max(8),
        }
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        let larger = vec![None; Self::buckets_for(len)];
        for (hash, index) in std::mem::replace(&mut self.0, larger).into_iter().flatten() {
            self.insert(hash, index);
        }
    }

    /// Prefetches the bucket that a look-up starts from, to overlap the cache miss with other work.
    #[inline]
    pub(super) fn prefetch(&self, hash: ShortHash) {
        prefetch(self.0.as_ptr().wrapping_add(self.first_bucket(hash)));
    }

    #[inline]
    pub(super) fn find(&self, hash: ShortHash, is_match: impl Fn(Index) -> bool) -> Option<Index> {
        let bucket = self.probe(hash, |other, index| other == hash && is_match(index));
        self.0.get(bucket)?.map(|(_, index)| index)
    }

    /// Adds an entry that there is room for.
    #[inline]
    pub(super) fn insert(&mut self, hash: ShortHash, index: Index) {
        let bucket = self.probe(hash, |_, _| false);
        self.0[bucket] = Some((hash, index));
    }

    /// Removes an entry that is in the table, and shifts back the entries that probed past it.
    #[inline]
    pub(super) fn remove(&mut self, hash: ShortHash, index: Index) {
        let mut hole = self.probe(hash, |_, other| other == index);
        let mut bucket = self.wrap(hole + 1);
        while let Some((hash, _)) = self.0[bucket] {
            let distance_from = |other: usize| self.wrap(bucket.wrapping_sub(other));
            if distance_from(self.first_bucket(hash)) >= distance_from(hole) {
                self.0[hole] = self.0[bucket];
                hole = bucket;
            }
            bucket = self.wrap(bucket + 1);
        }
        self.0[hole] = None;
    }

    pub(super) fn clear(&mut self) {
        self.0.fill(None);
    }

    /// Follows the hash's probe sequence to a bucket that is vacant or whose entry satisfies `stop`.
    #[inline]
    fn probe(&self, hash: ShortHash, stop: impl Fn(ShortHash, Index) -> bool) -> usize {
        let mut bucket = self.first_bucket(hash);
        while let Some(&Some((other, index))) = self.0.get(bucket)
            && !stop(other, index)
        {
            bucket = self.wrap(bucket + 1);
        }
        bucket
    }

    /// Where the hash's probe sequence starts. The high bits choose it, so that growing writes the
    /// new table sequentially.
    #[inline]
    fn first_bucket(&self, hash: ShortHash) -> usize {
        ((u64::from(hash.0) * self.0.len() as u64) >> 32) as usize
    }

    #[inline]
    fn wrap(&self, bucket: usize) -> usize {
        bucket & (self.0.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::slab::Slab;

    #[test]
    fn probes_stay_short_when_the_hasher_is_the_identity() {
        const LEN: u64 = 4096;
        for step in (0..52)
            .map(|shift| 1 << shift)
            .chain([10, 1000, 46_368, 1_000_000_007])
        {
            let (mut table, mut slab, mut extra_probes) = (Buckets::default(), Slab::new(), 0);
            table.reserve_total(LEN as usize);
            for hash in (0..LEN).map(|n| ShortHash::new(n * step)) {
                let vacant = table.probe(hash, |_, _| false);
                extra_probes += table.wrap(vacant.wrapping_sub(table.first_bucket(hash))) as u64;
                table.insert(hash, slab.insert((), ()).index);
            }
            assert!(extra_probes < LEN, "{extra_probes} for multiples of {step}");
        }
    }
}
