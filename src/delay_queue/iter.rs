//! The iterators of a queue.

use std::{slice, vec};

use super::{DelayQueue, Key};
use crate::heap::slab::{Occupied, Slot};

/// Visiting items, due or not, in no set order. None of these moves a deadline.
///
/// # Examples
///
/// ```
/// # use pairing_timer::{DelayQueue, Duration};
/// let mut queue = DelayQueue::new();
/// let key = queue.insert(1, Duration::from_secs(1));
/// for (_key, attempts) in &mut queue {
///     *attempts += 1;
/// }
/// assert!(queue.iter().eq([(key, &2)]));
/// assert!(queue.into_iter().eq([(key, 2)]));
/// ```
impl<T> DelayQueue<T> {
    /// Visits every key and item.
    pub fn iter(&self) -> Items<'_, T> {
        Items(self.storage.items.iter())
    }

    /// Visits every key, and its item mutably.
    pub fn iter_mut(&mut self) -> ItemsMut<'_, T> {
        ItemsMut(self.storage.items.iter_mut())
    }
}

/// The iterator of [`DelayQueue::iter`], and of `for` over `&queue`.
#[must_use = "iterators do nothing unless consumed"]
pub struct Items<'a, T>(Occupied<slice::Iter<'a, Slot<T>>>);

/// The iterator of [`DelayQueue::iter_mut`], and of `for` over `&mut queue`.
#[must_use = "iterators do nothing unless consumed"]
pub struct ItemsMut<'a, T>(Occupied<slice::IterMut<'a, Slot<T>>>);

/// The iterator of `for` over a queue itself. It gives every item, due or not, in no set order,
/// with the key that the item had.
#[must_use = "iterators do nothing unless consumed"]
pub struct IntoItems<T>(Occupied<vec::IntoIter<Slot<T>>>);

/// Implements the iterator traits for a wrapper of [`Occupied`], given how to convert its items.
macro_rules! impl_iterator {
    ($name:ident<$($parameter:tt),*>, $item:ty, $convert:expr) => {
        impl<$($parameter),*> Iterator for $name<$($parameter),*> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<$item> {
                self.0.next().map($convert)
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }
        }

        impl<$($parameter),*> ExactSizeIterator for $name<$($parameter),*> {}

        impl<$($parameter),*> std::iter::FusedIterator for $name<$($parameter),*> {}

        impl<$($parameter),*> Default for $name<$($parameter),*> {
            /// Creates an empty iterator.
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl<$($parameter),*> std::fmt::Debug for $name<$($parameter),*> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).field("len", &self.len()).finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use impl_iterator;

impl_iterator!(Items<'a, T>, (Key, &'a T), |(id, item)| (Key(id), item));
impl_iterator!(ItemsMut<'a, T>, (Key, &'a mut T), |(id, item)| (
    Key(id),
    item
));
impl_iterator!(IntoItems<T>, (Key, T), |(id, item)| (Key(id), item));

// Deriving this would require `T: Clone`.
impl<T> Clone for Items<'_, T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<'a, T> IntoIterator for &'a DelayQueue<T> {
    type Item = (Key, &'a T);
    type IntoIter = Items<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T> IntoIterator for &'a mut DelayQueue<T> {
    type Item = (Key, &'a mut T);
    type IntoIter = ItemsMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T> IntoIterator for DelayQueue<T> {
    type Item = (Key, T);
    type IntoIter = IntoItems<T>;

    fn into_iter(self) -> Self::IntoIter {
        IntoItems(self.storage.items.into_occupied())
    }
}
