//! The key of a queue's item, and an item that has left the queue.

use std::fmt;
use std::hash::{Hash, Hasher};

use tokio::time::Instant;

use crate::clock::Tick;
use crate::heap::slab::ItemId;

/// Names one item of one [`DelayQueue`](super::DelayQueue) or [`channel`](super::channel()). Once
/// that item has left, the key is *stale*: it never names another item, in this queue or any other.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayQueue, Duration};
/// let mut queue = DelayQueue::new();
/// let old = queue.insert('a', Duration::ZERO);
/// queue.remove(&old);
/// queue.insert('b', Duration::ZERO);
/// assert!(!queue.contains(&old));
/// ```
#[derive(Clone, Copy, Debug, Eq)]
pub struct Key(pub(super) ItemId);

// Keys are compared by serial number alone, since `compact` may move an item to another index.
impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.serial == other.0.serial
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.serial.hash(state);
    }
}

/// An item that has left a [`DelayQueue`](super::DelayQueue), by expiry or removal.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayQueue, Instant};
/// let (mut queue, now) = (DelayQueue::new(), Instant::now());
/// let key = queue.insert_at("job", now);
/// let item = queue.remove(&key);
/// assert_eq!((item.key(), item.deadline(), *item.get_ref()), (key, now, "job"));
/// ```
pub struct Expired<T> {
    pub(super) value: T,
    pub(super) deadline: Tick,
    pub(super) key: Key,
}

impl<T> Expired<T> {
    /// Returns the value.
    pub fn get_ref(&self) -> &T {
        &self.value
    }

    /// Returns the value, mutably.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.value
    }

    /// Takes the value.
    pub fn into_inner(self) -> T {
        self.value
    }

    /// Returns the deadline that the item had, to the nanosecond.
    pub fn deadline(&self) -> Instant {
        self.deadline.instant()
    }

    /// Returns the key that the item had, which is now stale.
    pub fn key(&self) -> Key {
        self.key
    }
}

impl<T: fmt::Debug> fmt::Debug for Expired<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Expired")
            .field("value", &self.value)
            .field("deadline", &self.deadline())
            .field("key", &self.key)
            .finish()
    }
}
