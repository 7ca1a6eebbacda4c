//! The LISP data header (RFC 9300 section 5.3).
//!
//! ```text
//! |N|L|E|V|I|R|K|K|        nonce, or two Map-Versions             |
//! |         Instance ID                           |  status bits  |
//! ```

use std::ops::RangeInclusive;

use crate::{InstanceId, MapVersion, put, udp};

/// The UDP port of encapsulated data.
pub const DATA_PORT: u16 = 4341;
/// The source ports that Locus sends data from: the dynamic range, as RFC 8085 section 5.1.1 advises.
pub const SOURCE_PORTS: RangeInclusive<u16> = 0xc000..=0xffff;
/// Length of the header.
pub const HEADER_LEN: usize = 8;
/// What encapsulation adds besides the outer IP header.
pub const OVERHEAD: usize = udp::HEADER_LEN + HEADER_LEN;

// A header is kept as it lies in memory, so its fields are written here as on the wire and swapped.
const VERSIONS: u64 = (0x10u64 << 56).to_be();
const INSTANCE: u64 = (0x08u64 << 56).to_be();
const KEY_ID: u64 = (0x03u64 << 56).to_be();

/// A LISP data header. Reserved bits, and fields whose flag is clear, are never looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(u64);

/// A Map-Version in the place that it has as the source's, ready to be added to a [`Header`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SourceVersion(u32);

impl From<MapVersion> for SourceVersion {
    fn from(version: MapVersion) -> Self {
        Self((u32::from(version.get()) << 12).swap_bytes())
    }
}

impl Header {
    /// The header of packets to a mapping. Instance 0 goes without the I bit, as deployed routers
    /// send it, and the V bit is set if the mapping has a version (RFC 9302 section 4).
    pub fn new(instance: InstanceId, version: MapVersion) -> Self {
        let flag = |flag, field: u64| if field == 0 { 0 } else { flag | field.to_be() };
        Self(
            flag(INSTANCE, u64::from(instance.get()) << 8)
                | flag(VERSIONS, u64::from(version.get()) << 32),
        )
    }

    /// Adds the source's version, if the header carries versions.
    #[inline(always)]
    #[must_use]
    pub fn with_source(self, version: SourceVersion) -> Self {
        if self.0 & VERSIONS == 0 { self } else { Self(self.0 | u64::from(version.0).to_le()) }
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
        const FIELD: u64 = 0xffff_ff00u64.to_be();
        let field = self.0 & if self.0 & INSTANCE == 0 { 0 } else { FIELD };
        InstanceId::from_low_bits(u64::from_be(field) as u32 >> 8)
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

    #[test]
    fn unused_fields_are_sent_as_zero() {
        let header = Header::new(InstanceId::DEFAULT, MapVersion::NULL);
        assert_eq!(bytes(header.with_source(MapVersion::new(9).unwrap().into())), [0; 8]);
    }

    #[test]
    fn the_source_version_comes_before_the_destination_version() {
        let (source, destination) =
            (MapVersion::new(0xabc).unwrap(), MapVersion::new(0x123).unwrap());
        let header =
            Header::new(InstanceId::new(0x0a0b0c).unwrap(), destination).with_source(source.into());
        assert_eq!(bytes(header), [0x18, 0xab, 0xc1, 0x23, 0x0a, 0x0b, 0x0c, 0]);
    }

    #[test]
    fn the_instance_counts_only_with_the_i_bit() {
        let instance =
            |flags| Header::parse(&[flags, 0, 0, 0, 0, 1, 2, 0xff]).unwrap().0.instance();
        assert_eq!((instance(0x08).get(), instance(0x44).get()), (0x102, 0));
    }
}
