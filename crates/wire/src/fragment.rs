//! Cutting a packet into fragments.

use std::ops::Range;

use crate::ip::{Family, Fragment, Header};

/// One fragment of a packet, not yet written.
#[derive(Clone, Debug)]
pub struct Piece<'a, A> {
    packet: &'a [u8],
    header: Header<A>,
    place: Fragment,
    data: Range<usize>,
}

impl<A: Family> Piece<'_, A> {
    /// Length of the fragment with its headers.
    pub fn size(&self) -> usize {
        A::fragment_header_len(&self.header) + self.data.len()
    }

    /// Writes the fragment into `out`, which is [`size`](Self::size) bytes long.
    pub fn emit(&self, out: &mut [u8]) {
        A::emit_fragment(self.packet, &self.header, self.place, out);
        let data = &self.header.payload(self.packet)[self.data.clone()];
        out[A::fragment_header_len(&self.header)..].copy_from_slice(data);
    }
}

/// Cuts `packet` into the fewest fragments that fit `mtu`, of about equal size as RFC 9300 section
/// 7.1 asks. They belong to datagram `id`. The packet may be a fragment itself.
///
/// Returns `None` if no data fits beside the headers, or the offsets would overflow.
pub fn split<A: Family>(
    packet: &[u8],
    header: Header<A>,
    mtu: usize,
    id: u32,
) -> Option<impl Iterator<Item = Piece<'_, A>>> {
    let total = header.payload(packet).len();
    let room = mtu.checked_sub(A::fragment_header_len(&header))? & !7;
    let end = usize::from(header.fragment.offset) + total;
    if room == 0 || total == 0 || end > u16::MAX.into() {
        return None;
    }
    let step = total.div_ceil(total.div_ceil(room)).next_multiple_of(8);
    Some((0..total).step_by(step).map(move |start| {
        let data = start..total.min(start + step);
        let offset = header.fragment.offset + start as u16;
        let place = Fragment { id, offset, more: header.fragment.more || data.end < total };
        Piece { packet, header, place, data }
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::NewHeader;
    use proptest::prelude::*;
    use std::net::{Ipv4Addr, Ipv6Addr};

    fn fragments<A: Family>(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
        let pieces = split(packet, A::parse(packet).unwrap(), mtu, 7).unwrap();
        let write = |piece: Piece<'_, A>| {
            let mut fragment = vec![0; piece.size()];
            piece.emit(&mut fragment);
            fragment
        };
        pieces.map(write).collect()
    }

    fn join<A: Family>(fragments: &[Vec<u8>], mtu: usize) -> Vec<u8> {
        let mut payload = Vec::new();
        for (index, fragment) in fragments.iter().enumerate() {
            let header = A::parse(fragment).unwrap();
            let more = index + 1 < fragments.len();
            assert_eq!(header.fragment, Fragment { id: 7, offset: payload.len() as u16, more });
            assert!(fragment.len() <= mtu && A::is_intact(fragment));
            payload.extend(header.payload(fragment));
        }
        payload
    }

    #[test]
    fn a_packet_just_too_big_is_halved() {
        let packet =
            NewHeader::new(Ipv4Addr::LOCALHOST, Ipv4Addr::LOCALHOST, 17).packet(&[0; 1480]);
        let sizes: Vec<_> = fragments::<Ipv4Addr>(&packet, 1464).iter().map(Vec::len).collect();
        assert_eq!(sizes, [764, 756]);
    }

    proptest! {
        #[test]
        fn fragments_add_up_to_the_payload(len in 1500usize..9000, mtu in 100usize..1500) {
            let payload: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
            let v6 = NewHeader::new(Ipv6Addr::LOCALHOST, Ipv6Addr::LOCALHOST, 17).packet(&payload);
            prop_assert_eq!(&join::<Ipv6Addr>(&fragments::<Ipv6Addr>(&v6, mtu), mtu), &payload);

            let v4 = NewHeader::new(Ipv4Addr::LOCALHOST, Ipv4Addr::LOCALHOST, 17).packet(&payload);
            let once = fragments::<Ipv4Addr>(&v4, 1500);
            let twice: Vec<_> = once.iter().flat_map(|f| fragments::<Ipv4Addr>(f, mtu)).collect();
            prop_assert_eq!(&join::<Ipv4Addr>(&twice, mtu), &payload);
        }
    }
}
