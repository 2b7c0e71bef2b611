//! The iterators of a map.

use std::fmt::Debug;
use std::iter::FusedIterator;
use std::{slice, vec};

use super::{DelayMap, Item};
use crate::delay_queue::iter::impl_iterator;
use crate::heap::slab::{Occupied, Slot};

/// Visiting entries, due or not, in no set order. None of these moves a deadline.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayMap, Duration};
/// let mut map = DelayMap::new();
/// map.insert(2, 0, Duration::from_secs(1));
/// for (key, value) in &mut map {
///     *value += key;
/// }
/// map.values_mut().for_each(|value| *value *= 10);
///
/// assert!(map.keys().eq([&2]) && map.values().eq([&20]));
/// assert!(map.into_iter().eq([(2, 20)]));
/// ```
impl<K, V, S> DelayMap<K, V, S> {
    /// Visits every key and value.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter(self.storage.items.iter())
    }

    /// Visits every key, and its value mutably.
    pub fn iter_mut(&mut self) -> IterMut<'_, K, V> {
        IterMut(self.storage.items.iter_mut())
    }

    /// Visits every key.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &K> + FusedIterator + Clone + Debug {
        self.iter().map(|(key, _)| key)
    }

    /// Visits every value.
    pub fn values(&self) -> impl ExactSizeIterator<Item = &V> + FusedIterator + Clone + Debug {
        self.iter().map(|(_, value)| value)
    }

    /// Visits every value, mutably.
    pub fn values_mut(&mut self) -> impl ExactSizeIterator<Item = &mut V> + FusedIterator + Debug {
        self.iter_mut().map(|(_, value)| value)
    }
}

/// The iterator of [`DelayMap::iter`], and of `for` over `&map`.
#[must_use = "iterators do nothing unless consumed"]
pub struct Iter<'a, K, V>(Occupied<slice::Iter<'a, Slot<Item<K, V>>>>);

/// The iterator of [`DelayMap::iter_mut`], and of `for` over `&mut map`.
#[must_use = "iterators do nothing unless consumed"]
pub struct IterMut<'a, K, V>(Occupied<slice::IterMut<'a, Slot<Item<K, V>>>>);

/// The iterator of `for` over a map itself. It gives every entry, due or not, in no set order.
#[must_use = "iterators do nothing unless consumed"]
pub struct IntoIter<K, V>(Occupied<vec::IntoIter<Slot<Item<K, V>>>>);

impl_iterator!(Iter<'a, K, V>, (&'a K, &'a V), |(_, item)| (
    &item.key,
    &item.value
));
impl_iterator!(IterMut<'a, K, V>, (&'a K, &'a mut V), |(_, item)| (
    &item.key,
    &mut item.value
));
impl_iterator!(IntoIter<K, V>, (K, V), |(_, item)| (item.key, item.value));

// Deriving this would require `K: Clone` and `V: Clone`.
impl<K, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<'a, K, V, S> IntoIterator for &'a DelayMap<K, V, S> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, K, V, S> IntoIterator for &'a mut DelayMap<K, V, S> {
    type Item = (&'a K, &'a mut V);
    type IntoIter = IterMut<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<K, V, S> IntoIterator for DelayMap<K, V, S> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        IntoIter(self.storage.items.into_occupied())
    }
}
