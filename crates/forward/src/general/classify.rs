//! Step 1: which interface, which protocol, and is it for the router?

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use locus_tables::Address;
use locus_wire::{arp, ethernet, ndp};

use super::packet::Packet;
use super::{Exception, Outcome, Pass};
use crate::punt::{Arrival, Cause};
use crate::{Buffer, DropReason, Interface, PortId, Route};

impl<B: Buffer> Pass<'_, B> {
    pub(super) fn classify(&mut self, frame: &mut B, port: PortId) -> Outcome {
        if !frame.is_whole() {
            return Err(DropReason::OversizeFrame.into());
        }
        let (ethernet, at) = ethernet::Header::parse(frame.bytes()).ok_or(DropReason::RuntFrame)?;
        let interface =
            self.router.interfaces.find(port, ethernet.vlan).ok_or(DropReason::UnknownVlan)?;
        let is_unicast = ethernet.destination == interface.link.mac;
        if !is_unicast && !ethernet.destination.is_group() {
            return Err(DropReason::OtherStation.into());
        }
        let (id, scope) = (interface.link.interface, interface.scope);
        let arrival = Arrival { interface: id, scope, at: at as u16, outer_at: None };
        let outcome = match ethernet.ether_type {
            ethernet::IPV4 => self.classify_ip::<Ipv4Addr>(frame, arrival, is_unicast),
            ethernet::IPV6 => self.classify_ip::<Ipv6Addr>(frame, arrival, is_unicast),
            ethernet::ARP => return Err(classify_arp(&frame.bytes()[at..], interface, is_unicast)),
            _ => Err(DropReason::UnknownEtherType.into()),
        };
        match outcome {
            // Routing protocols talk to groups, and some not in IP.
            Err(Exception::Drop(DropReason::OtherStation | DropReason::UnknownEtherType))
                if interface.has_tap =>
            {
                let sender = Ipv6Addr::from_bits(ethernet.source.to_bits().into());
                Err(Exception::Punt(Cause::ForHost(id), sender.into()))
            }
            other => other,
        }
    }

    pub(super) fn classify_ip<A: Address>(
        &mut self,
        frame: &mut B,
        arrival: Arrival,
        is_unicast: bool,
    ) -> Outcome {
        let packet =
            Packet::<A>::received(frame.bytes(), arrival, frame.is_ipv4_checksum_verified())?;
        let destination = packet.header.destination;
        if destination.into().is_multicast()
            && let Some(outcome) = self.take_multicast(frame, packet)
        {
            return outcome;
        }
        // A unicast packet in a group frame is never forwarded (RFC 1812 section 5.3.4).
        if !is_unicast || !destination.is_routable() {
            let interface = &self.router.interfaces[arrival.interface];
            return Err(classify_on_link::<A>(frame.bytes(), arrival, interface, is_unicast));
        }
        let entry = self.route_to(arrival.scope, destination);
        match entry {
            Some(entry) if matches!(entry.route, Route::Local) => self.terminate(frame, packet),
            _ => self.steer(frame, packet.forwarded()?, entry),
        }
    }
}

/// ARP matters if it asks for us, answers us, or announces a new link-layer address.
fn classify_arp(bytes: &[u8], interface: &Interface, is_unicast: bool) -> Exception {
    match arp::Packet::parse(bytes) {
        None => DropReason::BadNeighborMessage.into(),
        Some(arp) if arp.sender == arp.target || interface.owns(arp.target.into()) => {
            let cause = Cause::Discovery { interface: interface.link.interface, is_unicast };
            Exception::Punt(cause, arp.sender.into())
        }
        Some(_) => DropReason::OtherStation.into(),
    }
}

/// A packet that may not leave its link.
fn classify_on_link<A: Address>(
    frame: &[u8],
    arrival: Arrival,
    interface: &Interface,
    is_unicast: bool,
) -> Exception {
    let packet = match Packet::<A>::received(frame, arrival, true) {
        Ok(packet) => packet,
        Err(exception) => return exception,
    };
    let destination = packet.header.destination.into();
    let is_member = matches!(destination, IpAddr::V6(group) if interface.has_joined(group));
    let is_ours = interface.owns(destination);
    if let Some(discovery) = as_discovery(frame, &packet).filter(|_| is_ours || is_member) {
        discovery
    } else if is_ours && is_unicast {
        packet.deliver(frame, false)
    } else if destination.is_multicast() || packet.header.destination.is_routable() {
        DropReason::OtherStation.into()
    } else {
        DropReason::MartianDestination.into()
    }
}

/// The punt for a packet, if it is Neighbor Discovery from the link.
pub(super) fn as_discovery<A: Address>(frame: &[u8], packet: &Packet<A>) -> Option<Exception> {
    let header = &packet.header;
    // A reassembled packet has no Ethernet header before it, and does not count (RFC 6980).
    let is_from_link = packet.arrival.at != 0 && !packet.is_in_transit() && !header.is_fragment;
    let (interface, payload) = (packet.arrival.interface, header.payload(packet.bytes(frame)));
    let is_discovery = A::VERSION == 6 && ndp::is_message(header.protocol, payload);
    let cause =
        Cause::Discovery { interface, is_unicast: !header.destination.into().is_multicast() };
    (is_from_link && is_discovery).then(|| Exception::Punt(cause, header.source.into()))
}
