//! The first loop: from frames to packets that the ITR, the ETR or the RTR has no doubt about.
//!
//! It works on runs of frames with the same Ethernet header, so the interface and the family are
//! settled once for each run.

use std::hint::cold_path;

use locus_tables::Address;
use locus_wire::ethernet::{self, VlanId};
use locus_wire::ip::{Plain, protocol};
use locus_wire::lisp::SourceVersion;
use locus_wire::{InstanceId, MacAddr, ecn, lisp, udp};

use super::{Express, Lane, Ready, Waiting};
use crate::flow::Flow;
use crate::headers::Leaving;
use crate::{Buffer, FlowHasher, InterfaceId, Interfaces, Operation, PortId, Roles, Route, Scope};

const UNTAGGED: usize = ethernet::HEADER_LEN;
const TAGGED: usize = ethernet::HEADER_LEN + ethernet::TAG_LEN;

/// The frames from `start` on, for as long as they have the same header. It is `AT` bytes long.
struct Run<const AT: usize> {
    start: usize,
    destination: MacAddr,
    vlan: Option<VlanId>,
}

impl<const AT: usize> Run<AT> {
    /// Does `step` for each frame, and returns how many there were.
    #[inline(always)]
    fn each<A: Address, B: Buffer>(
        &self,
        burst: &mut [B],
        mut step: impl FnMut(usize, &mut B) -> Option<()>,
    ) -> usize {
        let mut index = self.start;
        while let Some(frame) = burst.get_mut(index)
            && let Some((header, at)) = ethernet::Header::parse(frame.bytes())
            && at == AT
            && header.ether_type == A::ETHER_TYPE
            && header.destination == self.destination
            && (AT == UNTAGGED || header.vlan == self.vlan)
        {
            if !frame.is_whole() || step(index, frame).is_none() {
                cold_path();
            }
            index += 1;
        }
        index - self.start
    }
}

/// What an inner packet takes over from the outer headers.
struct Shell {
    header: lisp::Header,
    /// Where the inner packet starts in the frame, and how long it must be.
    at: usize,
    len: usize,
    ttl: u8,
    traffic_class: u8,
}

impl<'g> Express<'g> {
    /// Handles the run of frames at `start`. Returns the interface that counts them, and their number.
    #[inline(always)]
    pub(super) fn recognise(
        &mut self,
        interfaces: &Interfaces,
        port: PortId,
        burst: &mut [impl Buffer],
        start: usize,
        ready: &mut Ready,
    ) -> (InterfaceId, usize) {
        let first = burst[start].bytes();
        let parsed = ethernet::Header::parse(first)
            .and_then(|(header, at)| Some((header, at, interfaces.find(port, header.vlan)?)));
        let Some((header, at, interface)) = parsed else {
            return (interfaces.main(port).link.interface, 1);
        };
        let (destination, vlan) = (interface.link.mac, header.vlan);
        let len = match at {
            UNTAGGED => self.run(
                &Run::<UNTAGGED> { start, destination, vlan },
                interface.scope,
                header.ether_type,
                burst,
                ready,
            ),
            _ => self.run(
                &Run::<TAGGED> { start, destination, vlan },
                interface.scope,
                header.ether_type,
                burst,
                ready,
            ),
        };
        (interface.link.interface, len.max(1))
    }

    #[inline(always)]
    fn run<const AT: usize>(
        &mut self,
        run: &Run<AT>,
        scope: Scope,
        ether_type: u16,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
    ) -> usize {
        match (scope, ether_type) {
            (Scope::Site(instance), ethernet::IPV4) if self.roles.itr => {
                self.v4.itr(run, burst, instance, &self.hasher)
            }
            (Scope::Site(instance), ethernet::IPV6) if self.roles.itr => {
                self.v6.itr(run, burst, instance, &self.hasher)
            }
            (Scope::Underlay, ethernet::IPV4) => {
                self.open(run, burst, ready, |express| &express.v4)
            }
            (Scope::Underlay, ethernet::IPV6) => {
                self.open(run, burst, ready, |express| &express.v6)
            }
            _ => 0,
        }
    }

    /// Finds the inner packets in LISP data for this router.
    #[inline(never)]
    fn open<A: Address, const AT: usize>(
        &mut self,
        run: &Run<AT>,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
        lane: impl Fn(&Self) -> &Lane<'g, A>,
    ) -> usize {
        let mut last_own = None;
        run.each::<A, _>(burst, |index, frame| {
            let outer = plain::<A>(frame.bytes(), AT, frame.is_ipv4_checksum_verified())?;
            if last_own != Some(outer.destination()) {
                cold_path();
                lane(self).rlocs.lookup(InstanceId::DEFAULT, outer.destination())?;
                last_own = Some(outer.destination());
            }
            let udp = udp::Header::parse(outer.payload())?;
            if outer.protocol() != protocol::UDP || udp.destination_port != lisp::DATA_PORT {
                return None;
            }
            let (header, inner) = lisp::Header::parse(&outer.payload()[udp::HEADER_LEN..])?;
            if outer.is_fragment()
                || usize::from(udp.len) != outer.payload().len()
                || header.is_encrypted()
            {
                return None;
            }
            let at = AT + A::HEADER_LEN + lisp::OVERHEAD;
            let shell = Shell {
                header,
                at,
                len: inner.len(),
                ttl: outer.ttl(),
                traffic_class: outer.traffic_class(),
            };
            match inner {
                [..0x60, ..] => {
                    self.v4.etr_or_rtr(frame, index, &shell, &self.roles, &self.hasher, ready)
                }
                _ => self.v6.etr_or_rtr(frame, index, &shell, &self.roles, &self.hasher, ready),
            }
        })
    }
}

impl<A: Address> Lane<'_, A> {
    #[inline(never)]
    fn itr<const AT: usize>(
        &mut self,
        run: &Run<AT>,
        burst: &mut [impl Buffer],
        instance: InstanceId,
        hasher: &FlowHasher,
    ) -> usize {
        run.each::<A, _>(burst, |index, frame| {
            let packet = plain::<A>(frame.bytes(), AT, frame.is_ipv4_checksum_verified())?;
            if packet.ttl() <= 1 {
                return None;
            }
            if let Some(found) = self.sites.lookup(instance, packet.destination())
                && found.value.claim.is_some()
            {
                return None;
            }
            let source_version = self.database.lookup(instance, packet.source())?.value.version;
            let (ttl, traffic_class) = (packet.ttl() - 1, packet.traffic_class());
            let waiting = Waiting {
                flow: flow(hasher, packet),
                leaving: Leaving {
                    at: AT as u16,
                    len: packet.bytes().len() as u16,
                    ttl,
                    traffic_class,
                },
                source_version,
                outer_ttl: ttl,
                operation: Operation::Encap,
                index: index as u8,
            };
            self.waiting.push(instance, packet.destination(), waiting);
            Some(())
        })
    }

    #[inline(always)]
    fn etr_or_rtr(
        &mut self,
        frame: &mut impl Buffer,
        index: usize,
        shell: &Shell,
        roles: &Roles,
        hasher: &FlowHasher,
        ready: &mut Ready,
    ) -> Option<()> {
        let (packet, instance) =
            (plain::<A>(frame.bytes(), shell.at, false)?, shell.header.instance());
        let ttl = packet.ttl().min(shell.ttl);
        if ttl <= 1 || packet.bytes().len() != shell.len {
            return None;
        }
        let traffic_class = ecn::decapsulate(shell.traffic_class, packet.traffic_class())?;
        let leaving =
            Leaving { at: shell.at as u16, len: shell.len as u16, ttl: ttl - 1, traffic_class };
        if roles.etr
            && let Some(found) = self.sites.lookup(instance, packet.destination())
            && found.value.eid.is_some()
        {
            let Route::Via(neighbor) = &found.value.route else { return None };
            if leaving.len > neighbor.link.mtu {
                return None;
            }
            leaving.on_link::<A>(frame, &neighbor.link, Some(neighbor.mac_for_use()?))?;
            ready.set(index, neighbor.link.departure(Some(Operation::Decap)));
        } else if roles.rtr {
            let waiting = Waiting {
                flow: flow(hasher, packet),
                leaving,
                source_version: SourceVersion::default(),
                outer_ttl: shell.ttl - 1,
                operation: Operation::Reencap,
                index: index as u8,
            };
            self.waiting.push(instance, packet.destination(), waiting);
        }
        Some(())
    }
}

/// The packet at `at` in a frame, if it is plain and may be forwarded.
#[inline(always)]
fn plain<A: Address>(frame: &[u8], at: usize, is_verified: bool) -> Option<Plain<'_, A>> {
    let packet = A::plain(frame.get(at..)?, is_verified)?;
    if !packet.source().is_routable() || !packet.destination().is_routable() {
        return None;
    }
    Some(packet)
}

#[inline(always)]
fn flow<A: Address>(hasher: &FlowHasher, packet: Plain<'_, A>) -> Flow {
    hasher.hash(
        packet.source(),
        packet.destination(),
        packet.protocol(),
        packet.is_fragment(),
        packet.payload(),
    )
}
