//! The outer headers of a tunnel (RFC 9300 section 5.3): made once, and then copied and completed for
//! each packet.

use std::marker::PhantomData;

use crate::ip::{NewHeader, protocol};
use crate::{Family, be16, ipv4, lisp, put, udp};

/// The IP and UDP headers of the longer family.
const LONGEST: usize = 48;

/// The headers of an empty packet between two RLOCs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Envelope<A> {
    /// The ones' complement sum of an IPv4 header, without its checksum.
    sum: u16,
    bytes: [u8; LONGEST],
    family: PhantomData<A>,
}

/// What differs from packet to packet.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Stamp {
    pub inner_len: usize,
    pub ttl: u8,
    pub traffic_class: u8,
    /// 20 bits, which IPv4 leaves out.
    pub flow_label: u32,
    pub source_port: u16,
    /// Whether to compute the checksum of an IPv4 header, or leave zero for the device to fill in.
    pub has_checksum: bool,
}

impl<A: Family> Envelope<A> {
    /// How much longer it makes a packet, LISP header included.
    pub const LEN: usize = A::HEADER_LEN + lisp::OVERHEAD;

    /// One for packets from `source` to `destination`.
    pub fn new(source: A, destination: A) -> Self {
        let mut bytes = [0; LONGEST];
        let ip = NewHeader { ttl: 0, ..NewHeader::new(source, destination, protocol::UDP) };
        A::emit(&ip, lisp::OVERHEAD, &mut bytes);
        udp::Header { source_port: 0, destination_port: lisp::DATA_PORT, len: 0 }
            .emit(&mut bytes[A::HEADER_LEN..]);
        Self { sum: !be16(&bytes, ipv4::CHECKSUM), bytes, family: PhantomData }
    }

    /// The near end.
    pub fn source(&self) -> A {
        A::source_of(&self.bytes)
    }

    /// The far end.
    pub fn destination(&self) -> A {
        A::destination_of(&self.bytes)
    }

    /// Writes [`LEN`](Self::LEN) bytes at the start of `out`.
    #[inline(always)]
    pub fn emit(&self, stamp: &Stamp, header: lisp::Header, out: &mut [u8]) {
        // Whole vectors are the quickest to copy, and the LISP header overwrites the excess.
        let (out, copied) =
            (&mut out[..Self::LEN], (A::HEADER_LEN + udp::HEADER_LEN).next_multiple_of(16));
        out[..copied].copy_from_slice(&self.bytes[..copied]);
        header.emit(&mut out[A::HEADER_LEN + udp::HEADER_LEN..]);
        put(out, A::HEADER_LEN, stamp.source_port.to_be_bytes());
        put(out, A::HEADER_LEN + 4, ((lisp::OVERHEAD + stamp.inner_len) as u16).to_be_bytes());
        A::stamp(self.sum, stamp, out);
    }
}
