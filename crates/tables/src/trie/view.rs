//! The fast lookups. Each ends by checking its answer against the key, and leaves a wrong one to a
//! slower lookup that checks more on its way.

use std::hint::select_unpredictable;

use super::link::{NodeCount, Pointer};
use super::{Leaf, Trie};
use crate::key::{EARLY_BITS, SPACE_LEN};
use crate::{BATCH, Guard, Key, Places};

/// A trie's root, as it was at one moment.
pub(crate) struct View<'g, V> {
    guard: &'g Guard,
    root: Pointer<'g, V>,
}

impl<V> Clone for View<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for View<'_, V> {}

impl<'g, V: 'g> View<'g, V> {
    #[inline(always)]
    pub(crate) fn new(trie: &'g Trie<V>, guard: &'g Guard) -> Self {
        Self { guard, root: trie.root.pointer(guard) }
    }

    /// Offers the prefixes of `key` to `accept`, longest first, until it takes one.
    pub(crate) fn find_map<R>(
        self,
        key: &Key,
        mut accept: impl FnMut(&'g Leaf<V>) -> Option<R>,
    ) -> Option<R> {
        super::search(self.root, key, self.guard, &mut accept)
    }

    /// The longest prefix of `key`. The walk stops at the first node that the key is not below, and
    /// remembers the last chain that it has passed.
    #[inline(always)]
    pub(crate) fn longest(self, key: &Key) -> Option<&'g Leaf<V>> {
        let (mut end, mut cover) = (self.root, Pointer::NULL);
        while let Some((node, depth)) = end.as_node() {
            if depth >= SPACE_LEN {
                cover = node.head.next.pointer(self.guard).or(cover);
                if !node.head.covers(key) {
                    return self.confirm(key, cover);
                }
            }
            end = end.below(key, self.guard);
        }
        match end.leaf_below(key, self.guard) {
            Some(leaf) if leaf.head.covers(key) => Some(leaf),
            Some(leaf) => self.confirm(key, leaf.head.next.pointer(self.guard).or(cover)),
            None => self.confirm(key, cover),
        }
    }

    /// Its value, or else `other`. In a table of one prefix, which of the two it is takes no branch.
    #[inline(always)]
    pub(crate) fn longest_or(self, key: &Key, other: Option<&'g V>) -> Option<&'g V> {
        match self.root.as_leaf() {
            Some(leaf)
                if leaf.head.next.pointer(self.guard).is_null() && leaf.head.len <= EARLY_BITS =>
            {
                let is_inside = leaf.head.key.agrees_early(key, leaf.head.len);
                select_unpredictable(is_inside, Some(&leaf.value), other)
            }
            _ => self.walk_again(key).map(|leaf| &leaf.value).or(other),
        }
    }

    /// [`longest`](Self::longest), but quicker if no longer prefix lies beside the key, and slower otherwise. The walk
    /// reads one slot of each node, and nothing else.
    #[inline(always)]
    pub(crate) fn longest_likely(self, key: &Key) -> Option<&'g Leaf<V>> {
        self.finish(key, self.root)
    }

    /// Ends a walk that does not look at the bits which path compression skips, and then checks them.
    #[inline(always)]
    fn finish(self, key: &Key, from: Pointer<'g, V>) -> Option<&'g Leaf<V>> {
        if let Some(leaf) = from.leaf_below(key, self.guard)
            && leaf.head.covers(key)
        {
            return Some(leaf);
        }
        self.walk_again(key)
    }

    #[cold]
    #[inline(never)]
    fn walk_again(self, key: &Key) -> Option<&'g Leaf<V>> {
        self.longest(key)
    }

    /// `cover` is the answer, unless it is of another instance or the trie is being changed.
    #[inline(always)]
    fn confirm(self, key: &Key, cover: Pointer<'g, V>) -> Option<&'g Leaf<V>> {
        if cover.is_null() {
            return None;
        }
        cover.as_leaf().filter(|leaf| leaf.head.covers(key)).or_else(|| self.search(key))
    }

    #[cold]
    #[inline(never)]
    fn search(self, key: &Key) -> Option<&'g Leaf<V>> {
        self.find_map(key, Some)
    }
}

/// Walks that advance together, one level a round and without a branch, so that their cache misses
/// overlap and their depths need not be predicted.
pub(crate) struct Batch<'g, V> {
    pub(crate) view: View<'g, V>,
    /// How far each walk has come.
    ends: [Pointer<'g, V>; BATCH],
}

impl<'g, V: 'g> Batch<'g, V> {
    #[inline(always)]
    pub(crate) fn new(view: View<'g, V>) -> Self {
        Self { view, ends: [view.root; BATCH] }
    }

    /// The longest prefix of `key`. If this walk has descended, it must have been with that key.
    #[inline(always)]
    pub(crate) fn longest(&self, place: usize, key: &Key) -> Option<&'g Leaf<V>> {
        self.view.finish(key, self.ends[place])
    }

    #[inline(always)]
    pub(crate) fn descend<'k>(&mut self, places: Places, keys: impl Fn(usize) -> &'k Key) {
        if !self.view.root.is_node() || places.is_empty() {
            return;
        }
        // Counting is quicker than finding each place.
        match places.len() {
            BATCH => self.rounds(0..BATCH, BATCH, keys),
            len => self.rounds(places, len, keys),
        }
    }

    #[inline(always)]
    fn rounds<'k>(
        &mut self,
        places: impl Iterator<Item = usize> + Clone,
        len: usize,
        keys: impl Fn(usize) -> &'k Key,
    ) {
        let (View { root, guard }, mut nodes) = (self.view, NodeCount::default());
        for place in places.clone() {
            self.ends[place] = root.below(keys(place), guard);
            self.ends[place].step(keys(place), guard);
            nodes.add(self.ends[place]);
        }
        // The last few cost less one by one, even with the branches that this gets wrong.
        while std::mem::take(&mut nodes).get() > len / 8 {
            for place in places.clone() {
                self.ends[place].step(keys(place), guard);
                self.ends[place].prefetch();
                nodes.add(self.ends[place]);
            }
        }
    }
}
