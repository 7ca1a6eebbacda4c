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
pub(crate) struct Batch<'g, K, V> {
    view: View<'g, K, V>,
    walks: ArrayVec<Walk<'g, K, V>, BATCH>,
}

/// A key, and how far its walk has come.
pub(crate) struct Walk<'g, K, V>(K, Pointer<'g, K, V>);

impl<'g, K: Key, V> Batch<'g, K, V> {
    #[inline(always)]
    pub(crate) fn new(view: View<'g, K, V>) -> Self {
        Self { view, walks: ArrayVec::new() }
    }

    #[inline(always)]
    pub(crate) fn extend(&mut self, keys: impl Iterator<Item = K>) {
        let root = self.view.root;
        self.walks.extend(keys.map(|key| Walk(key, root)));
    }

    pub(crate) fn walks(&self) -> &[Walk<'g, K, V>] {
        &self.walks
    }

    /// The longest prefix of a walk's key. It is quick once the walks have descended.
    #[inline(always)]
    pub(crate) fn longest(&self, &Walk(key, end): &Walk<'g, K, V>) -> Option<&'g Leaf<K, V>> {
        self.view.verify(key, end)
    }

    #[inline(always)]
    pub(crate) fn descend(&mut self) {
        if self.view.root.is_node() && !self.walks.is_empty() {
            self.step_to_leaves();
        }
    }

    #[inline(never)]
    fn step_to_leaves(&mut self) {
        let mut has_nodes = true;
        while std::mem::take(&mut has_nodes) {
            for Walk(key, pointer) in &mut self.walks {
                *pointer = pointer.step(key, &self.view.trie.root);
                has_nodes |= pointer.is_node();
            }
        }
        self.walks.iter().for_each(|Walk(_, leaf)| leaf.prefetch());
    }
}
