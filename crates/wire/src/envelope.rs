//! The outer headers of a tunnel (RFC 9300 section 5.3): made once, and then copied and completed for
//! each packet.

use std::marker::PhantomData;

use crate::checksum::Sum;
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
    pub fn new(source: A, destination: A) -> Self {
        let mut bytes = [0; LONGEST];
        let ip = NewHeader { ttl: 0, ..NewHeader::new(source, destination, protocol::UDP) };
        A::emit(&ip, lisp::OVERHEAD, &mut bytes);
        put(&mut bytes, A::HEADER_LEN + 2, lisp::DATA_PORT.to_be_bytes());
        Self { sum: !be16(&bytes, ipv4::CHECKSUM), bytes, family: PhantomData }
    }

    /// The near end.
    #[inline(always)]
    pub fn source(&self) -> A {
        A::read(&self.bytes[A::HEADER_LEN - 2 * size_of::<A>()..])
    }

    /// The far end.
    #[inline(always)]
    pub fn destination(&self) -> A {
        A::read(&self.bytes[A::HEADER_LEN - size_of::<A>()..])
    }

    /// Changes the far end.
    #[inline(always)]
    pub fn set_destination(&mut self, destination: A) {
        let old = self.destination().add_to(Sum::default()).finish();
        let sum = destination.add_to(Sum::default().word(self.sum.into()).word(old.into()));
        self.sum = if A::VERSION == 4 { !sum.finish() } else { self.sum };
        destination.write(&mut self.bytes[A::HEADER_LEN - size_of::<A>()..]);
    }

    /// Writes [`LEN`](Self::LEN) bytes at the start of `out`. The UDP checksum is zero.
    #[inline(always)]
    pub fn emit(&self, stamp: &Stamp, header: lisp::Header, out: &mut [u8]) {
        // Whole vectors are the quickest to copy, and the LISP header overwrites the excess.
        let copied = (A::HEADER_LEN + udp::HEADER_LEN).next_multiple_of(16);
        out[..copied].copy_from_slice(&self.bytes[..copied]);
        header.emit(&mut out[A::HEADER_LEN + udp::HEADER_LEN..]);
        put(out, A::HEADER_LEN, stamp.source_port.to_be_bytes());
        put(
            out,
            A::HEADER_LEN + 4,
            stamp.inner_len.wrapping_add(lisp::OVERHEAD as u16).to_be_bytes(),
        );
        A::stamp(self.sum, stamp, out);
    }
}
