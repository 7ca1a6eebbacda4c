//! What IPv4 and IPv6 have in common, so that one piece of code forwards both.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::IpAddr;

use crate::checksum::Sum;
use crate::{Stamp, be16, ipv4, udp};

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
    /// Length of the shortest [`Plain`] packet.
    const SHORTEST_PLAIN: usize = Self::HEADER_LEN + udp::HEADER_LEN;
    /// The smallest path MTU that is believed.
    const MIN_MTU: usize;
    /// The protocol number of this family's ICMP.
    const ICMP: u8;
    /// The layout of its header.
    const FIELDS: Fields;

    /// The address at the start of `bytes`, which must be long enough.
    fn read(bytes: &[u8]) -> Self;

    /// `address`, if it is of this family.
    fn of(address: IpAddr) -> Option<Self>;

    /// Whether a unicast packet may leave its link with this as its source or destination.
    fn is_routable(self) -> bool;

    /// Whether its first byte alone shows that it is routable, as that of nearly every address does.
    fn is_ordinary(self) -> bool;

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

    /// The source of `packet`, which must be as long as a header but need not be valid.
    #[inline(always)]
    fn source_of(packet: &[u8]) -> Self {
        Self::read(&packet[Self::FIELDS.source..])
    }

    /// The same for the destination.
    #[inline(always)]
    fn destination_of(packet: &[u8]) -> Self {
        Self::read(&packet[Self::FIELDS.destination..])
    }

    /// Whether a [`plain`](Self::plain) packet can start with this byte.
    fn looks_plain(first: u8) -> bool;

    /// The length that `header` gives its packet, if it has the usual shape: no options or extension
    /// headers. Its checksum is checked, which costs no more than asking the device. It must be
    /// long enough.
    fn plain_len(header: &[u8]) -> Option<usize>;

    /// Accepts a packet of the usual shape, with few instructions, if it has at least a UDP header's
    /// worth of payload. Returns `None` for all others, valid or not.
    #[inline(always)]
    fn plain(packet: &[u8]) -> Option<Plain<'_, Self>> {
        let len = Self::plain_len(packet.get(..Self::SHORTEST_PLAIN)?)?;
        if len < Self::SHORTEST_PLAIN {
            return None;
        }
        Some(Plain(packet.get(..len)?, PhantomData))
    }

    /// Changes the fields that change from hop to hop, keeping any checksum right.
    fn rewrite(packet: &mut [u8], ttl: u8, traffic_class: u8);

    /// Writes a header of [`HEADER_LEN`](Self::HEADER_LEN) bytes that forbids fragmentation.
    fn emit(header: &NewHeader<Self>, payload_len: usize, out: &mut [u8]);

    /// Completes `out`, which is a copy of the header of an [`Envelope`](crate::Envelope) that has this `sum`.
    fn stamp(sum: u16, stamp: &Stamp, out: &mut [u8]);

    /// Length of the headers of each fragment of a packet.
    fn fragment_header_len(header: &Header<Self>) -> usize;

    /// Writes the headers of a fragment of `packet`, which fills all of `out`.
    fn emit_fragment(packet: &[u8], header: &Header<Self>, fragment: Fragment, out: &mut [u8]);

    /// Adds this address to a checksum.
    fn add_to(self, sum: Sum) -> Sum;

    /// The address in two words, for hashing.
    fn halves(self) -> (u64, u64);
}

/// Why a packet cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// The version or a length is wrong.
    Header,
    /// The IPv6 extension headers overrun the packet, or are too many.
    Extensions,
}

/// A view of a packet that [`Family::plain`] has accepted. No accessor can panic.
#[derive(Clone, Copy, Debug)]
pub struct Plain<'a, A>(&'a [u8], PhantomData<A>);

impl<'a, A: Family> Plain<'a, A> {
    /// The same as [`Family::plain`], for a packet that must be `len` bytes long.
    #[inline(always)]
    pub fn of_len(packet: &'a [u8], len: usize) -> Option<Self> {
        let packet = packet.get(..len).filter(|_| len >= A::SHORTEST_PLAIN)?;
        (A::plain_len(packet)? == len).then_some(Self(packet, PhantomData))
    }

    /// Whether both its addresses let it leave its link.
    #[inline(always)]
    pub fn is_routable(self) -> bool {
        if self.source().is_ordinary() & self.destination().is_ordinary() {
            return true;
        }
        std::hint::cold_path();
        self.source().is_routable() && self.destination().is_routable()
    }

    /// The packet, without any padding.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// At least eight bytes.
    #[inline(always)]
    pub fn payload(self) -> &'a [u8] {
        &self.0[A::HEADER_LEN..]
    }

    /// The sender.
    #[inline(always)]
    pub fn source(self) -> A {
        A::source_of(self.0)
    }

    /// The receiver.
    #[inline(always)]
    pub fn destination(self) -> A {
        A::destination_of(self.0)
    }

    /// Time to live, or hop limit.
    #[inline(always)]
    pub fn ttl(self) -> u8 {
        self.0[A::FIELDS.ttl]
    }

    /// The protocol of the payload.
    #[inline(always)]
    pub fn protocol(self) -> u8 {
        self.0[A::FIELDS.protocol]
    }

    /// DSCP and ECN.
    #[inline(always)]
    pub fn traffic_class(self) -> u8 {
        if A::VERSION == 4 { self.0[1] } else { (be16(self.0, 0) >> 4) as u8 }
    }

    /// Whether the packet is a fragment. In IPv6 that takes an extension header.
    #[inline(always)]
    pub fn is_fragment(self) -> bool {
        A::VERSION == 4 && ipv4::is_fragment(self.0)
    }
}

/// Where a family keeps the fields that both have.
#[derive(Debug)]
pub struct Fields {
    pub(crate) source: usize,
    pub(crate) destination: usize,
    pub(crate) ttl: usize,
    pub(crate) protocol: usize,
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
