//! What has been chosen for the packets of a burst.

use std::net::Ipv4Addr;

use locus_tables::Places;
use locus_wire::{Envelope, lisp};

use crate::{Adjacency, BURST, Endpoints, InterfaceId, Operation, TunnelPath};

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
    One(&'a TunnelPath, &'a lisp::Header),
    Two(&'a TunnelPath, &'a lisp::Header, &'a Middle),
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

    /// How much longer they make a packet.
    #[inline(always)]
    pub(super) fn overhead(self) -> usize {
        match self {
            Self::None => 0,
            Self::One(path, _) => path.endpoints.overhead(),
            Self::Two(path, _, middle) => path.endpoints.overhead() + middle.ends.overhead(),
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
    pub(super) fn in_tunnel(path: &'a TunnelPath, header: &'a lisp::Header) -> Self {
        Self { next_hop: &path.next_hop, tunnels: Tunnels::One(path, header) }
    }
}

/// What the headers of a packet depend on, besides the fields of its way.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Shape {
    Plain = 1,
    OverIpv4,
    OverIpv6,
    /// By the family of the outer tunnel and of the inner one.
    Nested44,
    Nested46,
    Nested64,
    Nested66,
}

impl Shape {
    pub(super) const NESTED: [Self; 4] =
        [Self::Nested44, Self::Nested46, Self::Nested64, Self::Nested66];
}

/// The part of [`Ways`] that few packets need, and that is kept from burst to burst.
pub(super) struct Details {
    middles: [Middle; BURST],
    links: [InterfaceId; BURST],
    mss_limits: [u16; BURST],
}

impl Default for Details {
    fn default() -> Self {
        let ends = Endpoints::V4(Envelope::new(Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED));
        let middles = [Middle { ends, header: lisp::Header::default() }; BURST];
        Self { middles, links: [InterfaceId::default(); BURST], mss_limits: [0; BURST] }
    }
}

/// The ways of a burst. A place has one way or an exception, never both.
pub(super) struct Ways<'g> {
    /// The [`Shape`] of each place, or 0. A byte costs less to write than a bit of a lane.
    shapes: [u8; BURST],
    neighbors: [Option<&'g Adjacency>; BURST],
    paths: [Option<&'g TunnelPath>; BURST],
    headers: [lisp::Header; BURST],
    /// The SYNs that have a limit on their MSS.
    clamped: Places,
    details: &'g mut Details,
}

impl<'g> Ways<'g> {
    #[inline(always)]
    pub(super) fn new(details: &'g mut Details) -> Self {
        let (neighbors, paths) = ([None; BURST], [None; BURST]);
        Self {
            shapes: [0; BURST],
            neighbors,
            paths,
            headers: [lisp::Header::default(); BURST],
            clamped: Places::NONE,
            details,
        }
    }

    #[inline(always)]
    pub(super) fn set_plain(&mut self, place: usize, neighbor: &'g Adjacency) {
        (self.shapes[place], self.neighbors[place]) = (Shape::Plain as u8, Some(neighbor));
    }

    #[inline(always)]
    pub(super) fn set_tunnel(&mut self, place: usize, path: &'g TunnelPath, header: lisp::Header) {
        self.shapes[place] = Shape::OverIpv4 as u8 + u8::from(path.endpoints.is_ipv6());
        (self.paths[place], self.headers[place]) = (Some(path), header);
    }

    /// Notes the link of a destination that is no neighbour yet.
    pub(super) fn set_link(&mut self, place: usize, link: InterfaceId) {
        self.details.links[place] = link;
    }

    pub(super) fn link(&self, place: usize) -> InterfaceId {
        self.details.links[place]
    }

    pub(super) fn set_mss_limit(&mut self, place: usize, limit: u16) {
        self.clamped |= Places::only(place);
        self.details.mss_limits[place] = limit;
    }

    /// The places that have such a limit, each with its own.
    #[inline(always)]
    pub(super) fn mss_limits(&self) -> impl Iterator<Item = (usize, u16)> {
        self.clamped.map(|place| (place, self.details.mss_limits[place]))
    }

    /// The inner tunnel that a place has, or would have.
    #[inline(always)]
    pub(super) fn middle(&self, place: usize) -> &Middle {
        &self.details.middles[place]
    }

    #[inline(always)]
    pub(super) fn middle_mut(&mut self, place: usize) -> &mut Middle {
        &mut self.details.middles[place]
    }

    /// Gives a place a tunnel around its [`middle`](Self::middle).
    #[inline(always)]
    pub(super) fn set_nested(&mut self, place: usize, path: &'g TunnelPath, header: lisp::Header) {
        let [outer, inner] = [&path.endpoints, &self.middle(place).ends].map(Endpoints::is_ipv6);
        self.shapes[place] = Shape::Nested44 as u8 + 2 * u8::from(outer) + u8::from(inner);
        (self.paths[place], self.headers[place]) = (Some(path), header);
    }

    /// Takes the way of a place back.
    pub(super) fn cancel(&mut self, place: usize) {
        self.shapes[place] = 0;
    }

    #[inline(always)]
    pub(super) fn lane(&self, shape: Shape) -> Places {
        Places::marked(&self.shapes, shape as u8)
    }

    pub(super) fn is_nested(&self, place: usize) -> bool {
        self.shapes[place] >= Shape::Nested44 as u8
    }

    /// The way of a place that gets no tunnel.
    #[inline(always)]
    pub(super) fn plain(&self, place: usize) -> Option<Way<'_>> {
        Some(Way { next_hop: self.neighbors[place]?, tunnels: Tunnels::None })
    }

    /// That of one that gets one.
    #[inline(always)]
    fn tunnel(&self, place: usize) -> Option<Way<'_>> {
        Some(Way::in_tunnel(self.paths[place]?, &self.headers[place]))
    }

    /// The same if that is known to be of one family.
    #[inline(always)]
    pub(super) fn tunnel_over(&self, place: usize, is_ipv6: bool) -> Option<Way<'_>> {
        self.paths[place].filter(|path| path.endpoints.is_ipv6() == is_ipv6).and(self.tunnel(place))
    }

    /// That of one that gets two.
    #[inline(always)]
    pub(super) fn nested(&self, place: usize) -> Option<Way<'_>> {
        let path = self.paths[place]?;
        let tunnels = Tunnels::Two(path, &self.headers[place], self.middle(place));
        Some(Way { next_hop: &path.next_hop, tunnels })
    }

    /// That of any place.
    pub(super) fn get(&self, place: usize) -> Option<Way<'_>> {
        match self.is_nested(place) {
            true => self.nested(place),
            false => self.tunnel(place).or(self.plain(place)),
        }
    }
}
