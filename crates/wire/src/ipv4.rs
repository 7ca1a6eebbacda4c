//! The IPv4 header (RFC 791).

use std::net::{IpAddr, Ipv4Addr};

use crate::checksum::{self, Sum};
use crate::ip::{Family, Fragment, Head, Header, Malformed, NewHeader, protocol};
use crate::{array, be16, ethernet, put};

pub(crate) const LEN: usize = 20;
/// The first byte of a header without options.
pub(crate) const PLAIN: u8 = 0x45;

const TRAFFIC_CLASS: usize = 1;
const TOTAL_LEN: usize = 2;
const ID: usize = 4;
const FLAGS: usize = 6;
const TTL: usize = 8;
const PROTOCOL: usize = 9;
const CHECKSUM: usize = 10;
const SOURCE: usize = 12;
pub(crate) const DESTINATION: usize = 16;

pub(crate) const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

impl Family for Ipv4Addr {
    const VERSION: u8 = 4;
    const ETHER_TYPE: u16 = ethernet::IPV4;
    const HEADER_LEN: usize = LEN;
    const MIN_MTU: usize = 576;
    const ICMP: u8 = protocol::ICMP;

    #[inline(always)]
    fn read(bytes: &[u8]) -> Self {
        array(bytes, 0).into()
    }

    #[inline(always)]
    fn write(self, out: &mut [u8]) {
        put(out, 0, self.octets());
    }

    #[inline(always)]
    fn of(address: IpAddr) -> Option<Self> {
        match address {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        }
    }

    /// 240.0.0.0/4 passes, because overlays are numbered from it.
    #[inline(always)]
    fn is_routable(self) -> bool {
        let is_special = matches!(self.octets()[0], 0 | 127 | 224..=239 | 255);
        !is_special && !self.is_link_local()
    }

    #[inline(always)]
    fn parse_quoted(packet: &[u8]) -> Result<Header<Self>, Malformed> {
        let bytes = packet.first_chunk::<LEN>().ok_or(Malformed::Header)?;
        let (payload_at, len) = (header_len(bytes[0]), usize::from(be16(bytes, TOTAL_LEN)));
        if !matches!(bytes[0], PLAIN..=0x4f) || len < payload_at {
            return Err(Malformed::Header);
        }
        let flags = be16(bytes, FLAGS);
        Ok(Header {
            source: array(bytes, SOURCE).into(),
            destination: array(bytes, DESTINATION).into(),
            traffic_class: bytes[TRAFFIC_CLASS],
            ttl: bytes[TTL],
            protocol: bytes[PROTOCOL],
            payload_at,
            len,
            may_fragment: flags & DONT_FRAGMENT == 0,
            is_fragment: is_fragment(bytes),
            fragment: Fragment {
                id: be16(bytes, ID).into(),
                offset: (flags & OFFSET) * 8,
                more: flags & MORE_FRAGMENTS != 0,
            },
        })
    }

    fn is_intact(packet: &[u8]) -> bool {
        let header = packet.first().and_then(|&first| packet.get(..header_len(first)));
        header.is_some_and(|header| Sum::default().bytes(header).is_valid())
    }

    #[inline(always)]
    fn rewrite(head: &mut Head, ttl: u8, traffic_class: u8) {
        // RFC 1624, equation 3. The two fields fall in opposite halves of their words.
        let fields = |ttl, traffic_class| u32::from(u16::from_be_bytes([ttl, traffic_class]));
        let old = u32::from(be16(head, CHECKSUM)) + fields(head[TTL], head[TRAFFIC_CLASS]);
        let checksum = checksum::finish(2 * 0xffff - old + fields(ttl, traffic_class));
        (head[TTL], head[TRAFFIC_CLASS]) = (ttl, traffic_class);
        put(head, CHECKSUM, checksum.to_be_bytes());
    }

    fn emit(header: &NewHeader<Self>, payload_len: usize, out: &mut [u8]) {
        let out = &mut out[..LEN];
        put(out, 0, [PLAIN, header.traffic_class]);
        put(out, TOTAL_LEN, ((LEN + payload_len) as u16).to_be_bytes());
        // With DF set the identification means nothing (RFC 6864).
        put(out, ID, u32::from(DONT_FRAGMENT).to_be_bytes());
        put(out, TTL, [header.ttl, header.protocol, 0, 0]);
        put(out, SOURCE, header.source.octets());
        put(out, DESTINATION, header.destination.octets());
        put(out, CHECKSUM, Sum::default().bytes(out).finish().to_be_bytes());
    }

    fn fragment_header_len(header: &Header<Self>) -> usize {
        header.payload_at
    }

    fn emit_fragment(packet: &[u8], header: &Header<Self>, fragment: Fragment, out: &mut [u8]) {
        let len = out.len() as u16;
        let out = &mut out[..header.payload_at];
        out.copy_from_slice(&packet[..header.payload_at]);
        if fragment.offset != 0 {
            blank_uncopied_options(&mut out[LEN..]);
        }
        let more = if fragment.more { MORE_FRAGMENTS } else { 0 };
        put(out, TOTAL_LEN, len.to_be_bytes());
        put(out, ID, (fragment.id as u16).to_be_bytes());
        put(out, FLAGS, (more | (fragment.offset / 8)).to_be_bytes());
        put(out, CHECKSUM, [0; 2]);
        put(out, CHECKSUM, Sum::default().bytes(out).finish().to_be_bytes());
    }

    #[inline(always)]
    fn add_to(self, sum: Sum) -> Sum {
        sum.word(self.to_bits())
    }
}

#[inline(always)]
fn header_len(first_byte: u8) -> usize {
    usize::from(first_byte & 0xf) * 4
}

#[inline(always)]
fn is_fragment(header: &[u8]) -> bool {
    be16(header, FLAGS) & (MORE_FRAGMENTS | OFFSET) != 0
}

/// Only the first fragment carries options whose "copied" flag is clear. Overwriting them, rather
/// than removing them, gives every fragment the same header length.
fn blank_uncopied_options(mut options: &mut [u8]) {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;

    loop {
        let len = match *options {
            [] | [END, ..] => return,
            [NO_OPERATION, ..] | [_] => 1,
            [_, len, ..] => usize::from(len).clamp(2, options.len()),
        };
        let (option, rest) = options.split_at_mut(len);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const PACKET: [u8; 24] =
        [0x45, 0xb8, 0, 24, 0, 0, 0x40, 0, 9, 17, 0x5d, 0x19, 10, 1, 0, 1, 10, 2, 0, 1, 1, 2, 3, 4];

    fn new_header(ttl: u8, traffic_class: u8) -> NewHeader<Ipv4Addr> {
        let header = NewHeader::new([10, 1, 0, 1].into(), [10, 2, 0, 1].into(), protocol::UDP);
        NewHeader { ttl, traffic_class, ..header }
    }

    #[test]
    fn a_header_is_emitted_with_df_and_its_checksum() {
        assert_eq!(new_header(9, 0xb8).packet(&[1, 2, 3, 4]), PACKET);
    }

    #[test]
    fn padding_is_not_part_of_the_payload() {
        let padded = [&PACKET[..], &[0xee; 22]].concat();
        let header = Ipv4Addr::parse(&padded).unwrap();
        assert_eq!(header.payload(&padded), [1, 2, 3, 4]);
        assert_eq!((header.ttl, header.traffic_class, header.may_fragment), (9, 0xb8, false));
        assert!(Ipv4Addr::is_intact(&padded));
    }

    #[test]
    fn a_wrong_version_or_length_is_malformed() {
        for (at, byte) in [(0, 0x65), (0, 0x44), (0, 0x47), (3, 19), (3, 25)] {
            let mut packet = PACKET;
            packet[at] = byte;
            assert_eq!(Ipv4Addr::parse(&packet), Err(Malformed::Header), "{at}: {byte}");
        }
    }

    #[test]
    fn special_addresses_are_not_routable() {
        let routable = |text: &str| text.parse::<Ipv4Addr>().unwrap().is_routable();
        for special in ["0.0.0.0", "127.0.0.1", "169.254.1.1", "224.0.0.1", "255.255.255.255"] {
            assert!(!routable(special), "{special}");
        }
        assert!(["10.0.0.1", "169.1.0.1", "240.0.0.1"].into_iter().all(routable));
    }

    #[test]
    fn later_fragments_keep_only_copied_options() {
        let mut options = [7, 3, 4, 0x94, 4, 0, 0, 1, 68, 200, 9, 9];
        blank_uncopied_options(&mut options);
        assert_eq!(options, [1, 1, 1, 0x94, 4, 0, 0, 1, 1, 1, 1, 1]);
    }

    proptest! {
        #[test]
        fn rewriting_equals_emitting_afresh(old: (u8, u8), new: (u8, u8), payload: Vec<u8>) {
            let mut packet = new_header(old.0, old.1).packet(&payload);
            Ipv4Addr::rewrite(packet.first_chunk_mut().unwrap(), new.0, new.1);
            prop_assert_eq!(packet, new_header(new.0, new.1).packet(&payload));
        }
    }
}
