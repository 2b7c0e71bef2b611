//! The pure pairing heap, as Tarjan and Xu describe it.
//!
//! A heap is one heap-ordered tree, named by its root; `None` is the empty heap. The functions
//! here only move links. They do not allocate or recurse, and they leave a removed node with no
//! links, ready to be inserted again.
//!
//! This module has no `unsafe`, but the driver's memory safety rests on its being correct. There the
//! links are pointers, and a removed node may be freed at once. A link that was left pointing to it
//! would be a use after free.

use std::hint::select_unpredictable;

use Link::{Child, Next, Prev};

/// One of a node's three links.
#[derive(Clone, Copy)]
pub(crate) enum Link {
    /// The first child.
    Child,
    /// The next sibling.
    Next,
    /// The previous sibling, or the parent of a first child.
    Prev,
}

/// How the algorithm reaches a node's key and links.
pub(crate) trait Store {
    /// What identifies a node, such as an index or a pointer.
    type Id: Copy + Eq;

    /// Whether the key of `a` is strictly below that of `b`.
    fn less(&self, a: Self::Id, b: Self::Id) -> bool;
    /// Reads one of a node's links.
    fn get(&self, node: Self::Id, link: Link) -> Option<Self::Id>;
    /// Writes one of a node's links.
    fn set(&mut self, node: Self::Id, link: Link, to: Option<Self::Id>);
    /// Sets the `Prev` link of a first child.
    #[inline(always)]
    fn set_parent(&mut self, node: Self::Id, parent: Self::Id) {
        self.set(node, Prev, Some(parent));
    }
    /// Whether `prev`, the `Prev` link of `node`, was set as its parent. A store that records this
    /// in `node` need not read `prev`, which saves a cache miss.
    #[inline(always)]
    fn is_parent(&self, prev: Self::Id, node: Self::Id) -> bool {
        self.get(prev, Child) == Some(node)
    }
    /// Called once for each link made, for stores that count them.
    fn count_link(&mut self) {}
}

/// Insert and meld: one link with the root. A new node is a heap of one.
#[inline(always)]
pub(crate) fn meld<S: Store>(s: &mut S, root: Option<S::Id>, other: S::Id) -> S::Id {
    match root {
        Some(root) => link_with_root(s, root, other),
        None => other,
    }
}

/// Restores heap order after the key of `node` was lowered. Returns the root.
#[inline]
pub(crate) fn decrease_key<S: Store>(s: &mut S, root: S::Id, node: S::Id) -> S::Id {
    if node == root {
        return root;
    }
    cut(s, node);
    link_with_root(s, root, node)
}

/// Removes the root with one pairing pass over its children. Returns the new root.
#[inline(always)]
pub(crate) fn delete_min<S: Store>(s: &mut S, root: S::Id) -> Option<S::Id> {
    take(s, root, Child).map(|first| promote(s, first))
}

/// Restores heap order after the root's key was raised: delete-min, then insert. Returns the root.
#[inline(always)]
pub(crate) fn raise_root<S: Store>(s: &mut S, root: S::Id) -> S::Id {
    // If an only child is still larger, delete-min and insert would change nothing.
    if s.get(root, Child)
        .is_none_or(|child| s.get(child, Next).is_none() && s.less(root, child))
    {
        return root;
    }
    let others = delete_min(s, root);
    meld(s, others, root)
}

/// Makes one tree of a deleted root's children: the smallest survivor adopts the others.
#[inline(always)]
pub(super) fn promote<S: Store>(s: &mut S, first: S::Id) -> S::Id {
    if s.get(first, Next).is_none() {
        s.set(first, Prev, None);
        return first;
    }
    promote_of_many(s, first)
}

/// As [`promote`], for two or more children.
#[inline(never)]
fn promote_of_many<S: Store>(s: &mut S, first: S::Id) -> S::Id {
    let (min, others) = pair_and_pick(s, first);
    if let Some(others) = others {
        splice(s, min, others);
    }
    min
}

/// Removes any node: decrease-key to −∞, then delete-min. Returns the root.
///
/// The two are fused. At −∞ the node would become the root, with the old root as its first child
/// ahead of its own children. The pairing pass would then link the old root with the next child,
/// and pick it as the smallest survivor. Neither step needs a comparison.
#[inline(always)]
pub(crate) fn delete<S: Store>(s: &mut S, root: S::Id, node: S::Id) -> Option<S::Id> {
    if node == root {
        return delete_min(s, root);
    }
    cut(s, node);
    if let Some(first) = take(s, node, Child) {
        let rest = s.get(first, Next);
        adopt(s, root, first);
        if let Some(rest) = rest {
            let survivors = pair_only(s, rest);
            splice(s, root, survivors);
        }
    }
    Some(root)
}

/// Of two roots, the larger becomes the first child of the smaller. `a` wins a tie.
#[inline(always)]
pub(super) fn link<S: Store>(s: &mut S, a: S::Id, b: S::Id) -> S::Id {
    let swap = s.less(b, a);
    let winner = select_unpredictable(swap, b, a);
    adopt(s, winner, select_unpredictable(swap, a, b));
    winner
}

/// The same as [`link`], for when one side wins nearly every time, so that a branch is cheaper.
#[inline(always)]
fn link_with_root<S: Store>(s: &mut S, root: S::Id, other: S::Id) -> S::Id {
    if s.less(other, root) {
        adopt(s, other, root);
        return other;
    }
    adopt(s, root, other);
    root
}

/// The half of a link that follows the comparison: `child` becomes the first child of `parent`,
/// whose key must be no larger.
#[inline(always)]
pub(crate) fn adopt<S: Store>(s: &mut S, parent: S::Id, child: S::Id) {
    s.count_link();
    let (first, last) = (child, child);
    splice(s, parent, Siblings { first, last });
}

/// Takes `node`, with its subtree, out of its list of siblings.
#[inline(always)]
pub(super) fn cut<S: Store>(s: &mut S, node: S::Id) {
    let prev = s.get(node, Prev).expect("only a root has no previous node");
    let (next, is_first) = (s.get(node, Next), s.is_parent(prev, node));
    s.set(node, Next, None);
    s.set(node, Prev, None);
    match (is_first, next) {
        (false, Some(next)) => join(s, prev, next),
        (false, None) => s.set(prev, Next, None),
        (true, _) => {
            s.set(prev, Child, next);
            next.inspect(|&next| s.set_parent(next, prev));
        }
    }
}

/// A run of siblings. The outward links of its two ends mean nothing.
#[derive(Clone, Copy)]
pub(super) struct Siblings<Id> {
    pub(super) first: Id,
    pub(super) last: Id,
}

/// The pairing pass: links the 1st sibling with the 2nd, the 3rd with the 4th, and so on.
/// Survivors keep their order, and `visit` sees each of them once.
#[inline(always)]
fn pair<S: Store>(s: &mut S, first: S::Id, mut visit: impl FnMut(&S, S::Id)) -> Siblings<S::Id> {
    let (first, mut rest) = link_with_next(s, first);
    visit(s, first);
    let mut last = first;
    while let Some(node) = rest {
        let survivor;
        (survivor, rest) = link_with_next(s, node);
        join(s, last, survivor);
        visit(s, survivor);
        last = survivor;
    }
    Siblings { first, last }
}

/// The pairing pass alone, for a caller that does not need the smallest survivor.
#[inline(never)]
pub(super) fn pair_only<S: Store>(s: &mut S, first: S::Id) -> Siblings<S::Id> {
    pair(s, first, |_, _| {})
}

/// Links `node` with its next sibling, if any. Returns the survivor and the sibling after both.
#[inline(always)]
fn link_with_next<S: Store>(s: &mut S, node: S::Id) -> (S::Id, Option<S::Id>) {
    let Some(next) = s.get(node, Next) else {
        return (node, None);
    };
    let rest = s.get(next, Next);
    (link(s, node, next), rest)
}

/// Makes a pairing pass and takes the smallest survivor out. Returns it and the other survivors.
#[inline(always)]
pub(super) fn pair_and_pick<S: Store>(s: &mut S, first: S::Id) -> (S::Id, Option<Siblings<S::Id>>) {
    let mut min = None;
    let Siblings { first, last } = pair(s, first, |s, node| {
        min = Some(min.map_or(node, |min| {
            select_unpredictable(s.less(node, min), node, min)
        }));
    });
    let min = min.unwrap_or(first);
    let before = take(s, min, Prev).filter(|_| min != first);
    let after = take(s, min, Next).filter(|_| min != last);
    let others = match (before, after) {
        (None, None) => None,
        (None, Some(first)) => Some(Siblings { first, last }),
        (Some(last), None) => Some(Siblings { first, last }),
        (Some(before), Some(after)) => {
            join(s, before, after);
            Some(Siblings { first, last })
        }
    };
    (min, others)
}

/// Puts `run` in front of the children of `parent`.
#[inline(always)]
fn splice<S: Store>(s: &mut S, parent: S::Id, run: Siblings<S::Id>) {
    let old_first = s.get(parent, Child);
    // With no old first child, this write lands on a link that the next line overwrites. That is
    // cheaper than a branch that goes either way.
    s.set(old_first.unwrap_or(run.first), Prev, Some(run.last));
    s.set_parent(run.first, parent);
    s.set(run.last, Next, old_first);
    s.set(parent, Child, Some(run.first));
}

/// Makes `right` the next sibling of `left`.
#[inline]
pub(super) fn join<S: Store>(s: &mut S, left: S::Id, right: S::Id) {
    s.set(left, Next, Some(right));
    s.set(right, Prev, Some(left));
}

/// Clears a link and returns what it held.
#[inline]
pub(super) fn take<S: Store>(s: &mut S, node: S::Id, link: Link) -> Option<S::Id> {
    let old = s.get(node, link);
    s.set(node, link, None);
    old
}

/// Checks the links and the heap order below `root`, and returns every node there.
#[cfg(test)]
pub(crate) fn check<S: Store>(s: &S, root: S::Id) -> Vec<S::Id> {
    let mut nodes = vec![root];
    let mut done = 0;
    while let Some(&parent) = nodes.get(done) {
        let (mut prev, mut next) = (parent, s.get(parent, Child));
        while let Some(node) = next {
            assert!(s.get(node, Prev) == Some(prev), "broken back link");
            assert!(
                s.is_parent(prev, node) == (prev == parent),
                "wrong kind of back link"
            );
            assert!(!s.less(node, parent), "a child is below its parent");
            nodes.push(node);
            (prev, next) = (node, s.get(node, Next));
        }
        done += 1;
    }
    nodes
}
