//! A delay queue whose items are named by the user's own keys, and its companion types.

mod buckets;
mod entry;
mod iter;

use std::borrow::Borrow;
use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash, RandomState};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::Stream;
use tokio::time::Instant;

pub use entry::{Entry, OccupiedEntry, VacantEntry};
pub use iter::{IntoIter, Iter, IterMut};

use crate::clock::Tick;
use crate::delay_queue::consumer::{Consumer, pending_if_empty};
use crate::delay_queue::storage::Storage;
use crate::driver::DriverChoice;
use crate::heap::slab::Index;
use buckets::{Buckets, ShortHash};

/// A hash map whose entries expire: for sessions, caches and requests in flight.
///
/// Entries expire as the items of a [`DelayQueue`](crate::DelayQueue) do. One that is due stays in
/// the map, and can be read, reset or removed, until it is taken by
/// [`next_expired`](Self::next_expired), [`drain_expired`](Self::drain_expired) or the [`Stream`].
///
/// Keys are hashed as by [`HashMap`](std::collections::HashMap), so an attacker cannot choose ones
/// that collide; [`with_hasher`](Self::with_hasher) takes another hasher. Each key is stored once,
/// and need not be `Clone`.
///
/// # Panics
///
/// Polling panics where a [`Sleep`](crate::Sleep) would.
///
/// # Examples
///
/// ```
/// use pairing_timer::{DelayMap, Duration};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let mut sessions = DelayMap::new();
/// sessions.insert("a1", 3, Duration::from_secs(30));
/// sessions.insert("b2", 5, Duration::from_secs(40));
/// assert!(sessions.reset("a1", Duration::from_secs(60)));
///
/// assert_eq!(sessions.next_expired().await, ("b2", 5));
/// assert_eq!(sessions.remove("a1"), Some(3));
/// # }
/// ```
pub struct DelayMap<K, V, S = RandomState> {
    storage: Storage<Item<K, V>>,
    consumer: Consumer,
    buckets: Buckets,
    hasher: S,
}

struct Item<K, V> {
    hash: ShortHash,
    key: K,
    value: V,
}

impl<K, V> DelayMap<K, V> {
    /// Creates an empty map, without allocating. It needs no runtime until it is polled.
    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub fn new() -> Self {
        Self::on(DriverChoice::DEFAULT)
    }

    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub(crate) fn on(driver: DriverChoice) -> Self {
        Self::from_parts(driver, RandomState::new())
    }

    /// Creates a map with room for `capacity` entries.
    ///
    /// # Panics
    ///
    /// If `capacity` exceeds 2³¹ − 1.
    #[track_caller]
    pub fn with_capacity(capacity: usize) -> Self {
        let mut map = Self::new();
        map.reserve(capacity);
        map
    }
}

/// Adding, moving and removing entries.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayMap, Duration, Instant};
/// let (mut map, now) = (DelayMap::new(), Instant::now());
/// assert_eq!(map.insert('a', 1, Duration::from_secs(1)), None);
/// assert_eq!(map.insert_at('a', 2, now), Some(1));
/// assert!(map.reset_at(&'a', now + Duration::from_secs(5)));
/// assert!(!map.reset(&'b', Duration::from_secs(5)));
/// assert_eq!(map.remove_entry(&'a'), Some(('a', 2)));
/// ```
impl<K: Hash + Eq, V, S: BuildHasher> DelayMap<K, V, S> {
    /// Adds an entry that expires `timeout` from now. If the key is there already, its value and
    /// deadline are replaced, and the old value is returned.
    ///
    /// # Panics
    ///
    /// If the map already holds 2³¹ − 1 entries.
    #[inline]
    #[track_caller]
    pub fn insert(&mut self, key: K, value: V, timeout: Duration) -> Option<V> {
        let (hash, deadline) = self.hash_and_deadline(&key, timeout);
        self.add(hash, key, value, deadline)
    }

    /// As [`insert`](Self::insert), for an entry that expires at `when`.
    #[inline]
    #[track_caller]
    pub fn insert_at(&mut self, key: K, value: V, when: Instant) -> Option<V> {
        self.add(self.hash(&key), key, value, Tick::of(when))
    }

    /// Makes an entry expire `timeout` from now. Returns false if there is no such entry.
    #[inline]
    #[doc(alias = "refresh")]
    pub fn reset<Q>(&mut self, key: &Q, timeout: Duration) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (hash, deadline) = self.hash_and_deadline(key, timeout);
        self.find_hashed(key, hash)
            .inspect(|&index| self.consumer.reset(&mut self.storage, index, deadline))
            .is_some()
    }

    /// Makes an entry expire at `when`. Returns false if there is no such entry.
    #[inline]
    pub fn reset_at<Q>(&mut self, key: &Q, when: Instant) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let deadline = Tick::of(when);
        self.find(key)
            .inspect(|&index| self.consumer.reset(&mut self.storage, index, deadline))
            .is_some()
    }

    /// Takes an entry out, due or not, and returns its value.
    #[inline]
    pub fn remove<Q>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.remove_entry(key).map(|(_, value)| value)
    }

    /// Takes an entry out, due or not, and returns its key and value.
    #[inline]
    pub fn remove_entry<Q>(&mut self, key: &Q) -> Option<(K, V)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find(key).map(|index| self.take(index))
    }

    #[inline]
    #[track_caller]
    fn add(&mut self, hash: ShortHash, key: K, value: V, deadline: Tick) -> Option<V> {
        if let Some(index) = self.find_hashed(&key, hash) {
            let old = std::mem::replace(self.value_mut(index), value);
            self.consumer.reset(&mut self.storage, index, deadline);
            return Some(old);
        }
        self.add_new(hash, key, value, deadline);
        None
    }
}

/// Looking up entries. None of these moves a deadline.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayMap, Instant};
/// let (mut map, now) = (DelayMap::new(), Instant::now());
/// map.insert_at("hits".to_owned(), 1, now);
/// *map.get_mut("hits").unwrap() += 1;
///
/// assert!(map.contains_key("hits"));
/// assert_eq!((map.get("hits"), map.deadline("hits")), (Some(&2), Some(now)));
/// ```
impl<K: Hash + Eq, V, S: BuildHasher> DelayMap<K, V, S> {
    /// Returns whether there is an entry for `key`, due or not.
    #[inline]
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find(key).is_some()
    }

    /// Returns an entry's value, even if it is due and has not been taken yet.
    ///
    /// So a cache whose owner has been busy can serve stale data. To rule that out, first empty
    /// [`drain_expired`](Self::drain_expired), which is O(1) when nothing is due. Through a shared
    /// reference, compare [`deadline`](Self::deadline) with the clock.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayMap, Duration};
    /// let mut cache = DelayMap::new();
    /// cache.insert("price", 7, Duration::ZERO);
    /// assert_eq!(cache.get("price"), Some(&7));
    ///
    /// cache.drain_expired().for_each(drop);
    /// assert_eq!(cache.get("price"), None);
    /// ```
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find(key)
            .map(|index| &self.storage.items.value(index).value)
    }

    /// Returns an entry's value, mutably.
    #[inline]
    pub fn get_mut<Q>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find(key).map(|index| self.value_mut(index))
    }

    /// Returns an entry's deadline.
    #[inline]
    pub fn deadline<Q>(&self, key: &Q) -> Option<Instant>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find(key)
            .map(|index| self.storage.deadline(index).instant())
    }

    #[inline]
    fn find<Q>(&self, key: &Q) -> Option<Index>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find_hashed(key, self.hash(key))
    }

    #[inline]
    fn find_hashed<Q>(&self, key: &Q, hash: ShortHash) -> Option<Index>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.buckets.find(hash, |index| {
            self.storage.items.value(index).key.borrow() == key
        })
    }

    /// Prefetches the key's bucket before reading the clock, so that the two delays overlap.
    #[inline]
    fn hash_and_deadline(
        &mut self,
        key: &(impl Hash + ?Sized),
        timeout: Duration,
    ) -> (ShortHash, Tick) {
        let hash = self.hash(key);
        self.buckets.prefetch(hash);
        (hash, self.consumer.after(timeout))
    }

    #[inline]
    fn hash(&self, key: &(impl Hash + ?Sized)) -> ShortHash {
        ShortHash::new(self.hasher.hash_one(key))
    }
}

/// The map as a whole.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayMap, Duration, Instant};
/// let (mut map, now) = (DelayMap::with_capacity(10), Instant::now());
/// for n in 0..4 {
///     map.insert_at(n, n * n, now + Duration::from_secs(n));
/// }
/// map.retain(|key, _| key % 2 == 0);
/// map.reserve(100);
/// assert!(map.capacity() >= 102);
///
/// assert_eq!((map.len(), map.next_deadline()), (2, Some(now)));
/// assert_eq!(map.peek(), Some((&0, &0)));
/// assert_eq!(map.pop(), Some((0, 0)));
/// assert_eq!(map.iter().collect::<Vec<_>>(), [(&2, &4)]);
/// map.clear();
/// map.shrink_to_fit();
/// assert!(map.is_empty());
/// ```
impl<K, V, S> DelayMap<K, V, S> {
    /// Creates an empty map that hashes its keys with `hasher`, without allocating.
    ///
    /// A faster hasher than the standard one may let an attacker choose keys that collide.
    ///
    /// # Examples
    ///
    /// ```
    /// use pairing_timer::{DelayMap, Duration};
    /// use std::hash::{BuildHasherDefault, DefaultHasher};
    ///
    /// let mut map = DelayMap::with_hasher(BuildHasherDefault::<DefaultHasher>::new());
    /// map.insert(7, "request", Duration::from_secs(1));
    /// assert_eq!(map.get(&7), Some(&"request"));
    /// ```
    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub fn with_hasher(hasher: S) -> Self {
        Self::from_parts(DriverChoice::DEFAULT, hasher)
    }

    #[cfg_attr(feature = "diagnostics", track_caller)]
    fn from_parts(driver: DriverChoice, hasher: S) -> Self {
        Self {
            storage: Storage::new(),
            consumer: Consumer::new("DelayMap", driver),
            buckets: Buckets::default(),
            hasher,
        }
    }

    /// Returns how many entries there is room for.
    pub fn capacity(&self) -> usize {
        self.storage.items.capacity().min(self.buckets.capacity())
    }

    /// Makes room for `additional` more entries.
    ///
    /// # Panics
    ///
    /// If that would be room for more than 2³¹ − 1.
    #[track_caller]
    pub fn reserve(&mut self, additional: usize) {
        self.storage.items.reserve(additional);
        self.buckets.reserve_total(self.len() + additional);
    }

    /// Waits for the next entry to expire, and takes it out. While the map is empty this stays
    /// pending, so it suits a `select!` loop that also inserts. See the [type](Self) for an example.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no entry leaves the map unless this returns it.
    pub async fn next_expired(&mut self) -> (K, V) {
        poll_fn(|cx| pending_if_empty(self.poll_expired(cx))).await
    }

    /// Takes out the earliest entry if it is due, or returns `Ready(None)` if the map is empty, as
    /// [`DelayQueue::poll_expired`](crate::DelayQueue::poll_expired) does.
    #[inline]
    pub fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<Option<(K, V)>> {
        let due = self.consumer.poll_due(&mut self.storage, cx);
        due.map(|index| index.map(|index| self.take(index)))
    }

    /// Takes out the entries that are due at the time of this call, in order. It needs no task or
    /// runtime, and never waits. An entry leaves only when the iterator gives it, so the rest stay.
    /// See [`get`](Self::get) for an example.
    pub fn drain_expired(&mut self) -> impl Iterator<Item = (K, V)> {
        let now = self.consumer.now();
        std::iter::from_fn(move || self.storage.first_due(now).map(|index| self.take(index)))
    }

    /// Takes out the earliest entry, due or not.
    #[inline]
    pub fn pop(&mut self) -> Option<(K, V)> {
        self.storage.first().map(|(index, _)| self.take(index))
    }

    /// Returns the key and value of the entry that leaves next, due or not, in O(1).
    #[inline]
    pub fn peek(&self) -> Option<(&K, &V)> {
        let item = self.storage.items.value(self.storage.first()?.0);
        Some((&item.key, &item.value))
    }

    /// Returns the deadline of the entry that leaves next, in O(1).
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        self.storage.first_deadline().map(Tick::instant)
    }

    /// Drops the entries for which `keep` returns false.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        for index in self.storage.items.indices().collect::<Vec<_>>() {
            let item = self.storage.items.value_mut(index);
            if !keep(&item.key, &mut item.value) {
                self.take(index);
            }
        }
    }

    /// Returns the number of entries, due or not.
    #[inline]
    pub fn len(&self) -> usize {
        self.storage.items.len()
    }

    /// Returns whether the map holds no entry.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Drops every entry. The capacity stays.
    pub fn clear(&mut self) {
        self.buckets.clear();
        self.consumer.clear(&mut self.storage);
    }

    /// Frees all spare capacity, in O(n). If there is none, this is O(1).
    pub fn shrink_to_fit(&mut self) {
        if self.storage.items.capacity() == self.len() && self.buckets.is_smallest_for(self.len()) {
            return self.storage.shrink_to_fit();
        }
        self.storage.compact(|_| ());
        let items = &self.storage.items;
        self.buckets = Buckets::default();
        self.buckets.reserve_total(items.len());
        for index in items.indices() {
            self.buckets.insert(items.value(index).hash, index);
        }
    }

    #[inline]
    #[track_caller]
    fn add_new(&mut self, hash: ShortHash, key: K, value: V, deadline: Tick) -> Index {
        self.buckets.reserve_total(self.len() + 1);
        let id = self.storage.insert(Item { hash, key, value }, deadline);
        self.buckets.insert(hash, id.index);
        self.consumer
            .notify_added(&self.storage, id.index, deadline);
        id.index
    }

    #[inline]
    fn value_mut(&mut self, index: Index) -> &mut V {
        &mut self.storage.items.value_mut(index).value
    }

    #[inline]
    fn take(&mut self, index: Index) -> (K, V) {
        let (_, deadline, item) = self.storage.remove(index);
        self.buckets.remove(item.hash, index);
        self.consumer.notify(&self.storage, deadline);
        (item.key, item.value)
    }
}

impl<K, V, S> Stream for DelayMap<K, V, S> {
    type Item = (K, V);

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_expired(cx)
    }
}

// Entries are never pinned.
impl<K, V, S> Unpin for DelayMap<K, V, S> {}

// As for `HashMap`. The map's timer has interior mutability, but user code never runs while the map
// or its timer is half changed.
impl<K: UnwindSafe, V: UnwindSafe, S: UnwindSafe> UnwindSafe for DelayMap<K, V, S> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe, S: RefUnwindSafe> RefUnwindSafe for DelayMap<K, V, S> {}

// Only for the standard hasher: with any `S`, `DelayMap::default()` would need a type annotation.
impl<K, V> Default for DelayMap<K, V> {
    #[cfg_attr(feature = "diagnostics", track_caller)]
    fn default() -> Self {
        Self::new()
    }
}

impl<K: fmt::Debug, V: fmt::Debug, S> fmt::Debug for DelayMap<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
