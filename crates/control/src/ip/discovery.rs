//! ARP and Neighbor Discovery on the wire.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use locus_forward::punt::{Cause, Punt};
use locus_forward::{Buffer, DropReason, Interface, InterfaceId, Link, PortId};
use locus_wire::{Family, MacAddr, arp, ethernet, icmp, ndp};

use super::IpStack;
use super::interfaces::address_toward;
use super::neighbors::{Action, Evidence, Held};

impl IpStack {
    /// Learns from a message, and answers it if it asks for one of our addresses.
    pub(super) fn receive_discovery(
        &mut self,
        now: Instant,
        id: InterfaceId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        let interfaces = Arc::clone(self.interfaces());
        let (ethernet, at) = ethernet::Header::parse(frame).ok_or(DropReason::RuntFrame)?;
        let was_question = match ethernet.ether_type {
            ethernet::ARP => self.receive_arp(now, &interfaces[id], &frame[at..])?,
            _ => self.receive_ndp(now, &interfaces[id], ethernet.source, &frame[at..])?,
        };
        // The router answers for the kernel, which still needs the answers to its own questions.
        if !was_question {
            let _ = self.taps.give_frame(now, id, frame);
        }
        Ok(())
    }

    fn receive_arp(
        &mut self,
        now: Instant,
        interface: &Interface,
        bytes: &[u8],
    ) -> Result<bool, DropReason> {
        let arp = arp::Packet::parse(bytes).filter(|arp| arp.sender_mac.is_unicast());
        let arp = arp.ok_or(DropReason::BadNeighborMessage)?;
        if interface.owns(arp.sender.into()) {
            return Err(self.receive_claim(now, interface, arp.sender.into(), arp.sender_mac));
        }
        if arp.sender.is_unspecified() && self.is_own_mac(arp.sender_mac) {
            return Err(DropReason::OtherStation);
        }
        let is_for_us = interface.owns(arp.target.into());
        let asks = is_for_us && arp.operation == arp::Operation::Request;
        let evidence = Evidence {
            mac: Some(arp.sender_mac),
            confirms: is_for_us && !asks,
            overrides: true,
            introduces: asks,
        };
        self.observe(now, interface, arp.sender.into(), evidence);
        if asks {
            self.send_arp(
                &interface.link,
                arp::Operation::Reply,
                arp.target,
                arp.sender,
                Some(arp.sender_mac),
            );
        }
        Ok(asks)
    }

    fn receive_ndp(
        &mut self,
        now: Instant,
        interface: &Interface,
        sender: MacAddr,
        packet: &[u8],
    ) -> Result<bool, DropReason> {
        let header = Ipv6Addr::parse(packet)?;
        let message = ndp::Message::parse(&header, packet).filter(|_| sender.is_unicast());
        let ndp::Message { kind, target, mac } = message.ok_or(DropReason::BadNeighborMessage)?;
        let claimed = if kind == ndp::Kind::Solicitation { header.source } else { target };
        if interface.owns(claimed.into()) {
            return Err(self.receive_claim(now, interface, claimed.into(), mac.unwrap_or(sender)));
        }
        if header.source.is_unspecified() && self.is_own_mac(sender) {
            return Err(DropReason::OtherStation);
        }
        match (kind, interface.owns(target.into())) {
            (ndp::Kind::Solicitation, false) => return Err(DropReason::OtherStation),
            // Another node is checking whether our address is free (RFC 4862 section 5.4).
            (ndp::Kind::Solicitation, true) if header.source.is_unspecified() => {
                self.advertise(&interface.link, target, None)
            }
            (ndp::Kind::Solicitation, true) => {
                let evidence = Evidence { mac, confirms: false, overrides: true, introduces: true };
                self.observe(now, interface, header.source.into(), evidence);
                self.advertise(
                    &interface.link,
                    target,
                    Some((header.source, mac.unwrap_or(sender))),
                );
            }
            (ndp::Kind::Advertisement { solicited, overrides }, _) => {
                let evidence = Evidence { mac, confirms: solicited, overrides, introduces: false };
                self.observe(now, interface, target.into(), evidence);
            }
        }
        Ok(matches!(kind, ndp::Kind::Solicitation))
    }

    fn observe(
        &mut self,
        now: Instant,
        interface: &Interface,
        address: IpAddr,
        evidence: Evidence,
    ) {
        // The gateway of a leased /32 is in no subnet.
        let is_neighbor = interface.addresses.iter().any(|own| own.contains(&address))
            || self.routing.refers_to((interface.link.interface, address));
        if is_neighbor && !interface.owns(address) {
            self.neighbors.observe(
                now,
                (interface.link.interface, address),
                evidence,
                &mut self.routing,
            );
        }
    }

    /// [Claims](Self::claim_addresses) the addresses of all the links of a port.
    pub(super) fn announce_addresses(&mut self, now: Instant, port: PortId) {
        let links = self.interfaces().all().iter().map(|interface| interface.link);
        for link in Vec::from_iter(links.filter(|link| link.port == port)) {
            self.claim_addresses(now, link.interface);
        }
    }

    /// Tells a link where our addresses are, in case they were elsewhere before. It also reports their
    /// solicited-node groups, and asks whether another station has them.
    pub(super) fn claim_addresses(&mut self, now: Instant, id: InterfaceId) {
        let interface = &self.interfaces()[id];
        let (link, addresses) = (interface.link, interface.addresses.clone());
        for own in addresses {
            match own.addr() {
                IpAddr::V4(own) => self.send_arp(&link, arp::Operation::Request, own, own, None),
                IpAddr::V6(own) => self.advertise(&link, own, None),
            }
        }
        self.solicited_nodes.join(now, id);
        self.check_addresses(now, id);
    }

    /// Asks for one of our own addresses. The question has no source, so that nobody learns from it.
    pub(super) fn probe(&mut self, link: &Link, own: IpAddr) {
        match own {
            IpAddr::V4(own) => {
                self.send_arp(link, arp::Operation::Request, Ipv4Addr::UNSPECIFIED, own, None)
            }
            IpAddr::V6(target) => {
                let message = ndp::Message { kind: ndp::Kind::Solicitation, target, mac: None };
                let group = ndp::solicited_node(target);
                self.send_to_group(
                    link,
                    group.into(),
                    &message.packet(Ipv6Addr::UNSPECIFIED, group),
                );
            }
        }
    }

    /// Sends and drops what the neighbour cache says to. It follows every change to that cache.
    pub(super) fn act_for_neighbors(&mut self) {
        while let Some(action) = self.neighbors.poll() {
            self.act(action);
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Solicit((interface, target), mac) => self.solicit(interface, target, mac),
            Action::Send(Held { mut frame, departure, .. }, mac) => {
                ethernet::set_destination(frame.bytes_mut(), mac);
                self.pipeline.transmit(frame, departure);
            }
            Action::SetSilent(station, is_silent) => {
                self.routing.set_silent(station, is_silent);
                self.follow_routes();
            }
            Action::Discard(Held { frame, departure, arrival }, reason) => {
                match departure.operation {
                    Some(_) => self.count(frame.bytes(), Err(reason)),
                    None => self.counters().own_unsent(),
                }
                if departure.operation.is_none() && reason == DropReason::NeighborUnresolved {
                    self.give_up_ping(departure.interface, frame.bytes());
                }
                if let Some(arrival) = arrival.filter(|_| reason == DropReason::NeighborUnresolved)
                {
                    let cause = Cause::Rejected(arrival, icmp::Error::HostUnreachable);
                    self.queue_punt(Punt { frame, cause, peer: Ipv4Addr::UNSPECIFIED.into() });
                }
            }
        }
    }

    fn solicit(&mut self, id: InterfaceId, target: IpAddr, mac: Option<MacAddr>) {
        let interface = &self.interfaces()[id];
        let link = interface.link;
        match (address_toward(interface, target), target) {
            (Some(IpAddr::V4(own)), IpAddr::V4(target)) => {
                self.send_arp(&link, arp::Operation::Request, own, target, mac)
            }
            (Some(IpAddr::V6(own)), IpAddr::V6(target)) => {
                let message =
                    ndp::Message { kind: ndp::Kind::Solicitation, target, mac: Some(link.mac) };
                let destination = if mac.is_some() { target } else { ndp::solicited_node(target) };
                let mac = mac.unwrap_or(MacAddr::of_ipv6_group(destination));
                self.send_frame(&link, mac, ethernet::IPV6, &message.packet(own, destination));
            }
            _ => {}
        }
    }

    /// Advertises `own` to the node that asked, or else to all.
    fn advertise(&mut self, link: &Link, own: Ipv6Addr, asker: Option<(Ipv6Addr, MacAddr)>) {
        let kind = ndp::Kind::Advertisement { solicited: asker.is_some(), overrides: true };
        let (destination, mac) =
            asker.unwrap_or((ndp::ALL_NODES, MacAddr::of_ipv6_group(ndp::ALL_NODES)));
        let message = ndp::Message { kind, target: own, mac: Some(link.mac) };
        self.send_frame(link, mac, ethernet::IPV6, &message.packet(own, destination));
    }

    fn send_arp(
        &mut self,
        link: &Link,
        operation: arp::Operation,
        sender: Ipv4Addr,
        target: Ipv4Addr,
        to: Option<MacAddr>,
    ) {
        let packet = arp::Packet {
            operation,
            sender_mac: link.mac,
            sender,
            target_mac: to.unwrap_or_default(),
            target,
        };
        self.send_frame(link, to.unwrap_or(MacAddr::BROADCAST), ethernet::ARP, &packet.to_bytes());
    }

    fn send_frame(&mut self, link: &Link, destination: MacAddr, ether_type: u16, payload: &[u8]) {
        self.pipeline.send_frame(link, &link.header(destination, ether_type).frame(payload));
    }
}
