//! Visiting every entry of a map.

use std::iter::FusedIterator;
use std::{fmt, slice, vec};

use super::{DelayMap, Item};
use crate::heap::slab::Slot;

/// Visiting entries, due or not, in no set order. None of these moves a deadline.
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
impl<K, V> DelayMap<K, V> {
    /// Visits every key and value.
    pub fn iter(&self) -> Iter<'_, K, V> {
        let (left, slots) = (self.len(), self.engine.items.slots().iter());
        Iter { left, slots }
    }

    /// Visits every key, and its value mutably.
    pub fn iter_mut(&mut self) -> IterMut<'_, K, V> {
        let (left, slots) = (self.len(), self.engine.items.slots_mut().iter_mut());
        IterMut { left, slots }
    }

    /// Visits every key.
    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    /// Visits every value.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    /// Visits every value, mutably.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.iter_mut().map(|(_, value)| value)
    }
}

/// The iterator of [`DelayMap::iter`], and of `for` over `&map`.
#[must_use = "iterators do nothing unless consumed"]
pub struct Iter<'a, K, V> {
    left: usize,
    slots: slice::Iter<'a, Slot<Item<K, V>>>,
}

/// The iterator of [`DelayMap::iter_mut`], and of `for` over `&mut map`.
#[must_use = "iterators do nothing unless consumed"]
pub struct IterMut<'a, K, V> {
    left: usize,
    slots: slice::IterMut<'a, Slot<Item<K, V>>>,
}

/// The iterator of `for` over a map itself. It gives every entry, due or not, in no set order.
#[must_use = "iterators do nothing unless consumed"]
pub struct IntoIter<K, V> {
    left: usize,
    slots: vec::IntoIter<Slot<Item<K, V>>>,
}

macro_rules! iterator {
    ($name:ident $(<$life:lifetime>)?, $item:ty) => {
        impl<$($life,)? K, V> Iterator for $name<$($life,)? K, V> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<$item> {
                self.left = self.left.checked_sub(1)?;
                let (_, Item { key, value, .. }) = self.slots.by_ref().flatten().next()?;
                Some((key, value))
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                (self.left, Some(self.left))
            }
        }

        impl<$($life,)? K, V> ExactSizeIterator for $name<$($life,)? K, V> {}

        impl<$($life,)? K, V> FusedIterator for $name<$($life,)? K, V> {}

        impl<$($life,)? K, V> fmt::Debug for $name<$($life,)? K, V> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).field("len", &self.left).finish_non_exhaustive()
            }
        }
    };
}

iterator!(Iter<'a>, (&'a K, &'a V));
iterator!(IterMut<'a>, (&'a K, &'a mut V));
iterator!(IntoIter, (K, V));

impl<'a, K, V> IntoIterator for &'a DelayMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, K, V> IntoIterator for &'a mut DelayMap<K, V> {
    type Item = (&'a K, &'a mut V);
    type IntoIter = IterMut<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<K, V> IntoIterator for DelayMap<K, V> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> Self::IntoIter {
        let (left, slots) = (self.len(), self.engine.items.into_slots().into_iter());
        IntoIter { left, slots }
    }
}
