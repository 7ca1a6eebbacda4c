//! The rules for a packet out of a tunnel: it is the ETR's, goes on along a path, or leaves LISP.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use locus_tables::{FilteredView, Match, Places};
use locus_wire::{NegativeAction, ip};

use super::follow::Entering;
use super::steer::take;
use super::{Chooser, Outcome};
use crate::notice::Notice;
use crate::pipeline::exception::{Exception, Wanted};
use crate::pipeline::packet::Packet;
use crate::{BURST, CacheEntry, DatabaseEntry, DropReason, Handling, Place, RouteEntry, Service};

/// The packets that a PETR is to send on.
#[derive(Clone, Copy, Default)]
pub(super) struct Leaving {
    pub(super) all: Places,
    /// Those that have come along a path which ends here.
    pub(super) by_path: Places,
}

impl<'g> Chooser<'_, 'g> {
    pub(super) fn steer_decapsulated(&mut self, lane: Places) {
        let (roles, mut others, mut leaving) = (self.router.roles, lane, Leaving::default());
        if !roles.relays() {
            return self.stage(lane, inlined!(|it, lane| it.deliver_all(lane)));
        }
        self.stage(lane.when(roles.etr), inlined!(|it, lane| others -= it.deliver_ours(lane)));
        let [others, unforwardable] = others.split(self.packets.lanes.unforwardable);
        self.each(unforwardable, |it, place| it.packets.forward(place));
        match (roles.rtr, roles.petr) {
            (true, false) => {
                self.stage(others, inlined!(|it, lane| _ = it.pass_all(lane, (true, false))))
            }
            (false, true) => {
                self.stage(others, inlined!(|it, lane| leaving = it.pass_all(lane, (false, true))))
            }
            roles => self.stage(others, inlined!(|it, lane| leaving = it.pass_all(lane, roles))),
        }
        self.stage(leaving.all, inlined!(|it, _| it.leave_all(leaving)));
    }

    /// For an ETR that is nothing else to tunnels.
    #[inline(always)]
    fn deliver_all(&mut self, lane: Places) {
        let (sites, mappings) =
            (self.router.sites.view(self.guard), self.mappings(lane, |packet| &packet.source));
        self.each_by_family(
            lane,
            inlined!(|it, place| {
                let Packet { source, destination, .. } = &it.packets[place];
                let entry = sites.find_likely(destination).map(|found| found.value);
                it.deliver(place, entry, mappings.found(place, destination, source))
            }),
        );
    }

    /// For one that also relays: takes the packets that are for its own sites, and returns their places.
    #[inline(always)]
    fn deliver_ours(&mut self, lane: Places) -> Places {
        let (sites, mut entries, mut ours) =
            (self.router.sites.filtered(self.guard), [None; BURST], Places::NONE);
        self.each_by_family(
            lane,
            inlined!(|it, place| {
                entries[place] =
                    sites.find(&it.packets[place].destination).map(|found| found.value);
                ours.insert_if(place, entries[place].is_some_and(|entry| entry.eid.is_some()));
                Ok(())
            }),
        );
        let mappings = self.mappings(ours, |packet| &packet.source);
        self.each(
            ours,
            inlined!(|it, place| {
                let Packet { source, destination, .. } = &it.packets[place];
                it.deliver(place, entries[place], mappings.found(place, destination, source))
            }),
        );
        ours
    }

    /// `back` is the mapping that a reply to the packet would follow.
    #[inline(always)]
    fn deliver(
        &mut self,
        place: usize,
        entry: Option<&'g RouteEntry>,
        back: Option<Match<'g, CacheEntry>>,
    ) -> Outcome {
        let own = entry.and_then(|it| it.eid.as_deref()).ok_or(DropReason::ForeignDestination)?;
        let header = self.packets.vias[place].header;
        self.check_last_hop(place, own)?;
        self.check_destination(place, header, own)?;
        match back {
            Some(mapping) => self.check_source(place, header, mapping)?,
            None if self.router.trust.gleans => self.glean(place),
            None => {}
        }
        take(entry)?;
        self.packets.forward(place)?;
        self.route(place, entry)
    }

    /// The header inside another comes from the ITR, so it is the outer one that counts, and once.
    #[inline(always)]
    pub(super) fn check_last_hop(&self, place: usize, own: &DatabaseEntry) -> Outcome {
        let is_right = own.accepts(|| self.packets.previous_hop(place), self.guard);
        match is_right || self.checked.contains(place) {
            true => Ok(()),
            false => Err(DropReason::WrongPreviousHop.into()),
        }
    }

    /// Relays packets for others, and returns those that are the PETR's instead.
    #[inline(always)]
    fn pass_all(&mut self, lane: Places, roles @ (is_rtr, _): (bool, bool)) -> Leaving {
        // Most destinations of a proxy's packets have no mapping.
        let mappings = self.mappings(lane.when(is_rtr), |packet| &packet.destination);
        let (services, mut leaving) =
            (self.router.services.filtered(self.guard), Leaving::default());
        self.each(
            lane,
            inlined!(|it, place| {
                let Packet { source, destination, .. } = &it.packets[place];
                let mapping = match is_rtr {
                    true => mappings.found(place, source, destination),
                    false => mappings.find(source, destination),
                };
                it.pass(place, mapping, roles, &services, &mut leaving)
            }),
        );
        leaving
    }

    #[inline(always)]
    fn pass(
        &mut self,
        place: usize,
        mapping: Option<Match<'g, CacheEntry>>,
        (is_rtr, is_petr): (bool, bool),
        services: &FilteredView<'g, Arc<Service>>,
        leaving: &mut Leaving,
    ) -> Outcome {
        let (set, is_outside) = match mapping.map(|found| found.value.use_for_packet()) {
            Some(Handling::Tunnelled { locators, .. }) => {
                (Some(&**locators), locators.place == Place::End)
            }
            None | Some(Handling::Negative(NegativeAction::SendRequest))
                if self.router.resolves =>
            {
                return Err(Exception::Miss(Wanted::Destination));
            }
            None | Some(Handling::Negative(NegativeAction::Native)) => (None, true),
            Some(Handling::Negative(_)) => (None, false),
        };
        // Before any drop, since that may rest on an outdated mapping.
        if let Some(found) = mapping
            && let Handling::Tunnelled { locators: set, header } = &found.value.handling
        {
            if !(is_petr && is_outside) {
                self.compare_in_transit(place, found, *header);
            }
            let sender = &self.packets.vias[place].sender;
            if !set.senders.accept(sender) && set.former_way(sender).is_none() {
                let eid = self.packets[place].destination.host().widened(found.len);
                (self.notify)(Notice::Outdated(eid, found.value.version));
                return Err(DropReason::WrongPreviousHop.into());
            }
        }
        // A proxy relays only along a path that names it (LISP-TE section 9).
        let relays = is_rtr || set.is_some_and(|set| set.place == Place::Transit);
        if is_petr && (is_outside || !relays) {
            leaving.all |= Places::only(place);
            if is_outside && set.is_some_and(|set| set.names(self.packets.previous_hop(place))) {
                leaving.by_path |= Places::only(place);
            }
            return Ok(());
        }
        // RTRs that a mapping ends at would pass the packet to each other.
        let sender = &self.packets.vias[place].sender;
        if !relays || (is_outside && set.is_some_and(|set| set.names(sender))) {
            return Err(DropReason::ForeignDestination.into());
        }
        let is_former = set.is_some_and(|set| set.former_way(sender).is_some());
        if set.is_some()
            && let Some(service) = services.find(&self.packets[place].destination)
            && self.visit(place, service.value)?
        {
            return Ok(());
        }
        match is_former {
            true => self.follow(place, mapping, Entering::Formerly),
            false => self.follow(place, mapping, Entering::Next),
        }
    }

    /// Sends a packet to its service, and returns whether it does.
    #[inline(always)]
    fn visit(&mut self, place: usize, service: &'g Service) -> Result<bool, Exception> {
        let is_ipv6 = self.packets[place].is_ipv6();
        let mut entrances = service.entrances.iter().filter(|_| service.is_up.load(Relaxed));
        match entrances.find(|entrance| entrance.address.is_ipv6() == is_ipv6) {
            Some(entrance) => self.ways.set_plain(place, entrance),
            None if service.fails_open => return Ok(false),
            None => return Err(DropReason::ServiceDown.into()),
        }
        Ok(true)
    }

    /// Offers the packet's outer source as the locator of its inner one (RFC 9300 section 9). No
    /// packet can draw one of the site's own addresses away.
    #[cold]
    fn glean(&mut self, place: usize) {
        let (packet, sender) = (&self.packets[place], self.packets.vias[place].rloc());
        let route = self.router.sites.find(&packet.source, self.guard);
        if ip::is_routable(packet.source.address())
            && route.is_none_or(|it| it.value.claim.is_none())
        {
            let (source, destination) = (packet.source.host(), packet.destination.host());
            (self.notify)(Notice::Unmapped { source, destination, sender });
        }
    }
}
