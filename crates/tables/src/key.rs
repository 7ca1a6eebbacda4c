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
    /// No bit is set.
    const ZERO: Self;

    /// Byte number `index`, or any byte if the key is not that long.
    fn byte(&self, index: u8) -> u8;

    /// How many leading bits two keys have in common.
    fn shared_bits(&self, other: &Self) -> u8;

    /// The key whose first `len` bits are set.
    fn mask(len: u8) -> Self;

    /// Whether two keys agree in the bits that are set in `mask`.
    fn agrees(&self, other: &Self, mask: &Self) -> bool;
}

/// A key in network byte order, padded with zeros to `N` words.
#[derive(Clone, Copy)]
#[repr(align(8))]
pub struct Words<const N: usize>([[u8; 8]; N]);

/// For each of the three words of the longest key, and each length, the bits that count.
static MASKS: [[u64; 256]; 3] = {
    let mut masks = [[0; 256]; 3];
    let mut index: usize = 0;
    while index < 3 * 256 {
        let (word, len) = (index / 256, index % 256);
        let bits = len.saturating_sub(64 * word) as u32;
        masks[word][len] = (!u64::MAX.unbounded_shr(bits)).to_be();
        index += 1;
    }
    masks
};

impl<const N: usize> Key for Words<N> {
    const ZERO: Self = Self([[0; 8]; N]);

    #[inline(always)]
    fn byte(&self, index: u8) -> u8 {
        let (bytes, index) = (self.0.as_flattened(), usize::from(index));
        bytes[if N == 1 { index % 8 } else { index.min(bytes.len() - 1) }]
    }

    fn shared_bits(&self, other: &Self) -> u8 {
        let differences =
            self.0.iter().zip(other.0).map(|(a, b)| u64::from_be_bytes(*a) ^ u64::from_be_bytes(b));
        let first = differences.zip(0..).find(|&(difference, _)| difference != 0);
        first
            .map_or(64 * N as u8, |(difference, word)| 64 * word + difference.leading_zeros() as u8)
    }

    #[inline(always)]
    fn mask(len: u8) -> Self {
        Self(std::array::from_fn(|word| MASKS[word][usize::from(len)].to_ne_bytes()))
    }

    #[inline(always)]
    fn agrees(&self, other: &Self, mask: &Self) -> bool {
        let word = |key: &Self, index: usize| u64::from_ne_bytes(key.0[index]);
        (0..N).fold(0, |sum, index| {
            sum | (word(self, index) ^ word(other, index)) & word(mask, index)
        }) == 0
    }
}

/// An address in an instance, in the form in which tables are searched.
#[derive(Clone, Copy)]
pub struct Query<A: Address>(pub(crate) A::Key);

impl<A: Address> Query<A> {
    /// The query for `address` in `instance`.
    #[inline(always)]
    pub fn new(instance: InstanceId, address: A) -> Self {
        Self(address.key(instance))
    }
}

impl Query<Ipv4Addr> {
    /// For vector code: three bytes of the instance and four of the address, as on the wire, and a zero.
    #[inline(always)]
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(Words([bytes]))
    }
}

/// The unspecified address in instance 0.
impl<A: Address> Default for Query<A> {
    #[inline(always)]
    fn default() -> Self {
        Self(Key::ZERO)
    }
}

/// A trie for each family.
pub struct Tries<V> {
    v4: Trie<Words<1>, V>,
    v6: Trie<Words<3>, V>,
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
    type Key = Words<1>;

    #[inline(always)]
    fn key(self, instance: InstanceId) -> Words<1> {
        let instance = u64::from((instance.get() << 8).swap_bytes());
        Words([(instance | u64::from(u32::from_le_bytes(self.octets())) << INSTANCE_BITS)
            .to_le_bytes()])
    }

    #[inline(always)]
    fn trie<V>(tries: &Tries<V>) -> &Trie<Words<1>, V> {
        &tries.v4
    }
}

impl Address for Ipv6Addr {
    type Key = Words<3>;

    #[inline(always)]
    fn key(self, instance: InstanceId) -> Words<3> {
        let (instance, address) =
            (u64::from((instance.get() << 8).swap_bytes()), u128::from_le_bytes(self.octets()));
        let words = [
            instance | (address as u64) << INSTANCE_BITS,
            (address >> 40) as u64,
            (address >> 104) as u64,
        ];
        Words(words.map(u64::to_le_bytes))
    }

    #[inline(always)]
    fn trie<V>(tries: &Tries<V>) -> &Trie<Words<3>, V> {
        &tries.v6
    }
}
