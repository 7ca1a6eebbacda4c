//! The fast lookups. Each ends by checking its answer against the key, and leaves a wrong one to a
//! slower lookup that checks more on its way.

use std::hint::{cold_path, select_unpredictable};

use super::link::{Pointer, Tags};
use super::{Leaf, Trie};
use crate::key::SPACE_LEN;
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

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self.root.is_null()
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
        let (mut end, mut last, mut cover) = (self.root, self.root.head()?, Pointer::NULL);
        while let Some((node, depth)) = end.as_node() {
            if depth >= SPACE_LEN {
                cover = node.head.next.pointer(self.guard).or(cover);
                if !node.head.covers(key) {
                    return self.confirm(key, cover);
                }
            }
            last = &node.head;
            end = end.below(key, self.guard);
        }
        // Whether the key matches here cannot be predicted, so an empty slot is no branch either.
        let head = end.head_or(last);
        let is_found = !end.is_null() & head.covers(key);
        let cover = head.next.pointer(self.guard).or(cover);
        if cover.is_null() || is_found {
            return select_unpredictable(is_found, end.as_leaf(), None);
        }
        self.confirm(key, cover)
    }

    /// The same, but quicker if no longer prefix lies beside the key, and slower otherwise. The walk
    /// reads one slot of each node, and nothing else.
    #[inline(always)]
    pub(crate) fn longest_likely(self, key: &Key) -> Option<&'g Leaf<V>> {
        let mut end = self.root;
        while end.is_node() {
            end = end.below(key, self.guard);
        }
        self.verify(key, end)
    }

    /// The answer for a walk that has not looked at the bits that path compression skipped.
    #[inline(always)]
    fn verify(self, key: &Key, end: Pointer<'g, V>) -> Option<&'g Leaf<V>> {
        if let Some(leaf) = end.as_leaf()
            && leaf.head.covers(key)
        {
            return Some(leaf);
        }
        cold_path();
        self.walk_again(key)
    }

    #[inline(never)]
    fn walk_again(self, key: &Key) -> Option<&'g Leaf<V>> {
        self.longest(key)
    }

    /// `cover` is the answer, unless it is of another instance or the trie is being changed.
    #[inline(always)]
    fn confirm(self, key: &Key, cover: Pointer<'g, V>) -> Option<&'g Leaf<V>> {
        match cover.as_leaf() {
            Some(leaf) if !leaf.head.covers(key) => self.search(key),
            found => found,
        }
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
        Self { view, ends: [Pointer::NULL; BATCH] }
    }

    /// The longest prefix of `key`, which must be the one that this walk has descended with.
    #[inline(always)]
    pub(crate) fn longest(&self, place: usize, key: &Key) -> Option<&'g Leaf<V>> {
        self.view.verify(key, self.ends[place])
    }

    /// `keys` must have some key for every place.
    #[inline(always)]
    pub(crate) fn descend<'k>(&mut self, places: Places, keys: impl Fn(usize) -> &'k Key) {
        let View { root, guard } = self.view;
        if !root.is_node() {
            return places.for_each(|place| self.ends[place] = root);
        }
        // Counting through all places is quicker than finding most of them.
        if places.len() > BATCH * 5 / 8 {
            self.rounds(root, guard, 0..BATCH, places, keys);
        } else {
            self.rounds(root, guard, places, places, keys);
        }
    }

    #[inline(always)]
    fn rounds<'k>(
        &mut self,
        root: Pointer<'g, V>,
        guard: &'g Guard,
        visited: impl Iterator<Item = usize> + Clone,
        places: Places,
        keys: impl Fn(usize) -> &'k Key,
    ) {
        let mut tags = Tags::default();
        for place in places {
            self.ends[place] = root.below(keys(place), guard);
            tags.add(self.ends[place]);
        }
        if !tags.has_node() {
            return;
        }
        while std::mem::take(&mut tags).has_node() {
            for place in visited.clone() {
                self.ends[place].step(keys(place), guard);
                tags.add(self.ends[place]);
            }
        }
        visited.for_each(|place| self.ends[place].prefetch());
    }
}
