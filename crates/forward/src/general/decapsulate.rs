//! Step 2: a packet for the router itself, and what is inside if it is LISP (RFC 9300 section 5.3).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;

use locus_tables::Address;
use locus_wire::ip;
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
        let roles = self.router.roles;
        let ends_tunnels = outer.arrival.scope == Scope::Underlay
            && (roles.etr || roles.rtr || roles.pitr || roles.petr);
        if ends_tunnels && outer.is_lisp(frame.bytes()) {
            return self.open(frame, outer, None);
        }
        Err(as_discovery(frame.bytes(), &outer).unwrap_or_else(|| {
            let (underlay, source) = (Scope::Underlay.instance(), outer.header.source);
            outer.deliver(
                frame.bytes(),
                self.router.peers.lookup(underlay, source, self.guard).is_some(),
            )
        }))
    }

    /// Takes off the header of LISP data, which may have been inside another tunnel.
    pub(super) fn open<A: Address>(
        &mut self,
        frame: &mut B,
        outer: Packet<A>,
        around: Option<Via>,
    ) -> Outcome {
        let depth = around.map_or(1, |via| via.depth + 1);
        let header = &outer.header;
        let datagram = header.payload(outer.bytes(frame.bytes()));
        // The UDP checksum is not verified, which section 5.3 allows.
        let (lisp, inner) = lisp::Header::parse(&datagram[udp::HEADER_LEN..])
            .filter(|_| {
                udp::Header::parse(datagram)
                    .is_some_and(|udp| usize::from(udp.len) == datagram.len())
            })
            .ok_or(DropReason::MalformedLisp)?;
        if lisp.is_encrypted() {
            return Err(DropReason::Encrypted.into());
        }
        if !header.source.is_routable() {
            return Err(DropReason::MartianSource.into());
        }
        self.take_note(lisp, header.source, header.destination, depth);
        let [sender, receiver] = [header.source, header.destination].map(|end| Rloc(end.into()));
        let (previous_hop, is_checked) =
            around.map_or((sender, false), |via| (via.previous_hop, via.is_checked));
        let shell = Shell {
            via: Via { sender, previous_hop, is_checked, receiver, header: lisp, depth },
            inner: Arrival {
                scope: Scope::Site(lisp.instance()),
                at: (outer.extent().end - inner.len()) as u16,
                outer_at: outer.arrival.outer_at.or(Some(outer.arrival.at)),
                ..outer.arrival
            },
            inner_len: inner.len(),
            ttl: outer.ttl,
            traffic_class: outer.traffic_class,
        };
        match ip::version(inner) {
            Some(4) => self.decapsulate::<Ipv4Addr>(frame, shell),
            Some(6) => self.decapsulate::<Ipv6Addr>(frame, shell),
            _ => Err(DropReason::MalformedLisp.into()),
        }
    }

    /// What any data packet shows, whatever is inside it.
    fn take_note<A: Address>(&mut self, header: lisp::Header, sender: A, own: A, depth: u8) {
        let own_rloc = self.router.rlocs.lookup(Scope::Underlay.instance(), own, self.guard);
        if let Some(OwnRloc::Draining(packets)) = own_rloc.map(|found| found.value) {
            packets.fetch_add(1, Relaxed);
        }
        if self.router.trust.echoes
            && depth == 1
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
        let is_group = ip::is_routable_group(packet.header.destination.into());
        if !is_group
            && (!packet.header.destination.is_routable() || shell.via.receiver.0.is_multicast())
        {
            return Err(DropReason::MartianDestination.into());
        }
        packet.traffic_class = ecn::decapsulate(shell.traffic_class, packet.traffic_class)
            .ok_or(DropReason::Congestion)?;
        packet.ttl = packet.ttl.min(shell.ttl);
        packet.outer_ttl = shell.ttl;
        if is_group {
            self.replicate_decapsulated(frame, packet, shell.via)
        } else if self.is_middle(frame, &packet) {
            self.open_middle(frame, packet, shell.via)
        } else {
            self.steer_decapsulated(frame, packet, shell.via)
        }
    }
}
