//! Inserting and removing prefixes.
//!
//! An element that moves to another chain is copied, not relinked: a reader may be standing on it,
//! about to follow its old `next`.
#![allow(unsafe_code)]

use super::Trie;
use super::link::{Element, Link, Node, Pointer};
use crate::{Guard, Key};

impl<V: Clone + Send + Sync + 'static> Trie<V> {
    /// Gives the prefix of `len` bits of `key` a value, or with `None` removes it. Returns whether
    /// it had one.
    ///
    /// # Safety
    ///
    /// No other thread is updating this trie.
    pub(crate) unsafe fn set(&self, key: Key, len: u8, value: Option<V>) -> bool {
        if value.is_some() {
            self.span.widen(&key, len);
        }
        let guard = Guard::pin();
        let mut update = Update { key, len, guard: &guard, unlinked: Vec::new() };
        let existed = update.below(&self.root, 0, value);
        for element in update.unlinked {
            // SAFETY: an update lists each element that it unlinks once, and the caller rules out
            // another update that could have listed it too.
            unsafe { element.retire(&guard) };
        }
        existed
    }
}

/// One change to one prefix.
struct Update<'g, V> {
    key: Key,
    len: u8,
    guard: &'g Guard,
    unlinked: Vec<Pointer<'g, V>>,
}

impl<'g, V: Clone + 'static> Update<'g, V> {
    /// Applies the change below `slot`, which stands for the first `bits` bits of the prefix.
    fn below(&mut self, slot: &'g Link<V>, bits: u8, value: Option<V>) -> bool {
        let first = slot.pointer(self.guard);
        let Some(occupant) = first.get().filter(|element| reaches_below(element, bits)) else {
            if let Some(value) = value {
                slot.store(Pointer::leaf(self.key, self.len, value, first));
            }
            return false;
        };
        let head = occupant.head();
        match occupant {
            Element::Leaf(_) if head.len == self.len && head.leads_to(&self.key) => {
                self.splice(std::slice::from_ref(slot), value)
            }
            Element::Node(node, depth) if head.len < self.len && head.leads_to(&self.key) => {
                let removes = value.is_none();
                let existed = self.within(node, depth, value);
                if removes && existed {
                    self.collapse(slot, node);
                }
                existed
            }
            _ if value.is_none() => false,
            _ => {
                self.branch(slot, &occupant);
                self.below(slot, bits, value)
            }
        }
    }

    fn within(&mut self, node: &'g Node<V>, depth: u8, value: Option<V>) -> bool {
        let bits = node.head.len + 8;
        if self.len > bits {
            self.below(node.slot(self.key.byte(depth)), bits, value)
        } else {
            self.splice(&node.slots[span(&self.key, self.len, depth)], value)
        }
    }

    /// Puts the prefix into, or takes it out of, the chains of all the slots that it spans.
    fn splice(&mut self, slots: &'g [Link<V>], value: Option<V>) -> bool {
        let old = self.place(&slots[0]).pointer(self.guard);
        let same = old.get().filter(|element| element.head().len == self.len);
        let rest = same.as_ref().map_or(old, |same| same.head().next.pointer(self.guard));
        let new = value.map_or(rest, |value| Pointer::leaf(self.key, self.len, value, rest));
        if new != old {
            slots.iter().for_each(|slot| self.place(slot).store(new));
        }
        self.unlinked.extend(same.as_ref().map(|_| old));
        same.is_some()
    }

    /// The link in a chain behind which the prefix belongs.
    fn place(&self, mut link: &'g Link<V>) -> &'g Link<V> {
        while let Some(longer) = link.load(self.guard).filter(|e| reaches_below(e, self.len)) {
            link = &longer.head().next;
        }
        link
    }

    /// Puts a node above the occupant of `slot`, at the byte where the prefix parts from it.
    fn branch(&mut self, slot: &'g Link<V>, occupant: &Element<'g, V>) {
        let (head, len) = (occupant.head(), reach(occupant));
        let depth = head.key.shared_bits(&self.key).min(self.len - 1).min(len - 1) / 8;
        let mut slots = [Pointer::NULL; 256];
        slots[span(&head.key, len, depth)]
            .fill(self.moved(slot.pointer(self.guard), Pointer::NULL));
        slot.store(Pointer::node(self.key, depth, slots, head.next.pointer(self.guard)));
    }

    /// Replaces the node in `slot` by its only element, if only one is left.
    fn collapse(&mut self, slot: &'g Link<V>, node: &'g Node<V>) {
        let firsts = node.slots.iter().map(|slot| slot.pointer(self.guard));
        let mut firsts = firsts.filter(|&first| first != Pointer::NULL);
        let Some(only) = firsts.next() else { return };
        let is_last = only.get().is_some_and(|only| only.head().next.load(self.guard).is_none());
        if is_last && firsts.all(|first| first == only) {
            self.unlinked.push(slot.pointer(self.guard));
            slot.store(self.moved(only, node.head.next.pointer(self.guard)));
        }
    }

    /// `original`, or a copy of it, such that `next` follows it.
    fn moved(&mut self, original: Pointer<'g, V>, next: Pointer<'g, V>) -> Pointer<'g, V> {
        let copy = match original.get().filter(|old| old.head().next.pointer(self.guard) != next) {
            None => return original,
            Some(Element::Leaf(old)) => {
                Pointer::leaf(old.head.key, old.head.len, old.value.clone(), next)
            }
            Some(Element::Node(old, depth)) => {
                let slots = old.slots.each_ref().map(|slot| slot.pointer(self.guard));
                Pointer::node(old.head.key, depth, slots, next)
            }
        };
        self.unlinked.push(original);
        copy
    }
}

/// The length of the shortest prefix that an element can hold.
fn reach<V>(element: &Element<'_, V>) -> u8 {
    match element {
        Element::Leaf(leaf) => leaf.head.len,
        Element::Node(node, _) => node.head.len + 1,
    }
}

fn reaches_below<V>(element: &Element<'_, V>, bits: u8) -> bool {
    reach(element) > bits
}

/// The slots that a prefix spans in a node of this depth.
fn span(key: &Key, len: u8, depth: u8) -> std::ops::Range<usize> {
    let count = 1 << (depth * 8 + 8).saturating_sub(len);
    let first = usize::from(key.byte(depth)) & !(count - 1);
    first..first + count
}
