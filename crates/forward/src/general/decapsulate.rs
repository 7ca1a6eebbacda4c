//! Step 2: a packet for the router itself, and what is inside if it is LISP (RFC 9300 section 5.3).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;

use locus_tables::Address;
use locus_wire::ip::{self, protocol};
use locus_wire::{Rloc, ecn, lisp, udp};

use super::classify::as_discovery;
use super::packet::{Packet, Via};
use super::{Outcome, Pass};
use crate::punt::Arrival;
use crate::{Buffer, DropReason, OwnRloc, Scope};

/// What the inner packet takes over from the outer headers.
#[derive(Clone, Copy)]
struct Shell {
    via: Via,
    inner: Arrival,
    inner_len: usize,
    ttl: u8,
    traffic_class: u8,
}

impl<B: Buffer> Pass<'_, B> {
    pub(super) fn terminate<A: Address>(&mut self, frame: &mut B, outer: Packet<A>) -> Outcome {
        let (header, roles) = (&outer.header, self.router.roles);
        let datagram = header.payload(outer.bytes(frame.bytes()));
        let ends_tunnels =
            outer.arrival.scope == Scope::Underlay && (roles.etr || roles.rtr || roles.petr);
        let udp = udp::Header::parse(datagram).filter(|udp| {
            header.protocol == protocol::UDP
                && !header.is_fragment
                && udp.destination_port == lisp::DATA_PORT
        });
        let Some(udp) = udp.filter(|_| ends_tunnels) else {
            return Err(
                as_discovery(frame.bytes(), &outer).unwrap_or_else(|| outer.deliver(frame.bytes()))
            );
        };

        // The UDP checksum is not verified, which section 5.3 allows.
        let (lisp, inner) = lisp::Header::parse(&datagram[udp::HEADER_LEN..])
            .filter(|_| usize::from(udp.len) == datagram.len())
            .ok_or(DropReason::MalformedLisp)?;
        if lisp.is_encrypted() {
            return Err(DropReason::Encrypted.into());
        }
        if !header.source.is_routable() {
            return Err(DropReason::MartianSource.into());
        }
        self.take_note(lisp, header.source, header.destination);
        let shell = Shell {
            via: Via { sender: Rloc(header.source.into()), header: lisp },
            inner: Arrival {
                scope: Scope::Site(lisp.instance()),
                at: (outer.extent().end - inner.len()) as u16,
                outer_at: Some(outer.arrival.at),
                ..outer.arrival
            },
            inner_len: inner.len(),
            ttl: header.ttl,
            traffic_class: header.traffic_class,
        };
        match ip::version(inner) {
            Some(4) => self.decapsulate::<Ipv4Addr>(frame, shell),
            Some(6) => self.decapsulate::<Ipv6Addr>(frame, shell),
            _ => Err(DropReason::MalformedLisp.into()),
        }
    }

    /// What any data packet shows, whatever is inside it.
    fn take_note<A: Address>(&mut self, header: lisp::Header, sender: A, own: A) {
        let own_rloc = self.router.rlocs.lookup(Scope::Underlay.instance(), own, self.guard);
        if let Some(OwnRloc::Draining(packets)) = own_rloc.map(|found| found.value) {
            packets.fetch_add(1, Relaxed);
        }
        if self.router.trust.echoes
            && header.versions().is_none()
            && let Some(notice) = self.router.hear(header, sender, own, self.guard)
        {
            self.output.notify(notice);
        }
    }

    fn decapsulate<A: Address>(&mut self, frame: &mut B, shell: Shell) -> Outcome {
        let mut packet = Packet::<A>::received(frame.bytes(), shell.inner, false)?;
        if packet.header.len != shell.inner_len {
            return Err(DropReason::MalformedLisp.into());
        }
        if !packet.header.destination.is_routable() {
            return Err(DropReason::MartianDestination.into());
        }
        packet.traffic_class = ecn::decapsulate(shell.traffic_class, packet.traffic_class)
            .ok_or(DropReason::Congestion)?;
        packet.ttl = packet.ttl.min(shell.ttl);
        packet.outer_ttl = shell.ttl;
        self.steer_decapsulated(frame, packet, shell.via)
    }
}
