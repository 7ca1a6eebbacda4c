//! The Maximum Segment Size (MSS) option of TCP (RFC 9293 section 3.7.1).

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::checksum::Sum;
use crate::ip::{Family, protocol};
use crate::{be16, ipv6, put};

/// Length of a header without options.
const HEADER_LEN: usize = 20;
const DATA_OFFSET: usize = 12;
/// Where the flags are.
pub const FLAGS: usize = 13;
const CHECKSUM: usize = 16;
/// The flag of the two segments that open a connection.
pub const SYN: u8 = 2;

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS: u8 = 2;
const MSS_LEN: usize = 4;
/// Its code covers the other options (RFC 5925).
const AUTHENTICATION: u8 = 29;

/// The highest MSS that an interface lets a SYN announce.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TcpMss {
    /// Any.
    #[default]
    Off,
    /// What fits the links and tunnels of the connection.
    Auto,
    /// So many bytes.
    Fixed(u16),
}

/// As in a configuration.
impl fmt::Display for TcpMss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.write_str("off"),
            Self::Auto => f.write_str("auto"),
            Self::Fixed(mss) => mss.fmt(f),
        }
    }
}

/// The MSS of packets of `mtu` bytes. Options are the sender's to allow for (RFC 6691).
pub fn mss_for(mtu: u16, is_ipv6: bool) -> u16 {
    let ip_header_len = if is_ipv6 { Ipv6Addr::HEADER_LEN } else { Ipv4Addr::HEADER_LEN };
    mtu.saturating_sub((ip_header_len + HEADER_LEN) as u16)
}

/// Whether a payload of this protocol claims to be a SYN or a SYN-ACK.
#[inline(always)]
pub fn is_syn(protocol: u8, payload: &[u8]) -> bool {
    protocol == protocol::TCP && payload.get(FLAGS).is_some_and(|flags| flags & SYN != 0)
}

/// Lowers the MSS of a SYN to `limit`, and keeps its checksum right. A packet stays as it is if its
/// options are malformed, or if its receiver would refuse it after a change.
pub fn clamp_mss<A: Family>(packet: &mut [u8], limit: u16) {
    let Ok(header) = A::parse(packet) else { return };
    if header.fragment.offset != 0
        || !is_syn(header.protocol, header.payload(packet))
        || A::VERSION == 6 && ipv6::is_authenticated(packet)
    {
        return;
    }
    let segment = &mut packet[header.payload_at..header.len];
    let header_len = usize::from(segment[DATA_OFFSET] >> 4) * 4;
    let Some(header) = segment.get_mut(..header_len) else { return };
    let places = mss_places(header).unwrap_or(0);
    for at in (HEADER_LEN..header_len).filter(|at| places >> at & 1 == 1) {
        let old = be16(header, at);
        if old > limit {
            // RFC 1624, equation 3. A field at an odd place adds to the sum with its bytes swapped.
            let summed = |mss: u16| if at % 2 == 0 { mss } else { mss.swap_bytes() };
            let words = [!be16(header, CHECKSUM), !summed(old), summed(limit)];
            let sum = words.into_iter().fold(Sum::default(), |sum, word| sum.word(word.into()));
            put(header, CHECKSUM, sum.finish().to_be_bytes());
            put(header, at, limit.to_be_bytes());
        }
    }
}

/// A bit for each place in a header at which an MSS starts, unless the options are to be left alone.
fn mss_places(header: &[u8]) -> Option<u64> {
    let (mut at, mut places) = (HEADER_LEN, 0);
    loop {
        at += match *header.get(at..)? {
            [] | [END, ..] => return Some(places),
            [NO_OPERATION, ..] => 1,
            [MSS, len, _, _, ..] if usize::from(len) == MSS_LEN => {
                places |= 1 << (at + 2);
                MSS_LEN
            }
            [MSS | AUTHENTICATION, ..] | [_] | [_, 0 | 1, ..] => return None,
            [_, len, ..] => len.into(),
        };
    }
}
