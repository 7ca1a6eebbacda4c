//! The Ethernet headers of a group.

use bytemuck::cast;
use locus_wire::ethernet::{self, HEADER_LEN, TAG_LEN};

use super::words::{Truths, Vectors, Words};
use super::{UNFIT, Windows, row};
use crate::interface::{Ingress, VLANS};
use crate::{BURST, Counters, InterfaceId, WINDOW};

/// What they say about each frame.
pub(super) struct Link<V: Vectors> {
    /// Where its packet starts.
    pub(super) at: Words<V>,
    /// The first words of that, which are an IPv6 header and two ports.
    pub(super) payload: [Words<V>; 11],
    /// Whether the frame is to an interface, and the packet has the version that its EtherType names.
    pub(super) is_ours: Truths<V>,
    /// Those of its [`Ingress`].
    pub(super) flags: Words<V>,
    pub(super) space: Words<V>,
    pub(super) interface: Words<V>,
}

/// An EtherType, as the low half of a word has it.
#[inline(always)]
const fn in_memory(ether_type: u16) -> u32 {
    ether_type.to_be() as u32
}

impl<V: Vectors> Link<V> {
    #[inline(always)]
    pub(super) fn read(
        vectors: V,
        windows: &[&[u8; WINDOW]],
        lens: Words<V>,
        vlans: &[Ingress; VLANS],
    ) -> Self {
        let [[to, to_end, _, tag], [a, b, c, d], [e, f, g, h], [i, j, k, l]] = Words::read(
            vectors,
            inlined!(|index, number| {
                row(windows[index], [0, HEADER_LEN, HEADER_LEN + 16, HEADER_LEN + 32][number])
            }),
        );
        let (mut ether_type, mut payload) = (tag & 0xffff, [a, b, c, d, e, f, g, h, i, j, k]);
        let is_tagged = ether_type.equals(in_memory(ethernet::TAGGED))
            & (lens & !UNFIT).exceeds((HEADER_LEN + TAG_LEN - 1) as u32);
        let [mac, mac_end, space, interface] = if is_tagged.any() {
            ether_type = is_tagged.select(a >> 16, ether_type);
            // A tag moves the packet by one word.
            macro_rules! shifted {
                ($($word:ident $next:ident),+) => { [$(is_tagged.select($next, $word)),+] };
            }
            payload = shifted!(a b, b c, c d, d e, e f, f g, g h, h i, i j, j k, k l);
            let mut numbers = [0; 16];
            is_tagged.select(tag.be16(2), 0).store(&mut numbers);
            Words::read(vectors, inlined!(|index, _| cast(vlans[numbers[index] as usize % VLANS])))
                [0]
        } else {
            let ([a, b, c, d], zero): ([u32; 4], _) = (cast(vlans[0]), Words::splat(vectors, 0));
            [zero | a, zero | b, zero | c, zero | d]
        };
        let (flags, is_ipv6) = (mac_end >> 16, (payload[0] & 0xf0).equals(0x60));
        let is_ours = flags.has(Ingress::IS_KNOWN.into())
            & ((to ^ mac) | (to_end ^ mac_end) & 0xffff).equals(0)
            & ether_type
                .equals(is_ipv6.select(in_memory(ethernet::IPV6), in_memory(ethernet::IPV4)));
        let at = is_tagged.select((HEADER_LEN + TAG_LEN) as u32, HEADER_LEN as u32);
        Self { at, payload, is_ours, flags, space, interface }
    }
}

/// Counts the frames of a burst as received on these interfaces.
#[inline(always)]
pub(super) fn count<V: Vectors>(
    vectors: V,
    interfaces: &[u32; BURST],
    windows: &Windows<'_>,
    counters: &Counters,
) {
    let (mut others, interface) = (0, interfaces[0]);
    for first in windows.groups::<V>() {
        others |= (!Words::load(vectors, &interfaces[first..]).equals(interface)).places(first).0;
    }
    if others.trailing_zeros() as usize >= windows.count {
        let bytes: u32 = windows.lens.iter().map(|len| len & !UNFIT).sum();
        return counters.received(InterfaceId(interface as u16), windows.count, bytes as usize);
    }
    let frames = interfaces.iter().zip(&windows.lens).take(windows.count);
    counters.received_each(frames.map(|(&id, len)| (InterfaceId(id as u16), len & !UNFIT)));
}
