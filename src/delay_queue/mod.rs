//! A queue that gives items back at their deadlines, and its companion types.
//!
//! A [`DelayQueue`] has one owner. To fill a queue from many tasks or threads, use a [`channel()`].

mod channel;
pub(crate) mod consumer;
mod item;
pub(crate) mod iter;
mod moved;
pub(crate) mod storage;
mod timer;

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::Stream;
use tokio::time::Instant;

pub(crate) use channel::channel_on;
pub use channel::{Receiver, SendError, Sender, WeakSender, channel};
pub use item::{Expired, Key};
pub use iter::{IntoItems, Items, ItemsMut};

use crate::clock::Tick;
use crate::driver::DriverChoice;
use crate::heap::slab::Index;
use consumer::{Consumer, pending_if_empty};
use moved::MovedItems;
use storage::Storage;

/// Holds items until their deadlines. A drop-in for tokio-util's queue of the same name.
///
/// Items leave in order of deadline, exact to the nanosecond, and first in first out among equals.
/// Any deadline is allowed, past ones too. A delay of more than 100 years counts as 100.
///
/// The items live in a heap of the queue's own, and only the earliest has a timer. As in tokio-util,
/// an item is ready when a [`Sleep`](crate::Sleep) for its deadline would be, even if its delay was zero;
/// and at once, if its deadline is no later than the making of the queue.
///
/// # Panics
///
/// Polling panics where a [`Sleep`](crate::Sleep) would.
///
/// # Examples
///
/// ```
/// use pairing_timer::{DelayQueue, Duration};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let mut retries = DelayQueue::new();
/// let upload = retries.insert("upload", Duration::from_secs(1));
/// retries.insert("login", Duration::from_secs(2));
/// retries.reset(&upload, Duration::from_secs(3));
///
/// assert_eq!(retries.next_expired().await.into_inner(), "login");
/// assert_eq!(retries.next_expired().await.into_inner(), "upload");
/// # }
/// ```
pub struct DelayQueue<T> {
    storage: Storage<T>,
    consumer: Consumer,
    moved: MovedItems,
}

/// Adding, moving and removing items.
impl<T> DelayQueue<T> {
    /// Creates an empty queue, without allocating. It needs no runtime until it is polled.
    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub fn new() -> Self {
        Self::on(DriverChoice::DEFAULT)
    }

    #[cfg_attr(feature = "diagnostics", track_caller)]
    pub(crate) fn on(driver: DriverChoice) -> Self {
        Self {
            storage: Storage::new(),
            consumer: Consumer::new("DelayQueue", driver),
            moved: MovedItems::default(),
        }
    }

    /// Creates a queue that keeps all its items in one heap, however many: the paper's structure
    /// alone. It is slower, and meant for comparison. Needs the `variants` feature.
    ///
    /// # Examples
    ///
    /// ```
    /// assert!(pairing_timer::DelayQueue::<()>::single_heap().is_empty());
    /// ```
    #[cfg(feature = "variants")]
    pub fn single_heap() -> Self {
        let mut queue = Self::new();
        queue.storage.make_plain();
        queue
    }

    /// Adds an item that expires `timeout` from now. See the [type](Self) for an example.
    ///
    /// # Panics
    ///
    /// If the queue already holds 2³¹ − 1 items.
    #[inline]
    #[track_caller]
    pub fn insert(&mut self, value: T, timeout: Duration) -> Key {
        let deadline = self.consumer.after(timeout);
        self.add(value, deadline)
    }

    /// Adds an item that expires at `when`.
    ///
    /// # Panics
    ///
    /// If the queue already holds 2³¹ − 1 items.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Instant};
    /// let (mut queue, now) = (DelayQueue::new(), Instant::now());
    /// let key = queue.insert_at("job", now);
    /// assert_eq!(queue.deadline(&key), now);
    /// ```
    #[inline]
    #[track_caller]
    pub fn insert_at(&mut self, value: T, when: Instant) -> Key {
        self.add(value, Tick::of(when))
    }

    /// Makes an item expire `timeout` from now. See the [type](Self) for an example.
    ///
    /// # Panics
    ///
    /// If the key is stale. The queue is unchanged.
    #[inline]
    #[track_caller]
    pub fn reset(&mut self, key: &Key, timeout: Duration) {
        let index = self.find_or_panic(key);
        let deadline = self.consumer.after(timeout);
        self.consumer.reset(&mut self.storage, index, deadline);
    }

    /// Makes an item expire at `when`, behind the others that expire then.
    ///
    /// # Panics
    ///
    /// If the key is stale. The queue is unchanged.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration, Instant};
    /// let (mut queue, now) = (DelayQueue::new(), Instant::now());
    /// let key = queue.insert("job", Duration::from_secs(60));
    /// queue.reset_at(&key, now);
    /// assert_eq!(queue.next_deadline(), Some(now));
    /// ```
    #[inline]
    #[track_caller]
    pub fn reset_at(&mut self, key: &Key, when: Instant) {
        let index = self.find_or_panic(key);
        self.consumer
            .reset(&mut self.storage, index, Tick::of(when));
    }

    /// As [`reset`](Self::reset), but returns false if the key is stale.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// let mut queue = DelayQueue::new();
    /// let key = queue.insert("job", Duration::ZERO);
    /// assert!(queue.try_reset(&key, Duration::from_secs(1)));
    /// queue.clear();
    /// assert!(!queue.try_reset(&key, Duration::from_secs(1)));
    /// ```
    #[inline]
    pub fn try_reset(&mut self, key: &Key, timeout: Duration) -> bool {
        let deadline = self.consumer.after(timeout);
        self.try_reset_to(key, deadline)
    }

    /// As [`reset_at`](Self::reset_at), but returns false if the key is stale.
    #[inline]
    pub fn try_reset_at(&mut self, key: &Key, when: Instant) -> bool {
        self.try_reset_to(key, Tick::of(when))
    }

    /// Takes an item out, due or not. See [`Expired`] for an example.
    ///
    /// # Panics
    ///
    /// If the key is stale. The queue is unchanged.
    #[inline]
    #[track_caller]
    pub fn remove(&mut self, key: &Key) -> Expired<T> {
        self.take(self.find_or_panic(key))
    }

    /// As [`remove`](Self::remove), but returns `None` if the key is stale.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// let mut queue = DelayQueue::new();
    /// let key = queue.insert("job", Duration::ZERO);
    /// assert!(queue.try_remove(&key).is_some());
    /// assert!(queue.try_remove(&key).is_none());
    /// ```
    #[inline]
    pub fn try_remove(&mut self, key: &Key) -> Option<Expired<T>> {
        self.find(key).map(|index| self.take(index))
    }

    /// Takes out the earliest item, due or not.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// let mut queue = DelayQueue::new();
    /// queue.insert("tomorrow", Duration::from_secs(86_400));
    /// assert_eq!(queue.pop().unwrap().into_inner(), "tomorrow");
    /// ```
    #[inline]
    pub fn pop(&mut self) -> Option<Expired<T>> {
        self.storage.first().map(|(index, _)| self.take(index))
    }

    /// Drops the items for which `keep` returns false. It visits them in no set order, and moves no
    /// deadline.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// let mut queue = DelayQueue::new();
    /// let [odd, even] = [1, 2].map(|n| queue.insert(n, Duration::from_secs(1)));
    /// queue.retain(|_key, n| *n % 2 == 0);
    /// assert!(queue.contains(&even) && !queue.contains(&odd));
    /// ```
    pub fn retain(&mut self, mut keep: impl FnMut(Key, &mut T) -> bool) {
        for index in self.storage.items.indices().collect::<Vec<_>>() {
            let key = Key(self.storage.items.id(index));
            if !keep(key, self.storage.items.value_mut(index)) {
                self.take(index);
            }
        }
    }

    /// Drops every item. The capacity stays.
    pub fn clear(&mut self) {
        self.moved.clear();
        self.consumer.clear(&mut self.storage);
    }

    #[inline]
    #[track_caller]
    fn add(&mut self, value: T, deadline: Tick) -> Key {
        let id = self.storage.insert(value, deadline);
        self.consumer
            .notify_added(&self.storage, id.index, deadline);
        Key(id)
    }

    #[inline]
    fn try_reset_to(&mut self, key: &Key, deadline: Tick) -> bool {
        let found = self.find(key);
        found
            .inspect(|&index| self.consumer.reset(&mut self.storage, index, deadline))
            .is_some()
    }

    #[inline]
    fn take(&mut self, index: Index) -> Expired<T> {
        let item = self.moved.take(&mut self.storage, index);
        self.consumer.notify(&self.storage, item.deadline);
        item
    }
}

/// Waiting for items.
impl<T> DelayQueue<T> {
    /// Waits for the next item to expire. While the queue is empty this stays pending, so it suits
    /// a `select!` loop that also inserts.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: no item leaves the queue unless this returns it.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let (sender, mut failures) = tokio::sync::mpsc::unbounded_channel();
    /// sender.send("upload").unwrap();
    ///
    /// let mut retries = DelayQueue::new();
    /// let job = loop {
    ///     tokio::select! {
    ///         Some(job) = failures.recv() => { retries.insert(job, Duration::from_secs(1)); }
    ///         retry = retries.next_expired() => break retry.into_inner(),
    ///     }
    /// };
    /// assert_eq!(job, "upload");
    /// # }
    /// ```
    pub async fn next_expired(&mut self) -> Expired<T> {
        poll_fn(|cx| pending_if_empty(self.poll_expired(cx))).await
    }

    /// Takes out the earliest item if it is due. Returns `Ready(None)` if the queue is empty, which
    /// is also how the [`Stream`] ends; both can be polled again after an insert.
    ///
    /// The waker of the latest call is woken when an item falls due, when the last item is
    /// removed, and when an empty queue gets an item. If that call gave an item, it is woken only
    /// when an insert or a reset brings the first deadline forward.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// # use std::future::poll_fn;
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let mut queue = DelayQueue::new();
    /// queue.insert("job", Duration::from_secs(1));
    /// assert!(poll_fn(|cx| queue.poll_expired(cx)).await.is_some());
    /// assert!(poll_fn(|cx| queue.poll_expired(cx)).await.is_none());
    /// # }
    /// ```
    #[inline]
    pub fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<Option<Expired<T>>> {
        let due = self.consumer.poll_due(&mut self.storage, cx);
        due.map(|index| index.map(|index| self.take(index)))
    }

    /// Takes out the items whose deadlines the clock has reached at this call, in order. It needs no
    /// task or runtime, and never waits. An item leaves only when the iterator gives it, so the rest stay.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::{DelayQueue, Duration};
    /// let mut queue = DelayQueue::new();
    /// queue.insert("now", Duration::ZERO);
    /// queue.insert("tomorrow", Duration::from_secs(86_400));
    /// assert!(queue.drain_expired().map(|item| item.into_inner()).eq(["now"]));
    /// assert_eq!(queue.len(), 1);
    /// ```
    pub fn drain_expired(&mut self) -> impl Iterator<Item = Expired<T>> {
        let now = self.consumer.now();
        std::iter::from_fn(move || self.storage.first_due(now).map(|index| self.take(index)))
    }
}

/// Looking up items.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayQueue, Instant};
/// let (mut queue, now) = (DelayQueue::new(), Instant::now());
/// let key = queue.insert_at(1, now);
/// *queue.get_mut(&key).unwrap() += 1;
///
/// assert!(queue.contains(&key));
/// assert_eq!(queue.get(&key), Some(&2));
/// assert_eq!((queue.peek(), queue.next_deadline()), (Some(key), Some(now)));
/// assert_eq!((queue.len(), queue.is_empty()), (1, false));
/// ```
impl<T> DelayQueue<T> {
    /// Returns whether the key's item is still in the queue, due or not.
    #[inline]
    pub fn contains(&self, key: &Key) -> bool {
        self.find(key).is_some()
    }

    /// Returns an item, or `None` if the key is stale. One that is due but not yet taken is still
    /// found; to see none of those, first empty [`drain_expired`](Self::drain_expired).
    #[inline]
    pub fn get(&self, key: &Key) -> Option<&T> {
        self.find(key).map(|index| self.storage.items.value(index))
    }

    /// Returns an item mutably, or `None` if the key is stale.
    #[inline]
    pub fn get_mut(&mut self, key: &Key) -> Option<&mut T> {
        self.find(key)
            .map(|index| self.storage.items.value_mut(index))
    }

    /// Returns an item's deadline.
    ///
    /// # Panics
    ///
    /// If the key is stale.
    #[inline]
    #[track_caller]
    pub fn deadline(&self, key: &Key) -> Instant {
        self.storage.deadline(self.find_or_panic(key)).instant()
    }

    /// Returns the key of the item that leaves next, in O(1).
    #[inline]
    pub fn peek(&self) -> Option<Key> {
        let (index, _) = self.storage.first()?;
        Some(Key(self.storage.items.id(index)))
    }

    /// Returns the deadline of the item that leaves next, in O(1).
    #[inline]
    pub fn next_deadline(&self) -> Option<Instant> {
        self.storage.first_deadline().map(Tick::instant)
    }

    /// Returns the number of items, due or not.
    #[inline]
    pub fn len(&self) -> usize {
        self.storage.items.len()
    }

    /// Returns whether the queue holds no item.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn find(&self, key: &Key) -> Option<Index> {
        self.moved.find(&self.storage, key)
    }

    #[inline]
    #[track_caller]
    fn find_or_panic(&self, key: &Key) -> Index {
        match self.find(key) {
            Some(index) => index,
            None => {
                panic!("invalid key: its item has expired or was removed, or is in another queue")
            }
        }
    }
}

/// Managing memory. Like a `Vec`, a queue keeps its capacity until told otherwise.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayQueue, Duration};
/// let mut queue = DelayQueue::with_capacity(10);
/// queue.reserve(100);
/// assert!(queue.capacity() >= 100);
///
/// let [first, second] = ['a', 'b'].map(|item| queue.insert(item, Duration::ZERO));
/// queue.remove(&first);
/// queue.shrink_to_fit();
/// assert_eq!(queue.capacity(), 2);
/// queue.compact();
/// assert_eq!((queue.capacity(), queue.get(&second)), (1, Some(&'b')));
/// ```
impl<T> DelayQueue<T> {
    /// Creates a queue with room for `capacity` items.
    ///
    /// # Panics
    ///
    /// If `capacity` exceeds 2³¹ − 1.
    #[track_caller]
    pub fn with_capacity(capacity: usize) -> Self {
        let mut queue = Self::new();
        queue.reserve(capacity);
        queue
    }

    /// Returns how many items there is room for.
    pub fn capacity(&self) -> usize {
        self.storage.items.capacity()
    }

    /// Makes room for `additional` more items.
    ///
    /// # Panics
    ///
    /// If that would be room for more than 2³¹ − 1.
    #[track_caller]
    pub fn reserve(&mut self, additional: usize) {
        self.storage.items.reserve(additional);
    }

    /// Frees what memory it can without moving an item. If there is none to free, this is O(1).
    pub fn shrink_to_fit(&mut self) {
        self.storage.shrink_to_fit();
        self.moved.shrink_to_fit();
    }

    /// Moves items into the slots that others left, and frees all spare capacity, in O(n). Every key
    /// stays valid. A moved item takes an entry in a hash table, and its old key costs a look-up there.
    pub fn compact(&mut self) {
        self.moved.compact(&mut self.storage);
    }
}

impl<T> Stream for DelayQueue<T> {
    type Item = Expired<T>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_expired(cx)
    }
}

// Items are never pinned.
impl<T> Unpin for DelayQueue<T> {}

impl<T> Default for DelayQueue<T> {
    #[cfg_attr(feature = "diagnostics", track_caller)]
    fn default() -> Self {
        Self::new()
    }
}

impl<T: fmt::Debug> fmt::Debug for DelayQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
