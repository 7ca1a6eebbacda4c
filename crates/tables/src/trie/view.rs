//! The fast lookups.
//!
//! They walk down without looking at the bits that path compression skipped, and so read one slot of
//! each node and nothing else. If the leaf at the end covers the key, it is the answer. If not, the
//! search that checks everything takes over.

use std::hint::cold_path;

use super::link::{Pointer, Tags};
use super::{Leaf, Trie};
use crate::Guard;
use crate::key::Key;

/// The most lookups in one batch.
pub const BATCH: usize = 64;

/// A trie's root, and the prefix that everything in the trie shares.
pub(crate) struct View<'g, K, V> {
    trie: &'g Trie<K, V>,
    guard: &'g Guard,
    root: Pointer<'g, K, V>,
    /// The root, if it is a leaf.
    only: Option<&'g Leaf<K, V>>,
    prefix: K,
    mask: K,
}

impl<'g, K: Key, V> View<'g, K, V> {
    #[inline(always)]
    pub(crate) fn new(trie: &'g Trie<K, V>, guard: &'g Guard) -> Self {
        let root = trie.root.pointer(guard);
        // No key is all ones, since it ends in padding.
        let (prefix, len) = root
            .get()
            .map_or((K::mask(u8::MAX), u8::MAX), |root| (root.head().key, root.head().len));

        Self { trie, guard, root, only: root.as_leaf(), prefix, mask: K::mask(len) }
    }

    /// Whether `key` has the prefix that everything shares, without which it matches nothing.
    #[inline(always)]
    pub(crate) fn may_cover(&self, key: &K) -> bool {
        self.prefix.agrees(key, &self.mask)
    }

    /// The longest prefix of `key`.
    #[inline(always)]
    pub(crate) fn longest(&self, key: &K) -> Option<&'g Leaf<K, V>> {
        if self.only.is_some() {
            return self.only.filter(|_| self.may_cover(key));
        }
        let mut end = self.root;
        while let Some((node, depth)) = end.as_node() {
            end = node.slot(key.byte(depth)).pointer(self.guard);
        }
        self.verify(key, end)
    }

    #[inline(always)]
    fn verify(&self, key: &K, end: Pointer<'g, K, V>) -> Option<&'g Leaf<K, V>> {
        if let Some(leaf) = end.as_leaf()
            && leaf.head.covers(key)
        {
            return Some(leaf);
        }
        cold_path();
        search(self.trie, *key, self.guard)
    }
}

#[inline(never)]
fn search<'g, K: Key, V>(trie: &'g Trie<K, V>, key: K, guard: &'g Guard) -> Option<&'g Leaf<K, V>> {
    trie.find_map(key, guard, Some)
}

/// Walks that advance together, one level a round and without a branch, so that their cache misses
/// overlap.
pub(crate) struct Batch<'g, K, V> {
    view: View<'g, K, V>,
    /// How far each walk has come.
    ends: [Pointer<'g, K, V>; BATCH],
}

impl<'g, K: Key, V> Batch<'g, K, V> {
    #[inline(always)]
    pub(crate) fn new(view: View<'g, K, V>) -> Self {
        Self { view, ends: [Pointer::NULL; BATCH] }
    }

    /// The longest prefix of `key`, which must be the one that this walk has descended with.
    #[inline(always)]
    pub(crate) fn longest(&self, index: usize, key: &K) -> Option<&'g Leaf<K, V>> {
        self.view.verify(key, self.ends[index])
    }

    #[inline(always)]
    pub(crate) fn descend<'k>(&mut self, keys: impl Iterator<Item = &'k K> + Clone) {
        let Some((root, depth)) = self.view.root.as_node() else {
            return self.ends.fill(self.view.root);
        };
        let mut tags = Tags::default();
        for (end, key) in self.ends.iter_mut().zip(keys.clone()) {
            *end = root.slot(key.byte(depth)).pointer(self.view.guard);
            tags.add(*end);
        }
        while std::mem::take(&mut tags).has_node() {
            for (end, key) in self.ends.iter_mut().zip(keys.clone()) {
                end.step(key);
                tags.add(*end);
            }
        }
        self.ends.iter().zip(keys).for_each(|(end, _)| end.prefetch());
    }
}
