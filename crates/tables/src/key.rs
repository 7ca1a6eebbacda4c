//! Keys: an Instance ID and a family, followed by an address.
//!
//! With those two in the key, one trie holds every instance and both families, and a lookup takes no
//! branch on either. An instance costs no memory of its own, and path compression skips the bytes in
//! which no two keys differ.

use std::hint::cold_path;
use std::net::{IpAddr, Ipv4Addr};

use bytemuck::{Pod, Zeroable};
use locus_wire::{EidPrefix, InstanceId};

/// The bytes of a key that come before the address.
pub(crate) const SPACE_LEN: u8 = 4;
pub(crate) const SPACE_BITS: u8 = 8 * SPACE_LEN;
/// As much of a key as one vector holds.
pub(crate) const EARLY_BITS: u8 = 128;
const LEN: usize = size_of::<Key>();

/// An address in an instance, as a string of bits with the most significant first.
///
/// Vector code makes keys as five words: the [`space`](Self::space), and then the address as it is on
/// the wire, followed by zeros if it is IPv4.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Key {
    space: [u8; 4],
    address: [u8; 16],
}

impl Key {
    /// What IPv6 adds to a [`space`](Self::space). It shares a byte with the low bits of the instance, so
    /// that one node tells apart both families of 128 instances.
    pub const IPV6: u32 = 1u32.to_be();

    /// The key of `address` in `instance`.
    #[inline(always)]
    pub fn new(instance: InstanceId, address: impl Into<IpAddr>) -> Self {
        let (family, address) = match address.into() {
            IpAddr::V4(address) => (0, (u128::from(address.to_bits()) << 96).to_be_bytes()),
            IpAddr::V6(address) => (Self::IPV6, address.octets()),
        };
        Self { space: (Self::space(instance) | family).to_ne_bytes(), address }
    }

    /// The key of a prefix's first address, and how many of its bits count.
    pub(crate) fn of_prefix(EidPrefix { instance, prefix }: EidPrefix) -> (Self, u8) {
        (Self::new(instance, prefix.network()), SPACE_BITS + prefix.prefix_len())
    }

    /// The first word of the IPv4 keys of an instance, as it lies in memory.
    #[inline(always)]
    pub fn space(instance: InstanceId) -> u32 {
        (instance.get() << 1).to_be()
    }

    /// Its instance.
    #[inline(always)]
    pub fn instance(&self) -> InstanceId {
        InstanceId::from_low_bits(u32::from_be_bytes(self.space) >> 1)
    }

    /// Whether its address is IPv6.
    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.space[3] & 1 == 1
    }

    /// Its address.
    #[inline(always)]
    pub fn address(&self) -> IpAddr {
        let [a, b, c, d, ..] = self.address;
        if self.is_ipv6() { self.address.into() } else { Ipv4Addr::new(a, b, c, d).into() }
    }

    /// Its address in its instance, as a prefix.
    pub fn host(&self) -> EidPrefix {
        EidPrefix::host(self.instance(), self.address())
    }

    /// Its five words, as they lie in memory.
    #[inline(always)]
    pub fn words(&self) -> [u32; 5] {
        bytemuck::cast(*self)
    }

    /// The first 64 bits of its address, as they lie in memory.
    #[inline(always)]
    pub(crate) fn leading_bits(&self) -> u64 {
        u64::from_ne_bytes(self.address.as_chunks().0[0])
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8; LEN] {
        bytemuck::cast_ref(self)
    }

    /// Byte number `index`, or the last if the key is not that long.
    pub(crate) fn byte(&self, index: u8) -> u8 {
        self.bytes()[usize::from(index).min(LEN - 1)]
    }

    /// How many leading bits two keys have in common.
    pub(crate) fn shared_bits(&self, other: &Self) -> u8 {
        let differences = self.bytes().iter().zip(other.bytes()).map(|(a, b)| a ^ b);
        let first = differences.zip(0..).find(|&(difference, _)| difference != 0);
        first.map_or(8 * LEN as u8, |(difference, at)| 8 * at + difference.leading_zeros() as u8)
    }

    /// Whether two keys agree in their first `len` bits.
    #[inline(always)]
    pub(crate) fn agrees(&self, other: &Self, len: u8) -> bool {
        if len > EARLY_BITS {
            // Only the longest prefixes of IPv6 reach into the last word.
            cold_path();
            let last = u32::from_be(self.words()[4] ^ other.words()[4]);
            if last.leading_zeros() < u32::from(len - EARLY_BITS) {
                return false;
            }
        }
        self.agrees_early(other, len)
    }

    /// The same for no more than the first [`EARLY_BITS`], without a branch.
    #[inline(always)]
    pub(crate) fn agrees_early(&self, other: &Self, len: u8) -> bool {
        agree(self.start(), other.start(), &MASKS[usize::from(len)])
    }

    #[inline(always)]
    fn start(&self) -> &[u8; 16] {
        &self.bytes().as_chunks().0[0]
    }
}

/// For each length of a key, the bits of its first 16 bytes that count, as they lie in memory.
static MASKS: [u128; 256] = {
    let (mut masks, mut len) = ([0; 256], 0);
    while len < masks.len() {
        masks[len] = (!u128::MAX.unbounded_shr(len as u32)).to_be();
        len += 1;
    }
    masks
};

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline(always)]
fn agree(a: &[u8; 16], b: &[u8; 16], mask: &u128) -> bool {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    // SAFETY: every x86-64 processor has SSE2.
    unsafe {
        let differences = _mm_and_si128(_mm_xor_si128(cast(*a), cast(*b)), cast(*mask));
        _mm_movemask_epi8(_mm_cmpeq_epi8(differences, _mm_setzero_si128())) == 0xffff
    }
}

#[cfg(not(target_arch = "x86_64"))]
#[inline(always)]
fn agree(a: &[u8; 16], b: &[u8; 16], mask: &u128) -> bool {
    (u128::from_ne_bytes(*a) ^ u128::from_ne_bytes(*b)) & mask == 0
}
