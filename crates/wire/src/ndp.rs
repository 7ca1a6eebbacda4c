//! Neighbor Solicitation and Neighbor Advertisement (RFC 4861).

use std::net::Ipv6Addr;

use crate::ip::{Header, NewHeader, protocol};
use crate::{MacAddr, array, icmp};

/// Every node on the link.
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
/// No packet that has crossed a router can have this hop limit.
const HOP_LIMIT: u8 = 255;

/// The group that solicitations for `address` are sent to.
pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(group.to_bits() | address.to_bits() & 0xff_ffff)
}

/// Whether the payload of a packet of this protocol claims to be a [`Message`].
pub fn is_message(protocol: u8, payload: &[u8]) -> bool {
    protocol == protocol::ICMPV6 && matches!(payload, [SOLICITATION | ADVERTISEMENT, ..])
}

/// What a [`Message`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Asks for the target's link-layer address.
    Solicitation,
    /// Gives it. Ours always say that they come from a router.
    Advertisement {
        /// It answers a solicitation, and so proves that both directions work.
        solicited: bool,
        /// It may replace an address that is already known.
        overrides: bool,
    },
}

/// A Neighbor Discovery message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    /// What it does.
    pub kind: Kind,
    /// The address that it is about.
    pub target: Ipv6Addr,
    /// The link-layer address of a solicitation's sender, or of an advertisement's target.
    pub mac: Option<MacAddr>,
}

impl Message {
    /// Reads the message in `packet`, if it passes the checks of RFC 4861 section 7.1.
    pub fn parse(header: &Header<Ipv6Addr>, packet: &[u8]) -> Option<Self> {
        let (fixed, options) = icmp::intact_message(header, packet)?.split_first_chunk::<24>()?;
        let target = Ipv6Addr::from(array::<16>(fixed, 8));
        let (solicited, overrides) = (fixed[4] & SOLICITED != 0, fixed[4] & OVERRIDE != 0);
        let kind = match fixed[..2] {
            [SOLICITATION, 0] => Kind::Solicitation,
            [ADVERTISEMENT, 0] => Kind::Advertisement { solicited, overrides },
            _ => return None,
        };
        let mac = find_mac(options, kind.mac_option())?;
        let is_consistent = match kind {
            Kind::Solicitation if header.source.is_unspecified() => {
                mac.is_none() && header.destination == solicited_node(target)
            }
            Kind::Solicitation => true,
            Kind::Advertisement { .. } => !(solicited && header.destination.is_multicast()),
        };
        let is_from_link = header.ttl == HOP_LIMIT && !header.is_fragment;
        let is_unicast = !target.is_multicast() && !header.source.is_multicast();
        (is_consistent && is_from_link && is_unicast).then_some(Self { kind, target, mac })
    }

    /// A whole IPv6 packet with this message.
    pub fn packet(&self, source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
        let (kind, flags) = match self.kind {
            Kind::Solicitation => (SOLICITATION, 0),
            Kind::Advertisement { solicited, overrides } => {
                let flags = (u8::from(solicited) * SOLICITED) | (u8::from(overrides) * OVERRIDE);
                (ADVERTISEMENT, ROUTER | flags)
            }
        };
        let mut body = [&[flags, 0, 0, 0][..], &self.target.octets()].concat();
        if let Some(mac) = self.mac {
            body.extend([self.kind.mac_option(), 1]);
            body.extend(mac.octets());
        }
        let header = NewHeader::new(source, destination, protocol::ICMPV6);
        icmp::build(&NewHeader { ttl: HOP_LIMIT, ..header }, [kind, 0], &body)
    }
}

impl Kind {
    fn mac_option(self) -> u8 {
        match self {
            Self::Solicitation => SOURCE_MAC_OPTION,
            Self::Advertisement { .. } => TARGET_MAC_OPTION,
        }
    }
}

/// The address in the option of type `wanted`, if there is one. `None` if the options are broken.
fn find_mac(mut options: &[u8], wanted: u8) -> Option<Option<MacAddr>> {
    let mut mac = None;
    while let [kind, units @ 1..=u8::MAX, ..] = *options {
        let (option, rest) = options.split_at_checked(usize::from(units) * 8)?;
        if kind == wanted {
            mac = Some(MacAddr::from(array(option, 2)));
        }
        options = rest;
    }
    (options.is_empty() && mac.is_none_or(MacAddr::is_unicast)).then_some(mac)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Family;

    const HOST: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0x1234, 0x5678);
    const MAC: MacAddr = MacAddr::from_bits(0x0900_0000_0002);

    fn parse(packet: &[u8]) -> Option<Message> {
        Message::parse(&Ipv6Addr::parse(packet).unwrap(), packet)
    }

    #[test]
    fn the_solicited_node_group_keeps_24_bits() {
        assert_eq!(solicited_node(HOST).to_string(), "ff02::1:ff34:5678");
    }

    #[test]
    fn an_advertisement_survives_emit_and_parse() {
        let kind = Kind::Advertisement { solicited: true, overrides: true };
        let message = Message { kind, target: HOST, mac: Some(MAC) };
        let packet = message.packet(HOST, HOST);
        assert_eq!((packet[40], packet[44]), (136, 0xe0));
        assert_eq!(packet[64..], [2, 1, 2, 0, 0, 0, 0, 9]);
        assert_eq!(parse(&packet), Some(message));
        assert_eq!(parse(&message.packet(HOST, ALL_NODES)), None);
    }

    #[test]
    fn a_message_that_crossed_a_router_is_refused() {
        let message = Message { kind: Kind::Solicitation, target: HOST, mac: Some(MAC) };
        let mut packet = message.packet(HOST, solicited_node(HOST));
        assert_eq!(parse(&packet), Some(message));
        packet[7] = 254;
        assert_eq!(parse(&packet), None);
    }

    #[test]
    fn an_option_of_no_length_is_refused() {
        assert_eq!(find_mac(&[1, 0, 2, 0, 0, 0, 0, 9], SOURCE_MAC_OPTION), None);
    }
}
