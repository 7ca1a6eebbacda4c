//! The outer headers of a tunnel (RFC 9300 section 5.3), in two parts that are worked out apart: what
//! depends on the tunnel, and what depends on the packet. Writing them then takes little but copying.

use std::marker::PhantomData;

use crate::checksum::Sum;
use crate::ip::protocol;
use crate::{Family, Word, ipv4, lisp, put, udp};

/// What all packets between two RLOCs have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Envelope<A> {
    /// The checksum of the addresses alone, as it lies in memory.
    checksum: u16,
    /// The source and the destination, as in a header.
    addresses: [u8; 32],
    family: PhantomData<A>,
}

/// The words of the outer headers that depend on the packet, for both families. Their lowest byte is the
/// first on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp<W> {
    /// The first word, and the third with a checksum that leaves out the addresses.
    pub ipv4: [W; 2],
    /// The first two.
    pub ipv6: [W; 2],
    /// Both.
    pub udp: [W; 2],
}

impl<W: Word> Stamp<W> {
    /// The stamp for a packet of `len` bytes. The source port and the flow label come from `flow`.
    #[inline(always)]
    pub fn new(len: W, ttl: W, traffic_class: W, flow: W) -> Self {
        const UDP: u32 = protocol::UDP as u32;
        let udp_len = (len + lisp::OVERHEAD as u32) & 0xffff;
        let first = (udp_len + ipv4::LEN as u32) & 0xffff
            | traffic_class << 16
            | u32::from(ipv4::PLAIN) << 24;
        let sum =
            (first >> 16) + (first & 0xffff) + (ttl << 8) + (UDP + u32::from(ipv4::DONT_FRAGMENT));
        let sum = (sum & 0xffff) + (sum >> 16);
        let third = ttl << 24 | UDP << 16 | (sum + (sum >> 16)) & 0xffff ^ 0xffff;
        // A label of zero would mean that there is none (RFC 6437), and so that becomes one.
        let label = flow & 0xf_ffff;
        let label = label | ((label + 0xf_ffff) >> 20 ^ 1);
        let source_port =
            flow.swapped() & 0xffff_0000 | u32::from(*lisp::SOURCE_PORTS.start()) << 16;
        Self {
            ipv4: [first.swapped(), third.swapped()],
            ipv6: [
                (traffic_class << 20 | label | 6 << 28).swapped(),
                (udp_len << 16 | ttl | UDP << 8).swapped(),
            ],
            udp: [(source_port | u32::from(lisp::DATA_PORT)).swapped(), (udp_len << 16).swapped()],
        }
    }
}

impl<A: Family> Envelope<A> {
    /// How much longer it makes a packet, LISP header included.
    pub const LEN: usize = A::HEADER_LEN + lisp::OVERHEAD;

    /// One for packets from `source` to `destination`.
    #[inline(always)]
    pub fn new(source: A, destination: A) -> Self {
        let mut addresses = [0; 32];
        source.write(&mut addresses);
        destination.write(&mut addresses[size_of::<A>()..]);
        let sum = destination.add_to(source.add_to(Sum::default()));
        let checksum = if A::VERSION == 4 { sum.finish().swap_bytes() } else { 0 };
        Self { checksum, addresses, family: PhantomData }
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

    /// Writes [`LEN`](Self::LEN) bytes at the start of `out`. The UDP checksum is zero.
    #[inline(always)]
    pub fn emit(&self, stamp: &Stamp<u32>, header: lisp::Header, out: &mut [u8]) {
        if A::VERSION == 4 {
            // The checksums of two parts add up to that of the whole (RFC 1071 section 2). Where
            // that makes all ones, a sum over the whole gives zero (RFC 1624 section 3).
            let (third, carry) = stamp.ipv4[1].overflowing_add(u32::from(self.checksum) << 16);
            let third = third + (u32::from(carry) << 16);
            let third = if third >= 0xffff_0000 { third & 0xffff } else { third };
            put(out, 0, stamp.ipv4[0].to_le_bytes());
            put(out, 4, u32::from(ipv4::DONT_FRAGMENT).to_be_bytes());
            put(out, 8, third.to_le_bytes());
        } else {
            put(out, 0, stamp.ipv6[0].to_le_bytes());
            put(out, 4, stamp.ipv6[1].to_le_bytes());
        }
        let addresses = &self.addresses[..2 * size_of::<A>()];
        out[A::HEADER_LEN - addresses.len()..A::HEADER_LEN].copy_from_slice(addresses);
        put(out, A::HEADER_LEN, stamp.udp[0].to_le_bytes());
        put(out, A::HEADER_LEN + 4, stamp.udp[1].to_le_bytes());
        header.emit(&mut out[A::HEADER_LEN + udp::HEADER_LEN..]);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use proptest::prelude::*;

    use super::*;
    use crate::ip::NewHeader;

    /// The outer headers, and the same as the code for any other packet writes them.
    fn both<A: Family>(
        [source, destination]: [A; 2],
        len: u16,
        ttl: u8,
        class: u8,
    ) -> [Vec<u8>; 2] {
        let (envelope, mut outer) =
            (Envelope::new(source, destination), vec![0xee; Envelope::<A>::LEN]);
        envelope.emit(
            &Stamp::new(len.into(), ttl.into(), class.into(), 0x0201),
            lisp::Header::default(),
            &mut outer,
        );

        let header = NewHeader {
            ttl,
            traffic_class: class,
            ..NewHeader::new(source, destination, protocol::UDP)
        };
        let (mut other, len) = (vec![0; Envelope::<A>::LEN], lisp::OVERHEAD as u16 + len);
        A::emit(&header, len.into(), &mut other);
        udp::Header { source_port: 0xc102, destination_port: lisp::DATA_PORT, len }
            .emit(&mut other[A::HEADER_LEN..]);
        [outer, other]
    }

    #[test]
    fn every_checksum_comes_out_as_a_sum_over_the_whole_header_has_it() {
        for low in 0..=0xffff {
            let [outer, other] =
                both([0xc000_0201, 0xc633_0000 | low].map(Ipv4Addr::from_bits), 46, 63, 0);
            assert_eq!(outer, other);
        }
    }

    #[test]
    fn no_flow_has_the_label_zero() {
        let label = |flow: u32| Stamp::new(0, 0, 0, flow).ipv6[0].swap_bytes() & 0xf_ffff;
        assert_eq!([0, 0xabc0_0000, 1, 2, u32::MAX].map(label), [1, 1, 1, 2, 0xf_ffff]);
    }

    proptest! {
        #[test]
        fn outer_headers_equal_any_others(ends: [u128; 2], len in 0..9000u16, ttl: u8, class: u8) {
            let [outer, other] = both(ends.map(|bits| Ipv4Addr::from_bits(bits as u32)), len, ttl, class);
            prop_assert_eq!(outer, other);
            let [outer, mut other] = both(ends.map(Ipv6Addr::from_bits), len, ttl, class);
            put(&mut other, 2, [2, 1]);
            prop_assert_eq!(outer, other);
        }
    }
}
