//! The router as a host: packets that are addressed to it, and the ICMP that it sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use locus_forward::punt::Arrival;
use locus_forward::{DropReason, Handling, HeapBuffer, Scope};
use locus_tables::Guard;
use locus_wire::ip::{self, Fragment, Header, protocol};
use locus_wire::{Family, control, ethernet, icmp, lisp, udp};

use super::Control;
use crate::interfaces::{address_toward, addresses_in};
use crate::neighbors::Held;
use crate::routing::Station;

pub(super) const ERRORS_PER_SECOND: u32 = 1000;
pub(super) const ERROR_BURST: u32 = 100;

/// The source of ICMP errors from a router that has no IPv4 address (RFC 7600 section 4.8).
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

impl Control {
    /// Takes a packet that is addressed to the router.
    pub(super) fn receive<A: Family>(&mut self, now: Instant, arrival: Arrival, frame: &[u8]) {
        let packet = &frame[arrival.at.into()..];
        match A::parse(packet) {
            Err(error) => self.count(frame, Err(error.into())),
            Ok(header) if header.is_fragment => {
                let whole = self.reassembly.add(
                    now,
                    arrival.scope,
                    &header,
                    header.payload(packet),
                    &self.counters,
                );
                if let Some(whole) = whole {
                    self.receive_whole::<A>(
                        now,
                        Arrival { at: 0, outer_at: None, ..arrival },
                        &whole,
                    );
                }
            }
            Ok(header) => {
                let fate = match self.serve(now, arrival, &header, packet) {
                    Err(DropReason::NoService | DropReason::ImplausibleTooBig)
                        if self.has_host(arrival) =>
                    {
                        self.hand_packet_to_host(now, arrival.interface, &packet[..header.len])
                    }
                    fate => fate,
                };
                self.count(frame, fate);
            }
        }
    }

    fn has_host(&self, arrival: Arrival) -> bool {
        arrival.scope == Scope::Underlay && self.forwarder.interfaces[arrival.interface].has_tap
    }

    /// Takes a reassembled packet. One from the underlay may be LISP data, and so is the pipeline's.
    fn receive_whole<A: Family>(&mut self, now: Instant, arrival: Arrival, packet: &[u8]) {
        match arrival.scope {
            Scope::Underlay => self.forwarder.resume(
                arrival,
                HeapBuffer::new(packet),
                &self.counters,
                &mut self.outbox,
            ),
            Scope::Site(_) => self.receive::<A>(now, arrival, packet),
        }
    }

    fn serve<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        header: &Header<A>,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        if arrival.scope == Scope::Underlay && control::is_in(header, packet) {
            return self.receive_message(now, header, packet);
        }
        if udp::open(header, packet)
            .is_some_and(|(_, data)| self.services.returned(arrival.interface, data))
        {
            return Ok(());
        }
        if header.protocol != A::ICMP {
            // This is the answer that ends a traceroute.
            if matches!(header.protocol, protocol::UDP | protocol::TCP) && !self.has_host(arrival) {
                self.send_error(
                    now,
                    arrival.scope,
                    header.destination,
                    icmp::Error::PortUnreachable,
                    packet,
                );
            }
            return Err(DropReason::NoService);
        }
        match icmp::Message::parse(header, packet).ok_or(DropReason::BadIcmp)? {
            icmp::Message::EchoRequest(body) => {
                self.reply(now, arrival, header, &icmp::echo_reply(header, body))
            }
            icmp::Message::TooBig { mtu, quoted } if arrival.scope == Scope::Underlay => {
                let is_plausible = self.tunnels.too_big::<A>(now, mtu, quoted, &mut self.routing);
                is_plausible.then_some(()).ok_or(DropReason::ImplausibleTooBig)
            }
            _ => Err(DropReason::NoService),
        }
    }

    /// Answers `request`. A link-local address has no route, and is answered where it came from.
    fn reply<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        request: &Header<A>,
        reply: &[u8],
    ) -> Result<(), DropReason> {
        if request.source.is_routable() && request.destination.is_routable() {
            self.originate(arrival.scope, reply.into());
            return Ok(());
        }
        let (interface, peer) =
            (&self.forwarder.interfaces[arrival.interface], request.source.into());
        let is_on_link = interface.scope == arrival.scope
            && interface.addresses.iter().any(|own| own.contains(&peer));
        if !is_on_link {
            return Err(DropReason::MartianSource);
        }
        let link = interface.link;
        if reply.len() > link.mtu.into() {
            return Err(DropReason::TooBig);
        }
        self.send_to(now, (link.interface, peer), reply);
        Ok(())
    }

    /// Hands a packet of the router's own to a neighbour, whatever the routes say.
    pub(super) fn send_to(&mut self, now: Instant, station: Station, packet: &[u8]) {
        let link = self.forwarder.interfaces[station.0].link;
        let ether_type = if station.1.is_ipv4() { ethernet::IPV4 } else { ethernet::IPV6 };
        let frame = HeapBuffer::new(&link.header(Default::default(), ether_type).frame(packet));
        let held = Held { frame, departure: link.departure(None), arrival: None };
        self.neighbors.send(now, station, held, &mut self.routing);
    }

    /// Tells the sender of a dropped packet why.
    pub(super) fn report(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: &[u8],
        error: icmp::Error,
    ) {
        match ip::version(&frame[arrival.at.into()..]) {
            Some(4) => self.report_in::<Ipv4Addr>(now, arrival, frame, error),
            _ => self.report_in::<Ipv6Addr>(now, arrival, frame, error),
        }
    }

    fn report_in<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: &[u8],
        error: icmp::Error,
    ) {
        let packet = &frame[arrival.at.into()..];
        let Ok(header) = A::parse(packet) else { return };
        // An RTR may have no mapping for the sender, and has none for the ITR of a tunnel inside. Then
        // the previous hop is told instead, as by any router of the underlay, and the news travels back
        // one hop with each packet.
        if let (icmp::Error::TooBig(mtu), Some(outer_at)) = (error, arrival.outer_at)
            && (lisp::is_data(header.protocol, header.payload(packet))
                || !self.has_way_back(arrival.scope, &header))
        {
            let outer = Arrival { scope: Scope::Underlay, at: outer_at, outer_at: None, ..arrival };
            return self.report(
                now,
                outer,
                frame,
                icmp::Error::TooBig(mtu + (arrival.at - outer_at)),
            );
        }
        if let Some(source) = self.error_source(arrival, header.source) {
            self.send_error(now, arrival.scope, source, error, packet);
        }
    }

    fn has_way_back<A: Family>(&self, scope: Scope, header: &Header<A>) -> bool {
        let guard = Guard::pin();
        let found = self.forwarder.map_cache.lookup(
            scope.instance(),
            header.destination,
            header.source,
            &guard,
        );
        found.map_or(self.forwarder.resolves, |found| {
            matches!(found.value.handling, Handling::Tunnelled { .. })
        })
    }

    /// The best address of the peer's family to send an error from. An RTR has no EID and uses an
    /// RLOC, in the other family's clothing if need be, so that `traceroute` still shows the hop.
    fn error_source<A: Family>(&self, arrival: Arrival, peer: A) -> Option<A> {
        let interfaces = &self.forwarder.interfaces;
        let interface = &interfaces[arrival.interface];
        let nearest = address_toward(interface, peer.into());
        let stand_in = |rloc| match rloc {
            IpAddr::V4(rloc) => IpAddr::V6(rloc.to_ipv6_mapped()),
            IpAddr::V6(_) => IpAddr::V4(DUMMY_ADDRESS),
        };
        let in_scope = nearest
            .filter(|_| interface.scope == arrival.scope)
            .into_iter()
            .chain(addresses_in(interfaces, arrival.scope));
        let rlocs = nearest.into_iter().chain(addresses_in(interfaces, Scope::Underlay));
        in_scope
            .chain(rlocs)
            .chain(addresses_in(interfaces, Scope::Underlay).map(stand_in))
            .find_map(A::of)
    }

    fn send_error<A: Family>(
        &mut self,
        now: Instant,
        scope: Scope,
        source: A,
        error: icmp::Error,
        packet: &[u8],
    ) {
        if let Some(report) = error.report(source, packet).filter(|_| self.error_limit.allow(now)) {
            self.originate(scope, report);
        }
    }

    /// Sends a packet of the router's own by the routes and mappings of `scope`.
    pub(super) fn originate(&mut self, scope: Scope, mut packet: Vec<u8>) {
        let id = self.nonces.random() as u32;
        if let Ok(header) = Ipv4Addr::parse(&packet) {
            // The router keeps no path MTUs for its own packets, so others must be free to fragment.
            Ipv4Addr::emit_fragment(
                &packet.clone(),
                &header,
                Fragment { id, ..header.fragment },
                &mut packet,
            );
        }
        self.forwarder.originate(
            scope,
            HeapBuffer::new(&packet),
            id,
            &self.counters,
            &mut self.outbox,
        );
    }
}
