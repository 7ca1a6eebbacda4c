//! The trie's elements, and the tagged atomic pointers between them.
//!
//! All of the trie's `unsafe` is here. It rests on one invariant: an element is freed only by
//! [`Pointer::retire`], after it has been unlinked, or by [`Link::free_all`], when the trie is dropped.
#![allow(unsafe_code)]

use std::hint::{assert_unchecked, select_unpredictable};
use std::marker::PhantomData;
use std::ptr;
#[cfg(not(crossbeam_loom))]
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hashbrown::HashSet;
#[cfg(crossbeam_loom)]
use loom::sync::atomic::AtomicPtr;

use crate::{Guard, Key};

/// Elements are aligned to cache lines, which frees the low bits of a pointer. For a node
/// they hold a mark and its depth, so that a walk finds the slot without reading the node.
const TAG: usize = 63;
const NODE: usize = 32;
const DEPTH: usize = 31;

/// What leaves and nodes have in common.
#[repr(C)]
pub(crate) struct Head<V> {
    pub(super) key: Key,
    /// How many bits of `key` count.
    pub(crate) len: u8,
    /// The rest of the chain: the next shorter prefix that ends in the same node and covers this.
    pub(super) next: Link<V>,
}

impl<V> Head<V> {
    /// Whether `key` is inside it.
    #[inline(always)]
    pub(super) fn covers(&self, key: &Key) -> bool {
        self.key.agrees(key, self.len)
    }

    /// The same, for any element.
    pub(super) fn leads_to(&self, key: &Key) -> bool {
        self.key.shared_bits(key) >= self.len
    }
}

/// A prefix and its value, which never changes. With a small value, one cache line.
#[repr(C, align(64))]
pub(crate) struct Leaf<V> {
    pub(crate) head: Head<V>,
    pub(crate) value: V,
}

/// Branches on the byte that follows the `head.len` bits which everything below it shares.
#[repr(C, align(64))]
pub(super) struct Node<V> {
    pub(super) head: Head<V>,
    pub(super) slots: [Link<V>; 256],
}

impl<V> Node<V> {
    #[inline(always)]
    pub(super) fn slot(&self, byte: u8) -> &Link<V> {
        &self.slots[usize::from(byte)]
    }
}

/// What a link points to. A node comes with its depth: the index of the byte that it branches on.
pub(super) enum Element<'g, V> {
    Leaf(&'g Leaf<V>),
    Node(&'g Node<V>, u8),
}

impl<'g, V> Element<'g, V> {
    #[inline(always)]
    pub(super) fn head(&self) -> &'g Head<V> {
        match self {
            Self::Leaf(leaf) => &leaf.head,
            Self::Node(node, _) => &node.head,
        }
    }
}

/// The writer's handle on an element, or on none. Unlike an [`Element`], it can be stored in a link
/// and retired, because it descends from the pointer that the allocation returned.
pub(super) struct Pointer<'g, V>(*mut Head<V>, PhantomData<&'g Guard>);

impl<V> Clone for Pointer<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Pointer<'_, V> {}

impl<V> PartialEq for Pointer<'_, V> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<'g, V: 'g> Pointer<'g, V> {
    pub(super) const NULL: Self = Self(ptr::null_mut(), PhantomData);

    pub(super) fn leaf(key: Key, len: u8, value: V, next: Self) -> Self {
        let leaf = Box::new(Leaf { head: Head { key, len, next: next.into() }, value });
        Self(Box::into_raw(leaf).cast(), PhantomData)
    }

    pub(super) fn node(key: Key, depth: u8, slots: [Self; 256], next: Self) -> Self {
        assert!(usize::from(depth) < size_of::<Key>());
        let head = Head { key, len: depth * 8, next: next.into() };
        let node = Box::into_raw(Box::new(Node { head, slots: slots.map(Link::from) }));
        Self(node.map_addr(|address| address | NODE | usize::from(depth)).cast(), PhantomData)
    }

    #[inline(always)]
    pub(super) fn get(self) -> Option<Element<'g, V>> {
        // SAFETY: the tag says which type was allocated. The element is new or was linked while the
        // guard of `'g` was pinned, so it is not freed before `'g` ends.
        unsafe {
            if self.is_node() {
                Some(Element::Node(&*self.node_pointer(), self.depth()))
            } else if self.0.is_null() {
                None
            } else {
                Some(Element::Leaf(&*self.0.cast()))
            }
        }
    }

    #[inline(always)]
    pub(super) fn as_node(self) -> Option<(&'g Node<V>, u8)> {
        if !self.is_node() {
            return None;
        }
        // SAFETY: as in `get`. Saying that a node is somewhere saves a test in each step of a walk.
        unsafe {
            assert_unchecked(!self.node_pointer().is_null());
            Some((&*self.node_pointer(), self.depth()))
        }
    }

    #[inline(always)]
    pub(super) fn as_leaf(self) -> Option<&'g Leaf<V>> {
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

    #[inline(always)]
    pub(super) fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// This, or `other` if it is null. It takes no branch.
    #[inline(always)]
    pub(super) fn or(self, other: Self) -> Self {
        select_unpredictable(self.is_null(), other, self)
    }

    /// The same as `untagged` for a node, in a form that folds into the address of a load.
    #[inline(always)]
    fn node_pointer(self) -> *mut Node<V> {
        self.0.wrapping_byte_sub(usize::from(self.depth()) + NODE).cast()
    }

    /// The leaf that `key` leads to from here, if any. It has not been compared with the key.
    #[inline(always)]
    pub(super) fn leaf_below(mut self, key: &Key, guard: &'g Guard) -> Option<&'g Leaf<V>> {
        // SAFETY: as in `get`, for the nodes and for what is no node.
        unsafe {
            while self.is_node() {
                self = (*self.node_pointer()).slot(self.byte_of(key)).pointer(guard);
            }
            self.0.cast::<Leaf<V>>().as_ref()
        }
    }

    /// The byte of `key` that a node branches on.
    #[inline(always)]
    fn byte_of(self, key: &Key) -> u8 {
        // SAFETY: `node` has checked the depth, and other pointers have a depth of 0.
        unsafe { *key.bytes().get_unchecked(usize::from(self.depth())) }
    }

    /// What a node has in the slot of `key`. Anything else stays as it is.
    #[inline(always)]
    pub(super) fn below(self, key: &Key, guard: &'g Guard) -> Self {
        self.as_node().map_or(self, |(node, _)| node.slot(self.byte_of(key)).pointer(guard))
    }

    /// Moves to what is [`below`](Self::below). It takes no branch, so it always loads a pointer:
    /// itself, if it needs none.
    #[inline(always)]
    #[cfg(not(crossbeam_loom))]
    pub(super) fn step(&mut self, key: &Key, _: &'g Guard) {
        let slots = self.node_pointer().wrapping_byte_add(std::mem::offset_of!(Node<V>, slots));
        let slot = slots.cast::<*mut Head<V>>().wrapping_add(self.byte_of(key).into());
        let source = select_unpredictable(self.is_node(), slot, &raw mut self.0);
        // SAFETY: `slot` is read only if this is a node, which lives for `'g` and has 256 slots. A
        // `Link` is just an atomic pointer. Nobody else can reach `self`.
        self.0 = unsafe { AtomicPtr::from_ptr(source) }.load(Acquire);
    }

    /// The same load, for `loom`, whose atomics are more than a pointer.
    #[cfg(crossbeam_loom)]
    pub(super) fn step(&mut self, key: &Key, guard: &'g Guard) {
        *self = self.below(key, guard);
    }

    #[inline(always)]
    pub(super) fn prefetch(self) {
        crate::prefetch(self.0);
    }

    #[inline(always)]
    fn untagged(self) -> *mut Head<V> {
        self.0.map_addr(|address| address & !TAG)
    }

    /// Frees this element, but not those that it links to, once no reader can see it.
    ///
    /// # Safety
    ///
    /// No link of the trie leads to it any more, and it has not been retired before.
    pub(super) unsafe fn retire(self, guard: &Guard)
    where
        V: Send + Sync + 'static,
    {
        // SAFETY: it was boxed as the type that its tag names; the caller vouches for the rest.
        unsafe {
            match self.get() {
                Some(Element::Leaf(_)) => guard.retire(self.untagged().cast::<Leaf<V>>()),
                Some(Element::Node(..)) => guard.retire(self.untagged().cast::<Node<V>>()),
                None => {}
            }
        }
    }
}

/// Counts the nodes among some pointers.
#[derive(Default)]
pub(super) struct NodeCount(usize);

impl NodeCount {
    #[inline(always)]
    pub(super) fn add<V>(&mut self, pointer: Pointer<'_, V>) {
        self.0 += pointer.0.addr() & NODE;
    }

    #[inline(always)]
    pub(super) fn get(&self) -> usize {
        self.0 / NODE
    }
}

/// An atomic pointer to a leaf, to a node, or to nothing.
#[repr(transparent)]
pub(super) struct Link<V> {
    target: AtomicPtr<Head<V>>,
    /// Values are read and dropped on several threads, like the contents of an `Arc`.
    shared: PhantomData<std::sync::Arc<V>>,
}

impl<V> Default for Link<V> {
    fn default() -> Self {
        Pointer::NULL.into()
    }
}

impl<V> From<Pointer<'_, V>> for Link<V> {
    fn from(pointer: Pointer<'_, V>) -> Self {
        Self { target: AtomicPtr::new(pointer.0), shared: PhantomData }
    }
}

impl<V> Link<V> {
    #[inline(always)]
    pub(super) fn pointer<'g>(&'g self, _: &'g Guard) -> Pointer<'g, V> {
        Pointer(self.target.load(Acquire), PhantomData)
    }

    #[inline(always)]
    pub(super) fn load<'g>(&'g self, guard: &'g Guard) -> Option<Element<'g, V>> {
        self.pointer(guard).get()
    }

    /// Publishes `pointer`, and everything written to its element before.
    pub(super) fn store(&self, pointer: Pointer<'_, V>) {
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
                    Box::from_raw(untagged.cast::<Leaf<V>>()).head.next
                } else {
                    let node = Box::from_raw(untagged.cast::<Node<V>>());
                    pending.extend(node.slots.iter().map(|slot| slot.target.load(Relaxed)));
                    node.head.next
                }
            };
            pending.push(next.target.into_inner());
        }
    }
}
