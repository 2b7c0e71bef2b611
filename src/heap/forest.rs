//! A heap halfway through delete-min: the root is gone, and the pairing pass is put off.
//!
//! What is left is the root's list of children. Insert, decrease-key and delete all link with the
//! root, and here the missing root wins each such link, so they make no comparison with it. The
//! pass is made by [`Forest::find_min`], and a node that is deleted before then never pays for it.

use super::tree::Link::{Child, Next, Prev};
use super::tree::{self, Siblings, Store, take};

/// The root of the first tree in the list.
///
/// That node's `Prev` link means nothing, and may name a node that has been freed. So deleting the
/// first node need not write to its successor, which is often not in the cache.
#[derive(Clone, Copy)]
pub(crate) struct Forest<Id>(pub(crate) Option<Id>);

impl<Id: Copy + Eq> Forest<Id> {
    #[inline(always)]
    pub(crate) fn insert<S: Store<Id = Id>>(&mut self, s: &mut S, node: Id) {
        let (first, last) = (node, node);
        self.splice(s, Siblings { first, last });
    }

    #[inline]
    pub(crate) fn decrease_key<S: Store<Id = Id>>(&mut self, s: &mut S, node: Id) {
        if self.0 != Some(node) {
            tree::cut(s, node);
            self.insert(s, node);
        }
    }

    #[inline(always)]
    pub(crate) fn delete<S: Store<Id = Id>>(&mut self, s: &mut S, node: Id) {
        let mut children = take(s, node, Child);
        // The last node of a list leaves its place to its children, with no pairing. The root that
        // `find_min` left is such a node, since new trees are inserted ahead of it.
        if children.is_some() && s.get(node, Next).is_none() {
            s.set(node, Next, children.take());
        }
        if self.0 == Some(node) {
            self.0 = take(s, node, Next);
            s.set(node, Prev, None);
        } else {
            tree::cut(s, node);
        }
        if let Some(first) = children {
            let survivors = tree::pair_only(s, first);
            self.splice(s, survivors);
        }
    }

    /// Finishes the delete-min, which leaves one tree, and returns its root.
    #[inline]
    pub(crate) fn find_min<S: Store<Id = Id>>(&mut self, s: &mut S) -> Option<Id> {
        self.0 = self.0.map(|first| tree::promote(s, first));
        self.0
    }

    /// Takes out the nodes that `picks` returns true for, in one walk and with no pairing, and
    /// returns them as trees of one node. Each other node becomes a root or, if its key is above that
    /// of the node kept before it, that node's child.
    pub(crate) fn extract_if<S: Store<Id = Id>>(
        &mut self,
        s: &mut S,
        mut picks: impl FnMut(&S, Id) -> bool,
    ) -> Self {
        // Lists that are still to be walked form a stack, through the `Prev` links of their heads.
        let mut stack = self.0.take().inspect(|&head| s.set(head, Prev, None));
        let (mut kept, mut picked) = (None, Self(None));
        while let Some(node) = stack {
            stack = take(s, node, Prev);
            for head in [take(s, node, Next), take(s, node, Child)]
                .into_iter()
                .flatten()
            {
                s.set(head, Prev, stack.replace(head));
            }
            if picks(s, node) {
                picked.insert(s, node);
                continue;
            }
            match kept.replace(node) {
                Some(last) if s.less(last, node) => tree::adopt(s, last, node),
                _ => self.insert(s, node),
            }
        }
        picked
    }

    /// Puts `run` at the front of the list.
    #[inline(always)]
    fn splice<S: Store<Id = Id>>(&mut self, s: &mut S, run: Siblings<Id>) {
        s.set(run.last, Next, self.0);
        if let Some(old_first) = self.0.replace(run.first) {
            s.set(old_first, Prev, Some(run.last));
        }
    }
}
