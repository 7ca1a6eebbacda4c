//! The LISP data header (RFC 9300 section 5.3).
//!
//! ```text
//! |N|L|E|V|I|R|K|K|        nonce, or two Map-Versions             |
//! |         Instance ID                           |  status bits  |
//! ```

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use bytemuck::{Pod, Zeroable};

use crate::ip::protocol;
use crate::{Family, InstanceId, MapVersion, array, put, udp};

/// The UDP port of encapsulated data.
pub const DATA_PORT: u16 = 4341;
/// The source ports that Locus sends data from: the dynamic range, as RFC 8085 section 5.1.1 advises.
pub const SOURCE_PORTS: RangeInclusive<u16> = 0xc000..=0xffff;
/// Length of the header.
pub const HEADER_LEN: usize = 8;
/// What encapsulation adds besides the outer IP header.
pub const OVERHEAD: usize = udp::HEADER_LEN + HEADER_LEN;

/// The bit of the first byte that says that there is a nonce.
pub const NONCE_BIT: u8 = 0x80;
/// The bit of the first byte that says that there are versions, unless there is a nonce.
pub const VERSIONS_BIT: u8 = 0x10;
/// The bit of the first byte that says that there is an Instance ID.
pub const INSTANCE_BIT: u8 = 0x08;
/// The bits of the first byte that say that the inner packet is encrypted.
pub const KEY_BITS: u8 = 0x03;

// A header is kept as it lies in memory, so its fields are written here as on the wire and swapped.
const fn field(mask: u64) -> u64 {
    mask.to_be()
}
const NONCE: u64 = field((NONCE_BIT as u64) << 56);
const STATUS: u64 = field(0x40 << 56);
const ECHO: u64 = field(0x20 << 56);
const VERSIONS: u64 = field((VERSIONS_BIT as u64) << 56);
const INSTANCE: u64 = field((INSTANCE_BIT as u64) << 56);
const DESTINATION_VERSION: u64 = field(0xfff << 32);
const KEY_ID: u64 = field((KEY_BITS as u64) << 56);

/// A LISP data header. Reserved bits, and fields whose flag is clear, are never looked at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Header(u64);

/// Whether a payload of this protocol is a datagram to the data port.
#[inline(always)]
pub fn is_data(protocol: u8, payload: &[u8]) -> bool {
    udp::Header::parse(payload).is_some_and(|udp| udp.destination_port == DATA_PORT)
        && protocol == protocol::UDP
}

/// How many LISP headers a packet has, one inside the other, counting up to `limit`.
pub fn depth(packet: &[u8], limit: u8) -> u8 {
    fn inside<A: Family>(packet: &[u8]) -> Option<&[u8]> {
        let header = A::parse(packet).ok().filter(|header| header.fragment.offset == 0)?;
        header
            .payload(packet)
            .get(OVERHEAD..)
            .filter(|_| is_data(header.protocol, header.payload(packet)))
    }
    let next = |&packet: &_| inside::<Ipv4Addr>(packet).or_else(|| inside::<Ipv6Addr>(packet));
    std::iter::successors(Some(packet), next).skip(1).take(limit.into()).count() as u8
}

/// What the mapping of a packet's source adds to a [`Header`]: its version, and its status bits.
/// The default is what a PITR or an RTR says, which is nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Source(pub u64);

impl Source {
    /// The fields for a mapping of `instance`. Status bits that do not fit are left out.
    pub fn new(instance: InstanceId, version: MapVersion, status: Option<u32>) -> Self {
        let status = status.map(|bits| StatusBits::in_instance(instance, bits).up.into());
        Self(field(u64::from(version.get()) << 44) | status.map_or(0, |up| STATUS | field(up)))
    }
}

/// The two Map-Versions of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Versions {
    pub source: MapVersion,
    pub destination: MapVersion,
}

/// The Locator-Status-Bits. The lowest is for the first locator of the source's mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StatusBits {
    /// A bit for each locator that is up.
    pub up: u32,
    /// The bits that the header has room for.
    pub room: u32,
}

impl StatusBits {
    /// As much of `up` as Locus sends in the packets of `instance`.
    pub fn in_instance(instance: InstanceId, up: u32) -> Self {
        Self::cut(instance != InstanceId::DEFAULT, up)
    }

    #[inline(always)]
    fn cut(has_instance: bool, up: u32) -> Self {
        let room = if has_instance { 0xff } else { u32::MAX };
        Self { up: up & room, room }
    }
}

/// A nonce, of which the low 24 bits count (RFC 9300 section 10.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nonce {
    /// It is to be echoed.
    Request(u32),
    /// It is not, and may itself be an echo.
    Plain(u32),
}

impl Nonce {
    /// The bits that count.
    pub const MASK: u32 = 0xff_ffff;
}

impl Header {
    /// The header of packets to a mapping. Instance 0 goes without the I bit, as deployed routers
    /// send it, and the V bit is set if the mapping has a version (RFC 9302 section 4).
    #[inline]
    pub fn new(instance: InstanceId, version: MapVersion) -> Self {
        let flag = |flag, value: u64| if value == 0 { 0 } else { flag | field(value) };
        Self(
            flag(INSTANCE, u64::from(instance.get()) << 8)
                | flag(VERSIONS, u64::from(version.get()) << 32),
        )
    }

    /// Completes a [`new`](Self::new) header: with the source's fields if it has versions, since
    /// status bits are trusted only beside those, or else with any nonce. So N and V never meet.
    #[inline(always)]
    #[must_use]
    pub fn with(self, source: Source, nonce: impl FnOnce() -> Option<Nonce>) -> Self {
        if self.0 & VERSIONS != 0 {
            return Self(self.0 | source.0);
        }
        let (flags, nonce) = match nonce() {
            None => return self,
            Some(Nonce::Request(nonce)) => (NONCE | ECHO, nonce),
            Some(Nonce::Plain(nonce)) => (NONCE, nonce),
        };
        Self(self.0 | flags | field(u64::from(nonce & Nonce::MASK) << 32))
    }

    /// Reads the header at the start of `bytes`, and returns it with the inner packet.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (header, inner) = bytes.split_first_chunk()?;
        Some((Self(u64::from_ne_bytes(*header)), inner))
    }

    /// Writes the header at the start of `out`.
    #[inline(always)]
    pub fn emit(self, out: &mut [u8]) {
        put(out, 0, self.0.to_ne_bytes());
    }

    /// The instance of the inner packet.
    #[inline(always)]
    pub fn instance(self) -> InstanceId {
        let word = u32::from_be_bytes(array(&self.0.to_ne_bytes(), 4));
        InstanceId::from_low_bits(if self.0 & INSTANCE == 0 { 0 } else { word >> 8 })
    }

    /// The 24 bits after the flags, and the flags above them.
    #[inline(always)]
    fn first_word(self) -> u32 {
        u32::from_be_bytes(array(&self.0.to_ne_bytes(), 0))
    }

    /// The versions, if it has any. With both N and V set, the field is a nonce.
    #[inline(always)]
    pub fn versions(self) -> Option<Versions> {
        (self.0 & (NONCE | VERSIONS) == VERSIONS).then(|| Versions {
            source: self.source_version(),
            destination: self.destination_version(),
        })
    }

    /// The first of them, for a header that has them.
    #[inline(always)]
    pub fn source_version(self) -> MapVersion {
        MapVersion::from_low_bits(self.first_word() >> 12)
    }

    /// The second.
    #[inline(always)]
    fn destination_version(self) -> MapVersion {
        MapVersion::from_low_bits(self.first_word())
    }

    /// Whether both have the same destination version, or are alike in having none.
    #[inline(always)]
    pub fn is_in_step_with(self, other: Self) -> bool {
        (self.0 ^ other.0) & (NONCE | VERSIONS | DESTINATION_VERSION) == 0
    }

    /// The nonce, if it has one.
    #[inline(always)]
    pub fn nonce(self) -> Option<Nonce> {
        let kind = if self.0 & ECHO == 0 { Nonce::Plain } else { Nonce::Request };
        (self.0 & NONCE != 0).then(|| kind(self.first_word() & Nonce::MASK))
    }

    /// The status bits, if it has any: 8 beside an Instance ID, and otherwise 32.
    #[inline(always)]
    pub fn status_bits(self) -> Option<StatusBits> {
        (self.0 & STATUS != 0)
            .then(|| StatusBits::cut(self.0 & INSTANCE != 0, u64::from_be(self.0) as u32))
    }

    /// Whether the KK bits say that the inner packet is encrypted (RFC 8061).
    #[inline(always)]
    pub fn is_encrypted(self) -> bool {
        self.0 & KEY_ID != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(header: Header) -> [u8; 8] {
        let mut bytes = [0xff; 8];
        header.emit(&mut bytes);
        bytes
    }

    fn version(number: u16) -> MapVersion {
        MapVersion::new(number).unwrap()
    }

    #[test]
    fn unused_fields_are_sent_as_zero() {
        let source = Source::new(InstanceId::DEFAULT, version(9), Some(1));
        let header = Header::new(InstanceId::DEFAULT, MapVersion::NULL).with(source, || None);
        assert_eq!(bytes(header), [0; 8]);
    }

    #[test]
    fn the_source_version_comes_before_the_destination_version() {
        let (instance, source, destination) =
            (InstanceId::new(0x0a0b0c).unwrap(), version(0xabc), version(0x123));
        let header =
            Header::new(instance, destination).with(Source::new(instance, source, None), || None);
        assert_eq!(bytes(header), [0x18, 0xab, 0xc1, 0x23, 0x0a, 0x0b, 0x0c, 0]);
        assert_eq!(header.versions(), Some(Versions { source, destination }));
    }

    #[test]
    fn status_bits_are_8_beside_an_instance_and_otherwise_32() {
        for (instance, sent, up) in [
            (0, [0x50, 0, 0x10, 2, 0x81, 2, 3, 4], 0x8102_0304),
            (7, [0x58, 0, 0x10, 2, 0, 0, 7, 4], 4),
        ] {
            let instance = InstanceId::new(instance).unwrap();
            let source = Source::new(instance, version(1), Some(0x8102_0304));
            let header = Header::new(instance, version(2)).with(source, || None);
            assert_eq!((bytes(header), header.status_bits().unwrap().up), (sent, up));
        }
    }

    #[test]
    fn a_nonce_is_sent_only_without_versions_and_wins_when_received_with_them() {
        let sent = |number| {
            let header = Header::new(InstanceId::DEFAULT, version(number));
            bytes(header.with(Source::default(), || Some(Nonce::Request(0xff01_0203))))
        };
        assert_eq!([sent(0), sent(5)], [[0xa0, 1, 2, 3, 0, 0, 0, 0], [0x10, 0, 0, 5, 0, 0, 0, 0]]);
        let (both, _) = Header::parse(&[0x90, 1, 2, 3, 0, 0, 0, 0]).unwrap();
        assert_eq!((both.versions(), both.nonce()), (None, Some(Nonce::Plain(0x01_0203))));
    }

    #[test]
    fn the_instance_counts_only_with_the_i_bit() {
        let instance =
            |flags| Header::parse(&[flags, 0, 0, 0, 0, 1, 2, 0xff]).unwrap().0.instance();
        assert_eq!((instance(0x08).get(), instance(0x44).get()), (0x102, 0));
    }
}
