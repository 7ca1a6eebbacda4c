//! Sending a packet that may be too long, or whose next hop may not be known.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use locus_wire::{Family, MacAddr, fragment, icmp};

use super::{Disposition, Finisher};
use crate::pipeline::packet::Packet;
use crate::pipeline::rewrite;
use crate::pipeline::ways::{Tunnels, Way};
use crate::punt::{Arrival, Cause};
use crate::{Adjacency, Buffer, DropReason, Event, Link};

/// The packet in a buffer that is to leave.
#[derive(Clone, Copy)]
pub(super) struct Leaving {
    pub(super) packet: Packet,
    /// Whether the router made it, or another is counted for the one that was received.
    pub(super) is_extra: bool,
}

/// A [`Way`], or a link on which a packet goes to its own destination.
#[derive(Clone, Copy)]
pub(super) struct Exit<'a> {
    link: &'a Link,
    receiver: Receiver<'a>,
    tunnels: Tunnels<'a>,
}

#[derive(Clone, Copy)]
enum Receiver<'a> {
    Neighbor(&'a Adjacency),
    UnknownHost,
    Group,
}

impl<'a> From<Way<'a>> for Exit<'a> {
    fn from(Way { next_hop, tunnels }: Way<'a>) -> Self {
        Self { link: &next_hop.link, receiver: Receiver::Neighbor(next_hop), tunnels }
    }
}

impl<'a> Exit<'a> {
    pub(super) fn to_unknown_host(link: &'a Link) -> Self {
        Self { link, receiver: Receiver::UnknownHost, tunnels: Tunnels::None }
    }

    pub(super) fn to_group(link: &'a Link) -> Self {
        Self { link, receiver: Receiver::Group, tunnels: Tunnels::None }
    }

    fn next_hop(self, packet: &Packet) -> IpAddr {
        match self.receiver {
            Receiver::Neighbor(neighbor) => neighbor.address,
            Receiver::UnknownHost | Receiver::Group => packet.destination.address(),
        }
    }
}

impl<B: Buffer> Finisher<'_, B> {
    pub(super) fn depart(
        &mut self,
        frame: &mut B,
        leaving: Leaving,
        exit: Exit<'_>,
    ) -> Disposition {
        let (packet, mut mtu) = (&leaving.packet, exit.tunnels.mtu(exit.link.mtu));
        // The router keeps no path MTUs for its own packets, and nobody else may fragment IPv6.
        if self.is_own() && packet.is_ipv6() {
            mtu = mtu.min(Ipv6Addr::MIN_MTU as u16);
        }
        self.output.observe(Event::Leaves {
            link: exit.link,
            next_hop: exit.next_hop(packet),
            mtu,
        });
        match (packet.len <= mtu, packet.is_ipv6()) {
            (true, _) => self.wrap(frame, leaving, exit),
            (false, false) => self.split::<Ipv4Addr>(frame, leaving, exit, mtu),
            (false, true) => self.split::<Ipv6Addr>(frame, leaving, exit, mtu),
        }
    }

    /// RFC 9300 section 7.1: the pieces are encapsulated one by one, and the host reassembles. The first
    /// is counted as the packet itself, and the others as the router's own.
    fn split<A: Family>(
        &mut self,
        frame: &B,
        whole: Leaving,
        exit: Exit<'_>,
        mtu: u16,
    ) -> Disposition {
        let bytes = &frame.bytes()[whole.packet.extent()];
        let Some(header) = A::parse(bytes).ok().filter(|it| it.may_fragment || self.is_own())
        else {
            return self.reject(whole, DropReason::TooBig, icmp::Error::TooBig(mtu));
        };
        let id = self.packets.own_fragment_id.unwrap_or(header.fragment.id);
        let Some(pieces) = fragment::split(bytes, header, mtu.into(), id) else {
            return DropReason::TooBig.into();
        };
        let mut part = whole;
        for piece in pieces {
            if let Some(mut buffer) = frame.sibling(piece.size()) {
                piece.emit(buffer.bytes_mut());
                let mut head = buffer.bytes().first_chunk().copied().unwrap_or_default();
                A::rewrite(&mut head, whole.packet.ttl(), whole.packet.traffic_class);
                part.packet = Packet { at: 0, len: piece.size() as u16, head, ..whole.packet };
                let disposition = self.wrap(&mut buffer, part, exit);
                self.conclude(buffer, disposition, !part.is_extra);
            } else {
                self.count_loss(DropReason::NoBuffer, !part.is_extra);
            }
            part.is_extra = true;
        }
        Disposition::Replaced
    }

    fn wrap(
        &self,
        frame: &mut B,
        Leaving { packet, is_extra }: Leaving,
        exit: Exit<'_>,
    ) -> Disposition {
        let (Exit { link, receiver, tunnels }, arrival) = (exit, self.arrival());
        let mac = match receiver {
            Receiver::Neighbor(neighbor) => neighbor.mac_for_use(),
            Receiver::UnknownHost => None,
            Receiver::Group => Some(MacAddr::of_group(packet.destination.address())),
        };
        let template = link.template();
        if rewrite::write(
            frame,
            &packet,
            || packet.stamp(0),
            (&template, mac.unwrap_or_default()),
            tunnels,
        )
        .is_none()
        {
            return DropReason::NoHeadroom.into();
        }
        let operation = tunnels.operation(arrival.outer_at.is_some());
        let departure = link.departure((!is_extra).then_some(operation));
        if mac.is_some() {
            return Disposition::Send(departure);
        }
        let is_reportable = matches!(tunnels, Tunnels::None) && !is_extra;
        let arrival = Arrival { at: template.size() as u16, outer_at: None, ..arrival };
        let cause = Cause::Unresolved { departure, arrival: is_reportable.then_some(arrival) };
        Disposition::Punt(cause, exit.next_hop(&packet))
    }
}
