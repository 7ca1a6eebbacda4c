//! The packets of a burst, plain or inside a tunnel.

use bytemuck::cast_slice_mut;
use locus_tables::{Key, Places};
use locus_wire::{Stamp, Word, lisp, tcp};

use super::ip::Ip;
use super::link::Link;
use super::words::{Row, Truths, Vectors, Words};
use super::{Windows, row};
use crate::interface::Ingress;
use crate::pipeline::Context;
use crate::pipeline::packet::{Lanes, Packets, Via};
use crate::{BURST, OwnRloc, PortId, WINDOW};

/// The packet that each frame of a group carries.
struct Carried<V: Vectors> {
    ip: Ip<V>,
    /// Whether all is well with the headers before it.
    is_fit: Truths<V>,
    at: Words<V>,
    space: Words<V>,
    ttl: Words<V>,
    outer_ttl: Words<V>,
    traffic_class: Words<V>,
}

/// Describes the packets that it takes, and puts them in their lanes. Notes the interface of every frame.
#[inline(always)]
pub(super) fn read<V: Vectors>(
    vectors: V,
    Context { router, guard, .. }: Context<'_>,
    port: PortId,
    windows: &Windows<'_>,
    interfaces: &mut [u32; BURST],
    packets: &mut Packets,
) {
    let rlocs = router.rloc_list.get(guard).map_or(&[][..], Vec::as_slice);
    let (vlans, ends_tunnels) =
        (router.interfaces.get(guard).vlans(port), router.roles.ends_tunnels());
    let (relays, mut lanes) = (router.roles.relays(), Lanes::default());
    let clamps_mss = router.interfaces.get(guard).clamps_mss;
    for first in windows.groups::<V>() {
        let (group, lens) =
            (&windows.bytes[first..][..V::WIDTH], Words::load(vectors, &windows.lens[first..]));
        let Link { at, payload, is_ours, flags, space, interface } =
            Link::read(vectors, group, lens, vlans);
        interface.store(&mut interfaces[first..]);
        let (ip, is_core) = (Ip::new(payload), flags.has(Ingress::IS_CORE.into()));
        let mut packet = Carried {
            is_fit: is_ours & ip.is_sound & !(at + ip.len).exceeds(lens),
            at,
            space,
            ttl: ip.ttl,
            outer_ttl: ip.ttl,
            traffic_class: ip.traffic_class,
            ip,
        };
        if is_core.any() {
            let (is_own, is_active) = is_for(&ip, rlocs);
            lanes.may_be_own |= is_own.places(first);
            let is_tunnel = is_core & is_active & ip.is_lisp() & !ip.is_fragment;
            if is_tunnel.any() && ends_tunnels {
                let vias = &mut packets.vias[first..][..V::WIDTH];
                let may_echo = packet.decapsulate(vectors, group, is_tunnel, vias);
                lanes.tunnelled |= is_tunnel.places(first);
                lanes.may_echo |= (is_tunnel & may_echo).places(first);
            }
        }

        let Carried { ip, is_fit, at, space, ttl, outer_ttl, traffic_class } = packet;
        lanes.readable |= (is_fit & ip.has_ordinary_destination() & ttl.exceeds(1)).places(first);
        lanes.underlay |= is_core.places(first);
        lanes.from_service |= flags.has(Ingress::IS_SERVICE_EXIT.into()).places(first);
        lanes.ipv6 |= ip.is_ipv6.places(first);
        lanes.lisp |= ip.is_lisp().places(first);
        lanes.fragment |= ip.is_fragment.places(first);
        if clamps_mss && ip.is_tcp().any() {
            let has_flag = has_syn_flag(vectors, group, at + ip.header_len());
            lanes.syn |= (ip.is_tcp() & has_flag).places(first);
        }

        let space = ip.is_ipv6.select(space | Key::IPV6, space);
        let ([d0, d1, d2, d3], [s0, s1, s2, s3]) = (ip.destination, ip.source);
        let [h0, h1, h2] = ip.head_with(ttl - 1, traffic_class);
        let outer_ttl = (outer_ttl - 1) & 0xff;
        let marks = outer_ttl | traffic_class << 8 | interface << 16;
        let records = cast_slice_mut::<_, [[Row; 2]; 2]>(&mut packets.all[first..][..V::WIDTH]);
        let (flow, extent) = (ip.flow(&router.hasher), ip.len | at << 16);
        if relays || (!is_core).any() {
            let stamp = Stamp::new(ip.len, outer_ttl, traffic_class, flow);
            packets.stamps.set(first, stamp, inlined!(|word, words| word.store(words)));
        }
        Words::write(
            [space, d0, d1, d2, d3, space, s0, s1],
            inlined!(|index, rows| records[index][0] = rows),
        );
        Words::write(
            [s2, s3, h0, h1, h2, flow, extent, marks],
            inlined!(|index, rows| records[index][1] = rows),
        );
    }
    lanes.underlay -= lanes.tunnelled;
    let Lanes { readable, tunnelled, may_echo, .. } = lanes;
    packets.lanes =
        Lanes { tunnelled: tunnelled & readable, may_echo: may_echo & readable, ..lanes };
    debug_assert_eq!(readable - Places::first(windows.count), Places::NONE);
}

/// Whether a TCP header that starts `at` these bytes would be that of a SYN.
#[inline(always)]
fn has_syn_flag<V: Vectors>(vectors: V, windows: &[&[u8; WINDOW]], at: Words<V>) -> Truths<V> {
    let mut starts = [0; 16];
    at.store(&mut starts);
    let [flags, ..] = Words::read(
        vectors,
        inlined!(|index, _| row(windows[index], starts[index] as usize % 128 + tcp::FLAGS)),
    )[0];
    flags.has(tcp::SYN.into())
}

/// Whether each packet is for one of these RLOCs, and whether that is in service.
#[inline(always)]
fn is_for<V: Vectors>(ip: &Ip<V>, rlocs: &[(Key, OwnRloc)]) -> (Truths<V>, Truths<V>) {
    let (space, [a, b, c, d]) = (ip.is_ipv6.select(Key::IPV6, 0), ip.destination);
    let [mut is_own, mut is_active] = [ip.is_ipv6 & !ip.is_ipv6; 2];
    for (rloc, state) in rlocs {
        // A router may have many, and a glance rules out all but the one or two that get tunnels.
        let own = rloc.words();
        if (a ^ d).equals(own[1] ^ own[4]).any() {
            let differences =
                (space ^ own[0]) | (a ^ own[1]) | (b ^ own[2]) | (c ^ own[3]) | (d ^ own[4]);
            is_own = is_own | differences.equals(0);
            if matches!(state, OwnRloc::Active) {
                is_active = is_active | differences.equals(0);
            }
        }
    }
    (is_own, is_active)
}

impl<V: Vectors> Carried<V> {
    /// Moves on to the inner packet where `is_tunnel` holds. Returns where the header has no versions.
    #[inline(always)]
    fn decapsulate(
        &mut self,
        vectors: V,
        windows: &[&[u8; WINDOW]],
        is_tunnel: Truths<V>,
        vias: &mut [Via],
    ) -> Truths<V> {
        /// From the length in the UDP header to the inner packet.
        const BEFORE: usize = 12;
        let outer = self.ip;
        let overhead = is_tunnel.select(outer.header_len() + lisp::OVERHEAD as u32, 0);
        let at = self.at + overhead;
        let mut starts = [0; 16];
        (at - BEFORE as u32).store(&mut starts);
        let [[udp, flags, instance, a], [b, c, d, e], [f, g, h, i], [j, k, ..]] = Words::read(
            vectors,
            // No start is that large. Saying so shows that the rows are inside the window.
            inlined!(|index, number| row(
                windows[index],
                starts[index] as usize % 128 + 16 * number
            )),
        );
        let inner = Ip::new([a, b, c, d, e, f, g, h, i, j, k]);
        let (traffic_class, is_congested) = merge(outer.traffic_class, inner.traffic_class);
        let is_fit = inner.is_sound
            & outer.len.equals(inner.len + overhead)
            & udp.be16(0).equals(inner.len + lisp::OVERHEAD as u32)
            & (flags & u32::from(lisp::KEY_BITS)).equals(0)
            & !is_congested;

        let [s0, s1, s2, s3] = outer.source;
        let (family, vias) =
            (outer.is_ipv6.select(Key::IPV6, 0), cast_slice_mut::<_, [Row; 2]>(vias));
        Words::write(
            [family, s0, s1, s2, s3, self.at | 1 << 16, flags, instance],
            inlined!(|index, rows| vias[index] = rows),
        );

        let id = instance.be16(0) << 8 | instance.byte(2);
        let space = flags.has(lisp::INSTANCE_BIT.into()).select((id << 1).swapped(), 0);
        *self = Self {
            ip: inner,
            is_fit: self.is_fit & (is_fit | !is_tunnel),
            at,
            space: is_tunnel.select(space, self.space),
            ttl: inner.ttl.min(outer.ttl),
            outer_ttl: outer.ttl,
            traffic_class,
        };
        let kinds = u32::from(lisp::NONCE_BIT | lisp::VERSIONS_BIT);
        !(flags & kinds).equals(u32::from(lisp::VERSIONS_BIT))
    }
}

/// [`ecn::decapsulate`](locus_wire::ecn::decapsulate), and where that has no result.
#[inline(always)]
fn merge<V: Vectors>(outer: Words<V>, inner: Words<V>) -> (Words<V>, Truths<V>) {
    let (outer_ecn, inner_ecn) = (outer & 3, inner & 3);
    let is_marked = outer_ecn.equals(3);
    let keeps_outer = is_marked | outer_ecn.equals(1) & inner_ecn.equals(2);
    (keeps_outer.select(outer, outer & !3 | inner_ecn), is_marked & inner_ecn.equals(0))
}
