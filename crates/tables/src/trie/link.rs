//! The trie's elements, and the tagged atomic pointers between them.
//!
//! All of the trie's `unsafe` is here. It rests on one invariant: an element is freed only by
//! [`Pointer::retire`], after it has been unlinked, or by [`Link::free_all`], when the trie is dropped.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;
#[cfg(not(crossbeam_loom))]
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hashbrown::HashSet;
#[cfg(crossbeam_loom)]
use loom::sync::atomic::AtomicPtr;

use crate::Guard;
use crate::key::Key;

/// Elements are aligned to cache lines, which frees the low bits of a pointer. For a node
/// they hold a mark and its depth, so that a walk finds the slot without reading the node.
const TAG: usize = 63;
const NODE: usize = 32;
const DEPTH: usize = 31;

/// What leaves and nodes have in common.
pub(crate) struct Head<K, V> {
    pub(super) key: K,
    /// How many bits of `key` count.
    pub(crate) len: u8,
    /// The rest of the chain: the next shorter prefix that ends in the same node and covers this.
    pub(super) next: Link<K, V>,
}

impl<K: Key, V> Head<K, V> {
    #[inline(always)]
    pub(super) fn covers(&self, key: &K) -> bool {
        self.key.agrees(key, &K::mask(self.len))
    }
}

/// A prefix and its value, which never changes. With a small value, one cache line.
#[repr(C, align(64))]
pub(crate) struct Leaf<K, V> {
    pub(crate) head: Head<K, V>,
    pub(crate) value: V,
}

/// Branches on the byte that follows the `head.len` bits which everything below it shares.
#[repr(C, align(64))]
pub(super) struct Node<K, V> {
    pub(super) head: Head<K, V>,
    pub(super) slots: [Link<K, V>; 256],
}

impl<K, V> Node<K, V> {
    #[inline(always)]
    pub(super) fn slot(&self, byte: u8) -> &Link<K, V> {
        &self.slots[usize::from(byte)]
    }
}

/// What a link points to. A node comes with its depth: the index of the byte that it branches on.
pub(super) enum Element<'g, K, V> {
    Leaf(&'g Leaf<K, V>),
    Node(&'g Node<K, V>, u8),
}

impl<'g, K, V> Element<'g, K, V> {
    #[inline(always)]
    pub(super) fn head(&self) -> &'g Head<K, V> {
        match self {
            Self::Leaf(leaf) => &leaf.head,
            Self::Node(node, _) => &node.head,
        }
    }
}

/// The writer's handle on an element, or on none. Unlike an [`Element`], it can be stored in a link
/// and retired, because it descends from the pointer that the allocation returned.
pub(super) struct Pointer<'g, K, V>(*mut Head<K, V>, PhantomData<&'g Guard>);

impl<K, V> Clone for Pointer<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Pointer<'_, K, V> {}

impl<K, V> PartialEq for Pointer<'_, K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<'g, K, V> Pointer<'g, K, V> {
    pub(super) const NULL: Self = Self(ptr::null_mut(), PhantomData);

    pub(super) fn leaf(key: K, len: u8, value: V, next: Self) -> Self {
        let leaf = Box::new(Leaf { head: Head { key, len, next: next.into() }, value });
        Self(Box::into_raw(leaf).cast(), PhantomData)
    }

    pub(super) fn node(key: K, depth: u8, slots: [Self; 256], next: Self) -> Self {
        let head = Head { key, len: depth * 8, next: next.into() };
        let node = Box::into_raw(Box::new(Node { head, slots: slots.map(Link::from) }));
        Self(node.map_addr(|address| address | NODE | usize::from(depth)).cast(), PhantomData)
    }

    #[inline(always)]
    pub(super) fn get(self) -> Option<Element<'g, K, V>> {
        // SAFETY: the tag says which type was allocated. The element is new or was linked while the
        // guard of `'g` was pinned, so it is not freed before `'g` ends.
        unsafe {
            if self.is_node() {
                Some(Element::Node(&*self.untagged().cast(), self.depth()))
            } else if self.0.is_null() {
                None
            } else {
                Some(Element::Leaf(&*self.0.cast()))
            }
        }
    }

    #[inline(always)]
    pub(super) fn as_node(self) -> Option<(&'g Node<K, V>, u8)> {
        if let Some(Element::Node(node, depth)) = self.get() { Some((node, depth)) } else { None }
    }

    #[inline(always)]
    pub(super) fn as_leaf(self) -> Option<&'g Leaf<K, V>> {
        if let Some(Element::Leaf(leaf)) = self.get() { Some(leaf) } else { None }
    }

    #[inline(always)]
    pub(super) fn is_node(self) -> bool {
        self.0.addr() & NODE != 0
    }

    #[inline(always)]
    fn depth(self) -> u8 {
        (self.0.addr() & DEPTH) as u8
    }

    /// Moves from a node to what is in the slot of `key`, and leaves anything else as it is. It takes no
    /// branch, so it always loads a pointer: itself, if it needs none.
    #[inline(always)]
    #[cfg(not(crossbeam_loom))]
    pub(super) fn step(&mut self, key: &K)
    where
        K: Key,
    {
        let byte = key.byte(self.depth());
        let slots = self.untagged().wrapping_byte_add(std::mem::offset_of!(Node<K, V>, slots));
        let slot = slots.cast::<*mut Head<K, V>>().wrapping_add(byte.into());
        let source = std::hint::select_unpredictable(self.is_node(), slot, &raw mut self.0);
        // SAFETY: `slot` is read only if this is a node, which lives for `'g` and has 256 slots. A
        // `Link` is just an atomic pointer. Nobody else can reach `self`.
        self.0 = unsafe { AtomicPtr::from_ptr(source) }.load(Acquire);
    }

    /// The same load, for `loom`, whose atomics are more than a pointer.
    #[cfg(crossbeam_loom)]
    pub(super) fn step(&mut self, key: &K)
    where
        K: Key,
    {
        if let Some((node, depth)) = self.as_node() {
            self.0 = node.slot(key.byte(depth)).target.load(Acquire);
        }
    }

    #[inline(always)]
    pub(super) fn prefetch(self) {
        crate::prefetch(self.0);
    }

    #[inline(always)]
    fn untagged(self) -> *mut Head<K, V> {
        self.0.map_addr(|address| address & !TAG)
    }

    /// Frees this element, but not those that it links to, once no reader can see it.
    ///
    /// # Safety
    ///
    /// No link of the trie leads to it any more, and it has not been retired before.
    pub(super) unsafe fn retire(self, guard: &Guard)
    where
        K: Key,
        V: Send + Sync + 'static,
    {
        // SAFETY: it was boxed as the type that its tag names; the caller vouches for the rest.
        unsafe {
            match self.get() {
                Some(Element::Leaf(_)) => guard.retire(self.untagged().cast::<Leaf<K, V>>()),
                Some(Element::Node(..)) => guard.retire(self.untagged().cast::<Node<K, V>>()),
                None => {}
            }
        }
    }
}

/// The tags of several pointers, all together.
#[derive(Default)]
pub(super) struct Tags(usize);

impl Tags {
    #[inline(always)]
    pub(super) fn add<K, V>(&mut self, pointer: Pointer<'_, K, V>) {
        self.0 |= pointer.0.addr();
    }

    #[inline(always)]
    pub(super) fn has_node(&self) -> bool {
        self.0 & NODE != 0
    }
}

/// An atomic pointer to a leaf, to a node, or to nothing.
#[repr(transparent)]
pub(super) struct Link<K, V> {
    target: AtomicPtr<Head<K, V>>,
    /// Values are read and dropped on several threads, like the contents of an `Arc`.
    shared: PhantomData<std::sync::Arc<(K, V)>>,
}

impl<K, V> Default for Link<K, V> {
    fn default() -> Self {
        Pointer::NULL.into()
    }
}

impl<K, V> From<Pointer<'_, K, V>> for Link<K, V> {
    fn from(pointer: Pointer<'_, K, V>) -> Self {
        Self { target: AtomicPtr::new(pointer.0), shared: PhantomData }
    }
}

impl<K, V> Link<K, V> {
    #[inline(always)]
    pub(super) fn pointer<'g>(&'g self, _: &'g Guard) -> Pointer<'g, K, V> {
        Pointer(self.target.load(Acquire), PhantomData)
    }

    #[inline(always)]
    pub(super) fn load<'g>(&'g self, guard: &'g Guard) -> Option<Element<'g, K, V>> {
        self.pointer(guard).get()
    }

    /// Publishes `pointer`, and everything written to its element before.
    pub(super) fn store(&self, pointer: Pointer<'_, K, V>) {
        self.target.store(pointer.0, Release);
    }

    /// Frees everything that can be reached from the root of a trie.
    pub(super) fn free_all(&mut self) {
        let mut seen = HashSet::new();
        let mut pending = vec![self.target.swap(ptr::null_mut(), Relaxed)];
        while let Some(raw) = pending.pop() {
            if raw.is_null() || !seen.insert(raw) {
                continue;
            }
            let pointer = Pointer(raw, PhantomData);
            let untagged = pointer.untagged();
            // SAFETY: `&mut self` shuts out readers, linked elements have not been retired, and
            // `seen` makes this the only visit to an element that several chains share.
            let next = unsafe {
                if !pointer.is_node() {
                    Box::from_raw(untagged.cast::<Leaf<K, V>>()).head.next
                } else {
                    let node = Box::from_raw(untagged.cast::<Node<K, V>>());
                    pending.extend(node.slots.iter().map(|slot| slot.target.load(Relaxed)));
                    node.head.next
                }
            };
            pending.push(next.target.into_inner());
        }
    }
}
