//! What Linux sends on a TAP. Most of it just goes on the link.
//!
//! In a site, Linux can also route a remote prefix to the TAP, as a DHCP relay needs for its server. It then
//! asks for addresses that are not on the link. The router answers those, and forwards what Linux sends it.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use locus_forward::punt::Arrival;
use locus_forward::{HeapBuffer, Interface, InterfaceId, Scope};
use locus_wire::{Family, arp, dhcp, ethernet, ip, ndp};

use super::IpStack;

impl IpStack {
    pub(crate) fn handle_tap(&mut self, now: Instant, id: InterfaceId, frame: &[u8]) {
        let interfaces = Arc::clone(self.interfaces());
        let (interface @ Interface { link, scope, .. }, Some((header, payload))) =
            (&interfaces[id], self.taps.take_from_kernel(now, id, frame))
        else {
            return self.counters().own_unsent();
        };
        let is_ip = matches!(header.ether_type, ethernet::IPV4 | ethernet::IPV6);
        if let Some(answer) = answer_for_remote(interface, header.ether_type, payload) {
            let _ = self.taps.give_frame(
                now,
                id,
                &link.header(link.mac, header.ether_type).frame(&answer),
            );
        } else if is_ip && header.destination == link.mac && *scope != Scope::Underlay {
            self.counters().received(id, 1, frame.len());
            let arrival = Arrival { interface: id, scope: *scope, at: 0, outer_at: None };
            self.pipeline.resume(arrival, HeapBuffer::new(payload));
        } else {
            // A server that offers an address by unicast would have its offer routed like any packet.
            let has_routes = || self.routing.own_rlocs().iter().any(|own| own.0.is_ipv4());
            let request = dhcp::with_broadcast_flag(payload).filter(|_| is_ip && has_routes());
            let header = link.header(header.destination, header.ether_type);
            self.pipeline.send_frame(link, &header.frame(request.as_deref().unwrap_or(payload)));
        }
    }
}

/// The answer to ARP or Neighbor Discovery for an address beyond a site's link. A check for duplicates and
/// an announcement get none.
fn answer_for_remote(interface: &Interface, ether_type: u16, question: &[u8]) -> Option<Vec<u8>> {
    let is_remote = |asker: IpAddr, target: IpAddr| {
        let is_on_link = interface.addresses.iter().any(|own| own.contains(&target));
        !asker.is_unspecified() && asker != target && ip::is_routable(target) && !is_on_link
    };
    let mac = interface.link.mac;
    match ether_type {
        _ if interface.scope == Scope::Underlay => None,
        ethernet::ARP => {
            let arp::Packet { operation, sender, target, .. } = arp::Packet::parse(question)?;
            let answer = arp::Packet {
                operation: arp::Operation::Reply,
                sender_mac: mac,
                sender: target,
                target_mac: mac,
                target: sender,
            };
            (operation == arp::Operation::Request && is_remote(sender.into(), target.into()))
                .then(|| answer.to_bytes().into())
        }
        ethernet::IPV6 => {
            let header = Ipv6Addr::parse(question).ok()?;
            let ndp::Message { kind, target, .. } = ndp::Message::parse(&header, question)?;
            let answer = ndp::Kind::Advertisement { solicited: true, overrides: true };
            (kind == ndp::Kind::Solicitation && is_remote(header.source.into(), target.into()))
                .then(|| {
                    ndp::Message { kind: answer, target, mac: Some(mac) }
                        .packet(target, header.source)
                })
        }
        _ => None,
    }
}
