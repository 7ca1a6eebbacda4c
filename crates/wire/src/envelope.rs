//! The outer headers of a tunnel (RFC 9300 section 5.3).

use crate::checksum::Sum;
use crate::{Family, lisp, put, udp};

/// What all packets between two RLOCs have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Envelope<A> {
    sum: u16,
    source: A,
    destination: A,
}

/// What differs from packet to packet.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Stamp {
    pub inner_len: u16,
    pub ttl: u8,
    pub traffic_class: u8,
    /// 20 bits, which IPv4 leaves out.
    pub flow_label: u32,
    pub source_port: u16,
}

impl<A: Family> Envelope<A> {
    /// How much longer it makes a packet, LISP header included.
    pub const LEN: usize = A::HEADER_LEN + lisp::OVERHEAD;

    /// One for packets from `source` to `destination`.
    #[inline(always)]
    pub fn new(source: A, destination: A) -> Self {
        let sum = || !destination.add_to(source.add_to(Sum::default())).finish();
        Self { sum: if A::VERSION == 4 { sum() } else { 0 }, source, destination }
    }

    /// The near end.
    #[inline(always)]
    pub fn source(&self) -> A {
        self.source
    }

    /// The far end.
    #[inline(always)]
    pub fn destination(&self) -> A {
        self.destination
    }

    /// What the two add to the checksum of an IPv4 header.
    #[inline(always)]
    pub(crate) fn sum(&self) -> u16 {
        self.sum
    }

    /// Writes [`LEN`](Self::LEN) bytes at the start of `out`. The UDP checksum is zero.
    #[inline(always)]
    pub fn emit(&self, stamp: &Stamp, header: lisp::Header, out: &mut [u8]) {
        A::emit_outer(self, stamp, out);
        let ports = u32::from(stamp.source_port) << 16 | u32::from(lisp::DATA_PORT);
        let len = lisp::OVERHEAD as u32 + u32::from(stamp.inner_len);
        put(out, A::HEADER_LEN, ports.to_be_bytes());
        put(out, A::HEADER_LEN + 4, (len << 16).to_be_bytes());
        header.emit(&mut out[A::HEADER_LEN + udp::HEADER_LEN..]);
    }
}
