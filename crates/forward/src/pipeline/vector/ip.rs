//! The IP headers of a group, in a form that is the same for both families.

use locus_wire::ip::{EXTENSIONS, protocol};
use locus_wire::{lisp, udp};

use super::words::{Truths, Vectors, Words};
use crate::FlowHasher;
use crate::flow::WITH_PORTS;

#[derive(Clone, Copy)]
pub(super) struct Ip<V: Vectors> {
    pub(super) is_ipv6: Truths<V>,
    /// Whether it has no options or extension headers, a right checksum, room for a UDP header and an
    /// ordinary source.
    pub(super) is_sound: Truths<V>,
    pub(super) is_fragment: Truths<V>,
    pub(super) len: Words<V>,
    pub(super) ttl: Words<V>,
    pub(super) traffic_class: Words<V>,
    /// As in a key.
    pub(super) source: [Words<V>; 4],
    pub(super) destination: [Words<V>; 4],
    head: [Words<V>; 3],
    protocol: Words<V>,
    /// The first word of the payload.
    ports: Words<V>,
}

impl<V: Vectors> Ip<V> {
    #[inline(always)]
    pub(super) fn new([a, b, c, d, e, f, g, h, i, j, ports]: [Words<V>; 11]) -> Self {
        let (is_ipv6, len, zero) = ((a & 0xf0).equals(0x60), a.be16(2), a.zero());
        let high = (a >> 16) + (b >> 16) + (c >> 16) + (d >> 16) + (e >> 16);
        let sum = a + b + c + d + e - (high << 16) + high;
        let ipv4 = Self {
            is_ipv6,
            is_sound: a.byte(0).equals(0x45)
                & ((sum & 0xffff) + (sum >> 16)).equals(0xffff)
                & len.exceeds((20 + udp::HEADER_LEN - 1) as u32)
                & is_ordinary_ipv4(d),
            is_fragment: !(b & 0x3fff_u32.swap_bytes()).equals(0),
            len,
            ttl: c.byte(0),
            traffic_class: a.byte(1),
            source: [d, zero, zero, zero],
            destination: [e, zero, zero, zero],
            head: [a, b, c],
            protocol: c.byte(1),
            ports: f,
        };
        if !is_ipv6.any() {
            return ipv4;
        }
        let (payload_len, protocol) = (b.be16(0), b.byte(2));
        let is_sound = !protocol.is_among(EXTENSIONS)
            & payload_len.exceeds(udp::HEADER_LEN as u32 - 1)
            & is_ordinary_ipv6(c);
        let six = is_ipv6;
        Self {
            is_sound: ipv4.is_sound | is_ipv6 & is_sound,
            is_fragment: ipv4.is_fragment & !is_ipv6,
            len: six.select(payload_len + 40, len),
            ttl: six.select(b.byte(3), ipv4.ttl),
            traffic_class: six.select(a.be16(0) >> 4 & 0xff, ipv4.traffic_class),
            source: [six.select(c, d), six.select(d, 0), six.select(e, 0), six.select(f, 0)],
            destination: [six.select(g, e), six.select(h, 0), six.select(i, 0), six.select(j, 0)],
            protocol: six.select(protocol, ipv4.protocol),
            ports: six.select(ports, f),
            ..ipv4
        }
    }

    #[inline(always)]
    pub(super) fn header_len(&self) -> Words<V> {
        self.is_ipv6.select(40, 20)
    }

    #[inline(always)]
    pub(super) fn has_ordinary_destination(&self) -> Truths<V> {
        self.is_ipv6 & is_ordinary_ipv6(self.destination[0])
            | !self.is_ipv6 & is_ordinary_ipv4(self.destination[0])
    }

    #[inline(always)]
    pub(super) fn is_lisp(&self) -> Truths<V> {
        self.protocol.equals(u32::from(protocol::UDP))
            & (self.ports >> 16).equals(u32::from(lisp::DATA_PORT.to_be()))
    }

    #[inline(always)]
    pub(super) fn is_tcp(&self) -> Truths<V> {
        self.protocol.equals(u32::from(protocol::TCP))
    }

    #[inline(always)]
    pub(super) fn flow(&self, hasher: &FlowHasher) -> Words<V> {
        let has_ports = self.protocol.is_among(WITH_PORTS) & !self.is_fragment;
        hasher.hash(self.source, self.destination, has_ports.select(self.ports ^ self.protocol, 0))
    }

    /// Its first three words, with another TTL and traffic class.
    #[inline(always)]
    pub(super) fn head_with(&self, ttl: Words<V>, traffic_class: Words<V>) -> [Words<V>; 3] {
        let [a, b, c] = self.head;
        // RFC 1624, equation 3. A sum comes out in the byte order that its words went in.
        let old = (c >> 16) + self.ttl + (self.traffic_class << 8);
        let sum = ttl + (traffic_class << 8) + 2 * 0xffff - old;
        let checksum = (sum + (sum << 16 | sum >> 16)) & 0xffff_0000 ^ 0xffff_0000;
        let ipv6 = a & !0xf00f | traffic_class >> 4 | (traffic_class & 0xf) << 12;
        [
            self.is_ipv6.select(ipv6, a & !0xff00 | traffic_class << 8),
            self.is_ipv6.select(b & 0xff_ffff | ttl << 24, b),
            self.is_ipv6.select(c, c & 0xff00 | ttl | checksum),
        ]
    }
}

/// Whether its first byte alone shows an address to be routable, as that of nearly every address does.
#[inline(always)]
fn is_ordinary_ipv4<V: Vectors>(address: Words<V>) -> Truths<V> {
    let first = address.byte(0);
    !(first.is_among([0, 169]) | (first & 0x7f).equals(127) | (first & 0xf0).equals(224))
}

#[inline(always)]
fn is_ordinary_ipv6<V: Vectors>(address: Words<V>) -> Truths<V> {
    ((address + 2) & 0xff).exceeds(2)
}
