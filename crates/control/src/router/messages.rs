//! Control messages on their way in and out.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use locus_forward::{DropReason, Scope};
use locus_wire::Family;
use locus_wire::control::{Message, PORT};
use locus_wire::ip::Header;
use locus_wire::{Rloc, udp};

use super::Control;
use crate::interfaces::routable_addresses;

/// Who sent a message, and to which of our addresses.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    pub(super) sender: SocketAddr,
    pub(super) own: IpAddr,
}

impl Control {
    pub(super) fn receive_message<A: Family>(
        &mut self,
        now: Instant,
        header: &Header<A>,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        // IPv6 has no datagrams without a checksum (RFC 8200 section 8.1).
        let has_checksum = header.payload(packet).get(6..8) != Some(&[0, 0]);
        let (udp, bytes) = udp::open(header, packet)
            .filter(|_| has_checksum || A::VERSION == 4)
            .ok_or(DropReason::BadControlMessage)?;
        let envelope = Envelope {
            sender: (header.source.into(), udp.source_port).into(),
            own: header.destination.into(),
        };
        let message = Message::parse(bytes).map_err(|error| {
            if self.log_limit.allow(now) {
                tracing::warn!(sender = %envelope.sender, "dropped a control message: {error}");
            }
            DropReason::BadControlMessage
        })?;
        match message {
            Message::Request(request) if request.is_smr => {
                let fate = self.receive_smr(now, &request);
                if request.is_probe { self.answer(now, &request, envelope).or(fate) } else { fate }
            }
            Message::Request(request) => self.answer(now, &request, envelope),
            // Probes do not go through the mapping system (RFC 9301 section 5.2).
            Message::Encapsulated(ecm) if !ecm.request.is_probe && !ecm.request.is_smr => {
                let sender = (envelope.sender.ip(), ecm.reply_port).into();
                self.answer(now, &ecm.request, Envelope { sender, ..envelope })
            }
            Message::Reply(reply) if reply.is_probe => self.receive_probe_reply(now, &reply),
            Message::Reply(reply) => self.receive_reply(now, reply),
            Message::Notify(notify) => {
                let fate = self.registration.acknowledge(now, &notify, bytes, &mut self.nonces);
                let fate = fate.unwrap_or_else(|| {
                    self.receive_publication(now, notify, bytes, envelope.sender)
                });
                if fate == Err(DropReason::Unauthenticated) && self.log_limit.allow(now) {
                    tracing::warn!(sender = %envelope.sender, "a Map-Notify fails authentication");
                }
                fate
            }
            Message::Encapsulated(_) | Message::Register(_) | Message::NotifyAck(_) => {
                Err(DropReason::BadControlMessage)
            }
        }
    }

    /// Sends a message to port 4342, from the address that faces its destination.
    pub(super) fn send_message(&mut self, destination: IpAddr, message: &[u8]) {
        match self.routing.source_toward(destination) {
            Some(source) => self.send_message_from(source, (destination, PORT).into(), message),
            None => self.counters.own_unsent(),
        }
    }

    /// Every message is from port 4342, which suits all deployed routers.
    pub(super) fn send_message_from(
        &mut self,
        source: IpAddr,
        destination: SocketAddr,
        message: &[u8],
    ) {
        match (source, destination.ip()) {
            _ if message.len() > udp::MAX_PAYLOAD => self.counters.own_unsent(),
            (IpAddr::V4(from), IpAddr::V4(to)) => self.originate(
                Scope::Underlay,
                udp::packet((from, PORT), (to, destination.port()), message),
            ),
            (IpAddr::V6(from), IpAddr::V6(to)) => self.originate(
                Scope::Underlay,
                udp::packet((from, PORT), (to, destination.port()), message),
            ),
            _ => self.counters.own_unsent(),
        }
    }

    /// Where the answer to a request via `peer` may go: the address that faces it first, since some
    /// routers use only that, and then one of the other family.
    pub(super) fn itr_rlocs(&self, peer: IpAddr) -> Vec<Rloc> {
        let cores = self.forwarder.interfaces.all().iter().filter(|core| {
            core.scope == Scope::Underlay && self.routing.is_up(core.link.interface)
        });
        let other = cores.flat_map(routable_addresses).find(|own| own.is_ipv4() != peer.is_ipv4());
        self.routing.source_toward(peer).into_iter().chain(other).map(Rloc).collect()
    }
}
