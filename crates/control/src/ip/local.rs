//! Packets that are addressed to the router.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use locus_forward::punt::Arrival;
use locus_forward::{Buffer, DropReason, HeapBuffer, Scope};
use locus_wire::ip::{Header, protocol};
use locus_wire::{Family, control, icmp, udp};

use super::{Datagram, Envelope, Event, IpStack, is_ipv4};

impl IpStack {
    pub(super) fn receive_local(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: HeapBuffer,
    ) -> Option<Event> {
        match is_ipv4(&frame.bytes()[arrival.at.into()..]) {
            true => self.receive_in::<Ipv4Addr>(now, arrival, frame),
            false => self.receive_in::<Ipv6Addr>(now, arrival, frame),
        }
    }

    fn receive_in<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: HeapBuffer,
    ) -> Option<Event> {
        let packet = &frame.bytes()[arrival.at.into()..];
        let header = A::parse(packet)
            .inspect_err(|&error| self.count(frame.bytes(), Err(error.into())))
            .ok()?;
        if header.is_fragment {
            return self.receive_fragment(now, arrival, &header, header.payload(packet));
        }
        let is_control = arrival.scope == Scope::Underlay && control::is_in(&header, packet);
        // IPv6 has no datagrams without a checksum (RFC 8200 section 8.1).
        let lacks_checksum = A::VERSION == 6 && header.payload(packet).get(6..8) == Some(&[0, 0]);
        let Some((udp, _)) = udp::open(&header, packet).filter(|_| !(is_control && lacks_checksum))
        else {
            match is_control {
                true => self.count(frame.bytes(), Err(DropReason::BadControlMessage)),
                false => self.serve::<A>(now, arrival, frame.bytes()),
            }
            return None;
        };
        let envelope = Envelope {
            sender: (header.source.into(), udp.source_port).into(),
            own: header.destination.into(),
        };
        let start = usize::from(arrival.at) + header.payload_at;
        let data = start + udp::HEADER_LEN..start + usize::from(udp.len);
        let datagram = Datagram::new(frame, arrival, data, envelope);
        Some(if is_control { Event::ControlMessage(datagram) } else { Event::Datagram(datagram) })
    }

    /// A whole packet from the underlay may be LISP data, and so is the pipeline's.
    fn receive_fragment<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        header: &Header<A>,
        data: &[u8],
    ) -> Option<Event> {
        let whole =
            self.reassembly.add(now, arrival.scope, header, data, self.pipeline.counters())?;
        let (arrival, whole) =
            (Arrival { at: 0, outer_at: None, ..arrival }, HeapBuffer::new(&whole));
        if arrival.scope != Scope::Underlay {
            return self.receive_in::<A>(now, arrival, whole);
        }
        self.pipeline.resume(arrival, whole);
        None
    }

    /// Deals with a datagram that no part has taken.
    pub(crate) fn refuse(&mut self, now: Instant, datagram: &Datagram) {
        match datagram.envelope().own.is_ipv4() {
            true => self.serve::<Ipv4Addr>(now, datagram.arrival(), datagram.frame()),
            false => self.serve::<Ipv6Addr>(now, datagram.arrival(), datagram.frame()),
        }
    }

    /// Acts on ICMP. What the router has no use for goes to the kernel, or else is dropped.
    fn serve<A: Family>(&mut self, now: Instant, arrival: Arrival, frame: &[u8]) {
        let packet = &frame[arrival.at.into()..];
        let fate = A::parse(packet).map_err(Into::into).and_then(|header| {
            let tap = self.taps.recipient(arrival, header.destination.into());
            // This is the answer that ends a traceroute.
            if matches!(header.protocol, protocol::UDP | protocol::TCP) && tap.is_none() {
                let (own, error) = (header.destination, icmp::Error::PortUnreachable);
                self.errors.send(now, arrival.scope, own, error, packet, &mut self.pipeline);
            }
            match (self.receive_icmp(now, arrival, &header, packet), tap) {
                (Err(DropReason::NoService | DropReason::ImplausibleTooBig), Some(tap)) => {
                    self.taps.give_packet(now, tap, &packet[..header.len])
                }
                (fate, _) => fate,
            }
        });
        self.count(frame, fate);
    }

    fn receive_icmp<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        header: &Header<A>,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        if header.protocol != A::ICMP {
            return Err(DropReason::NoService);
        }
        let instance = arrival.scope.instance();
        match icmp::Message::parse(header, packet).ok_or(DropReason::BadIcmp)? {
            icmp::Message::EchoRequest(body) => {
                self.reply(now, arrival, header, &icmp::echo_reply(header, body))
            }
            icmp::Message::TooBig { mtu, quoted } if arrival.scope == Scope::Underlay => {
                let is_plausible = self.tunnels.too_big::<A>(now, mtu, quoted, &mut self.routing);
                is_plausible.then_some(()).ok_or(DropReason::ImplausibleTooBig)
            }
            icmp::Message::EchoReply(body) => {
                self.pings.receive_reply(now, instance, header, body).ok_or(DropReason::NoService)
            }
            icmp::Message::Failure(failure, quoted) => {
                let reporter = header.source.into();
                let is_from_underlay = arrival.scope == Scope::Underlay;
                let taken =
                    match self.pings.receive_failure::<A>(instance, reporter, failure, quoted) {
                        None if is_from_underlay && failure == icmp::Failure::TimeExceeded => {
                            self.pass_on_time_exceeded::<A>(now, reporter, quoted)
                        }
                        taken => taken,
                    };
                taken.ok_or(DropReason::NoService)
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
            self.pipeline.originate(arrival.scope, reply);
            return Ok(());
        }
        let (interface, peer) = (&self.interfaces()[arrival.interface], request.source.into());
        let is_on_link = interface.scope == arrival.scope
            && interface.addresses.iter().any(|own| own.contains(&peer));
        if !is_on_link {
            return Err(DropReason::MartianSource);
        }
        if reply.len() > interface.link.mtu.into() {
            return Err(DropReason::TooBig);
        }
        self.send_to_neighbor(now, (arrival.interface, peer), reply);
        Ok(())
    }
}
