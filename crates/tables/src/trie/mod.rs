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

mod link;
mod update;
mod view;

pub(crate) use self::link::Leaf;
use self::link::{Element, Link, Pointer};
pub(crate) use self::view::{Batch, View};
use crate::key::SPACE_LEN;
use crate::span::Span;
use crate::{Guard, Key};

pub(crate) struct Trie<V> {
    root: Link<V>,
    pub(crate) span: Span,
}

impl<V> Default for Trie<V> {
    fn default() -> Self {
        Self { root: Link::default(), span: Span::default() }
    }
}

/// Offers the prefixes of `key` to `accept`, longest first, until it takes one. It checks every element
/// on its way.
fn search<'g, V: 'g, R>(
    mut chain: Pointer<'g, V>,
    key: &Key,
    guard: &'g Guard,
    accept: &mut impl FnMut(&'g Leaf<V>) -> Option<R>,
) -> Option<R> {
    while let Some(element) = chain.get() {
        let found = match element {
            Element::Leaf(leaf) if leaf.head.covers(key) => accept(leaf),
            Element::Node(node, depth) if depth < SPACE_LEN || node.head.covers(key) => {
                search(chain.below(key, guard), key, guard, accept)
            }
            _ => None,
        };
        if found.is_some() {
            return found;
        }
        chain = element.head().next.pointer(guard);
    }
    None
}

impl<V> Drop for Trie<V> {
    fn drop(&mut self) {
        self.root.free_all();
    }
}
