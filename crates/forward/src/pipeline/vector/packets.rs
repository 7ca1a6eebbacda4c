//! The packets of a burst, plain or inside a tunnel.

use bytemuck::cast_slice_mut;
use locus_tables::{Key, Places};
use locus_wire::lisp;

use super::Windows;
use super::ip::{Ip, Starts};
use super::link::Links;
use super::words::{Row, Truths, Vectors, Words};
use crate::interface::Ingress;
use crate::pipeline::Context;
use crate::pipeline::packet::{Lanes, Packets, Via};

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

/// Describes the packets that it takes, and puts them in their lanes.
#[inline(always)]
pub(super) fn read<V: Vectors>(
    vectors: V,
    Context { router, guard, .. }: Context<'_>,
    windows: &Windows<'_>,
    links: &Links,
    packets: &mut Packets,
) {
    let rlocs = router.active_rlocs.get(guard).filter(|_| router.roles.ends_tunnels());
    let (rlocs, mut lanes) = (rlocs.map_or(&[][..], Vec::as_slice), Lanes::default());
    for first in windows.groups::<V>() {
        let (group, at) = ((windows, first), Words::load(vectors, &links.starts[first..]));
        let flags = Words::load(vectors, &links.flags[first..]);
        let ip = Ip::read(vectors, group, &Starts::new(at), 0);
        let mut packet = Carried {
            is_fit: ip.is_sound
                & ip.version.equals(Words::load(vectors, &links.versions[first..]))
                & !(at + ip.len).exceeds(Words::load(vectors, &windows.lens[first..])),
            at,
            space: Words::load(vectors, &links.spaces[first..]),
            ttl: ip.ttl,
            outer_ttl: ip.ttl,
            traffic_class: ip.traffic_class,
            ip,
        };
        let is_core = flags.has(Ingress::IS_CORE.into());
        let is_data = is_core & ip.is_lisp() & !ip.is_fragment;
        if is_data.any() {
            let is_tunnel = is_data & is_for(&ip, rlocs);
            if is_tunnel.any() {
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

        let space = ip.is_ipv6.select(space | Key::IPV6, space);
        let ([d0, d1, d2, d3], [s0, s1, s2, s3]) = (ip.destination, ip.source);
        let [h0, h1, h2] = ip.head_with(ttl - 1, traffic_class);
        let interface = Words::load(vectors, &links.interfaces[first..]);
        let marks = (outer_ttl - 1) & 0xff | traffic_class << 8 | interface << 16;
        let records = cast_slice_mut::<_, [Row; 4]>(&mut packets.all[first..][..V::WIDTH]);
        write([space, d0, d1, d2], records, 0);
        write([d3, space, s0, s1], records, 1);
        write([s2, s3, h0, h1], records, 2);
        write([h2, ip.flow(&router.hasher), ip.len | at << 16, marks], records, 3);
    }
    lanes.underlay -= lanes.tunnelled;
    let Lanes { readable, tunnelled, may_echo, .. } = lanes;
    packets.lanes =
        Lanes { tunnelled: tunnelled & readable, may_echo: may_echo & readable, ..lanes };
    debug_assert_eq!(readable - Places::first(windows.count), Places::NONE);
}

/// Writes one row of each record.
#[inline(always)]
fn write<V: Vectors, const N: usize>(words: [Words<V>; 4], records: &mut [[Row; N]], at: usize) {
    Words::write(
        words,
        #[inline(always)]
        |index, row| records[index][at] = row,
    );
}

/// Whether each packet is for one of these addresses.
#[inline(always)]
fn is_for<V: Vectors>(ip: &Ip<V>, addresses: &[Key]) -> Truths<V> {
    let (space, [a, b, c, d]) = (ip.is_ipv6.select(Key::IPV6, 0), ip.destination);
    let mut is_for = ip.is_ipv6 & !ip.is_ipv6;
    for address in addresses {
        let own = address.words();
        let differences =
            (space ^ own[0]) | (a ^ own[1]) | (b ^ own[2]) | (c ^ own[3]) | (d ^ own[4]);
        is_for = is_for | differences.equals(0);
    }
    is_for
}

impl<V: Vectors> Carried<V> {
    /// Moves on to the inner packet where `is_tunnel` holds. Returns where the header has no versions.
    #[inline(always)]
    fn decapsulate(
        &mut self,
        vectors: V,
        group: (&Windows<'_>, usize),
        is_tunnel: Truths<V>,
        vias: &mut [Via],
    ) -> Truths<V> {
        /// From the length in the UDP header to the inner packet.
        const BEFORE: usize = 12;
        let outer = self.ip;
        let overhead = is_tunnel.select(outer.header_len() + lisp::OVERHEAD as u32, 0);
        let at = self.at + overhead;
        let starts = Starts::new(at - BEFORE as u32);
        let [udp, flags, instance, _] = starts.words(vectors, group, 0);
        let inner = Ip::read(vectors, group, &starts, BEFORE);
        let (traffic_class, is_congested) = merge(outer.traffic_class, inner.traffic_class);
        let is_fit = inner.is_sound
            & outer.len.equals(inner.len + overhead)
            & udp.be16(0).equals(inner.len + lisp::OVERHEAD as u32)
            & (flags & u32::from(lisp::KEY_BITS)).equals(0)
            & !is_congested;

        let [s0, s1, s2, s3] = outer.source;
        let rows = cast_slice_mut::<_, [Row; 2]>(vias);
        write([outer.is_ipv6.select(Key::IPV6, 0), s0, s1, s2], rows, 0);
        write([s3, self.at | 1 << 16, flags, instance], rows, 1);

        let id = instance.be16(0) << 8 | instance.byte(2);
        let space = flags.has(lisp::INSTANCE_BIT.into()).select(swap_bytes(id << 1), 0);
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

#[inline(always)]
fn swap_bytes<V: Vectors>(words: Words<V>) -> Words<V> {
    words.be16(0) << 16 | words.be16(2)
}
