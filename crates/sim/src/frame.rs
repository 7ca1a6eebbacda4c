//! Ethernet frames.

use etherparse::Ethernet2Header;
use etherparse::checksum::Sum16BitWords;

use crate::Ip;

/// A link-layer address.
pub type Mac = [u8; 6];

/// A frame, taken apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The receiver.
    pub destination: Mac,
    /// The sender.
    pub source: Mac,
    /// The 802.1Q tag.
    pub vlan: Option<u16>,
    /// What the payload is.
    pub ether_type: u16,
    /// The payload.
    pub payload: Vec<u8>,
}

impl Frame {
    /// An untagged frame that carries `packet`.
    pub fn new(source: Mac, destination: Mac, packet: &Ip) -> Self {
        let ether_type = if packet.source.is_ipv4() { 0x0800 } else { 0x86dd };
        Self { destination, source, vlan: None, ether_type, payload: packet.to_bytes() }
    }

    /// Takes a frame apart.
    pub fn parse(bytes: &[u8]) -> Self {
        let (header, rest) = Ethernet2Header::from_slice(bytes).unwrap();
        let word = |at: usize| u16::from_be_bytes([rest[at], rest[at + 1]]);
        let (vlan, ether_type, payload) = match header.ether_type.0 {
            0x8100 => (Some(word(0)), word(2), &rest[4..]),
            ether_type => (None, ether_type, rest),
        };
        Self {
            destination: header.destination,
            source: header.source,
            vlan,
            ether_type,
            payload: payload.into(),
        }
    }

    /// The frame as it goes on the wire, padded to the minimum length.
    pub fn to_bytes(&self) -> Vec<u8> {
        let tag =
            self.vlan.map(|vlan| [[0x81, 0], vlan.to_be_bytes()].concat()).unwrap_or_default();
        let mut bytes = [
            &self.destination[..],
            &self.source,
            &tag,
            &self.ether_type.to_be_bytes(),
            &self.payload,
        ]
        .concat();
        bytes.resize(bytes.len().max(60), 0xee);
        bytes
    }

    /// The IP packet in it.
    pub fn ip(&self) -> Ip {
        let packet = Ip::parse(&self.payload);
        assert_eq!(self.ether_type, if packet.source.is_ipv4() { 0x0800 } else { 0x86dd });
        packet
    }
}

/// Puts right the checksum of whatever looks like an IPv4 header where a frame can have one: tagged or
/// not, and in up to two tunnels. Damage then gets past the first check.
pub fn mend_checksums(frame: &mut [u8]) {
    for start in [14, 18, 50, 54, 70, 74, 86] {
        mend_checksum(frame.get_mut(start..).unwrap_or_default());
    }
}

/// The same for one packet.
pub fn mend_checksum(packet: &mut [u8]) {
    if let Some(&first @ 0x45..=0x4f) = packet.first()
        && let Some(header) = packet.get_mut(..usize::from(first & 15) * 4)
    {
        header[10..12].fill(0);
        let checksum = Sum16BitWords::new().add_slice(header).ones_complement();
        header[10..12].copy_from_slice(&checksum.to_ne_bytes());
    }
}
