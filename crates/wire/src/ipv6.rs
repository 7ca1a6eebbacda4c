//! The IPv6 header and its extension headers (RFC 8200).

use std::hint::cold_path;
use std::net::{IpAddr, Ipv6Addr};

use crate::checksum::Sum;
use crate::ip::{Family, Fragment, Head, Header, Malformed, NewHeader, protocol};
use crate::{array, be16, be32, ethernet, put};

const LEN: usize = 40;

const PAYLOAD_LEN: usize = 4;
const NEXT_HEADER: usize = 6;
const HOP_LIMIT: usize = 7;
const SOURCE: usize = 8;
pub(crate) const DESTINATION: usize = 24;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

pub(crate) const EXTENSIONS: [u8; 5] =
    [HOP_BY_HOP, ROUTING, FRAGMENT, AUTHENTICATION, DESTINATION_OPTIONS];
const FRAGMENT_LEN: usize = 8;
/// Bounds the work for one packet. The order that RFC 8200 section 4.1 recommends has six.
const MAX_EXTENSIONS: usize = 8;

impl Family for Ipv6Addr {
    const VERSION: u8 = 6;
    const ETHER_TYPE: u16 = ethernet::IPV6;
    const HEADER_LEN: usize = LEN;
    const MIN_MTU: usize = 1280;
    const ICMP: u8 = protocol::ICMPV6;

    #[inline(always)]
    fn read(bytes: &[u8]) -> Self {
        array::<16>(bytes, 0).into()
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        put(out, 0, self.octets());
    }

    #[inline(always)]
    fn of(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(_) => None,
            IpAddr::V6(address) => Some(address),
        }
    }

    #[inline(always)]
    fn is_routable(self) -> bool {
        let is_scoped = self.is_loopback() || self.is_unicast_link_local();
        !(is_scoped || self.is_multicast() || self.is_unspecified())
    }

    #[inline(always)]
    fn parse_quoted(packet: &[u8]) -> Result<Header<Self>, Malformed> {
        let bytes = packet.first_chunk::<LEN>().ok_or(Malformed::Header)?;
        if bytes[0] >> 4 != Self::VERSION {
            return Err(Malformed::Header);
        }
        let len = LEN + usize::from(be16(bytes, PAYLOAD_LEN));
        let mut chain = Chain::start(bytes);
        if is_extension(chain.next) {
            cold_path();
            chain = chain.walk(&packet[..len.min(packet.len())]).ok_or(Malformed::Extensions)?;
        }
        Ok(Header {
            source: array::<16>(bytes, SOURCE).into(),
            destination: array::<16>(bytes, DESTINATION).into(),
            traffic_class: (be16(bytes, 0) >> 4) as u8,
            ttl: bytes[HOP_LIMIT],
            protocol: chain.next,
            payload_at: chain.at,
            len,
            may_fragment: false,
            is_fragment: chain.fragment.is_some(),
            fragment: chain.fragment.unwrap_or_default(),
        })
    }

    #[inline(always)]
    fn is_intact(_: &[u8]) -> bool {
        true
    }

    #[inline(always)]
    fn rewrite(head: &mut Head, ttl: u8, traffic_class: u8) {
        let first = be16(head, 0) & 0xf00f | u16::from(traffic_class) << 4;
        put(head, 0, first.to_be_bytes());
        head[HOP_LIMIT] = ttl;
    }

    fn emit(header: &NewHeader<Self>, payload_len: usize, out: &mut [u8]) {
        let out = &mut out[..LEN];
        let first = 6 << 28 | u32::from(header.traffic_class) << 20;
        put(out, 0, first.to_be_bytes());
        put(out, PAYLOAD_LEN, (payload_len as u16).to_be_bytes());
        put(out, NEXT_HEADER, [header.protocol, header.ttl]);
        put(out, SOURCE, header.source.octets());
        put(out, DESTINATION, header.destination.octets());
    }

    fn fragment_header_len(_: &Header<Self>) -> usize {
        LEN + FRAGMENT_LEN
    }

    /// Only a source fragments IPv6, and the router's own packets have no extension headers.
    fn emit_fragment(packet: &[u8], header: &Header<Self>, fragment: Fragment, out: &mut [u8]) {
        out[..LEN].copy_from_slice(&packet[..LEN]);
        put(out, PAYLOAD_LEN, ((out.len() - LEN) as u16).to_be_bytes());
        out[NEXT_HEADER] = FRAGMENT;
        put(out, LEN, [header.protocol, 0]);
        put(out, LEN + 2, (fragment.offset | u16::from(fragment.more)).to_be_bytes());
        put(out, LEN + 4, fragment.id.to_be_bytes());
    }

    #[inline(always)]
    fn add_to(self, sum: Sum) -> Sum {
        sum.bytes(&self.octets())
    }
}

#[inline(always)]
fn is_extension(next_header: u8) -> bool {
    EXTENSIONS.contains(&next_header)
}

/// Whether a sound packet has an Authentication Header, which covers its payload (RFC 4302).
pub(crate) fn is_authenticated(packet: &[u8]) -> bool {
    let start = packet.first_chunk().map(Chain::start).filter(|chain| is_extension(chain.next));
    start.and_then(|chain| chain.walk(packet)).is_some_and(|chain| chain.is_authenticated)
}

/// A position in the chain of headers.
struct Chain {
    next: u8,
    at: usize,
    fragment: Option<Fragment>,
    is_authenticated: bool,
}

impl Chain {
    #[inline(always)]
    fn start(header: &[u8; LEN]) -> Self {
        Self { next: header[NEXT_HEADER], at: LEN, fragment: None, is_authenticated: false }
    }

    /// Advances to the upper layer, or to the data of a fragment.
    fn walk(mut self, packet: &[u8]) -> Option<Self> {
        for _ in 0..MAX_EXTENSIONS {
            let bytes = packet.get(self.at..)?.first_chunk::<8>()?;
            self.at += match self.next {
                HOP_BY_HOP if self.at != LEN => return None,
                FRAGMENT => {
                    let place = be16(bytes, 2);
                    let (offset, more) = (place & !7, place & 1 != 0);
                    // A datagram in one fragment is treated as whole (RFC 6946).
                    if offset != 0 || more {
                        self.fragment = Some(Fragment { id: be32(bytes, 4), offset, more });
                    }
                    FRAGMENT_LEN
                }
                AUTHENTICATION => (usize::from(bytes[1]) + 2) * 4,
                _ => (usize::from(bytes[1]) + 1) * 8,
            };
            self.is_authenticated |= self.next == AUTHENTICATION;
            self.next = bytes[0];
            if self.fragment.is_some() || !is_extension(self.next) {
                return (self.at <= packet.len()).then_some(self);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(next_header: u8, payload: &[u8]) -> Vec<u8> {
        let (source, destination) = (Ipv6Addr::from_bits(0xa), Ipv6Addr::from_bits(0xb));
        let header = NewHeader::new(source, destination, next_header);
        let mut packet = NewHeader { traffic_class: 0xb9, ..header }.packet(payload);
        // A flow label.
        put(&mut packet, 1, [0x91, 0x23, 0x45]);
        packet
    }

    #[test]
    fn rewriting_keeps_the_flow_label() {
        let mut packet = packet(protocol::UDP, &[1, 2]);
        assert_eq!(packet[..8], [0x6b, 0x91, 0x23, 0x45, 0, 2, 17, 64]);
        let header = Ipv6Addr::parse(&packet).unwrap();
        assert_eq!((header.traffic_class, header.ttl, header.len), (0xb9, 64, 42));
        Ipv6Addr::rewrite(packet.first_chunk_mut().unwrap(), 7, 0x03);
        assert_eq!(packet[..8], [0x60, 0x31, 0x23, 0x45, 0, 2, 17, 7]);
    }

    #[test]
    fn the_payload_starts_after_the_extension_headers() {
        let hop_by_hop = [AUTHENTICATION, 0, 1, 4, 0, 0, 0, 0];
        let authentication = [protocol::TCP, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let packet = packet(HOP_BY_HOP, &[&hop_by_hop[..], &authentication, &[9; 4]].concat());
        let header = Ipv6Addr::parse(&packet).unwrap();
        assert_eq!((header.protocol, header.payload(&packet)), (protocol::TCP, &[9; 4][..]));
    }

    #[test]
    fn a_fragment_has_its_place_in_an_extension_header() {
        let packet = packet(FRAGMENT, &[protocol::UDP, 0, 0, 17, 0, 0, 1, 2, 9, 9, 9, 9]);
        let header = Ipv6Addr::parse(&packet).unwrap();
        assert_eq!(header.fragment, Fragment { id: 0x102, offset: 16, more: true });
        assert!(header.is_fragment);
    }

    #[test]
    fn a_chain_that_overruns_or_goes_on_too_long_is_malformed() {
        let link = [DESTINATION_OPTIONS, 0, 1, 4, 0, 0, 0, 0];
        let chain = |links: usize| [link.repeat(links - 1), vec![59, 0, 1, 4, 0, 0, 0, 0]].concat();
        let parse = |payload: &[u8]| Ipv6Addr::parse(&packet(DESTINATION_OPTIONS, payload));
        assert!(parse(&chain(MAX_EXTENSIONS)).is_ok());
        assert_eq!(parse(&chain(MAX_EXTENSIONS + 1)), Err(Malformed::Extensions));
        assert_eq!(parse(&[59, 1, 0, 0, 0, 0, 0, 0]), Err(Malformed::Extensions));
    }
}
