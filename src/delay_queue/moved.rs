//! Keeps a key valid when compacting has moved its item to another slot.

use std::collections::HashMap;

use super::item::{Expired, Key};
use super::storage::Storage;
use crate::heap::slab::{Index, Serial};

/// The slot of each item that is no longer in the slot that its key names. Every method takes the
/// one storage that this belongs to.
#[derive(Default)]
pub(super) struct MovedItems(HashMap<Serial, Index>);

impl MovedItems {
    /// The slot of the key's item, moved or not. Returns `None` if the key is stale.
    #[inline]
    pub(super) fn find<T>(&self, storage: &Storage<T>, key: &Key) -> Option<Index> {
        if storage.items.contains(key.0) {
            return Some(key.0.index);
        }
        self.find_moved(key)
    }

    #[cold]
    fn find_moved(&self, key: &Key) -> Option<Index> {
        self.0.get(&key.0.serial).copied()
    }

    /// Takes an item out of `storage`, and forgets where it was.
    #[inline(always)]
    pub(super) fn take<T>(&mut self, storage: &mut Storage<T>, index: Index) -> Expired<T> {
        let (id, deadline, value) = storage.remove(index);
        if !self.0.is_empty() {
            self.0.remove(&id.serial);
        }
        Expired {
            value,
            deadline,
            key: Key(id),
        }
    }

    /// Frees all the spare capacity of `storage`, and records the items that this moves.
    pub(super) fn compact<T>(&mut self, storage: &mut Storage<T>) {
        storage.compact(|id| _ = self.0.insert(id.serial, id.index));
        self.shrink_to_fit();
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }
}
