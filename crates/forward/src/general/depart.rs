//! Step 4: check the size, and send the packet or have it wait for its next hop.

use std::net::{Ipv4Addr, Ipv6Addr};

use locus_wire::{Family, MacAddr, ethernet, fragment, icmp, lisp};

use super::packet::Packet;
use super::{Exception, Outcome, Pass};
use crate::headers::Outer;
use crate::punt::{Arrival, Cause};
use crate::{Adjacency, Buffer, DropReason, Endpoints, Event, Link, Operation, TunnelPath};

/// A way out of the router.
#[derive(Clone, Copy)]
pub(super) enum Egress<'a> {
    /// Straight onto a link. Without a neighbour, the next hop is the packet's destination.
    Link(&'a Link, Option<&'a Adjacency>),
    /// The same, for a multicast packet.
    Group(&'a Link),
    Tunnel(&'a TunnelPath, Outer),
    /// The same, around a tunnel between these ends that has this header.
    Nested(&'a TunnelPath, Outer, Endpoints, lisp::Header),
}

impl<'a> Egress<'a> {
    fn way(self) -> (&'a Link, Option<&'a Adjacency>) {
        match self {
            Self::Link(link, neighbor) => (link, neighbor),
            Self::Group(link) => (link, None),
            Self::Tunnel(path, _) | Self::Nested(path, ..) => {
                (&path.next_hop.link, Some(&path.next_hop))
            }
        }
    }
}

impl<B: Buffer> Pass<'_, B> {
    pub(super) fn depart<A: Family>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        egress: Egress<'_>,
    ) -> Outcome {
        let mtu = match egress {
            Egress::Link(link, _) | Egress::Group(link) => link.mtu,
            Egress::Nested(path, _, middle, _) => {
                path.inner_mtu.saturating_sub(middle.overhead() as u16)
            }
            Egress::Tunnel(path, _) => path.inner_mtu,
        };
        // The router keeps no path MTUs for its own packets, and nobody else may fragment IPv6.
        let mtu = if packet.is_own && A::VERSION == 6 { mtu.min(A::MIN_MTU as u16) } else { mtu };
        let (link, neighbor) = egress.way();
        let next_hop = neighbor.map_or(packet.header.destination.into(), |known| known.address);
        self.output.observe(Event::Leaves { link, next_hop, mtu });
        if packet.header.len <= mtu.into() {
            return wrap(frame, &packet, egress);
        }
        if !packet.header.may_fragment {
            return Err(packet.reject(DropReason::TooBig, icmp::Error::TooBig(mtu)));
        }

        // RFC 9300 section 7.1: the pieces are encapsulated one by one, and the host reassembles.
        // The first is counted as the packet itself, and the others as the router's own.
        let pieces = fragment::split(
            packet.bytes(frame.bytes()),
            packet.header,
            mtu.into(),
            packet.header.fragment.id,
        );
        let mut part = Packet { arrival: Arrival { at: 0, ..packet.arrival }, ..packet };
        for piece in pieces.ok_or(DropReason::TooBig)? {
            part.header.len = piece.size();
            if let Some(mut buffer) = frame.sibling(piece.size()) {
                piece.emit(buffer.bytes_mut());
                let outcome = wrap(&mut buffer, &part, egress);
                self.conclude(buffer, outcome, !part.is_extra);
            } else {
                self.count_loss(DropReason::NoBuffer, !part.is_extra);
            }
            part.is_extra = true;
        }
        Err(Exception::Replaced)
    }
}

fn wrap<A: Family>(frame: &mut impl Buffer, packet: &Packet<A>, egress: Egress<'_>) -> Outcome {
    let (link, neighbor) = egress.way();
    let is_tunnel = matches!(egress, Egress::Tunnel(..) | Egress::Nested(..));
    let operation = match (packet.is_in_transit(), is_tunnel) {
        (false, false) => Operation::Native,
        (true, false) => Operation::Decap,
        (false, true) => Operation::Encap,
        (true, true) => Operation::Reencap,
    };
    let mac = match egress {
        Egress::Group(_) => Some(MacAddr::of_group(packet.header.destination.into())),
        _ => neighbor.and_then(Adjacency::mac_for_use),
    };
    let leaving = packet.leaving();
    let wrapped = match egress {
        Egress::Link(..) | Egress::Group(_) => leaving.on_link::<A>(frame, link, mac),
        Egress::Tunnel(path, outer) => leaving.in_tunnel::<A>(frame, path, || outer, mac),
        Egress::Nested(path, outer, ends, header) => leaving
            .nested::<A>(frame, ends, &Outer { header, ..outer })
            .and_then(|middle| match ends {
                Endpoints::V4(..) => middle.in_tunnel::<Ipv4Addr>(frame, path, || outer, mac),
                Endpoints::V6(..) => middle.in_tunnel::<Ipv6Addr>(frame, path, || outer, mac),
            }),
    };
    wrapped.ok_or(DropReason::NoHeadroom)?;
    let departure = link.departure((!packet.is_extra).then_some(operation));
    if mac.is_some() {
        return Ok(departure);
    }

    let is_reportable = matches!(egress, Egress::Link(..)) && !packet.is_extra;
    let at =
        ethernet::Header::parse(frame.bytes()).filter(|_| is_reportable).map(|(_, at)| at as u16);
    let arrival = at.map(|at| Arrival { at, outer_at: None, ..packet.arrival });
    let next_hop = neighbor.map_or(packet.header.destination.into(), |known| known.address);
    Err(Exception::Punt(Cause::Unresolved { departure, arrival }, next_hop))
}
