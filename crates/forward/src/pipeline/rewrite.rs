//! Stage 3: write the headers of the packets that leave. This is the only code that changes a frame.

use std::hint::{cold_path, select_unpredictable};
use std::net::{Ipv4Addr, Ipv6Addr};

use locus_tables::Places;
use locus_wire::ethernet::{self, MIN_FRAME_LEN, Template};
use locus_wire::{Envelope, Family, MacAddr, Stamp, lisp, tcp};

use super::packet::{Packet, Packets};
use super::ways::{Middle, Shape, Tunnels, Way, Ways};
use crate::{Buffer, Departures, Endpoints, Forwarder};

/// Lowers the MSS of a SYN. That comes before its headers are written, here or in the last stage.
#[inline(never)]
pub(super) fn clamp_mss(frame: &mut impl Buffer, packet: &Packet, limit: u16) {
    let bytes = &mut frame.bytes_mut()[packet.extent()];
    match packet.is_ipv6() {
        false => tcp::clamp_mss::<Ipv4Addr>(bytes, limit),
        true => tcp::clamp_mss::<Ipv6Addr>(bytes, limit),
    }
}

/// Rewrites the frames that fit their ways and whose next hops are known and in use, and returns their
/// places. It leaves the others as they are.
#[inline(always)]
pub(super) fn burst(
    router: &Forwarder,
    packets: &Packets,
    ways: &Ways<'_>,
    frames: &mut [impl Buffer],
    departures: &mut Departures,
) -> Places {
    let mut rewriter = Rewriter { router, packets, frames, departures, ready: Places::NONE };
    rewriter.lane(ways.lane(Shape::Plain), inlined!(|place| ways.plain(place)));
    rewriter.lane(ways.lane(Shape::OverIpv4), inlined!(|place| ways.tunnel_over(place, false)));
    rewriter.lane(ways.lane(Shape::OverIpv6), inlined!(|place| ways.tunnel_over(place, true)));
    for &shape in Shape::NESTED.iter().filter(|_| router.recursion.is_used) {
        rewriter.lane(ways.lane(shape), inlined!(|place| ways.nested(place)));
    }
    rewriter.ready
}

struct Rewriter<'a, B> {
    router: &'a Forwarder,
    packets: &'a Packets,
    frames: &'a mut [B],
    departures: &'a mut Departures,
    ready: Places,
}

impl<B: Buffer> Rewriter<'_, B> {
    #[inline(always)]
    fn lane<'w>(&mut self, lane: Places, ways: impl Fn(usize) -> Option<Way<'w>> + Copy) {
        self.ready |= lane;
        let [plain, tunnelled] = lane.split(self.packets.lanes.tunnelled);
        self.part::<false>(plain, ways);
        self.part::<true>(tunnelled, ways);
    }

    #[inline(always)]
    fn part<'w, const WAS_TUNNELLED: bool>(
        &mut self,
        lane: Places,
        ways: impl Fn(usize) -> Option<Way<'w>>,
    ) {
        #[cold]
        #[inline(never)]
        fn leave_out(ready: &mut Places, place: usize) {
            *ready -= Places::only(place);
        }
        if lane.is_empty() {
            return;
        }
        let (packets, frames, ready) = (self.packets, &mut *self.frames, &mut self.ready);
        self.router.instructions.run(
            &mut *self.departures,
            inlined!(move |departures| {
                for place in lane {
                    let (packet, frame) = (&packets[place], &mut frames[place]);
                    if let Some(Way { next_hop, tunnels }) = ways(place)
                        && packet.len <= tunnels.mtu(next_hop.link.mtu)
                        && let Some(mac) = next_hop.mac_in_use()
                    {
                        let departure = next_hop.departure(tunnels.operation(WAS_TUNNELLED));
                        departures.set(
                            place,
                            departure,
                            frame_len(packet, &next_hop.template, tunnels),
                        );
                        let stamp = inlined!(|| packets.stamps.get(place));
                        if write(frame, packet, stamp, (&next_hop.template, mac), tunnels).is_some()
                        {
                            continue;
                        }
                    }
                    leave_out(ready, place);
                }
            }),
        );
    }
}

/// The length that [`write`] gives a frame.
#[inline(always)]
fn frame_len(packet: &Packet, link: &Template, tunnels: Tunnels<'_>) -> usize {
    let len = link.size() + tunnels.overhead() + usize::from(packet.len);
    if let Tunnels::None = tunnels { len.max(MIN_FRAME_LEN) } else { len }
}

/// Turns `frame` into one that carries just the packet, in its tunnels, to a neighbour on a link. `stamp`
/// gives the packet's own. Returns `None`, with the frame unchanged, if it lacks the headroom.
#[inline(always)]
pub(super) fn write(
    frame: &mut impl Buffer,
    packet: &Packet,
    stamp: impl FnOnce() -> Stamp<u32> + Copy,
    link: (&Template, MacAddr),
    tunnels: Tunnels<'_>,
) -> Option<()> {
    let (path, header, middle) = match tunnels {
        Tunnels::None => return write_plain(frame, packet, link),
        Tunnels::One(path, header) => (path, header, None),
        Tunnels::Two(path, header, middle) => (path, header, Some(middle)),
    };
    let between = middle.map_or(0, |middle| middle.ends.overhead());
    let outer = inlined!(move || if middle.is_some() { packet.stamp(between) } else { stamp() });
    let inside = match &path.endpoints {
        Endpoints::V4(ends) => write_outer(frame, packet, link, (ends, header), outer, between),
        Endpoints::V6(ends) => write_outer(frame, packet, link, (ends, header), outer, between),
    }?;
    match middle {
        Some(Middle { ends: Endpoints::V4(ends), header }) => ends.emit(&stamp(), *header, inside),
        Some(Middle { ends: Endpoints::V6(ends), header }) => ends.emit(&stamp(), *header, inside),
        None => {}
    }
    write_head(packet, &mut inside[between..]);
    Some(())
}

#[inline(always)]
fn write_plain(
    frame: &mut impl Buffer,
    packet: &Packet,
    (link, mac): (&Template, MacAddr),
) -> Option<()> {
    let (at, len) = (link.size(), link.size() + usize::from(packet.len));
    let window = frame.reframe(packet.extent(), at)?;
    link.emit(mac, select_unpredictable(packet.is_ipv6(), ethernet::IPV6, ethernet::IPV4), window);
    write_head(packet, &mut window[at..]);
    if len < MIN_FRAME_LEN {
        cold_path();
        frame.pad();
    }
    Some(())
}

/// Writes the headers up to the first LISP header, which leaves `between` bytes before the packet.
/// Returns what follows them.
#[inline(always)]
fn write_outer<'f, O: Family>(
    frame: &'f mut impl Buffer,
    packet: &Packet,
    (link, mac): (&Template, MacAddr),
    (ends, header): (&Envelope<O>, &lisp::Header),
    stamp: impl FnOnce() -> Stamp<u32>,
    between: usize,
) -> Option<&'f mut [u8]> {
    let (at, inside) = (link.size(), link.size() + Envelope::<O>::LEN);
    let window = frame.reframe(packet.extent(), inside + between)?;
    link.emit(mac, O::ETHER_TYPE, window);
    ends.emit(&stamp(), *header, &mut window[at..]);
    Some(&mut window[inside..])
}

#[inline(always)]
fn write_head(packet: &Packet, out: &mut [u8]) {
    out[..packet.head.len()].copy_from_slice(&packet.head);
}
