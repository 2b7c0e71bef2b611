//! A delay queue whose items are named by the user's own keys, and its companion types.

mod entry;
mod iter;
mod table;

use std::borrow::Borrow;
use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash, RandomState};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::Stream;
use tokio::time::Instant;

pub use entry::{Entry, OccupiedEntry, VacantEntry};
pub use iter::{IntoIter, Iter, IterMut};

use crate::clock::Tick;
use crate::delay_queue::engine::{self, Engine};
use crate::driver::Driver;
use crate::heap::slab::Index;
use table::{Digest, Table};

/// A hash map whose entries expire: for sessions, caches and requests in flight.
///
/// Entries expire as the items of a [`DelayQueue`](crate::DelayQueue) do. One that is due stays in
/// the map, and can be read, reset or removed, until it is taken by
/// [`next_expired`](Self::next_expired), [`drain_expired`](Self::drain_expired) or the [`Stream`].
///
/// Keys are hashed as by [`HashMap`](std::collections::HashMap), so an attacker cannot choose ones
/// that collide. Each is stored once, and need not be `Clone`.
///
/// # Panics
///
/// Polling panics where a [`Sleep`](crate::Sleep) would.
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
pub struct DelayMap<K, V> {
    engine: Engine<Item<K, V>>,
    table: Table,
    hasher: RandomState,
}

struct Item<K, V> {
    digest: Digest,
    key: K,
    value: V,
}

/// Adding, moving and removing entries.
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
impl<K: Hash + Eq, V> DelayMap<K, V> {
    /// Adds an entry that expires `timeout` from now. If the key is there already, its value and
    /// deadline are replaced, and the old value is returned.
    ///
    /// # Panics
    ///
    /// If the map already holds 2³¹ − 1 entries.
    #[inline]
    #[track_caller]
    pub fn insert(&mut self, key: K, value: V, timeout: Duration) -> Option<V> {
        let (digest, deadline) = self.digest_and_deadline(&key, timeout);
        self.add(digest, key, value, deadline)
    }

    /// As [`insert`](Self::insert), for an entry that expires at `when`.
    #[inline]
    #[track_caller]
    pub fn insert_at(&mut self, key: K, value: V, when: Instant) -> Option<V> {
        self.add(self.digest(&key), key, value, Tick::of(when))
    }

    /// Makes an entry expire `timeout` from now. Returns false if there is no such entry.
    #[inline]
    #[doc(alias = "refresh")]
    pub fn reset<Q>(&mut self, key: &Q, timeout: Duration) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let (digest, deadline) = self.digest_and_deadline(key, timeout);
        self.find_digested(key, digest)
            .inspect(|&index| self.engine.reschedule(index, deadline))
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
            .inspect(|&index| self.engine.reschedule(index, deadline))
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
    fn add(&mut self, digest: Digest, key: K, value: V, deadline: Tick) -> Option<V> {
        if let Some(index) = self.find_digested(&key, digest) {
            let old = std::mem::replace(self.value_mut(index), value);
            self.engine.reschedule(index, deadline);
            return Some(old);
        }
        self.add_new(digest, key, value, deadline);
        None
    }
}

/// Looking up entries. None of these moves a deadline.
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
impl<K: Hash + Eq, V> DelayMap<K, V> {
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
            .map(|index| &self.engine.items.value(index).value)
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
            .map(|index| self.engine.deadline(index).instant())
    }

    #[inline]
    fn find<Q>(&self, key: &Q) -> Option<Index>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.find_digested(key, self.digest(key))
    }

    #[inline]
    fn find_digested<Q>(&self, key: &Q, digest: Digest) -> Option<Index>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.table.find(digest, |index| {
            self.engine.items.value(index).key.borrow() == key
        })
    }

    /// Reads the clock while the key's place in the table is on its way to the cache.
    #[inline]
    fn digest_and_deadline(&self, key: &(impl Hash + ?Sized), timeout: Duration) -> (Digest, Tick) {
        let digest = self.digest(key);
        self.table.prefetch(digest);
        (digest, self.engine.after(timeout))
    }

    #[inline]
    fn digest(&self, key: &(impl Hash + ?Sized)) -> Digest {
        Digest(self.hasher.hash_one(key) as u32)
    }
}

/// The map as a whole.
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
/// assert_eq!(map.pop(), Some((0, 0)));
/// assert_eq!(map.iter().collect::<Vec<_>>(), [(&2, &4)]);
/// map.clear();
/// map.shrink_to_fit();
/// assert!(map.is_empty());
/// ```
impl<K, V> DelayMap<K, V> {
    /// Creates an empty map, without allocating. It needs no runtime until it is polled.
    pub fn new() -> Self {
        Self::on(Driver::AMBIENT)
    }

    pub(crate) fn on(driver: Driver) -> Self {
        Self {
            engine: Engine::new(driver),
            table: Table::default(),
            hasher: RandomState::new(),
        }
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

    /// Returns how many entries there is room for.
    pub fn capacity(&self) -> usize {
        self.engine.items.capacity().min(self.table.capacity())
    }

    /// Makes room for `additional` more entries.
    ///
    /// # Panics
    ///
    /// If that would be room for more than 2³¹ − 1.
    #[track_caller]
    pub fn reserve(&mut self, additional: usize) {
        self.engine.items.reserve(additional);
        self.table.make_room(self.len() + additional);
    }

    /// Waits for the next entry to expire, and takes it out. While the map is empty this stays
    /// pending, so it suits a `select!` loop that also inserts. See the [type](Self) for an example.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no entry leaves the map unless this returns it.
    pub async fn next_expired(&mut self) -> (K, V) {
        poll_fn(|cx| engine::pending_if_empty(self.poll_expired(cx))).await
    }

    /// Takes out the earliest entry if it is due, or returns `Ready(None)` if the map is empty, as
    /// [`DelayQueue::poll_expired`](crate::DelayQueue::poll_expired) does.
    #[inline]
    pub fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<Option<(K, V)>> {
        let due = self.engine.poll_due(cx);
        due.map(|index| index.map(|index| self.take(index)))
    }

    /// Takes out the entries that are due at the time of this call, in order. It needs no task or
    /// runtime, and never waits. An entry leaves only when the iterator gives it, so the rest stay.
    /// See [`get`](Self::get) for an example.
    pub fn drain_expired(&mut self) -> impl Iterator<Item = (K, V)> {
        let now = self.engine.after(Duration::ZERO);
        std::iter::from_fn(move || self.engine.first_due(now).map(|index| self.take(index)))
    }

    /// Takes out the earliest entry, due or not.
    #[inline]
    pub fn pop(&mut self) -> Option<(K, V)> {
        self.engine.first().map(|(index, _)| self.take(index))
    }

    /// Returns the deadline of the entry that leaves next, in O(1).
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        self.engine.first().map(|(_, deadline)| deadline.instant())
    }

    /// Drops the entries for which `keep` returns false.
    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        for index in self.engine.items.indices().collect::<Vec<_>>() {
            let item = self.engine.items.value_mut(index);
            if !keep(&item.key, &mut item.value) {
                self.take(index);
            }
        }
    }

    /// Returns the number of entries, due or not.
    #[inline]
    pub fn len(&self) -> usize {
        self.engine.items.len()
    }

    /// Returns whether the map holds no entry.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Drops every entry. The capacity stays.
    pub fn clear(&mut self) {
        self.table.clear();
        self.engine.clear();
    }

    /// Frees all spare room, in O(n).
    pub fn shrink_to_fit(&mut self) {
        self.engine.compact(|_| ());
        let items = &self.engine.items;
        self.table = Table::default();
        self.table.make_room(items.len());
        for index in items.indices() {
            self.table.insert(items.value(index).digest, index);
        }
    }

    #[inline]
    #[track_caller]
    fn add_new(&mut self, digest: Digest, key: K, value: V, deadline: Tick) -> Index {
        self.table.make_room(self.len() + 1);
        let ticket = self.engine.insert(Item { digest, key, value }, deadline);
        self.table.insert(digest, ticket.index);
        self.engine.notify_added(ticket.index, deadline);
        ticket.index
    }

    #[inline]
    fn value_mut(&mut self, index: Index) -> &mut V {
        &mut self.engine.items.value_mut(index).value
    }

    #[inline]
    fn take(&mut self, index: Index) -> (K, V) {
        let (_, deadline, item) = self.engine.remove(index);
        self.table.remove(item.digest, index);
        self.engine.notify(deadline);
        (item.key, item.value)
    }
}

impl<K, V> Stream for DelayMap<K, V> {
    type Item = (K, V);

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_expired(cx)
    }
}

// Entries are never pinned.
impl<K, V> Unpin for DelayMap<K, V> {}

impl<K, V> Default for DelayMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for DelayMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
