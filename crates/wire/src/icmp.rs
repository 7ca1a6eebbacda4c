//! ICMP for both families (RFC 792 and RFC 4443).

use crate::checksum::Sum;
use crate::ip::{self, Family, Header, NewHeader, protocol};
use crate::{be16, be32, put};

const HEADER_LEN: usize = 8;

/// Why a packet could not be delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// There is no route.
    NetUnreachable,
    /// The next hop does not answer.
    HostUnreachable,
    /// Nothing listens on the port.
    PortUnreachable,
    /// Policy forbids it.
    Prohibited,
    /// Its TTL ran out.
    TimeExceeded,
    /// It is longer than this MTU.
    TooBig(u16),
}

impl Error {
    /// Type and code.
    fn kind<A: Family>(self) -> [u8; 2] {
        let (v4, v6) = match self {
            Self::NetUnreachable => ([3, 0], [1, 0]),
            Self::HostUnreachable => ([3, 1], [1, 3]),
            Self::PortUnreachable => ([3, 3], [1, 4]),
            Self::Prohibited => ([3, 13], [1, 1]),
            Self::TimeExceeded => ([11, 0], [3, 0]),
            Self::TooBig(_) => ([3, 4], [2, 0]),
        };
        by_family::<A, _>(v4, v6)
    }

    /// The whole packet that reports this error to the sender of `packet`, quoting as much of it as
    /// is sure to get through.
    ///
    /// Returns `None` where RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4 forbid a report.
    pub fn report<A: Family>(self, source: A, packet: &[u8]) -> Option<Vec<u8>> {
        let header = A::parse_quoted(packet).ok()?;
        let is_unicast = header.source.is_routable() && header.destination.is_routable();
        if !is_unicast || header.fragment.offset != 0 || carries_error(&header, packet) {
            return None;
        }
        let mtu = if let Self::TooBig(mtu) = self { mtu } else { 0 };
        let quoted = header.len.min(packet.len()).min(A::MIN_MTU - A::HEADER_LEN - HEADER_LEN);
        let body = [&u32::from(mtu).to_be_bytes(), &packet[..quoted]].concat();
        Some(build(&NewHeader::new(source, header.source, A::ICMP), self.kind::<A>(), &body))
    }
}

/// Why another node says that a packet has not arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Destination Unreachable, with its code.
    Unreachable(u8),
    /// Its TTL ran out.
    TimeExceeded,
}

impl Failure {
    /// That of a packet whose next hop does not answer.
    pub fn host_unreachable<A: Family>() -> Self {
        Self::Unreachable(Error::HostUnreachable.kind::<A>()[1])
    }
}

/// A received message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// A ping: identifier, sequence number and data.
    EchoRequest(&'a [u8]),
    /// The answer to one, with the same three.
    EchoReply(&'a [u8]),
    /// Destination Unreachable or Time Exceeded, with the start of the packet that it is about.
    Failure(Failure, &'a [u8]),
    /// Fragmentation Needed, or Packet Too Big.
    TooBig {
        /// What the next link can carry.
        mtu: usize,
        /// The start of the packet that did not fit.
        quoted: &'a [u8],
    },
    /// Intact, but of no use to a router.
    Other,
}

impl<'a> Message<'a> {
    /// Reads the message in `packet`. Returns `None` if it is short or its checksum is wrong.
    pub fn parse<A: Family>(header: &Header<A>, packet: &'a [u8]) -> Option<Self> {
        let message = intact_message(header, packet)?;
        Some(if message[0] == by_family::<A, _>(8, 128) {
            Self::EchoRequest(&message[4..])
        } else if message[0] == by_family::<A, _>(0, 129) {
            Self::EchoReply(&message[4..])
        } else if message[..2] == Error::TooBig(0).kind::<A>() {
            let mtu = by_family::<A, _>(be16(message, 6).into(), be32(message, 4));
            Self::TooBig { mtu: mtu as usize, quoted: &message[HEADER_LEN..] }
        } else if message[..2] == Error::TimeExceeded.kind::<A>() {
            Self::Failure(Failure::TimeExceeded, quote::<A>(message))
        } else if message[0] == Error::NetUnreachable.kind::<A>()[0] {
            Self::Failure(Failure::Unreachable(message[1]), quote::<A>(message))
        } else {
            Self::Other
        })
    }
}

/// What an error quotes, without any extensions that follow, such as MPLS labels (RFC 4884).
fn quote<A: Family>(message: &[u8]) -> &[u8] {
    let len = by_family::<A, _>(4 * usize::from(message[5]), 8 * usize::from(message[4]));
    let rest = &message[HEADER_LEN..];
    rest.get(..len).filter(|_| len > 0).unwrap_or(rest)
}

/// The whole packet of a ping. `body` is its identifier, sequence number and data.
pub fn echo_request<A: Family>(source: A, destination: A, body: &[u8]) -> Vec<u8> {
    build(&NewHeader::new(source, destination, A::ICMP), [by_family::<A, _>(8, 128), 0], body)
}

/// As much of that body as there is, if `packet` is the start of a ping.
pub fn echo_body<'a, A: Family>(header: &Header<A>, packet: &'a [u8]) -> Option<&'a [u8]> {
    let (&[kind, ..], body) = header.payload(packet).split_first_chunk::<4>()?;
    (header.protocol == A::ICMP && kind == by_family::<A, _>(8, 128)).then_some(body)
}

/// The whole packet that answers an echo request.
pub fn echo_reply<A: Family>(request: &Header<A>, body: &[u8]) -> Vec<u8> {
    let header = NewHeader::new(request.destination, request.source, A::ICMP);
    // The DSCP is kept (RFC 1349 section 5.1); the ECN field is not.
    let header = NewHeader { traffic_class: request.traffic_class & !0b11, ..header };
    build(&header, [by_family::<A, _>(0, 129), 0], body)
}

/// The message in `packet`, if it has a whole header and the right checksum.
pub(crate) fn intact_message<'a, A: Family>(
    header: &Header<A>,
    packet: &'a [u8],
) -> Option<&'a [u8]> {
    let message = header.payload(packet);
    let is_icmp = header.protocol == A::ICMP && message.len() >= HEADER_LEN;
    (is_icmp && sum(header.source, header.destination, message).is_valid()).then_some(message)
}

/// A whole packet with a message of this type and code. `body` follows the checksum.
pub(crate) fn build<A: Family>(header: &NewHeader<A>, kind: [u8; 2], body: &[u8]) -> Vec<u8> {
    let mut message = [&kind, &[0; 2], body].concat();
    let checksum = sum(header.source, header.destination, &message).finish();
    put(&mut message, 2, checksum.to_be_bytes());
    header.packet(&message)
}

fn sum<A: Family>(source: A, destination: A, message: &[u8]) -> Sum {
    match A::ICMP {
        protocol::ICMP => Sum::default().bytes(message),
        _ => ip::transport_sum(source, destination, A::ICMP, message),
    }
}

fn carries_error<A: Family>(header: &Header<A>, packet: &[u8]) -> bool {
    let is_error = |&kind: &u8| {
        by_family::<A, _>(matches!(kind, 3 | 4 | 5 | 11 | 12), matches!(kind, ..128 | 137))
    };
    header.protocol == A::ICMP && header.payload(packet).first().is_none_or(is_error)
}

fn by_family<A: Family, T>(v4: T, v6: T) -> T {
    if A::VERSION == 4 { v4 } else { v6 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::net::{Ipv4Addr, Ipv6Addr};

    const HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 9);
    const ROUTER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

    #[test]
    fn an_echo_reply_returns_the_body() {
        let request = [8, 0, 0xf7, 0xfc, 0, 1, 0, 2];
        let request = NewHeader::new(HOST, ROUTER, protocol::ICMP).packet(&request);
        let header = Ipv4Addr::parse(&request).unwrap();
        assert_eq!(Message::parse(&header, &request), Some(Message::EchoRequest(&[0, 1, 0, 2])));
        assert_eq!(echo_reply(&header, &[0, 1, 0, 2])[20..], [0, 0, 0xff, 0xfc, 0, 1, 0, 2]);
    }

    #[test]
    fn an_error_fills_at_most_the_minimum_mtu() {
        fn check<A: Family>(host: A, router: A) {
            let packet = NewHeader::new(host, router, protocol::UDP).packet(&[7; 1400]);
            let error = Error::TooBig(1300).report(router, &packet).unwrap();
            let quoted = &packet[..A::MIN_MTU - A::HEADER_LEN - HEADER_LEN];
            let message = Message::parse(&A::parse(&error).unwrap(), &error);
            assert_eq!(message, Some(Message::TooBig { mtu: 1300, quoted }));
        }
        check(HOST, ROUTER);
        check::<Ipv6Addr>("fd00::9".parse().unwrap(), "fd00::1".parse().unwrap());
    }

    #[test]
    fn no_error_is_reported_about_an_error_or_to_a_group() {
        let packet = NewHeader::new(HOST, ROUTER, protocol::UDP).packet(&[0; 8]);
        let error = Error::PortUnreachable.report(ROUTER, &packet).unwrap();
        assert_eq!(Error::TimeExceeded.report(HOST, &error), None);
        let from_group =
            NewHeader::new([224, 0, 0, 1].into(), ROUTER, protocol::UDP).packet(&[0; 8]);
        assert_eq!(Error::TimeExceeded.report(ROUTER, &from_group), None);
    }
}
