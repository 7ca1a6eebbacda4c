//! Taking off the headers of a tunnel (RFC 9300 section 5.3), in two steps, since the outer headers
//! can tell something whatever is inside them.

use std::net::{Ipv4Addr, Ipv6Addr};

use locus_tables::Key;
use locus_wire::{Family, InstanceId, ecn, ip, lisp, udp};

use super::Fields;
use crate::pipeline::exception::Exception;
use crate::pipeline::packet::{Packets, Via};
use crate::{DropReason, FlowHasher, Scope};

/// What the inner packet takes over from the outer headers.
#[derive(Clone, Copy)]
pub(in crate::pipeline) struct Opened {
    /// The outer destination.
    pub(in crate::pipeline) receiver: Key,
    inner_len: usize,
    ttl: u8,
    traffic_class: u8,
}

impl Packets {
    /// Checks the headers of a place that holds LISP data, gives it a [`Via`] and points it to the
    /// inner packet.
    pub(in crate::pipeline) fn open(
        &mut self,
        place: usize,
        frame: &[u8],
    ) -> Result<Opened, DropReason> {
        let outer = self[place];
        let datagram = match outer.is_ipv6() {
            false => payload::<Ipv4Addr>(&frame[outer.extent()]),
            true => payload::<Ipv6Addr>(&frame[outer.extent()]),
        }?;
        // The UDP checksum is not verified, which section 5.3 allows.
        let (header, inner) = udp::Header::parse(datagram)
            .filter(|udp| usize::from(udp.len) == datagram.len())
            .and_then(|_| lisp::Header::parse(&datagram[udp::HEADER_LEN..]))
            .ok_or(DropReason::MalformedLisp)?;
        if header.is_encrypted() {
            return Err(DropReason::Encrypted);
        }
        if !ip::is_routable(outer.source.address()) {
            return Err(DropReason::MartianSource);
        }
        let [sender, receiver] =
            [outer.source, outer.destination].map(|it| Key::new(InstanceId::DEFAULT, it.address()));
        let (outer_at, depth) = self.via(place).map_or((outer.at, 0), |it| (it.outer_at, it.depth));
        if depth == 1 {
            self.outermost_senders[place] = self.vias[place].sender;
        }
        self.vias[place] = Via { sender, outer_at, depth: depth + 1, header };
        self.lanes.tunnelled.set(place, true);
        let at = outer.extent().end - inner.len();
        self.point_to(place, Scope::Site(header.instance()), at as u16);
        let (ttl, traffic_class) = (outer.ttl().wrapping_add(1), outer.traffic_class);
        Ok(Opened { receiver, inner_len: inner.len(), ttl, traffic_class })
    }

    /// Reads the inner packet of a place that has been opened.
    pub(in crate::pipeline) fn decapsulate(
        &mut self,
        place: usize,
        frame: &[u8],
        outer: Opened,
        hasher: &FlowHasher,
    ) -> Result<(), Exception> {
        match ip::version(&frame[self[place].at.into()..][..outer.inner_len]) {
            Some(4) => self.read_inner::<Ipv4Addr>(place, frame, outer, hasher),
            Some(6) => self.read_inner::<Ipv6Addr>(place, frame, outer, hasher),
            _ => Err(DropReason::MalformedLisp.into()),
        }
    }

    fn read_inner<A: Family>(
        &mut self,
        place: usize,
        frame: &[u8],
        outer: Opened,
        hasher: &FlowHasher,
    ) -> Result<(), Exception> {
        let (packet, header) = self.parse::<A>(place, frame, false)?;
        if header.len != outer.inner_len {
            return Err(DropReason::MalformedLisp.into());
        }
        let is_group = ip::is_routable_group(header.destination.into());
        let is_unicast =
            header.destination.is_routable() && !outer.receiver.address().is_multicast();
        if !is_group && !is_unicast {
            return Err(DropReason::MartianDestination.into());
        }
        let traffic_class = ecn::decapsulate(outer.traffic_class, header.traffic_class)
            .ok_or(DropReason::Congestion)?;
        let fields = Fields::after(header.ttl.min(outer.ttl), outer.ttl, traffic_class);
        self.describe(place, packet, &header, fields, hasher);
        if is_group { self.replicate(place) } else { Ok(()) }
    }
}

fn payload<A: Family>(packet: &[u8]) -> Result<&[u8], DropReason> {
    Ok(A::parse(packet)?.payload(packet))
}
