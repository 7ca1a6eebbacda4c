//! Step 4: check the size, rewrite the packet, and put its new headers in front.

use std::hint::cold_path;

use locus_wire::ip::{NewHeader, protocol};
use locus_wire::{Family, MacAddr, fragment, icmp, lisp, udp};

use super::packet::Packet;
use super::{Exception, Outcome, Output, Pass};
use crate::flow::Flow;
use crate::punt::{Arrival, Cause};
use crate::{Adjacency, Buffer, DropReason, Endpoints, Link, Operation, TunnelPath};

/// A way out of the router.
pub(super) trait Egress: Copy {
    /// The longest packet that can take it.
    fn mtu(&self) -> usize;

    /// Turns `frame` into one that carries just `packet`, this way.
    fn wrap<A: Family, B: Buffer>(&self, frame: &mut B, packet: &Packet<A>) -> Outcome;
}

impl<O> Pass<'_, O> {
    #[inline(always)]
    pub(super) fn depart<A: Family, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        egress: impl Egress,
    ) -> Outcome
    where
        O: Output<B>,
    {
        if packet.header.len <= egress.mtu() {
            return egress.wrap(frame, &packet);
        }
        cold_path();
        if !packet.header.may_fragment {
            return Err(packet.reject(DropReason::TooBig, icmp::Error::TooBig(egress.mtu() as u16)));
        }
        self.depart_in_pieces(frame, packet, egress)?;
        Err(Exception::Replaced)
    }

    /// RFC 9300 section 7.1: the pieces are encapsulated one by one, and the host reassembles them.
    #[inline(always)]
    fn depart_in_pieces<A: Family, B: Buffer>(
        &mut self,
        frame: &B,
        packet: Packet<A>,
        egress: impl Egress,
    ) -> Result<(), DropReason>
    where
        O: Output<B>,
    {
        let (bytes, header) = (packet.bytes(frame.bytes()), packet.header);
        let pieces = fragment::split(bytes, header, egress.mtu(), header.fragment.id);
        // The first piece is counted as the packet itself, and the others as the router's own.
        let mut is_own = packet.is_own;
        for piece in pieces.ok_or(DropReason::TooBig)? {
            let written = frame.sibling(piece.size()).and_then(|mut buffer| {
                let bytes = buffer.reframe(0..piece.size(), 0)?;
                piece.emit(bytes);
                Some((A::parse(bytes).ok()?, buffer))
            });
            let Some((header, mut buffer)) = written else {
                self.counters.unsent((!is_own).then_some(Operation::Native), DropReason::NoBuffer);
                break;
            };
            let arrival = Arrival { at: 0, ..packet.arrival };
            let outcome = egress.wrap(&mut buffer, &Packet { header, arrival, is_own, ..packet });
            self.conclude(buffer, outcome, !is_own);
            is_own = true;
        }
        Ok(())
    }
}

/// Straight onto a link. Without a neighbour, the next hop is the packet's destination.
#[derive(Clone, Copy)]
pub(super) struct OntoLink<'a> {
    pub(super) link: &'a Link,
    pub(super) neighbor: Option<&'a Adjacency>,
}

impl Egress for OntoLink<'_> {
    #[inline(always)]
    fn mtu(&self) -> usize {
        self.link.mtu.into()
    }

    #[inline(always)]
    fn wrap<A: Family, B: Buffer>(&self, frame: &mut B, packet: &Packet<A>) -> Outcome {
        let mac = self.neighbor.and_then(Adjacency::mac_for_use);
        let ethernet = self.link.header(mac.unwrap_or_default(), A::ETHER_TYPE);
        ethernet.emit(make_room(frame, packet, ethernet.size())?);

        let operation = if packet.is_in_transit() { Operation::Decap } else { Operation::Native };
        let departure = self.link.departure((!packet.is_own).then_some(operation));
        if mac.is_none() {
            cold_path();
            let next_hop =
                self.neighbor.map_or(packet.header.destination.into(), |known| known.address);
            let arrival = Arrival { at: ethernet.size() as u16, outer_at: None, ..packet.arrival };
            let arrival = (!packet.is_own).then_some(arrival);
            return Err(Exception::Punt(Cause::Unresolved { departure, arrival }, next_hop));
        }
        Ok(departure)
    }
}

/// Into a tunnel (RFC 9300 section 5.3).
#[derive(Clone, Copy)]
pub(super) struct IntoTunnel<'a> {
    pub(super) path: &'a TunnelPath,
    pub(super) header: lisp::Header,
    pub(super) flow: Flow,
}

impl Egress for IntoTunnel<'_> {
    #[inline(always)]
    fn mtu(&self) -> usize {
        self.path.inner_mtu.into()
    }

    #[inline(always)]
    fn wrap<A: Family, B: Buffer>(&self, frame: &mut B, packet: &Packet<A>) -> Outcome {
        match self.path.endpoints {
            Endpoints::V4(source, destination) => {
                self.encapsulate(frame, packet, source, destination)
            }
            Endpoints::V6(source, destination) => {
                self.encapsulate(frame, packet, source, destination)
            }
        }
    }
}

impl IntoTunnel<'_> {
    #[inline(always)]
    fn encapsulate<A: Family, Outer: Family, B: Buffer>(
        &self,
        frame: &mut B,
        packet: &Packet<A>,
        source: Outer,
        destination: Outer,
    ) -> Outcome {
        let Adjacency { link, address: next_hop, .. } = &*self.path.next_hop;
        let mac = self.path.next_hop.mac_for_use();
        let ethernet = link.header(mac.unwrap_or(MacAddr::default()), Outer::ETHER_TYPE);
        // A frame that waits for its next hop is copied, and the copy would lose the request.
        let may_offload = Outer::VERSION == 4 && link.offloads_checksum && mac.is_some();
        let is_offloaded = may_offload && frame.offload_ipv4_checksum(ethernet.size());

        let outer_len = Outer::HEADER_LEN + lisp::OVERHEAD;
        let front = make_room(frame, packet, ethernet.size() + outer_len)?;
        ethernet.emit(front);
        let outer = &mut front[ethernet.size()..][..outer_len];
        let udp = udp::Header {
            source_port: self.flow.source_port(),
            destination_port: lisp::DATA_PORT,
            len: (lisp::OVERHEAD + packet.header.len) as u16,
        };
        let ip = NewHeader {
            source,
            destination,
            protocol: protocol::UDP,
            ttl: packet.outer_ttl,
            traffic_class: packet.traffic_class,
            flow_label: self.flow.label(),
        };
        Outer::emit(&ip, udp.len.into(), !is_offloaded, outer);
        udp.emit(&mut outer[Outer::HEADER_LEN..]);
        self.header.emit(&mut outer[Outer::HEADER_LEN + udp::HEADER_LEN..]);

        let operation = if packet.is_in_transit() { Operation::Reencap } else { Operation::Encap };
        let departure = link.departure((!packet.is_own).then_some(operation));
        if mac.is_none() {
            cold_path();
            return Err(Exception::Punt(Cause::Unresolved { departure, arrival: None }, *next_hop));
        }
        Ok(departure)
    }
}

/// Cuts the frame down to the packet, updates the packet, and returns `len` new bytes before it.
#[inline(always)]
fn make_room<'a, A: Family>(
    frame: &'a mut impl Buffer,
    packet: &Packet<A>,
    len: usize,
) -> Result<&'a mut [u8], DropReason> {
    let bytes = frame.reframe(packet.extent(), len).ok_or(DropReason::NoHeadroom)?;
    let (front, bytes) = bytes.split_at_mut(len);
    A::rewrite(bytes, &packet.header, packet.ttl, packet.traffic_class);
    Ok(front)
}
