//! The storage behind public heaps.

use std::fmt;

use super::owners::Owners;
use super::slab::{Index, ItemId, Nodes, Slab};

/// Holds the items of any number of [`Heap`](super::Heap)s, so that they can meld in O(1).
///
/// Slots are reused, so an arena allocates only when it holds more items than ever before, or more
/// heaps that are not empty. A heap that was melded with another can count until the items of both
/// are gone.
///
/// # Examples
///
/// ```
/// use pairing_timer::heap::{Arena, Heap};
///
/// let mut arena = Arena::new();
/// let (mut odd, mut even) = (Heap::new(), Heap::new());
/// odd.insert(&mut arena, 1, "one");
/// even.insert(&mut arena, 2, "two");
/// assert_eq!(arena.len(), 2);
/// ```
pub struct Arena<K, V> {
    /// A key is `None` only in a vacant slot.
    pub(super) items: Slab<Option<K>, Item<V>>,
    pub(super) owners: Owners,
    #[cfg(feature = "variants")]
    /// How many links the heaps of this arena have made.
    pub(super) links: u64,
}

pub(super) struct Item<V> {
    /// The group in [`Owners`] that the item was inserted under.
    pub(super) group: Index,
    pub(super) value: V,
}

/// Names one item of one [`Arena`]. Once that item is deleted, the handle never names another.
///
/// # Examples
///
/// ```
/// use pairing_timer::heap::{Arena, Heap};
///
/// let (mut arena, mut heap) = (Arena::new(), Heap::new());
/// let old = heap.insert(&mut arena, 1, ());
/// heap.delete_min(&mut arena);
/// heap.insert(&mut arena, 2, ());
/// assert_eq!(arena.get(old), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(pub(super) ItemId);

impl<K, V> Arena<K, V> {
    /// Creates an empty arena, without allocating.
    pub fn new() -> Self {
        Self {
            items: Slab::new(),
            owners: Owners::new(),
            #[cfg(feature = "variants")]
            links: 0,
        }
    }

    /// Creates an arena with room for `capacity` items.
    ///
    /// # Panics
    ///
    /// If `capacity` exceeds 2³¹ − 1.
    ///
    /// # Examples
    ///
    /// ```
    /// let arena = pairing_timer::heap::Arena::<u64, String>::with_capacity(1000);
    /// assert!(arena.is_empty());
    /// ```
    #[track_caller]
    pub fn with_capacity(capacity: usize) -> Self {
        let mut arena = Self::new();
        arena.items.reserve(capacity);
        arena
    }

    /// Returns the number of items, over all heaps.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Returns whether the arena holds no item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns an item's key and value, or `None` if the handle is stale.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Heap};
    /// # let (mut arena, mut heap) = (Arena::new(), Heap::new());
    /// let handle = heap.insert(&mut arena, 7, "seven");
    /// assert_eq!(arena.get(handle), Some((&7, &"seven")));
    /// ```
    pub fn get(&self, handle: Handle) -> Option<(&K, &V)> {
        if !self.items.contains(handle.0) {
            return None;
        }
        self.item(handle.0.index)
    }

    pub(super) fn item(&self, index: Index) -> Option<(&K, &V)> {
        let key = self.items.key(index).as_ref()?;
        Some((key, &self.items.value(index).value))
    }

    #[inline]
    pub(super) fn nodes(&mut self) -> Nodes<'_, Option<K>, Item<V>> {
        #[cfg(not(feature = "variants"))]
        return self.items.nodes();
        #[cfg(feature = "variants")]
        {
            let mut nodes = self.items.nodes();
            nodes.links = Some(&mut self.links);
            nodes
        }
    }
}

impl<K, V> Default for Arena<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for Arena<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let items = self.items.indices().filter_map(|index| self.item(index));
        f.debug_map().entries(items).finish()
    }
}
