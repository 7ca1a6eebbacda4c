//! Step 1: which interface, which protocol, and is it for the router?

use std::hint::cold_path;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use locus_tables::Address;
use locus_wire::{arp, ethernet, ndp};

use super::packet::Packet;
use super::{Exception, Outcome, Output, Pass};
use crate::punt::{Arrival, Cause};
use crate::{Buffer, Counters, DropReason, Interface, Interfaces, PortId, Route};

/// The port that a burst came from.
pub(super) struct Ingress<'a> {
    port: PortId,
    main: &'a Interface,
    untagged: Option<&'a Interface>,
    /// The frames that no other interface has counted. They are counted together, at the end.
    uncounted: usize,
}

impl<'a> Ingress<'a> {
    #[inline(always)]
    pub(super) fn new(interfaces: &'a Interfaces, port: PortId, frames: usize) -> Self {
        Self {
            port,
            main: interfaces.main(port),
            untagged: interfaces.find(port, None),
            uncounted: frames,
        }
    }

    #[inline(always)]
    pub(super) fn count(self, counters: &Counters) {
        counters.received(self.main.link.interface, self.uncounted);
    }
}

impl<'a, O> Pass<'a, O> {
    #[inline(always)]
    pub(super) fn classify<B: Buffer>(
        &mut self,
        frame: &mut B,
        ingress: &mut Ingress<'a>,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let (ethernet, at) = ethernet::Header::parse(frame.bytes()).ok_or(DropReason::RuntFrame)?;
        let interface = match ethernet.vlan {
            None => ingress.untagged,
            vlan => self.router.interfaces.find(ingress.port, vlan).inspect(|interface| {
                self.counters.received(interface.link.interface, 1);
                ingress.uncounted -= 1;
            }),
        };
        let interface = interface.ok_or(DropReason::UnknownVlan)?;
        let is_unicast = ethernet.destination == interface.link.mac;
        if !is_unicast {
            cold_path();
            if !ethernet.destination.is_group() {
                return Err(DropReason::OtherStation.into());
            }
        }
        let (id, scope) = (interface.link.interface, interface.scope);
        let arrival = Arrival { interface: id, scope, at: at as u16, outer_at: None };
        match ethernet.ether_type {
            ethernet::IPV4 => self.classify_ip::<Ipv4Addr, B>(frame, arrival, is_unicast),
            ethernet::IPV6 => self.classify_ip::<Ipv6Addr, B>(frame, arrival, is_unicast),
            ethernet::ARP => Err(classify_arp(&frame.bytes()[at..], interface)),
            _ => Err(DropReason::UnknownEtherType.into()),
        }
    }

    #[inline(always)]
    fn classify_ip<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        arrival: Arrival,
        is_unicast: bool,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let packet =
            Packet::<A>::received(frame.bytes(), arrival, frame.is_ipv4_checksum_verified())?;
        let destination = packet.header.destination;
        // A packet in a group frame is never forwarded (RFC 1812 section 5.3.4).
        if !is_unicast || !destination.is_routable() {
            let interface = &self.router.interfaces[arrival.interface];
            return Err(classify_on_link::<A>(frame.bytes(), arrival, interface));
        }
        let entry = self.route_to(arrival.scope, destination);
        match entry {
            Some(entry) if matches!(entry.route, Route::Local) => self.terminate(frame, packet),
            _ => self.steer(frame, packet.forwarded()?, entry),
        }
    }
}

/// ARP matters if it asks for us, answers us, or announces a new link-layer address.
#[cold]
#[inline(never)]
fn classify_arp(bytes: &[u8], interface: &Interface) -> Exception {
    match arp::Packet::parse(bytes) {
        None => DropReason::BadNeighborMessage.into(),
        Some(arp) if arp.sender == arp.target || interface.owns(arp.target.into()) => {
            Exception::Punt(Cause::Discovery(interface.link.interface), arp.sender.into())
        }
        Some(_) => DropReason::OtherStation.into(),
    }
}

/// A packet that may not leave its link.
#[cold]
#[inline(never)]
fn classify_on_link<A: Address>(
    frame: &[u8],
    arrival: Arrival,
    interface: &Interface,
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
    } else if is_ours {
        packet.deliver()
    } else if destination.is_multicast() || packet.header.destination.is_routable() {
        DropReason::OtherStation.into()
    } else {
        DropReason::MartianDestination.into()
    }
}

/// The punt for a packet, if it is Neighbor Discovery from the link.
#[inline(always)]
pub(super) fn as_discovery<A: Address>(frame: &[u8], packet: &Packet<A>) -> Option<Exception> {
    let header = &packet.header;
    // A reassembled packet has no Ethernet header before it, and does not count (RFC 6980).
    let is_from_link = packet.arrival.at != 0 && !packet.is_in_transit() && !header.is_fragment;
    let is_discovery =
        A::VERSION == 6 && ndp::is_message(header.protocol, header.payload(packet.bytes(frame)));
    (is_from_link && is_discovery)
        .then(|| Exception::Punt(Cause::Discovery(packet.arrival.interface), header.source.into()))
}
