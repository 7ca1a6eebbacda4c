//! The hash that keeps a flow on one locator and one underlay path (RFC 9300 section 12).

use bytemuck::{Pod, Zeroable};
use locus_wire::Word;
use locus_wire::ip::protocol;

/// The protocols whose payload starts with two ports.
pub(crate) const WITH_PORTS: [u8; 3] = [protocol::TCP, protocol::UDP, protocol::SCTP];

/// Hashes flows under a seed.
///
/// Routers along a path need different seeds. With the same one, an RTR would see only the flows
/// that fell in one range of the hash, and would make the same choice for all of them.
#[derive(Clone, Copy, Debug)]
pub struct FlowHasher {
    keys: [u64; 2],
}

impl FlowHasher {
    /// A hasher that is independent of those with other seeds.
    pub fn new(seed: u64) -> Self {
        let first = fold(seed ^ GOLDEN, GOLDEN);
        Self { keys: [first, fold(first, GOLDEN)] }
    }

    /// The hash of two addresses, as their keys have them, and of the ports and protocol. Those are
    /// zero for a fragment, or for a protocol without ports.
    #[inline(always)]
    pub(crate) fn hash<W: Word>(&self, source: [W; 4], destination: [W; 4], transport: W) -> W {
        let hash = mix(shorten(source) ^ self.keys[0] as u32);
        let hash = mix(hash ^ shorten(destination) ^ self.keys[1] as u32);
        mix(mix(hash ^ transport))
    }
}

/// An IPv4 address, whose last three words are zero, stays as it is.
#[inline(always)]
fn shorten<W: Word>([a, b, c, d]: [W; 4]) -> W {
    a ^ mix(b ^ mix(c ^ mix(d)))
}

/// 2^64 divided by the golden ratio: an odd number with no pattern in its bits.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Lets the low bits change the high ones, and then the high the low.
#[inline(always)]
fn mix<W: Word>(word: W) -> W {
    let product = word.times((GOLDEN >> 32) as u32);
    product ^ product >> 15
}

/// The hash of one flow. Each choice rests on other bits, so that they are independent. The
/// source port and the flow label of its tunnels come from the low bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct Flow(pub(crate) u32);

impl Flow {
    /// Where the flow falls when shares are laid out from 0 to 2^16.
    #[inline(always)]
    pub(crate) fn point(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// One of some equal next hops, of which there is at least one.
    #[inline(always)]
    pub(crate) fn one_of<T>(self, all: &[T]) -> &T {
        &all[((mix(self.0) >> 16) as usize * all.len()) >> 16]
    }

    /// An unrelated hash of the same flow.
    pub(crate) fn salted(self, salt: u64) -> Self {
        Self(fold(fold(u64::from(self.0) << 32 ^ salt, GOLDEN), GOLDEN) as u32)
    }
}
