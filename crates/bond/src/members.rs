//! A set of a bond's members, and which of them takes a frame.

use locus_wire::ethernet::{self, Header};
use locus_wire::ip::protocol;

/// Some positions in a bond's list of members, with a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Members(pub u32);

impl Members {
    /// No member.
    pub const NONE: Self = Self(0);

    /// Whether it has this member.
    #[inline]
    pub fn contains(self, member: usize) -> bool {
        self.0 >> member & 1 == 1
    }

    /// Its members, in order.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = usize> {
        let nonzero = |bits: u32| (bits != 0).then_some(bits);
        let rests = std::iter::successors(nonzero(self.0), move |bits| nonzero(bits & (bits - 1)));
        rests.map(|bits| bits.trailing_zeros() as usize)
    }

    /// The members that are in just one of the two.
    pub fn differences(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    /// The member for a frame. Each scores the frame's flow, and the highest wins, so a flow moves only
    /// when its own member leaves or a new one joins.
    #[inline]
    pub fn choose(self, frame: &[u8]) -> Option<usize> {
        if self.0.count_ones() < 2 {
            return self.iter().next();
        }
        let flow = flow(frame).unwrap_or_default();
        self.iter().max_by_key(|&member| mix(mix(flow, member as u32), 0))
    }
}

impl FromIterator<usize> for Members {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Self {
        Self(members.into_iter().fold(0, |bits, member| bits | 1 << member))
    }
}

/// A hash of an IP packet's addresses and, unless it is a fragment, its ports. Between two routers only the
/// outer UDP source port tells flows apart.
#[inline]
fn flow(frame: &[u8]) -> Option<u64> {
    let (header, at) = Header::parse(frame)?;
    let packet = frame.get(at..)?;
    let (addresses, protocol, payload) = match header.ether_type {
        ethernet::IPV4 => {
            let fixed = packet.first_chunk::<20>()?;
            let is_whole = fixed[6] & 0x3f == 0 && fixed[7] == 0;
            (&fixed[12..], is_whole.then_some(fixed[9]), usize::from(fixed[0] & 15) * 4)
        }
        ethernet::IPV6 => (packet.get(8..40)?, Some(packet[6]), 40),
        _ => return None,
    };
    let has_ports = matches!(protocol, Some(protocol::TCP | protocol::UDP | protocol::SCTP));
    let ports = packet.get(payload..).and_then(<[u8]>::first_chunk).filter(|_| has_ports);
    let words = addresses.as_chunks().0.iter().chain(ports);
    Some(words.fold(0, |hash, &word| mix(hash, u32::from_le_bytes(word))))
}

#[inline]
fn mix(hash: u64, word: u32) -> u64 {
    // 2^64 divided by the golden ratio.
    let product = u128::from(hash ^ u64::from(word) ^ 1 << 32) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}
