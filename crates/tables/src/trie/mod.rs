//! A path-compressed trie with 256-way nodes, read without locks and updated in place.
//!
//! A node consumes one byte of the key, and exists only where two prefixes part ways. Each of its
//! slots heads a chain, longest prefix first:
//!
//! ```text
//! slot -> [ a child node, or the only longer prefix ] -> prefix -> shorter prefix -> ...
//!                                                        `- those that end in this byte -'
//! ```
//!
//! A prefix that ends inside the node's byte spans several slots, whose chains share their tails.
//! Nothing is pushed down into child nodes, so adding even a default route writes at most 256 links.
//!
//! Every change becomes visible through single link stores, each of which leaves a valid trie. A
//! lookup returns a prefix that was present at some time during the lookup, and never a shorter one
//! than a prefix that was present throughout.

// Reachable only through the hidden items of `Address`.
#![allow(unreachable_pub)]

mod link;
mod update;
mod view;

pub(crate) use self::link::Leaf;
use self::link::{Element, Link};
pub use self::view::BATCH;
pub(crate) use self::view::{Batch, View};
use crate::Guard;
use crate::key::Key;

pub struct Trie<K, V> {
    root: Link<K, V>,
}

impl<K, V> Default for Trie<K, V> {
    fn default() -> Self {
        Self { root: Link::default() }
    }
}

impl<K: Key, V> Trie<K, V> {
    /// Offers the prefixes of `key` to `accept`, longest first, until it takes one.
    pub(crate) fn find_map<'g, R>(
        &'g self,
        key: K,
        guard: &'g Guard,
        mut accept: impl FnMut(&'g Leaf<K, V>) -> Option<R>,
    ) -> Option<R> {
        search(&self.root, &key, guard, &mut accept)
    }
}

fn search<'g, K: Key, V, R>(
    mut link: &'g Link<K, V>,
    key: &K,
    guard: &'g Guard,
    accept: &mut impl FnMut(&'g Leaf<K, V>) -> Option<R>,
) -> Option<R> {
    while let Some(element) = link.load(guard) {
        let found = match element {
            _ if !element.head().covers(key) => None,
            Element::Leaf(leaf) => accept(leaf),
            Element::Node(node, depth) => search(node.slot(key.byte(depth)), key, guard, accept),
        };
        if found.is_some() {
            return found;
        }
        link = &element.head().next;
    }
    None
}

impl<K, V> Drop for Trie<K, V> {
    fn drop(&mut self) {
        self.root.free_all();
    }
}
