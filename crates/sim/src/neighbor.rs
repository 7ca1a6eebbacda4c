//! ARP and Neighbor Discovery, as one kind of message.

use std::net::{IpAddr, Ipv6Addr};

use crate::{Frame, Icmp, Ip, Mac};

pub(crate) const ARP: u16 = 0x0806;

/// The address that a simulated station with this IP address has.
pub fn mac_of(address: IpAddr) -> Mac {
    match address {
        IpAddr::V4(address) => [
            [2, 4],
            [address.octets()[0], address.octets()[1]],
            [address.octets()[2], address.octets()[3]],
        ],
        IpAddr::V6(address) => {
            [[2, 6], address.segments()[1].to_be_bytes(), address.segments()[7].to_be_bytes()]
        }
    }
    .concat()
    .try_into()
    .unwrap()
}

/// The link-layer address of a group, if the address is one.
pub fn mac_of_group(address: IpAddr) -> Option<Mac> {
    address.is_multicast().then(|| match address {
        IpAddr::V4(group) => {
            let [_, a, b, c] = group.octets();
            [1, 0, 0x5e, a & 0x7f, b, c]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    })
}

/// A question for a link-layer address, or its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    /// Whether it asks.
    pub is_question: bool,
    /// The sender's IP address, which in an answer is the one that was asked for.
    pub sender: IpAddr,
    /// The sender's link-layer address.
    pub sender_mac: Mac,
    /// The address asked for, or answered to.
    pub target: IpAddr,
    /// Where the frame goes, or `None` for everyone whom it may concern.
    pub to: Option<Mac>,
}

impl Message {
    /// A question to everyone.
    pub fn question(sender: IpAddr, target: IpAddr) -> Self {
        Self { is_question: true, sender, sender_mac: mac_of(sender), target, to: None }
    }

    /// The answer to this question from a station at `mac`.
    #[must_use]
    pub fn answer(&self, mac: Mac) -> Self {
        Self {
            is_question: false,
            sender: self.target,
            sender_mac: mac,
            target: self.sender,
            to: Some(self.sender_mac),
        }
    }

    /// The message in a frame, if it holds one.
    pub fn parse(frame: &Frame) -> Option<Self> {
        let to = (frame.destination[0] & 1 == 0).then_some(frame.destination);
        let bytes = &frame.payload;
        if frame.ether_type == ARP {
            let address = |at: usize| IpAddr::from(*bytes[at..].first_chunk::<4>().unwrap());
            let sender_mac = *bytes[8..].first_chunk().unwrap();
            return Some(Self {
                is_question: bytes[7] == 1,
                sender: address(14),
                sender_mac,
                target: address(24),
                to,
            });
        }
        let packet = frame.ip();
        if packet.protocol != 58
            || packet.fragment.is_some()
            || !matches!(packet.payload[0], 135 | 136)
        {
            return None;
        }
        let Icmp { kind, body, .. } = packet.icmp();
        assert_eq!(packet.ttl, 255);
        let (subject, is_question) =
            (IpAddr::from(*body.first_chunk::<16>().unwrap()), kind.0 == 135);
        let (sender, target) =
            if is_question { (packet.source, subject) } else { (subject, packet.destination) };
        Some(Self {
            is_question,
            sender,
            sender_mac: body.get(18..24).map_or(frame.source, |mac| mac.try_into().unwrap()),
            target,
            to,
        })
    }

    /// The frame that carries it.
    pub fn frame(&self) -> Frame {
        match (self.sender, self.target) {
            (IpAddr::V4(sender), IpAddr::V4(target)) => {
                let preamble = [0, 1, 8, 0, 6, 4, 0, if self.is_question { 1 } else { 2 }];
                let payload = [
                    &preamble[..],
                    &self.sender_mac,
                    &sender.octets(),
                    &self.to.unwrap_or_default(),
                    &target.octets(),
                ];
                let destination = self.to.unwrap_or([0xff; 6]);
                Frame {
                    destination,
                    source: self.sender_mac,
                    vlan: None,
                    ether_type: ARP,
                    payload: payload.concat(),
                }
            }
            (IpAddr::V6(sender), IpAddr::V6(target)) => {
                let solicited_node = Ipv6Addr::from_bits(
                    0xff02 << 112 | 0x1_ff00_0000 | target.to_bits() & 0xff_ffff,
                );
                let (kind, flags, subject, option, group) = match self.is_question {
                    true => (135, 0, target, 1, solicited_node),
                    false => (
                        136,
                        if self.to.is_some() { 0x60 } else { 0x20 },
                        sender,
                        2,
                        "ff02::1".parse().unwrap(),
                    ),
                };
                let body = [&subject.octets()[..], &[option, 1], &self.sender_mac].concat();
                let destination = if self.to.is_some() { target } else { group };
                let packet = Ip::icmp_packet(
                    self.sender,
                    destination.into(),
                    Icmp { kind: (kind, 0), value: flags << 24, body },
                );
                Frame::new(
                    self.sender_mac,
                    self.to.or(mac_of_group(group.into())).unwrap(),
                    &packet.with_ttl(255),
                )
            }
            _ => panic!("a message has one family"),
        }
    }
}
