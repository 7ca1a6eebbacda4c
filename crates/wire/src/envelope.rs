//! The outer headers of a tunnel (RFC 9300 section 5.3).
//!
//! They are put together in registers and written in few stores, since those are what limits the rate.

use std::marker::PhantomData;

use crate::checksum::Sum;
use crate::{Family, lisp, put, udp};

/// What all packets between two RLOCs have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Envelope<A> {
    /// What the addresses add to the checksum of an IPv4 header.
    sum: u16,
    /// The source and the destination, as in a header.
    addresses: [u8; 32],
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
        let mut envelope = Self { sum: 0, addresses: [0; 32], family: PhantomData };
        source.write(&mut envelope.addresses);
        envelope.set_destination(destination);
        envelope
    }

    /// The near end.
    #[inline(always)]
    pub fn source(&self) -> A {
        A::read(&self.addresses)
    }

    /// The far end.
    #[inline(always)]
    pub fn destination(&self) -> A {
        A::read(&self.addresses[size_of::<A>()..])
    }

    /// Changes the far end.
    #[inline(always)]
    pub fn set_destination(&mut self, destination: A) {
        if A::VERSION == 4 {
            self.sum = !destination.add_to(self.source().add_to(Sum::default())).finish();
        }
        destination.write(&mut self.addresses[size_of::<A>()..]);
    }

    /// Writes [`LEN`](Self::LEN) bytes at the start of `out`. The UDP checksum is zero.
    #[inline(always)]
    pub fn emit(&self, stamp: &Stamp, header: lisp::Header, out: &mut [u8]) {
        let addresses = &self.addresses[..2 * size_of::<A>()];
        A::stamp(self.sum, stamp, out);
        out[A::HEADER_LEN - addresses.len()..A::HEADER_LEN].copy_from_slice(addresses);
        let len = lisp::OVERHEAD as u64 + u64::from(stamp.inner_len);
        let ports = u64::from(stamp.source_port) << 16 | u64::from(lisp::DATA_PORT);
        put(out, A::HEADER_LEN, ((ports << 32) + (len << 16)).to_be_bytes());
        header.emit(&mut out[A::HEADER_LEN + udp::HEADER_LEN..]);
    }
}
