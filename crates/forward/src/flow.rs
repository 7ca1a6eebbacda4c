//! The hash that keeps a flow on one locator and one underlay path (RFC 9300 section 12).

use locus_wire::ip::{Plain, protocol};
use locus_wire::{Family, lisp};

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
        let first = mix(seed ^ GOLDEN, GOLDEN);
        Self { keys: [first, mix(first, GOLDEN)] }
    }

    /// Hashes the 5-tuple, or just the addresses of a fragment or a protocol without ports.
    #[inline(always)]
    pub(crate) fn hash<A: Family>(
        &self,
        source: A,
        destination: A,
        protocol: u8,
        is_fragment: bool,
        payload: &[u8],
    ) -> Flow {
        /// A table, because a branch on the protocol could not be predicted.
        static HAS_PORTS: [u64; 256] = {
            let mut masks = [0; 256];
            masks[protocol::TCP as usize] = u64::MAX;
            masks[protocol::UDP as usize] = u64::MAX;
            masks[protocol::SCTP as usize] = u64::MAX;
            masks
        };
        let transport = match payload.first_chunk() {
            Some(ports) if !is_fragment => {
                let fields = u64::from(u32::from_ne_bytes(*ports)) << 8 | u64::from(protocol);
                fields & HAS_PORTS[usize::from(protocol)]
            }
            _ => 0,
        };
        let ((source_high, source), (destination_high, destination)) =
            (source.halves(), destination.halves());
        let addresses = match A::VERSION {
            4 => destination << 32 | source,
            _ => {
                self.pair(source_high, source)
                    ^ self.pair(destination, destination_high).rotate_left(1)
            }
        };
        Flow(mix(self.pair(addresses, transport), GOLDEN))
    }

    #[inline(always)]
    pub(crate) fn hash_plain<A: Family>(&self, packet: Plain<'_, A>) -> Flow {
        let (source, destination) = (packet.source(), packet.destination());
        self.hash(source, destination, packet.protocol(), packet.is_fragment(), packet.payload())
    }

    #[inline(always)]
    fn pair(&self, a: u64, b: u64) -> u64 {
        mix(a ^ self.keys[0], b ^ self.keys[1])
    }
}

/// 2^64 divided by the golden ratio: an odd number with no pattern in its bits.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline(always)]
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// The hash of one flow. Each use takes its own bits, so that the choices are independent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flow(pub(crate) u64);

impl Flow {
    #[inline(always)]
    pub(crate) fn source_port(self) -> u16 {
        u16::from_be(self.0 as u16) | *lisp::SOURCE_PORTS.start()
    }

    /// Never zero, which would mean unlabelled (RFC 6437).
    #[inline(always)]
    pub(crate) fn label(self) -> u32 {
        ((self.0 >> 16) as u32 & 0xf_ffff).max(1)
    }

    /// Where the flow falls when shares are laid out from 0 to 2^16.
    #[inline(always)]
    pub(crate) fn point(self) -> u16 {
        (self.0 >> 48) as u16
    }

    /// One of some equal next hops, of which there is at least one.
    #[inline(always)]
    pub(crate) fn one_of<T>(self, all: &[T]) -> &T {
        &all[(((self.0 >> 36) as usize & 0xfff) * all.len()) >> 12]
    }

    /// An unrelated hash of the same flow.
    pub(crate) fn salted(self, salt: u64) -> Self {
        Self(mix(mix(self.0 ^ salt, GOLDEN), GOLDEN))
    }
}
