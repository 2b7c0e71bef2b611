//! Bringing nodes into the cache before a pairing pass needs them.
//!
//! A pass follows one list, so it waits for one cache miss after another. A walk that follows many
//! lists at once has its misses overlap.

use super::Ranked;
use crate::clock::Tick;
use crate::heap::tree::Link::{Child, Next};

/// How many windows are prefetched together.
pub(super) const WINDOWS_AT_ONCE: usize = 16;
/// How many lists are followed at once.
const LISTS_AT_ONCE: usize = 64;
/// A longer walk would push its own first nodes out of the cache.
const MAX_NODES: usize = 1 << 14;

/// Touches the lists that start at `firsts`, and the children of each node that is due by `until`.
pub(super) fn prefetch_lists<S: Ranked>(s: &S, firsts: &[S::Id], until: Tick) {
    let Some(&filler) = firsts.first() else {
        return;
    };
    // A circular queue, in which the nodes from `done` to `found` are still to be touched.
    let mut pending = [filler; LISTS_AT_ONCE];
    pending[..firsts.len()].copy_from_slice(firsts);
    let (mut done, mut found) = (0, firsts.len());
    while done < found.min(MAX_NODES) {
        let node = pending[done % LISTS_AT_ONCE];
        done += 1;
        s.touch(node);
        if let Some(next) = s.get(node, Next) {
            pending[found % LISTS_AT_ONCE] = next;
            found += 1;
        }
        if let Some(child) = s.get(node, Child)
            && s.rank(node).deadline() <= until
            && found - done < LISTS_AT_ONCE
        {
            pending[found % LISTS_AT_ONCE] = child;
            found += 1;
        }
    }
}
