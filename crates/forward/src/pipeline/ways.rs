//! What has been chosen for the packets of a burst.

use std::net::Ipv4Addr;

use locus_tables::Places;
use locus_wire::{Envelope, lisp};

use crate::{Adjacency, BURST, Choice, Endpoints, Operation, TunnelPath};

/// The inner of two tunnels.
#[derive(Clone, Copy)]
pub(super) struct Middle {
    pub(super) ends: Endpoints,
    pub(super) header: lisp::Header,
}

/// The headers that a packet gets between its own and Ethernet's.
#[derive(Clone, Copy)]
pub(super) enum Tunnels<'a> {
    None,
    One(&'a TunnelPath, lisp::Header),
    Two(&'a TunnelPath, lisp::Header, &'a Middle),
}

impl Tunnels<'_> {
    /// The longest packet that fits, if a link carries packets of `link_mtu` bytes.
    #[inline(always)]
    pub(super) fn mtu(self, link_mtu: u16) -> u16 {
        match self {
            Self::None => link_mtu,
            Self::One(path, _) => path.inner_mtu,
            Self::Two(path, _, middle) => {
                path.inner_mtu.saturating_sub(middle.ends.overhead() as u16)
            }
        }
    }

    /// How the packet is counted, if it `was_tunnelled` when it came or was not.
    #[inline(always)]
    pub(super) fn operation(self, was_tunnelled: bool) -> Operation {
        match (was_tunnelled, self) {
            (false, Self::None) => Operation::Native,
            (true, Self::None) => Operation::Decap,
            (false, _) => Operation::Encap,
            (true, _) => Operation::Reencap,
        }
    }
}

/// A way out of the router.
#[derive(Clone, Copy)]
pub(super) struct Way<'a> {
    pub(super) next_hop: &'a Adjacency,
    pub(super) tunnels: Tunnels<'a>,
}

impl<'a> Way<'a> {
    #[inline(always)]
    pub(super) fn in_tunnel(path: &'a TunnelPath, header: lisp::Header) -> Self {
        Self { next_hop: &path.next_hop, tunnels: Tunnels::One(path, header) }
    }
}

/// The part of [`Ways`] that borrows nothing, and so can be kept from burst to burst.
pub(super) struct Headers {
    outer: [lisp::Header; BURST],
    middles: [Middle; BURST],
}

impl Default for Headers {
    fn default() -> Self {
        let ends = Endpoints::V4(Envelope::new(Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED));
        let header = lisp::Header::default();
        Self { outer: [header; BURST], middles: [Middle { ends, header }; BURST] }
    }
}

/// The ways of a burst. A place has one way or an exception, never both.
pub(super) struct Ways<'g> {
    neighbors: [Option<&'g Adjacency>; BURST],
    paths: [Option<&'g TunnelPath>; BURST],
    /// The locators that were picked from a list.
    choices: [Option<&'g Choice>; BURST],
    headers: &'g mut Headers,
    plain: Places,
    tunnelled: Places,
    ipv6_outer: Places,
    nested: Places,
    ipv6_middle: Places,
}

impl<'g> Ways<'g> {
    #[inline(always)]
    pub(super) fn new(headers: &'g mut Headers) -> Self {
        Self {
            neighbors: [None; BURST],
            paths: [None; BURST],
            choices: [None; BURST],
            headers,
            plain: Places::NONE,
            tunnelled: Places::NONE,
            ipv6_outer: Places::NONE,
            nested: Places::NONE,
            ipv6_middle: Places::NONE,
        }
    }

    #[inline(always)]
    pub(super) fn set_plain(&mut self, place: usize, neighbor: &'g Adjacency) {
        self.neighbors[place] = Some(neighbor);
        self.plain |= Places::only(place);
    }

    #[inline(always)]
    pub(super) fn set_tunnel(&mut self, place: usize, path: &'g TunnelPath, header: lisp::Header) {
        (self.paths[place], self.headers.outer[place]) = (Some(path), header);
        self.tunnelled |= Places::only(place);
        self.ipv6_outer.insert_if(place, path.endpoints.is_ipv6());
    }

    /// Notes what a place would have inside its tunnel.
    #[inline(always)]
    pub(super) fn propose_middle(&mut self, place: usize, middle: Middle) {
        self.headers.middles[place] = middle;
        self.ipv6_middle.insert_if(place, middle.ends.is_ipv6());
    }

    /// Puts that inside the tunnel.
    #[inline(always)]
    pub(super) fn nest(&mut self, place: usize) {
        self.nested |= Places::only(place);
    }

    #[inline(always)]
    pub(super) fn set_choice(&mut self, place: usize, choice: &'g Choice) {
        self.choices[place] = Some(choice);
    }

    /// Takes a place out of its tunnels.
    pub(super) fn cancel(&mut self, place: usize) {
        self.tunnelled -= Places::only(place);
    }

    pub(super) fn choice(&self, place: usize) -> Option<&'g Choice> {
        self.choices[place]
    }

    pub(super) fn middle(&self, place: usize) -> &Middle {
        &self.headers.middles[place]
    }

    #[inline(always)]
    pub(super) fn nested_places(&self) -> Places {
        self.nested
    }

    /// The places that get no tunnel.
    #[inline(always)]
    pub(super) fn plain_lane(&self) -> Places {
        self.plain
    }

    /// Those that get one, in a lane for each outer family.
    #[inline(always)]
    pub(super) fn tunnel_lanes(&self) -> [Places; 2] {
        (self.tunnelled - self.nested).split(self.ipv6_outer)
    }

    /// Those that get two, in a lane for each pair of families.
    #[inline(always)]
    pub(super) fn nested_lanes(&self) -> [Places; 4] {
        let [a, b] = (self.tunnelled & self.nested).split(self.ipv6_outer);
        let ([a, b], [c, d]) = (a.split(self.ipv6_middle), b.split(self.ipv6_middle));
        [a, b, c, d]
    }

    /// The way of a place in the [`plain_lane`](Self::plain_lane).
    #[inline(always)]
    pub(super) fn plain(&self, place: usize) -> Option<Way<'_>> {
        Some(Way { next_hop: self.neighbors[place]?, tunnels: Tunnels::None })
    }

    /// That of one in the [`tunnel_lanes`](Self::tunnel_lanes).
    #[inline(always)]
    pub(super) fn tunnel(&self, place: usize) -> Option<Way<'_>> {
        Some(Way::in_tunnel(self.paths[place]?, self.headers.outer[place]))
    }

    /// That of one in the [`nested_lanes`](Self::nested_lanes).
    #[inline(always)]
    pub(super) fn nested(&self, place: usize) -> Option<Way<'_>> {
        let path = self.paths[place]?;
        let tunnels = Tunnels::Two(path, self.headers.outer[place], self.middle(place));
        Some(Way { next_hop: &path.next_hop, tunnels })
    }

    /// That of any place.
    pub(super) fn get(&self, place: usize) -> Option<Way<'_>> {
        match self.nested.contains(place) {
            true => self.nested(place),
            false => self.tunnel(place).or(self.plain(place)),
        }
    }
}
