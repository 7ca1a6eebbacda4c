//! The Ethernet headers of a burst.

use bytemuck::cast;
use locus_wire::ethernet::{self, HEADER_LEN, TAG_LEN};

use super::words::{Vectors, Words};
use super::{UNFIT, Windows};
use crate::interface::{Ingress, VLANS};
use crate::{BURST, Counters, InterfaceId};

/// What they say about each frame.
pub(super) struct Links {
    /// Where its packet starts.
    pub(super) starts: [u32; BURST],
    /// The version that the packet should have. It is 0 unless the frame is IP, and to an interface.
    pub(super) versions: [u32; BURST],
    /// Those of its [`Ingress`].
    pub(super) flags: [u32; BURST],
    pub(super) spaces: [u32; BURST],
    pub(super) interfaces: [u32; BURST],
}

/// An EtherType, as the low half of a word has it.
const fn in_memory(ether_type: u16) -> u32 {
    ether_type.to_be() as u32
}

impl Links {
    #[inline(always)]
    pub(super) fn new() -> Self {
        let none = [0; BURST];
        Self { starts: none, versions: none, flags: none, spaces: none, interfaces: none }
    }

    #[inline(always)]
    pub(super) fn read<V: Vectors>(
        &mut self,
        vectors: V,
        windows: &Windows<'_>,
        vlans: &[Ingress; VLANS],
    ) {
        for first in windows.groups::<V>() {
            let [to, to_end, _, tag] = windows.words(
                vectors,
                first,
                #[inline(always)]
                |_| 0,
            );
            let len = Words::load(vectors, &windows.lens[first..]) & !UNFIT;
            let mut ether_type = tag & 0xffff;
            let is_tagged = ether_type.equals(in_memory(ethernet::TAGGED))
                & len.exceeds((HEADER_LEN + TAG_LEN - 1) as u32);
            let [mac, mac_end, space, interface] = if is_tagged.any() {
                let [after, ..] = windows.words(
                    vectors,
                    first,
                    #[inline(always)]
                    |_| 16,
                );
                ether_type = is_tagged.select(after & 0xffff, ether_type);
                let mut numbers = [0; 16];
                is_tagged.select(tag.be16(2), 0).store(&mut numbers);
                Words::read(
                    vectors,
                    #[inline(always)]
                    |index| cast(vlans[numbers[index] as usize % VLANS]),
                )
            } else {
                let [a, b, c, d]: [u32; 4] = cast(vlans[0]);
                let zero = Words::splat(vectors, 0);
                [zero | a, zero | b, zero | c, zero | d]
            };
            let flags = mac_end >> 16;
            let is_ours = flags.has(Ingress::IS_KNOWN.into())
                & to.equals(mac)
                & ((to_end ^ mac_end) & 0xffff).equals(0);
            let version = (is_ours & ether_type.equals(in_memory(ethernet::IPV4))).select(4, 0);
            let version =
                (is_ours & ether_type.equals(in_memory(ethernet::IPV6))).select(6, version);
            let start = is_tagged.select((HEADER_LEN + TAG_LEN) as u32, HEADER_LEN as u32);
            start.store(&mut self.starts[first..]);
            version.store(&mut self.versions[first..]);
            flags.store(&mut self.flags[first..]);
            space.store(&mut self.spaces[first..]);
            interface.store(&mut self.interfaces[first..]);
        }
    }

    /// Counts the frames as received.
    #[inline(always)]
    pub(super) fn count<V: Vectors>(&self, vectors: V, windows: &Windows<'_>, counters: &Counters) {
        let (mut others, interface) = (0, self.interfaces[0]);
        for first in windows.groups::<V>() {
            let is_same = Words::load(vectors, &self.interfaces[first..]).equals(interface);
            others |= (!is_same).places(first).0;
        }
        if others.trailing_zeros() as usize >= windows.count {
            let bytes: u32 = windows.lens.iter().map(|len| len & !UNFIT).sum();
            return counters.received(InterfaceId(interface as u16), windows.count, bytes as usize);
        }
        let frames = self.interfaces.iter().zip(windows.lens).take(windows.count);
        counters.received_each(frames.map(|(&id, len)| (InterfaceId(id as u16), len & !UNFIT)));
    }
}
