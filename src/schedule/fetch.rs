//! Bringing nodes into the cache before a pairing pass needs them.
//!
//! A pass follows one list, so it waits for one cache miss after another. A walk that follows many
//! links at once has its misses overlap.

use super::Ranked;
use crate::clock::Tick;
use crate::heap::tree::Link::{Child, Next};

/// How many windows are fetched together.
pub(super) const LANES: usize = 16;
/// How many lists are followed at once.
const WIDTH: usize = 64;
/// A longer walk would push its own first nodes out of the cache.
const MAX_NODES: usize = 1 << 14;

/// Touches the lists that start at `firsts`, and the children of whatever is due by `until`.
pub(super) fn fetch<S: Ranked>(s: &S, firsts: &[S::Id], until: Tick) {
    let Some(&filler) = firsts.first() else {
        return;
    };
    let mut pending = [filler; WIDTH];
    pending[..firsts.len()].copy_from_slice(firsts);
    let (mut done, mut found) = (0, firsts.len());
    while done < found.min(MAX_NODES) {
        let node = pending[done % WIDTH];
        done += 1;
        s.touch(node);
        if let Some(next) = s.get(node, Next) {
            pending[found % WIDTH] = next;
            found += 1;
        }
        if let Some(child) = s.get(node, Child)
            && s.rank(node).deadline() <= until
            && found - done < WIDTH
        {
            pending[found % WIDTH] = child;
            found += 1;
        }
    }
}
