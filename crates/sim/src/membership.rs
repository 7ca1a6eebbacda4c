//! IGMP and MLD reports, as one kind of message.

use std::net::IpAddr;

use crate::{Frame, Icmp, Ip, address};

/// Record types of RFC 3376 section 4.2.12, which MLDv2 shares.
const TO_INCLUDE: u8 = 3;
const TO_EXCLUDE: u8 = 4;
const ALLOW: u8 = 5;
const BLOCK: u8 = 6;
/// A Hop-by-Hop header with a Router Alert, before ICMPv6.
const HOP_BY_HOP: [u8; 8] = [58, 0, 5, 2, 0, 0, 1, 0];

/// What a station says about one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// The group.
    pub group: IpAddr,
    /// The one source that it is about, if not all.
    pub source: Option<IpAddr>,
    /// Whether the station wants it.
    pub is_member: bool,
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

impl Report {
    /// A wish for a group, from one source or all.
    pub fn join(group: &str, source: Option<&str>) -> Self {
        Self { group: address(group), source: source.map(address), is_member: true }
    }

    /// The end of that wish.
    #[must_use]
    pub fn leave(self) -> Self {
        Self { is_member: false, ..self }
    }

    /// In IGMPv3 or MLDv2.
    pub fn packet(&self) -> Ip {
        let kind = match (self.source.is_some(), self.is_member) {
            (false, true) => TO_EXCLUDE,
            (false, false) => TO_INCLUDE,
            (true, true) => ALLOW,
            (true, false) => BLOCK,
        };
        let sources = self.source.map(octets).unwrap_or_default();
        let head = vec![kind, 0, 0, self.source.is_some().into()];
        let body = [head, octets(self.group), sources].concat();
        let (kind, to) =
            if self.group.is_ipv4() { (0x22, "224.0.0.22") } else { (143, "ff02::16") };
        packet(address(to), Icmp { kind: (kind, 0), value: 1, body })
    }

    /// In IGMPv2 or MLDv1, which know no sources.
    pub fn old_packet(&self) -> Ip {
        let message = |kind, value, body| Icmp { kind: (kind, 0), value, body };
        match (self.group, self.is_member) {
            (IpAddr::V4(group), true) => packet(self.group, message(0x16, group.into(), vec![])),
            (IpAddr::V4(group), false) => {
                packet(address("224.0.0.2"), message(0x17, group.into(), vec![]))
            }
            (group, true) => packet(group, message(131, 0, octets(group))),
            (group, false) => packet(address("ff02::2"), message(132, 0, octets(group))),
        }
    }

    /// The report in a packet, if that is IGMPv3 or MLDv2 about all sources of one group.
    pub fn parse(packet: &Ip) -> Option<Self> {
        let (kind, group) = match message(packet)? {
            [0x22, _, _, _, _, _, 0, 1, kind, 0, 0, 0, group @ ..] => {
                (kind, IpAddr::from(*group.first_chunk::<4>()?))
            }
            [143, _, _, _, _, _, 0, 1, kind, 0, 0, 0, group @ ..] => {
                (kind, IpAddr::from(*group.first_chunk::<16>()?))
            }
            _ => return None,
        };
        Some(Self { group, source: None, is_member: kind % 2 == 0 })
    }
}

/// The IGMP or MLD message in a packet, if it has one.
pub fn message(packet: &Ip) -> Option<&[u8]> {
    match packet.protocol {
        2 => Some(&packet.payload),
        0 => packet.payload.strip_prefix(&HOP_BY_HOP),
        _ => None,
    }
}

/// An MLD query about one group, or about all with `::`, that allows `millis` for an answer.
pub fn mld_query(group: &str, millis: u16, is_old: bool) -> Ip {
    let body = [octets(address(group)), if is_old { vec![] } else { vec![2, 125, 0, 0] }].concat();
    let to = address(if group == "::" { "ff02::1" } else { group });
    packet(to, Icmp { kind: (130, 0), value: u32::from(millis) << 16, body })
}

/// Whether a frame with IP has an MLD report whose first group is a solicited-node group.
pub(crate) fn is_solicited_node_report(frame: &Frame) -> bool {
    let prefix = &octets(address("ff02::1:ff00:0"))[..13];
    match message(&frame.ip()) {
        Some(report @ [131, ..]) => report[8..].starts_with(prefix),
        Some(report @ [143, ..]) => report[12..].starts_with(prefix),
        _ => false,
    }
}

fn packet(to: IpAddr, message: Icmp) -> Ip {
    // IGMP has the layout and the checksum of ICMP.
    let from = address(if to.is_ipv4() { "0.0.0.0" } else { "fe80::2" });
    let plain = Ip::icmp_packet(from, to, message).with_ttl(1);
    match to {
        IpAddr::V4(_) => Ip { protocol: 2, options: vec![148, 4, 0, 0], ..plain },
        IpAddr::V6(_) => {
            Ip { protocol: 0, payload: [&HOP_BY_HOP[..], &plain.payload].concat(), ..plain }
        }
    }
}
