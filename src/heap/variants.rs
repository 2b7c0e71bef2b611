//! The three other pairing heaps that the paper compares the pure one with.

use super::tree::Link::{Child, Next, Prev};
use super::tree::{self, Siblings, Store, adopt, cut, join, link, pair_and_pick, pair_only, take};
use super::{Arena, Heap};

/// A kind of pairing heap, for comparison. Needs the `variants` feature.
///
/// # Examples
///
/// ```
/// use pairing_timer::heap::{Arena, Heap, Variant};
///
/// let (mut arena, mut heap) = (Arena::new(), Heap::with_variant(Variant::Multipass));
/// heap.insert(&mut arena, 2, ());
/// heap.insert(&mut arena, 1, ());
/// assert_eq!(arena.links(), 1);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Variant {
    /// One pairing pass; the smallest survivor adopts the others. This is [`Heap::new`].
    #[default]
    Pure,
    /// One pairing pass, then a second that links the survivors from last to first.
    Standard,
    /// Pairing passes until one tree remains.
    Multipass,
    /// A list of trees with the minimum root first, and one pairing pass over all of them.
    Lazy,
}

impl Heap {
    /// Creates an empty heap of the given [`Variant`]. Needs the `variants` feature.
    pub fn with_variant(variant: Variant) -> Self {
        Self {
            variant,
            ..Self::new()
        }
    }
}

impl<K, V> Arena<K, V> {
    /// Returns how many links the heaps of this arena have made. Needs the `variants` feature;
    /// see [`Variant`] for an example.
    pub fn links(&self) -> u64 {
        self.links
    }
}

impl Variant {
    pub(super) fn meld<S: Store>(self, s: &mut S, root: Option<S::Id>, other: S::Id) -> S::Id {
        match (self, root) {
            (Self::Lazy, Some(root)) if s.less(other, root) => append(s, other, root),
            (Self::Lazy, Some(root)) => append(s, root, other),
            _ => tree::meld(s, root, other),
        }
    }

    pub(super) fn decrease_key<S: Store>(self, s: &mut S, root: S::Id, node: S::Id) -> S::Id {
        if self == Self::Lazy && node != root {
            return move_to_front(s, root, node, link);
        }
        tree::decrease_key(s, root, node)
    }

    pub(super) fn delete_min<S: Store>(self, s: &mut S, root: S::Id) -> Option<S::Id> {
        match self {
            Self::Pure => tree::delete_min(s, root),
            Self::Standard => take(s, root, Child).map(|first| two_pass(s, first)),
            Self::Multipass => take(s, root, Child).map(|first| multipass(s, first)),
            Self::Lazy => lazy_delete_min(s, root),
        }
    }

    pub(super) fn delete<S: Store>(self, s: &mut S, root: S::Id, node: S::Id) -> Option<S::Id> {
        if self == Self::Pure {
            return tree::delete(s, root, node);
        }
        if node != root {
            // At −∞ the node wins its link with the root.
            move_to_front(s, root, node, |s, root, node| {
                adopt(s, node, root);
                node
            });
        }
        self.delete_min(s, node)
    }
}

/// The standard heap's delete-min, given the root's first child.
fn two_pass<S: Store>(s: &mut S, first: S::Id) -> S::Id {
    let Siblings { first, last } = pair_only(s, first);
    s.set(first, Prev, None);
    let (mut root, mut before) = (last, s.get(last, Prev));
    while let Some(node) = before {
        before = s.get(node, Prev);
        root = link(s, node, root);
    }
    with_others(s, root, None)
}

/// The multipass heap's delete-min, given the root's first child.
fn multipass<S: Store>(s: &mut S, mut first: S::Id) -> S::Id {
    loop {
        let survivors = pair_only(s, first);
        first = survivors.first;
        if first == survivors.last {
            return with_others(s, first, None);
        }
        s.set(survivors.last, Next, None);
    }
}

// A lazy heap is a list of roots. The first one's `Prev` link names the last, if there are two or
// more, so that lists join in O(1). A heap of one tree is such a list too.

fn lazy_delete_min<S: Store>(s: &mut S, root: S::Id) -> Option<S::Id> {
    let others = take_others(s, root).map(|others| others.first);
    let first = take(s, root, Child);
    if let (Some(mut last), Some(others)) = (first, others) {
        while let Some(next) = s.get(last, Next) {
            last = next;
        }
        join(s, last, others);
    }
    let (min, others) = pair_and_pick(s, first.or(others)?);
    Some(with_others(s, min, others))
}

/// Cuts `node` from its parent or from the list of roots, joins it to the minimum root with `link`,
/// and puts the winner at the front of the list.
fn move_to_front<S: Store>(
    s: &mut S,
    root: S::Id,
    node: S::Id,
    link: impl FnOnce(&mut S, S::Id, S::Id) -> S::Id,
) -> S::Id {
    if s.get(root, Prev) == Some(node) {
        let new_last = s.get(node, Prev).filter(|&last| last != root);
        s.set(root, Prev, new_last);
    }
    cut(s, node);
    let others = take_others(s, root);
    let winner = link(s, root, node);
    with_others(s, winner, others)
}

/// Joins two lists of roots.
fn append<S: Store>(s: &mut S, front: S::Id, back: S::Id) -> S::Id {
    let last = s.get(back, Prev).unwrap_or(back);
    join(s, s.get(front, Prev).unwrap_or(front), back);
    s.set(front, Prev, Some(last));
    front
}

/// Detaches the roots that follow `root`, the first of its list.
fn take_others<S: Store>(s: &mut S, root: S::Id) -> Option<Siblings<S::Id>> {
    let (first, last) = take(s, root, Next).zip(take(s, root, Prev))?;
    Some(Siblings { first, last })
}

/// Makes a list of `root` and then `others`.
fn with_others<S: Store>(s: &mut S, root: S::Id, others: Option<Siblings<S::Id>>) -> S::Id {
    s.set(root, Next, None);
    s.set(root, Prev, others.map(|others| others.last));
    if let Some(others) = others {
        join(s, root, others.first);
        s.set(others.last, Next, None);
    }
    root
}
