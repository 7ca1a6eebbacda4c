//! Step 3 for a packet out of a tunnel: it is the ETR's, goes on along a path, or leaves LISP.

use std::sync::atomic::Ordering::Relaxed;

use locus_tables::{Address, Match};
use locus_wire::NegativeAction;
use locus_wire::lisp::Source;

use super::depart::Egress;
use super::packet::{Packet, Via};
use super::steer::Entering;
use super::{Exception, Outcome, Pass};
use crate::notice::Notice;
use crate::{
    Buffer, CacheEntry, DatabaseEntry, DropReason, Handling, Place, Route, RouteEntry, Service,
};

impl<'a, B: Buffer> Pass<'a, B> {
    pub(super) fn steer_decapsulated<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        via: Via,
    ) -> Outcome {
        let roles = self.router.roles;
        if roles.etr
            && let Some(entry @ RouteEntry { eid: Some(own), .. }) =
                self.route_to(packet.arrival.scope, packet.header.destination)
        {
            self.check_last_hop(via, own)?;
            self.check_destination(&packet, via, own)?;
            match self.mapping_back(&packet) {
                Some(mapping) => self.check_source(&packet, via, &mapping)?,
                None => self.glean(&packet, via),
            }
            return match entry.route {
                Route::Local => Err(packet.deliver(frame.bytes(), false)),
                _ => self.route(frame, packet.forwarded()?, Some(entry)),
            };
        }
        if !roles.rtr && !roles.pitr && !roles.petr {
            return Err(DropReason::ForeignDestination.into());
        }
        let (packet, mapping) = (packet.forwarded()?, self.mapping_of(&packet));
        let (set, is_outside) = match mapping.as_ref().map(|found| found.value.use_for_packet()) {
            Some(Handling::Tunnelled { locators, .. }) => {
                (Some(locators), locators.place == Place::End)
            }
            None | Some(Handling::Negative(NegativeAction::SendRequest))
                if self.router.resolves =>
            {
                return Err(self.miss(&packet));
            }
            None | Some(Handling::Negative(NegativeAction::Native)) => (None, true),
            Some(Handling::Negative(_)) => (None, false),
        };
        // Before any drop, since that may rest on an outdated mapping.
        if let (Some(set), Some(found)) = (set, &mapping) {
            if !(roles.petr && is_outside) {
                self.compare_in_transit(&packet, via, found);
            }
            if !set.senders.accept(via.sender.0) && set.former_way(via.sender).is_none() {
                let eid = packet.destination().widened(found.len);
                self.output.notify(Notice::Outdated(eid, found.value.version));
                return Err(DropReason::WrongPreviousHop.into());
            }
        }
        // A proxy relays only along a path that names it (LISP-TE section 9).
        let relays = roles.rtr || set.is_some_and(|set| set.place == Place::Transit);
        if roles.petr && (is_outside || !relays) {
            let is_by_path = is_outside && set.is_some_and(|set| set.names(via.previous_hop));
            return self.leave_lisp(frame, packet, via, is_by_path);
        }
        // RTRs that a mapping ends at would pass the packet to each other.
        if !relays || (is_outside && set.is_some_and(|set| set.names(via.sender))) {
            return Err(DropReason::ForeignDestination.into());
        }
        self.relay(frame, packet, via, mapping)
    }

    /// The header inside another comes from the ITR, so it is the outer one that counts, and once.
    pub(super) fn check_last_hop(&self, via: Via, own: &DatabaseEntry) -> Result<(), Exception> {
        let is_wrong = !via.is_checked && !own.accepts(via.previous_hop.0, self.guard);
        if is_wrong { Err(DropReason::WrongPreviousHop.into()) } else { Ok(()) }
    }

    fn relay<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        via: Via,
        mapping: Option<Match<'a, CacheEntry>>,
    ) -> Outcome {
        let Some(Handling::Tunnelled { locators, .. }) =
            mapping.as_ref().map(|it| &it.value.handling)
        else {
            return self.follow(frame, packet, mapping, Entering::Onward);
        };
        if let Some(service) = self.router.services.iter().find(|it| self.serves(it, &packet)) {
            let mut entrances = service.entrances.iter().filter(|_| service.is_up.load(Relaxed));
            match entrances.find(|entrance| A::of(entrance.address).is_some()) {
                Some(door) => {
                    return self.depart(frame, packet, Egress::Link(&door.link, Some(door)));
                }
                None if service.fails_open => {}
                None => return Err(DropReason::ServiceDown.into()),
            }
        }
        let entering = match locators.restarts(via.sender, self.guard) {
            _ if locators.former_way(via.sender).is_some() => Entering::Formerly(via.sender),
            true => Entering::First(Source::default()),
            false => Entering::Onward,
        };
        self.follow(frame, packet, mapping, entering)
    }

    fn serves<A: Address>(&self, service: &Service, packet: &Packet<A>) -> bool {
        let (instance, destination) = (packet.arrival.scope.instance(), packet.header.destination);
        service.instance == instance
            && service
                .destinations
                .as_ref()
                .is_none_or(|listed| listed.lookup(instance, destination, self.guard).is_some())
    }

    /// Offers the packet's outer source as the locator of its inner one (RFC 9300 section 9). No
    /// packet can draw one of the site's own addresses away.
    fn glean<A: Address>(&mut self, packet: &Packet<A>, Via { sender, .. }: Via) {
        let (scope, source) = (packet.arrival.scope, packet.header.source);
        let is_remote = || self.route_to(scope, source).is_none_or(|entry| entry.claim.is_none());
        if self.router.trust.gleans && source.is_routable() && is_remote() {
            let (source, destination) = (packet.source(), packet.destination());
            self.output.notify(Notice::Unmapped { source, destination, sender });
        }
    }
}
