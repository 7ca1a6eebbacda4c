//! Trie keys: an Instance ID followed by an address.
//!
//! With the instance in the key, one trie holds every instance of a family. An instance costs no
//! memory of its own, and where there is only one, path compression skips its bytes.

// `Address` is public and names these types, but nothing outside the crate needs to.
#![allow(unreachable_pub)]

use std::net::{Ipv4Addr, Ipv6Addr};

use locus_wire::{Family, InstanceId};

use crate::trie::Trie;

/// The bits of a key that hold the instance.
pub(crate) const INSTANCE_BITS: u8 = 24;

/// A string of bits, most significant first.
pub trait Key: Copy + Send + Sync + 'static {
    /// Byte number `index`, which is within the key.
    fn byte(&self, index: u8) -> u8;

    /// How many leading bits two keys have in common.
    fn shared_bits(&self, other: &Self) -> u8;

    /// Whether two keys agree in their first `len` bits.
    #[inline(always)]
    fn agrees(&self, other: &Self, len: u8) -> bool {
        self.shared_bits(other) >= len
    }
}

/// 56 bits, in the low end of a word.
#[derive(Clone, Copy)]
pub struct Key4(u64);

impl Key for Key4 {
    #[inline(always)]
    fn byte(&self, index: u8) -> u8 {
        (self.0 >> (48 - 8 * index)) as u8
    }

    fn shared_bits(&self, other: &Self) -> u8 {
        (self.0 ^ other.0).leading_zeros() as u8 - 8
    }

    #[inline(always)]
    fn agrees(&self, other: &Self, len: u8) -> bool {
        (self.0 ^ other.0) >> (56 - len) == 0
    }
}

/// 152 bits, after one byte of padding.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Key6 {
    instance: [u8; 4],
    address: [u8; 16],
}

impl Key for Key6 {
    #[inline(always)]
    fn byte(&self, index: u8) -> u8 {
        match usize::from(index) {
            index @ ..3 => self.instance[index + 1],
            index => self.address[(index - 3) % 16],
        }
    }

    #[inline(always)]
    fn shared_bits(&self, other: &Self) -> u8 {
        let address = u128::from_be_bytes(self.address) ^ u128::from_be_bytes(other.address);
        match u32::from_be_bytes(self.instance) ^ u32::from_be_bytes(other.instance) {
            0 => INSTANCE_BITS + address.leading_zeros() as u8,
            instance => instance.leading_zeros() as u8 - 8,
        }
    }
}

/// A trie for each family.
pub struct Tries<V> {
    v4: Trie<Key4, V>,
    v6: Trie<Key6, V>,
}

impl<V> Default for Tries<V> {
    fn default() -> Self {
        Self { v4: Trie::default(), v6: Trie::default() }
    }
}

/// An address that tables can be searched by: `Ipv4Addr` or `Ipv6Addr`.
pub trait Address: Family {
    #[doc(hidden)]
    type Key: Key;
    #[doc(hidden)]
    fn key(self, instance: InstanceId) -> Self::Key;
    #[doc(hidden)]
    fn trie<V>(tries: &Tries<V>) -> &Trie<Self::Key, V>;
}

impl Address for Ipv4Addr {
    type Key = Key4;

    #[inline(always)]
    fn key(self, instance: InstanceId) -> Key4 {
        Key4(u64::from(instance.get()) << 32 | u64::from(self.to_bits()))
    }

    #[inline(always)]
    fn trie<V>(tries: &Tries<V>) -> &Trie<Key4, V> {
        &tries.v4
    }
}

impl Address for Ipv6Addr {
    type Key = Key6;

    #[inline(always)]
    fn key(self, instance: InstanceId) -> Key6 {
        Key6 { instance: instance.get().to_be_bytes(), address: self.octets() }
    }

    #[inline(always)]
    fn trie<V>(tries: &Tries<V>) -> &Trie<Key6, V> {
        &tries.v6
    }
}
