//! The entry API, which looks a key up once for several operations.

use std::fmt;
use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use tokio::time::Instant;

use super::DelayMap;
use super::buckets::ShortHash;
use crate::clock::Tick;
use crate::heap::slab::Index;

impl<K: Hash + Eq, V, S: BuildHasher> DelayMap<K, V, S> {
    /// Looks `key` up once, to read, add, change or remove its entry. As with
    /// [`get`](Self::get), one that is due but not yet taken is still found.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayMap, Duration};
    /// // Requests in the minute that began with each client's first.
    /// let mut requests = DelayMap::new();
    /// for client in ["a", "b", "a"] {
    ///     *requests.entry(client).or_insert(0, Duration::from_secs(60)) += 1;
    /// }
    /// assert_eq!(requests.get("a"), Some(&2));
    /// ```
    #[inline]
    pub fn entry(&mut self, key: K) -> Entry<'_, K, V, S> {
        let (hash, map) = (self.hash(&key), self);
        match map.find_hashed(&key, hash) {
            Some(index) => Entry::Occupied(OccupiedEntry { map, index }),
            None => Entry::Vacant(VacantEntry { map, hash, key }),
        }
    }
}

/// What [`DelayMap::entry`] found. None of its methods moves the deadline of an entry that exists.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayMap, Duration};
/// let mut map = DelayMap::new();
/// for expected in [1, 2] {
///     let entry = map.entry("hits").and_modify(|hits| *hits += 1);
///     assert_eq!(entry.key(), &"hits");
///     assert_eq!(*entry.or_insert_with(|| 1, Duration::from_secs(1)), expected);
/// }
/// ```
pub enum Entry<'a, K, V, S = RandomState> {
    /// The key is in the map, due or not.
    Occupied(OccupiedEntry<'a, K, V, S>),
    /// The key is not in the map.
    Vacant(VacantEntry<'a, K, V, S>),
}

impl<'a, K, V, S> Entry<'a, K, V, S> {
    /// Returns the entry's value. If there is none, first adds `value`, to expire `timeout` from now.
    ///
    /// # Panics
    ///
    /// If it has to add one to a map that already holds 2³¹ − 1.
    #[inline]
    #[track_caller]
    pub fn or_insert(self, value: V, timeout: Duration) -> &'a mut V {
        self.or_insert_with(|| value, timeout)
    }

    /// As [`or_insert`](Self::or_insert), and calls `make` only if there is no entry. The timeout
    /// counts from when it returns.
    #[inline]
    #[track_caller]
    pub fn or_insert_with(self, make: impl FnOnce() -> V, timeout: Duration) -> &'a mut V {
        match self {
            Self::Occupied(entry) => entry.into_mut(),
            Self::Vacant(entry) => entry.insert(make(), timeout),
        }
    }

    /// Changes the value, if there is one.
    #[inline]
    pub fn and_modify(mut self, change: impl FnOnce(&mut V)) -> Self {
        if let Self::Occupied(entry) = &mut self {
            change(entry.get_mut());
        }
        self
    }

    /// Returns the key.
    pub fn key(&self) -> &K {
        match self {
            Self::Occupied(entry) => entry.key(),
            Self::Vacant(entry) => entry.key(),
        }
    }
}

/// An entry that is in its map. Only the two resets move its deadline.
///
/// # Examples
///
/// ```
/// use pairing_timer::{DelayMap, Duration, Instant, delay_map::Entry};
///
/// let (mut map, now) = (DelayMap::new(), Instant::now());
/// map.insert_at('a', 1, now);
/// let Entry::Occupied(mut entry) = map.entry('a') else { unreachable!() };
///
/// *entry.get_mut() += 1;
/// assert_eq!((entry.insert(5), entry.deadline()), (2, now));
/// entry.reset(Duration::from_secs(30));
/// assert!(entry.deadline() > now);
/// assert_eq!(entry.remove_entry(), ('a', 5));
/// ```
pub struct OccupiedEntry<'a, K, V, S = RandomState> {
    map: &'a mut DelayMap<K, V, S>,
    index: Index,
}

impl<'a, K, V, S> OccupiedEntry<'a, K, V, S> {
    /// Returns the key that is in the map.
    pub fn key(&self) -> &K {
        &self.map.storage.items.value(self.index).key
    }

    /// Returns the value.
    #[inline]
    pub fn get(&self) -> &V {
        &self.map.storage.items.value(self.index).value
    }

    /// Returns the value, mutably.
    #[inline]
    pub fn get_mut(&mut self) -> &mut V {
        self.map.value_mut(self.index)
    }

    /// Returns the value, for as long as the map is borrowed.
    #[inline]
    pub fn into_mut(self) -> &'a mut V {
        self.map.value_mut(self.index)
    }

    /// Replaces the value, and returns the old one.
    #[inline]
    pub fn insert(&mut self, value: V) -> V {
        std::mem::replace(self.get_mut(), value)
    }

    /// Returns the deadline.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.map.storage.deadline(self.index).instant()
    }

    /// Makes the entry expire `timeout` from now.
    #[inline]
    pub fn reset(&mut self, timeout: Duration) {
        let deadline = self.map.consumer.after(timeout);
        self.map
            .consumer
            .reset(&mut self.map.storage, self.index, deadline);
    }

    /// Makes the entry expire at `when`.
    #[inline]
    pub fn reset_at(&mut self, when: Instant) {
        self.map
            .consumer
            .reset(&mut self.map.storage, self.index, Tick::of(when));
    }

    /// Takes the entry out, and returns its value.
    #[inline]
    pub fn remove(self) -> V {
        self.remove_entry().1
    }

    /// Takes the entry out, and returns its key and value.
    #[inline]
    pub fn remove_entry(self) -> (K, V) {
        self.map.take(self.index)
    }
}

/// A key that is not in its map.
///
/// # Examples
///
/// ```
/// use pairing_timer::{DelayMap, Instant, delay_map::Entry};
///
/// let (mut map, now) = (DelayMap::new(), Instant::now());
/// if let Entry::Vacant(entry) = map.entry('a') {
///     *entry.insert_at(1, now) += 1;
/// }
/// assert_eq!((map.get(&'a'), map.deadline(&'a')), (Some(&2), Some(now)));
/// ```
pub struct VacantEntry<'a, K, V, S = RandomState> {
    map: &'a mut DelayMap<K, V, S>,
    hash: ShortHash,
    key: K,
}

impl<'a, K, V, S> VacantEntry<'a, K, V, S> {
    /// Returns the key.
    pub fn key(&self) -> &K {
        &self.key
    }

    /// Gives the key back, and adds nothing.
    pub fn into_key(self) -> K {
        self.key
    }

    /// Adds an entry that expires `timeout` from now, and returns its value.
    ///
    /// # Panics
    ///
    /// If the map already holds 2³¹ − 1 entries.
    #[inline]
    #[track_caller]
    pub fn insert(self, value: V, timeout: Duration) -> &'a mut V {
        let deadline = self.map.consumer.after(timeout);
        self.fill(value, deadline)
    }

    /// As [`insert`](Self::insert), for an entry that expires at `when`.
    #[inline]
    #[track_caller]
    pub fn insert_at(self, value: V, when: Instant) -> &'a mut V {
        self.fill(value, Tick::of(when))
    }

    #[inline]
    #[track_caller]
    fn fill(self, value: V, deadline: Tick) -> &'a mut V {
        let index = self.map.add_new(self.hash, self.key, value, deadline);
        self.map.value_mut(index)
    }
}

// Deriving this would require `S: Debug`.
impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for Entry<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Occupied(entry) => f.debug_tuple("Occupied").field(entry).finish(),
            Self::Vacant(entry) => f.debug_tuple("Vacant").field(entry).finish(),
        }
    }
}

impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for OccupiedEntry<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut tuple = f.debug_tuple("OccupiedEntry");
        tuple.field(self.key()).field(self.get()).finish()
    }
}

impl<K: fmt::Debug, V, S> fmt::Debug for VacantEntry<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("VacantEntry").field(&self.key).finish()
    }
}
