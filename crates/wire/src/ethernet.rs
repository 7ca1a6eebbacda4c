//! Ethernet II, with at most one 802.1Q tag.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::num::NonZeroU16;
use std::str::FromStr;

use crate::{array, be16, put};

/// Length of an untagged header.
pub const HEADER_LEN: usize = 14;
/// Length of an 802.1Q tag.
pub const TAG_LEN: usize = 4;
/// The EtherType of IPv4.
pub const IPV4: u16 = 0x0800;
/// The EtherType of ARP.
pub const ARP: u16 = 0x0806;
/// The EtherType of IPv6.
pub const IPV6: u16 = 0x86dd;
/// The EtherType of an 802.1Q tag.
pub const TAGGED: u16 = 0x8100;
/// Length of the shortest frame that may be sent, without its check sequence.
pub const MIN_FRAME_LEN: usize = 60;

/// An 802.1Q VLAN identifier. Zero is none: such a tag carries only a priority.
pub type VlanId = NonZeroU16;

/// A 48-bit link-layer address. It lives in a word, first octet lowest, so that it is read, compared
/// and written in one instruction.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct MacAddr(u64);

impl MacAddr {
    /// Every station.
    pub const BROADCAST: Self = Self::from_bits(u64::MAX);

    /// The address in the low 48 bits of a word.
    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits << 16 >> 16)
    }

    /// A word whose top 16 bits are clear.
    #[inline(always)]
    pub fn to_bits(self) -> u64 {
        self.0
    }

    /// The address as it goes on the wire.
    pub fn octets(self) -> [u8; 6] {
        array(&self.0.to_le_bytes(), 0)
    }

    /// Whether this is a multicast address or the broadcast address.
    #[inline]
    pub fn is_group(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether a station can have this address.
    pub fn is_unicast(self) -> bool {
        !self.is_group() && self != Self::default()
    }

    /// The address that carries an IPv6 group (RFC 2464 section 7).
    pub fn of_ipv6_group(group: Ipv6Addr) -> Self {
        let [.., a, b, c, d] = group.octets();
        [0x33, 0x33, a, b, c, d].into()
    }

    /// The address that carries a group of either family (RFC 1112 section 6.4).
    pub fn of_group(group: IpAddr) -> Self {
        match group {
            IpAddr::V4(group) => {
                let [_, b, c, d] = group.octets();
                [0x01, 0x00, 0x5e, b & 0x7f, c, d].into()
            }
            IpAddr::V6(group) => Self::of_ipv6_group(group),
        }
    }

    /// The link-local address of a station with this address (RFC 2464 section 5).
    pub fn link_local(self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.octets();
        let identifier = u64::from_be_bytes([a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        Ipv6Addr::from_bits(0xfe80 << 112 | u128::from(identifier))
    }
}

impl From<[u8; 6]> for MacAddr {
    fn from([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for MacAddr {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// The text is not six pairs of hexadecimal digits.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a MAC address")]
pub struct NotAMacAddr;

impl FromStr for MacAddr {
    type Err = NotAMacAddr;

    fn from_str(text: &str) -> Result<Self, NotAMacAddr> {
        let octet = |pair: &str| {
            let is_pair = pair.len() == 2 && pair.bytes().all(|digit| digit.is_ascii_hexdigit());
            u8::from_str_radix(pair, 16).ok().filter(|_| is_pair)
        };
        let octets: Option<Vec<u8>> = text.split([':', '-']).map(octet).collect();
        let octets = octets.and_then(|octets| <[u8; 6]>::try_from(octets).ok());
        octets.map(Self::from).ok_or(NotAMacAddr)
    }
}

/// An Ethernet header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The receiving station or group.
    pub destination: MacAddr,
    /// The sending station.
    pub source: MacAddr,
    /// The VLAN, if the frame is tagged with one.
    pub vlan: Option<VlanId>,
    /// What follows the header and its tag.
    pub ether_type: u16,
}

impl Header {
    /// Reads the header, and says where its payload starts.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<(Self, usize)> {
        // No payload of ours is shorter than a tag, so one check serves both forms.
        let bytes = frame.first_chunk::<{ HEADER_LEN + TAG_LEN }>()?;
        let (vlan, ether_type, len) = match be16(bytes, 12) {
            TAGGED => (be16(bytes, 14) & 0xfff, be16(bytes, 16), bytes.len()),
            ether_type => (0, ether_type, HEADER_LEN),
        };
        let header = Self {
            destination: MacAddr::from_bits(u64::from_le_bytes(array(bytes, 0))),
            source: MacAddr::from_bits(u64::from_le_bytes(array(bytes, 6))),
            vlan: VlanId::new(vlan),
            ether_type,
        };
        Some((header, len))
    }

    /// How many bytes [`emit`](Self::emit) writes.
    #[inline(always)]
    pub fn size(&self) -> usize {
        HEADER_LEN + self.vlan.map_or(0, |_| TAG_LEN)
    }

    /// Writes the header at the start of `frame`.
    #[inline(always)]
    pub fn emit(&self, frame: &mut [u8]) {
        // The second word overwrites the end of the first.
        let first_type = self.vlan.map_or(self.ether_type, |_| TAGGED);
        put(frame, 0, self.destination.0.to_le_bytes());
        put(frame, 6, (self.source.0 | u64::from(first_type.swap_bytes()) << 48).to_le_bytes());
        if let Some(vlan) = self.vlan {
            put(frame, HEADER_LEN, vlan.get().to_be_bytes());
            put(frame, HEADER_LEN + 2, self.ether_type.to_be_bytes());
        }
    }

    /// A whole frame with this header.
    pub fn frame(&self, payload: &[u8]) -> Vec<u8> {
        let mut frame = vec![0; self.size()];
        self.emit(&mut frame);
        frame.extend_from_slice(payload);
        frame
    }
}

/// The header of all frames on one link, but for their destination and EtherType. Writing it takes no
/// branch on whether the link has a tag.
#[derive(Clone, Copy, Debug)]
pub struct Template {
    /// From the source address on.
    bytes: [u8; 16],
    /// The length of its tag, if it has one.
    tag_len: u8,
}

impl Template {
    /// One for frames from `source`.
    pub fn new(source: MacAddr, vlan: Option<VlanId>) -> Self {
        let mut frame = [0; 22];
        Header { destination: MacAddr::default(), source, vlan, ether_type: 0 }.emit(&mut frame);
        Self { bytes: array(&frame, 6), tag_len: vlan.map_or(0, |_| TAG_LEN as u8) }
    }

    /// The length of the header.
    #[inline(always)]
    pub fn size(&self) -> usize {
        HEADER_LEN + (usize::from(self.tag_len) & TAG_LEN)
    }

    /// Writes the header at the start of `frame`, and overwrites up to 8 bytes after it.
    #[inline(always)]
    pub fn emit(&self, destination: MacAddr, ether_type: u16, frame: &mut [u8]) {
        let size = self.size();
        put(frame, 0, destination.0.to_le_bytes());
        put(frame, 6, self.bytes);
        put(frame, size - 2, ether_type.to_be_bytes());
    }
}

/// Fills in the destination of a frame that was built before its neighbour was known.
pub fn set_destination(frame: &mut [u8], destination: MacAddr) {
    put(frame, 0, destination.octets());
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: [u8; 18] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x81, 0, 0, 100, 8, 6];

    #[test]
    fn a_tagged_header_survives_parse_and_emit() {
        let (header, len) = Header::parse(&FRAME).unwrap();
        assert_eq!(header.destination.to_string(), "02:00:00:00:00:01");
        assert_eq!((header.vlan, header.ether_type, len), (VlanId::new(100), ARP, 18));
        assert_eq!(header.frame(&[]), FRAME);
    }

    #[test]
    fn a_template_writes_the_same_header_with_a_tag_and_without() {
        let (tagged, _) = Header::parse(&FRAME).unwrap();
        for header in [tagged, Header { vlan: None, ..tagged }] {
            let (template, mut frame) = (Template::new(header.source, header.vlan), [0xee; 22]);
            template.emit(header.destination, header.ether_type, &mut frame);
            assert_eq!(frame[..template.size()], header.frame(&[]));
        }
    }

    #[test]
    fn a_priority_tag_names_no_vlan() {
        let mut frame = FRAME;
        frame[14..16].copy_from_slice(&[0xe0, 0]);
        let (header, len) = Header::parse(&frame).unwrap();
        assert_eq!((header.vlan, len), (None, 18));
    }

    #[test]
    fn a_mac_address_is_six_hexadecimal_pairs() {
        assert_eq!("02-AB-00-00-00-0f".parse(), Ok(MacAddr::from([2, 0xab, 0, 0, 0, 15])));
        for bad in ["", "02:00:00:00:00", "2:0:0:0:0:1", "+2:00:00:00:00:01"] {
            assert_eq!(bad.parse::<MacAddr>(), Err(NotAMacAddr));
        }
    }

    #[test]
    fn the_link_local_address_follows_rfc_2464() {
        let mac: MacAddr = "34:56:78:9a:bc:de".parse().unwrap();
        assert_eq!(mac.link_local().to_string(), "fe80::3656:78ff:fe9a:bcde");
    }
}
