//! The fast lookups.
//!
//! They walk down without looking at the bits that path compression skipped, and so read one slot of
//! each node and nothing else. If the leaf at the end covers the key, it is the answer. If not, the
//! search that checks everything takes over.

use std::hint::cold_path;

use arrayvec::ArrayVec;

use super::link::{Element, Pointer};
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
        let only = if let Some(Element::Leaf(only)) = root.get() { Some(only) } else { None };
        Self { trie, guard, root, only, prefix, mask: K::mask(len) }
    }

    /// The longest prefix of `key`.
    #[inline(always)]
    pub(crate) fn longest(&self, key: K) -> Option<&'g Leaf<K, V>> {
        if !self.prefix.agrees(&key, &self.mask) {
            return None;
        }
        if self.only.is_some() {
            return self.only;
        }
        let mut end = self.root;
        while let Some((node, depth)) = end.as_node() {
            end = node.slot(key.byte(depth)).pointer(self.guard);
        }
        self.verify(key, end)
    }

    #[inline(always)]
    fn verify(&self, key: K, end: Pointer<'g, K, V>) -> Option<&'g Leaf<K, V>> {
        if let Some(Element::Leaf(leaf)) = end.get()
            && leaf.head.covers(&key)
        {
            return Some(leaf);
        }
        cold_path();
        search(self.trie, key, self.guard)
    }
}

#[inline(never)]
fn search<'g, K: Key, V>(trie: &'g Trie<K, V>, key: K, guard: &'g Guard) -> Option<&'g Leaf<K, V>> {
    trie.find_map(key, guard, Some)
}

/// Walks that advance together, one level a round and without a branch, so that their cache misses
/// overlap.
pub(crate) struct Batch<'g, K, V, T> {
    view: View<'g, K, V>,
    /// Each key, how far its walk has come, and the caller's note.
    walks: ArrayVec<(K, Pointer<'g, K, V>, T), BATCH>,
}

impl<'g, K: Key, V, T> Batch<'g, K, V, T> {
    #[inline(always)]
    pub(crate) fn new(view: View<'g, K, V>) -> Self {
        Self { view, walks: ArrayVec::new() }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, key: K, note: T) {
        self.walks.push((key, self.view.root, note));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.walks.is_empty()
    }

    /// The longest prefix of each key, in order.
    #[inline(always)]
    pub(crate) fn finish(&mut self) -> impl Iterator<Item = (&T, Option<&'g Leaf<K, V>>)> {
        if self.view.root.is_node() {
            self.descend();
        }
        self.walks.iter().map(|(key, end, note)| (note, self.view.verify(*key, *end)))
    }

    #[inline(never)]
    fn descend(&mut self) {
        let mut has_nodes = true;
        while std::mem::take(&mut has_nodes) {
            for (key, pointer, _) in &mut self.walks {
                *pointer = pointer.step(key, &self.view.trie.root);
                has_nodes |= pointer.is_node();
            }
        }
        self.walks.iter().for_each(|(_, leaf, _)| leaf.prefetch());
    }
}
