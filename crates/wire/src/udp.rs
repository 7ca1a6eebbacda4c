//! The UDP header (RFC 768).

use crate::{be16, put};

/// Length of the header.
pub const HEADER_LEN: usize = 8;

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
