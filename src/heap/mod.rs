//! The pure pairing heap of Tarjan and Xu, for any [`Ord`] key.
//!
//! Items live in an [`Arena`]; a [`Heap`] is one tree of them; a [`Handle`] names one. The timers
//! of this crate run on the same algorithm.
//!
//! | Operation | Method | Amortized time |
//! |---|---|---|
//! | make-heap | [`Heap::new`] | O(1) |
//! | find-min | [`Heap::find_min`] | O(1) |
//! | insert | [`Heap::insert`] | O(1) |
//! | meld | [`Heap::meld`] | O(1) |
//! | decrease-key | [`Heap::decrease_key`] | O(log log n · log log log n) |
//! | delete-min | [`Heap::delete_min`] | O(log n) |
//! | delete | [`Heap::delete`] | O(log n) |
//!
//! Checking that a handle belongs to a heap takes one step, or O(log m) in a heap made of m melds.
//! Equal keys leave in no set order.
//!
//! Prefer [`BinaryHeap`](std::collections::BinaryHeap) if you only push and pop: it is faster and
//! smaller. Use this heap when keys change, items are deleted early or heaps meld.
//!
//! # Examples
//!
//! ```
//! use pairing_timer::heap::{Arena, Heap};
//!
//! let (mut arena, mut heap) = (Arena::new(), Heap::new());
//! heap.insert(&mut arena, 5, "build");
//! let deploy = heap.insert(&mut arena, 9, "deploy");
//! heap.decrease_key(&mut arena, deploy, 1)?;
//! assert_eq!(heap.delete_min(&mut arena), Some((1, "deploy")));
//! # Ok::<(), pairing_timer::heap::Error>(())
//! ```

mod arena;
pub(crate) mod forest;
mod owners;
pub(crate) mod slab;
#[cfg(test)]
mod tests;
pub(crate) mod tree;
#[cfg(feature = "variants")]
mod variants;

use std::fmt;

pub use arena::{Arena, Handle};
#[cfg(feature = "variants")]
pub use variants::Variant;

use arena::Item;
use slab::{Index, ItemId};

/// A min-heap whose items live in an [`Arena`]. See the [module](self) for an example.
///
/// Dropping a heap that is not empty leaves its items in the arena until that is dropped too.
///
/// # Panics
///
/// Every method that takes an arena panics if the heap has items in a different one.
///
/// If a key's [`Ord`] panics while links are being moved, the heap is poisoned and those methods
/// panic from then on. Other heaps of the arena still work, and every item is still dropped.
#[derive(Debug, Default)]
pub struct Heap {
    /// The root and the owner group, unless the heap is empty.
    tree: Option<(Index, ItemId)>,
    len: usize,
    poisoned: bool,
    #[cfg(feature = "variants")]
    variant: Variant,
}

/// Runs an operation of the heap's variant. The heap stays poisoned if a comparison panics.
macro_rules! run {
    ($heap:ident.$operation:ident($arena:ident, $($argument:expr),*)) => {{
        $heap.poisoned = true;
        #[cfg(feature = "variants")]
        let root = $heap.variant.$operation(&mut $arena.nodes(), $($argument),*);
        #[cfg(not(feature = "variants"))]
        let root = tree::$operation(&mut $arena.nodes(), $($argument),*);
        $heap.poisoned = false;
        root
    }};
}

impl Heap {
    /// Creates an empty heap, without allocating.
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns the number of items.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns whether the heap holds no item.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns the key and value of the smallest item.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Heap};
    /// # let (mut arena, mut heap) = (Arena::new(), Heap::new());
    /// heap.insert(&mut arena, 2, 'b');
    /// heap.insert(&mut arena, 1, 'a');
    /// assert_eq!(heap.find_min(&arena), Some((&1, &'a')));
    /// ```
    #[track_caller]
    pub fn find_min<'a, K, V>(&self, arena: &'a Arena<K, V>) -> Option<(&'a K, &'a V)> {
        arena.item(self.tree_in(arena)?.0)
    }

    /// Adds an item and returns its handle.
    ///
    /// # Panics
    ///
    /// If the arena already holds 2³¹ − 1 items.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Heap};
    /// # let (mut arena, mut heap) = (Arena::new(), Heap::new());
    /// heap.insert(&mut arena, "key", "value");
    /// assert_eq!(heap.len(), 1);
    /// ```
    #[track_caller]
    pub fn insert<K: Ord, V>(&mut self, arena: &mut Arena<K, V>, key: K, value: V) -> Handle {
        let (root, owner) = match self.tree_in(arena) {
            Some((root, owner)) => (Some(root), owner),
            None => (None, arena.owners.create()),
        };
        let group = owner.index;
        let id = arena.items.insert(Some(key), Item { group, value });
        arena.owners.add_member(group);
        self.tree = Some((run!(self.meld(arena, root, id.index)), owner));
        self.len += 1;
        Handle(id)
    }

    /// Takes over the items of `other`, whose handles now belong to this heap.
    ///
    /// # Panics
    ///
    /// If the two heaps are of different variants.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Heap};
    /// # let (mut arena, mut heap, mut other) = (Arena::new(), Heap::new(), Heap::new());
    /// heap.insert(&mut arena, 2, ());
    /// other.insert(&mut arena, 1, ());
    /// heap.meld(&mut arena, other);
    /// assert_eq!(heap.delete_min(&mut arena), Some((1, ())));
    /// ```
    #[track_caller]
    pub fn meld<K: Ord, V>(&mut self, arena: &mut Arena<K, V>, other: Heap) {
        #[cfg(feature = "variants")]
        assert!(self.variant == other.variant, "heaps of different variants");
        self.tree = match (self.tree_in(arena), other.tree_in(arena)) {
            (Some((a, a_owner)), Some((b, b_owner))) => {
                let root = run!(self.meld(arena, Some(a), b));
                Some((root, arena.owners.merge(a_owner, b_owner)))
            }
            (a, b) => a.or(b),
        };
        self.len += other.len;
    }

    /// Lowers an item's key. An equal key is allowed.
    ///
    /// # Errors
    ///
    /// If the handle names no item of this heap, or the key is larger. Nothing is changed.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Error, Heap};
    /// # let (mut arena, mut heap) = (Arena::new(), Heap::new());
    /// let handle = heap.insert(&mut arena, 5, ());
    /// assert_eq!(heap.decrease_key(&mut arena, handle, 3), Ok(()));
    /// assert_eq!(heap.decrease_key(&mut arena, handle, 4), Err(Error::KeyRaised));
    /// ```
    #[track_caller]
    pub fn decrease_key<K: Ord, V>(
        &mut self,
        arena: &mut Arena<K, V>,
        handle: Handle,
        key: K,
    ) -> Result<(), Error> {
        let (root, owner) = self.tree_containing(arena, handle)?;
        let (node, key) = (handle.0.index, Some(key));
        if key > *arena.items.key(node) {
            return Err(Error::KeyRaised);
        }
        // Dropped once the heap is in order again, in case its `Drop` panics.
        let _old_key = std::mem::replace(arena.nodes().key_mut(node), key);
        self.tree = Some((run!(self.decrease_key(arena, root, node)), owner));
        Ok(())
    }

    /// Removes the smallest item and returns its key and value.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Heap};
    /// # let (mut arena, mut heap) = (Arena::new(), Heap::new());
    /// heap.insert(&mut arena, 1, 'a');
    /// assert_eq!(heap.delete_min(&mut arena), Some((1, 'a')));
    /// assert_eq!(heap.delete_min(&mut arena), None);
    /// ```
    #[track_caller]
    pub fn delete_min<K: Ord, V>(&mut self, arena: &mut Arena<K, V>) -> Option<(K, V)> {
        let (root, owner) = self.tree_in(arena)?;
        self.tree = run!(self.delete_min(arena, root)).map(|root| (root, owner));
        Some(self.release(arena, root))
    }

    /// Removes any item and returns its key and value.
    ///
    /// # Errors
    ///
    /// If the handle names no item of this heap. Nothing is changed.
    ///
    /// # Examples
    ///
    /// ```
    /// # use pairing_timer::heap::{Arena, Error, Heap};
    /// # let (mut arena, mut heap) = (Arena::new(), Heap::new());
    /// let handle = heap.insert(&mut arena, 1, 'a');
    /// assert_eq!(heap.delete(&mut arena, handle), Ok((1, 'a')));
    /// assert_eq!(heap.delete(&mut arena, handle), Err(Error::StaleHandle));
    /// ```
    #[track_caller]
    pub fn delete<K: Ord, V>(
        &mut self,
        arena: &mut Arena<K, V>,
        handle: Handle,
    ) -> Result<(K, V), Error> {
        let (root, owner) = self.tree_containing(arena, handle)?;
        self.tree = run!(self.delete(arena, root, handle.0.index)).map(|root| (root, owner));
        Ok(self.release(arena, handle.0.index))
    }

    /// Frees the slot of an item that has left the tree.
    fn release<K, V>(&mut self, arena: &mut Arena<K, V>, node: Index) -> (K, V) {
        let (_, key, item) = arena.items.remove(node);
        arena.owners.remove_member(item.group);
        self.len -= 1;
        (key.expect("an occupied slot has a key"), item.value)
    }

    /// Returns the root and the owner group, after checking that the heap is usable with `arena`.
    #[track_caller]
    fn tree_in<K, V>(&self, arena: &Arena<K, V>) -> Option<(Index, ItemId)> {
        assert!(
            !self.poisoned,
            "heap poisoned by a comparison that panicked"
        );
        let (root, owner) = self.tree?;
        assert!(arena.owners.contains(owner), "heap used with another arena");
        Some((root, owner))
    }

    /// As `tree_in`, and checks that `handle` names an item of this heap.
    #[track_caller]
    fn tree_containing<K, V>(
        &self,
        arena: &Arena<K, V>,
        handle: Handle,
    ) -> Result<(Index, ItemId), Error> {
        let tree = self.tree_in(arena);
        if !arena.items.contains(handle.0) {
            return Err(Error::StaleHandle);
        }
        let group = arena
            .owners
            .find_root(arena.items.value(handle.0.index).group);
        tree.filter(|(_, owner)| owner.index == group)
            .ok_or(Error::WrongHeap)
    }
}

/// Why a [`Heap`] refused an operation. See [`Heap::decrease_key`] for an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The item was deleted, or the handle comes from another arena.
    StaleHandle,
    /// The item is in another heap of this arena.
    WrongHeap,
    /// Decrease-key was given a larger key.
    KeyRaised,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::StaleHandle => "the handle names no item of this arena",
            Self::WrongHeap => "the item is in another heap",
            Self::KeyRaised => "decrease-key was given a larger key",
        })
    }
}

impl std::error::Error for Error {}
