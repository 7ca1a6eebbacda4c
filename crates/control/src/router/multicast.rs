//! IGMP and MLD on the router's links, and the registrations that follow from them.

use std::net::IpAddr;
use std::time::Instant;

use locus_forward::punt::Arrival;
use locus_forward::{DropReason, HeapBuffer, InterfaceId, Scope};
use locus_wire::membership::{Message, Outgoing};
use locus_wire::{Family, MacAddr, MappingKey, Rloc, ethernet};

use super::Control;

impl Control {
    pub(super) fn receive_membership<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        let packet = &frame[arrival.at.into()..];
        match (
            Message::parse(&A::parse(packet)?, packet).ok_or(DropReason::BadMembershipMessage)?,
            arrival.scope,
        ) {
            (Message::Query { is_old }, Scope::Underlay) => {
                self.delivery.queried(now, A::VERSION == 6, is_old)
            }
            (Message::Report(interests), Scope::Site(instance)) => {
                let (link, takes_new) =
                    ((instance, arrival.interface), !self.group_registration.is_behind());
                let hear = |&interest: &_| !self.receivers.hear(now, link, interest, takes_new);
                if interests.into_iter().filter(hear).count() > 0 {
                    return Err(DropReason::BadMembershipMessage);
                }
            }
            _ => return Err(DropReason::OtherStation),
        }
        Ok(())
    }

    pub(super) fn keep_groups(&mut self, now: Instant) {
        while let Some((interface, query)) = self.receivers.poll(now) {
            for is_ipv6 in [false, true] {
                if !matches!(query, Outgoing::Query(Some(group), _) if group.is_ipv6() != is_ipv6) {
                    self.send_membership(interface, is_ipv6, query);
                }
            }
        }
        while let Some((group, report)) = self.delivery.poll(now) {
            if let Some(core) = self.routing.multicast_core(group.0) {
                self.send_membership(core, group.0.is_ipv6(), report);
            }
        }
    }

    pub(super) fn register_group(&mut self, now: Instant, key: MappingKey) {
        for server in self.group_registration.servers.clone() {
            let Some(own) = self.routing.source_toward(server.address) else { continue };
            let message = self.group_registration.message(key, Rloc(own), self.nonces.rising(now));
            self.send_message(server.address, &message.sign(&server.key));
        }
    }

    /// Sends it if the link has an address of the family. MLD takes the link-local one.
    fn send_membership(&mut self, interface: InterfaceId, is_ipv6: bool, message: Outgoing) {
        let interface = &self.forwarder.interfaces[interface];
        let link = interface.link;
        let Some(own) =
            interface.addresses.iter().map(|own| own.addr()).find(|own| own.is_ipv6() == is_ipv6)
        else {
            return;
        };
        let (source, ether_type) = match own {
            IpAddr::V4(_) => (own, ethernet::IPV4),
            IpAddr::V6(_) => (link.mac.link_local().into(), ethernet::IPV6),
        };
        let (group, packet) = message.packet(source);
        let frame = link.header(MacAddr::of_group(group), ether_type).frame(&packet);
        self.outbox.frames.push_back((HeapBuffer::new(&frame), link.departure(None)));
    }
}
