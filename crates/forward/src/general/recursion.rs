//! A tunnel to the ETR inside a tunnel to an RTR, which then needs no EIDs (LISP-TE section 5.2).

use locus_tables::{Address, Match};
use locus_wire::lisp::{self, Source};
use locus_wire::{InstanceId, MapVersion, NegativeAction, Rloc, icmp};

use super::depart::Egress;
use super::packet::{Packet, Via};
use super::{Exception, Outcome, Pass};
use crate::headers::Outer;
use crate::punt::Arrival;
use crate::{
    Buffer, CacheEntry, Choice, DropReason, Endpoints, Handling, Route, Scope, TunnelPath,
};

impl<'a, B: Buffer> Pass<'a, B> {
    /// Whether a packet out of a tunnel is LISP data for one of the router's RLOCs.
    pub(super) fn is_middle<A: Address>(&self, frame: &B, packet: &Packet<A>) -> bool {
        let (router, scope, destination) =
            (self.router, packet.arrival.scope, packet.header.destination);
        // The site may have a host of the same address.
        let is_hosts = || {
            self.route_to(scope, destination)
                .is_some_and(|entry| entry.eid.is_some() && !matches!(entry.route, Route::Local))
        };
        packet.is_lisp(frame.bytes())
            && (router.roles.etr || router.roles.petr)
            && router.rlocs.lookup(scope.instance(), destination, self.guard).is_some()
            && !is_hosts()
    }

    pub(super) fn open_middle<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        mut via: Via,
    ) -> Outcome {
        if via.depth >= self.router.recursion.max_headers {
            return Err(DropReason::TooManyHeaders.into());
        }
        if let Some(own) = self
            .route_to(packet.arrival.scope, packet.header.destination)
            .and_then(|entry| entry.eid.as_ref())
        {
            self.check_last_hop(via, own)?;
            self.check_destination(&packet, via, own)?;
            via.is_checked = true;
        }
        let arrival = Arrival { scope: Scope::Underlay, ..packet.arrival };
        self.open(frame, Packet { arrival, ..packet }, Some(via))
    }

    /// Refuses a packet that would have too many headers with `more`.
    pub(super) fn check_depth<A: Address>(
        &self,
        frame: &B,
        packet: &Packet<A>,
        more: u8,
    ) -> Result<(), Exception> {
        let limit = self.router.recursion.max_headers;
        let is_too_deep = lisp::depth(packet.bytes(frame.bytes()), limit) + more > limit;
        if is_too_deep { Err(DropReason::TooManyHeaders.into()) } else { Ok(()) }
    }

    /// The way out for a packet whose locator is `choice`, and which would otherwise take `path` with
    /// `outer`. For a path, the outer tunnel goes to its first hop. For a plain RLOC, it follows the
    /// mapping of the inner tunnel's two ends, if they have one (section 5.3).
    pub(super) fn nest<A: Address>(
        &self,
        packet: &Packet<A>,
        (choice, path): (&'a Choice, &'a TunnelPath),
        outer: Outer,
    ) -> Result<Egress<'a>, Exception> {
        let last = choice.onward.as_ref().and_then(|onward| onward.hops.last()).map(|hop| hop.rloc);
        let (first, no_locator) = (choice.live(self.guard).map(|(rloc, _)| rloc), || {
            packet.reject(DropReason::NoLocator, icmp::Error::HostUnreachable)
        });
        let ends = last
            .or(first)
            .and_then(|etr| self.middle_ends(packet, path, etr))
            .ok_or_else(no_locator)?;
        let (mapping, etr) = match ends {
            Endpoints::V4(ends) => (
                self.mapping_of_rlocs(ends.source(), ends.destination()),
                ends.destination().into(),
            ),
            Endpoints::V6(ends) => (
                self.mapping_of_rlocs(ends.source(), ends.destination()),
                ends.destination().into(),
            ),
        };
        let (path, header) = match mapping.map(|found| (found.len, found.value.use_for_packet())) {
            _ if first != Some(Rloc(etr)) => {
                (path, lisp::Header::new(InstanceId::DEFAULT, MapVersion::NULL))
            }
            // A default mapping and PETRs are for hosts.
            Some((1.., Handling::Tunnelled { locators, header })) if !locators.stands_in => (
                locators
                    .select(false, &outer.flow.salted(0), self.guard)
                    .ok_or_else(no_locator)?
                    .for_flow(outer.flow.salted(0)),
                *header,
            ),
            None | Some((_, Handling::Negative(NegativeAction::SendRequest)))
                if self.router.resolves =>
            {
                return Err(self.miss_in(packet, InstanceId::DEFAULT, ends.source(), etr));
            }
            _ => return Ok(Egress::Tunnel(path, outer)),
        };
        Ok(Egress::Nested(
            path,
            Outer { header: path.complete(header, Source::default()), ..outer },
            ends,
            outer.header,
        ))
    }

    fn mapping_of_rlocs<O: Address>(
        &self,
        source: O,
        destination: O,
    ) -> Option<Match<'a, CacheEntry>> {
        self.router.map_cache.lookup(InstanceId::DEFAULT, source, destination, self.guard)
    }

    fn middle_ends<A: Address>(
        &self,
        packet: &Packet<A>,
        path: &TunnelPath,
        etr: Rloc,
    ) -> Option<Endpoints> {
        let instance = packet.arrival.scope.instance();
        let by_class =
            self.router.recursion.sources.lookup(instance, packet.header.source, self.guard);
        let cores =
            self.router.interfaces.all().iter().filter(|core| core.scope == Scope::Underlay);
        let any = cores.flat_map(|core| &core.addresses).map(|own| own.addr());
        let mut sources = by_class
            .map(|found| found.value.0)
            .into_iter()
            .chain([path.endpoints.source()])
            .chain(any);
        sources.find_map(|source| Endpoints::new(source, etr.0))
    }
}
