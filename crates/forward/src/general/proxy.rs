//! Step 3 for traffic between LISP sites and the world outside (RFC 6832).

use locus_tables::{Address, Match};
use locus_wire::{InstanceId, NegativeAction};

use super::packet::{Packet, Via};
use super::{Outcome, Pass};
use crate::notice::Notice;
use crate::{Buffer, CacheEntry, DropReason, Handling, Route, RouteEntry, Scope};

impl<B: Buffer> Pass<'_, B> {
    /// Whether the PITR takes a packet, whose destination has this route and this mapping.
    pub(super) fn attracts<A: Address>(
        &self,
        packet: &Packet<A>,
        entry: Option<&RouteEntry>,
        mapping: &Option<Match<'_, CacheEntry>>,
    ) -> bool {
        let (instance, destination) = (packet.arrival.scope.instance(), packet.header.destination);
        let len = match &self.router.proxy.destinations {
            _ if !self.router.roles.pitr => None,
            Some(listed) => listed.lookup(instance, destination, self.guard).map(|found| found.len),
            None => mapping.as_ref().filter(|found| !found.value.is_learned).map(|found| found.len),
        };
        len > entry.and_then(|entry| entry.claim)
    }

    /// The PETR sends on only what comes from a source that it serves, straight from that source's
    /// site or by a path that ends here. It has no authority over the destination, and so ignores that
    /// version (RFC 9302 appendix A.2.3).
    pub(super) fn leave_lisp<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        via: Via,
        is_by_path: bool,
    ) -> Outcome {
        let (scope, source) = (packet.arrival.scope, packet.header.source);
        let mapping = self.mapping_back(&packet);
        if self.router.proxy.sources.lookup(scope.instance(), source, self.guard).is_none() {
            match mapping.as_ref().map(|found| found.value.use_for_packet()) {
                Some(Handling::Tunnelled { locators, .. })
                    if is_by_path || locators.names(via.previous_hop) => {}
                None | Some(Handling::Negative(NegativeAction::SendRequest))
                    if self.router.resolves =>
                {
                    return Err(self.miss_in(
                        &packet,
                        scope.instance(),
                        packet.header.destination.into(),
                        source.into(),
                    ));
                }
                _ => {
                    // The site may have moved to this RLOC.
                    if let Some(Match { len, value }) =
                        mapping.filter(|found| found.value.is_learned)
                    {
                        self.output
                            .notify(Notice::Outdated(packet.source().widened(len), value.version));
                    }
                    return Err(DropReason::SourceNotServed.into());
                }
            }
        }
        if let Some(mapping) = &mapping {
            self.check_source(&packet, via, mapping)?;
        }
        // The addresses of other instances mean nothing in the underlay.
        let destination = packet.header.destination;
        let entry = match self.route_to(scope, destination) {
            None | Some(RouteEntry { route: Route::Unreachable, .. })
                if scope == Scope::Site(InstanceId::DEFAULT) =>
            {
                self.route_to(Scope::Underlay, destination)
            }
            entry => entry,
        };
        self.route(frame, packet, entry)
    }
}
