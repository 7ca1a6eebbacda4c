//! What IPv4 and IPv6 have in common, so that one piece of code forwards both.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::checksum::Sum;
use crate::{ipv4, ipv6};

/// Protocol numbers.
#[allow(missing_docs)]
pub mod protocol {
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ICMPV6: u8 = 58;
    pub const SCTP: u8 = 132;
}

/// The protocol numbers of the IPv6 extension headers that a router steps over.
pub const EXTENSIONS: [u8; 5] = ipv6::EXTENSIONS;

/// The start of a header of either family. It has all the fields that change from hop to hop.
pub type Head = [u8; 12];

/// The TTL of packets that the router originates.
pub const DEFAULT_TTL: u8 = 64;

/// An address family, named by its address type: `Ipv4Addr` or `Ipv6Addr`.
pub trait Family: Copy + Eq + Debug + Into<IpAddr> + 'static {
    /// The first four bits of a packet.
    const VERSION: u8;
    /// The EtherType of a packet.
    const ETHER_TYPE: u16;
    /// Length of a header without options or extensions.
    const HEADER_LEN: usize;
    /// The smallest path MTU that is believed.
    const MIN_MTU: usize;
    /// The protocol number of this family's ICMP.
    const ICMP: u8;

    /// The address at the start of `bytes`, which must be long enough.
    fn read(bytes: &[u8]) -> Self;

    /// Writes the address at the start of `out`.
    fn write(self, out: &mut [u8]);

    /// `address`, if it is of this family.
    fn of(address: IpAddr) -> Option<Self>;

    /// Whether a unicast packet may leave its link with this as its source or destination.
    fn is_routable(self) -> bool;

    /// Reads the headers of a packet that may be cut short, as in an ICMP error.
    fn parse_quoted(packet: &[u8]) -> Result<Header<Self>, Malformed>;

    /// Reads the headers of a whole packet. Bytes past its length, such as padding, are ignored.
    #[inline(always)]
    fn parse(packet: &[u8]) -> Result<Header<Self>, Malformed> {
        let header = Self::parse_quoted(packet)?;
        let is_whole = header.len <= packet.len();
        is_whole.then_some(header).ok_or(Malformed::Header)
    }

    /// Whether the header checksum of `packet`, if the family has one, is right.
    fn is_intact(packet: &[u8]) -> bool;

    /// Changes the fields that change from hop to hop, keeping any checksum right.
    fn rewrite(head: &mut Head, ttl: u8, traffic_class: u8);

    /// Writes a header of [`HEADER_LEN`](Self::HEADER_LEN) bytes that forbids fragmentation.
    fn emit(header: &NewHeader<Self>, payload_len: usize, out: &mut [u8]);

    /// Length of the headers of each fragment of a packet.
    fn fragment_header_len(header: &Header<Self>) -> usize;

    /// Writes the headers of a fragment of `packet`, which fills all of `out`.
    fn emit_fragment(packet: &[u8], header: &Header<Self>, fragment: Fragment, out: &mut [u8]);

    /// Adds this address to a checksum.
    fn add_to(self, sum: Sum) -> Sum;
}

/// Why a packet cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// The version or a length is wrong.
    Header,
    /// The IPv6 extension headers overrun the packet, or are too many.
    Extensions,
}

/// The headers of a received packet, options and extension headers included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<A> {
    /// The sender.
    pub source: A,
    /// The receiver.
    pub destination: A,
    /// DSCP and ECN.
    pub traffic_class: u8,
    /// Time to live, or hop limit.
    pub ttl: u8,
    /// The protocol of the payload.
    pub protocol: u8,
    /// Where the payload starts. At most `len`.
    pub payload_at: usize,
    /// Length of the whole packet.
    pub len: usize,
    /// Whether a router may fragment the packet: IPv4 without DF.
    pub may_fragment: bool,
    /// Whether the packet is a fragment.
    pub is_fragment: bool,
    /// Its place in its datagram. An IPv4 packet has an identification even when it is whole.
    pub fragment: Fragment,
}

impl<A: Family> Header<A> {
    /// As much of the payload as `packet` holds.
    #[inline(always)]
    pub fn payload<'a>(&self, packet: &'a [u8]) -> &'a [u8] {
        let end = self.len.min(packet.len());
        packet.get(self.payload_at..end).unwrap_or_default()
    }
}

/// The place of a fragment in its datagram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fragment {
    /// Names the datagram. IPv4 has room for the low 16 bits.
    pub id: u32,
    /// In bytes, a multiple of 8.
    pub offset: u16,
    /// Whether more of the datagram follows.
    pub more: bool,
}

/// The header of a packet that the router builds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NewHeader<A> {
    /// The sender.
    pub source: A,
    /// The receiver.
    pub destination: A,
    /// The protocol of the payload.
    pub protocol: u8,
    /// Time to live, or hop limit.
    pub ttl: u8,
    /// DSCP and ECN.
    pub traffic_class: u8,
}

impl<A: Family> NewHeader<A> {
    /// A best-effort header with the default TTL.
    pub fn new(source: A, destination: A, protocol: u8) -> Self {
        Self { source, destination, protocol, ttl: DEFAULT_TTL, traffic_class: 0 }
    }

    /// A whole packet with this header.
    pub fn packet(&self, payload: &[u8]) -> Vec<u8> {
        let mut packet = vec![0; A::HEADER_LEN];

        A::emit(self, payload.len(), &mut packet);
        packet.extend_from_slice(payload);
        packet
    }
}

/// The version of the packet that starts `bytes`.
#[inline(always)]
pub fn version(bytes: &[u8]) -> Option<u8> {
    bytes.first().map(|byte| byte >> 4)
}

/// The destination of a packet of either family, whose header must be whole.
pub fn destination(packet: &[u8]) -> IpAddr {
    match version(packet) {
        Some(4) => Ipv4Addr::read(&packet[ipv4::DESTINATION..]).into(),
        _ => Ipv6Addr::read(&packet[ipv6::DESTINATION..]).into(),
    }
}

/// [`Family::is_routable`] for an address of either family.
pub fn is_routable(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_routable(),
        IpAddr::V6(address) => address.is_routable(),
    }
}

/// Whether `address` is a multicast group that reaches beyond its link.
pub fn is_routable_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(group) => group.is_multicast() && !matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0xf > 2,
    }
}

/// The sum of `payload` and its pseudo-header, as UDP and ICMPv6 want it.
pub(crate) fn transport_sum<A: Family>(
    source: A,
    destination: A,
    protocol: u8,
    payload: &[u8],
) -> Sum {
    let sum = destination.add_to(source.add_to(Sum::default()));
    sum.word(protocol.into()).word(payload.len() as u32).bytes(payload)
}
