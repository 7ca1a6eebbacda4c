//! The UDP header (RFC 768).

use crate::ip::{self, Family, NewHeader, protocol};
use crate::{be16, put};

/// Length of the header.
pub const HEADER_LEN: usize = 8;

/// The most that a datagram of either family can carry.
pub const MAX_PAYLOAD: usize = 65_487;

/// A UDP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The sender's port.
    pub source_port: u16,
    /// The receiver's port.
    pub destination_port: u16,
    /// Length of the header and its payload.
    pub len: u16,
}

impl Header {
    /// Reads the header at the start of `datagram`.
    #[inline(always)]
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let bytes = datagram.first_chunk::<HEADER_LEN>()?;
        Some(Self {
            source_port: be16(bytes, 0),
            destination_port: be16(bytes, 2),
            len: be16(bytes, 4),
        })
    }

    /// Writes the header with a checksum of zero, which means none.
    #[inline(always)]
    pub fn emit(&self, out: &mut [u8]) {
        let out = &mut out[..HEADER_LEN];
        put(out, 0, self.source_port.to_be_bytes());
        put(out, 2, self.destination_port.to_be_bytes());
        put(out, 4, (u32::from(self.len) << 16).to_be_bytes());
    }
}

/// A whole IP packet with a datagram that has a checksum.
pub fn packet<A: Family>(source: (A, u16), destination: (A, u16), payload: &[u8]) -> Vec<u8> {
    let mut datagram = [&[0; HEADER_LEN], payload].concat();
    Header { source_port: source.1, destination_port: destination.1, len: datagram.len() as u16 }
        .emit(&mut datagram);
    let checksum = ip::transport_sum(source.0, destination.0, protocol::UDP, &datagram).finish();
    put(&mut datagram, 6, if checksum == 0 { [0xff; 2] } else { checksum.to_be_bytes() });
    NewHeader::new(source.0, destination.0, protocol::UDP).packet(&datagram)
}

/// The header and payload of the datagram in `packet`, if its length is right and its checksum is
/// right or absent.
pub fn open<'a, A: Family>(ip: &ip::Header<A>, packet: &'a [u8]) -> Option<(Header, &'a [u8])> {
    let datagram = ip.payload(packet);
    let header =
        Header::parse(datagram).filter(|header| usize::from(header.len) == datagram.len())?;
    let is_intact = be16(datagram, 6) == 0
        || ip::transport_sum(ip.source, ip.destination, protocol::UDP, datagram).is_valid();
    (ip.protocol == protocol::UDP && !ip.is_fragment && is_intact)
        .then(|| (header, &datagram[HEADER_LEN..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_survives_parse_and_emit() {
        let bytes = [0xc0, 0x01, 0x10, 0xf5, 0, 44, 0, 0];
        let header = Header { source_port: 0xc001, destination_port: 4341, len: 44 };
        assert_eq!(Header::parse(&bytes), Some(header));
        let mut emitted = [0xff; HEADER_LEN];
        header.emit(&mut emitted);
        assert_eq!(emitted, bytes);
    }
}
