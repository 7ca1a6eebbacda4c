//! The rules for a packet that has not come out of a tunnel.

use locus_tables::{Match, Places};
use locus_wire::lisp::Source;

use super::follow::Entering;
use super::{Chooser, Outcome};
use crate::pipeline::exception::Exception;
use crate::pipeline::packet::Packet;
use crate::{CacheEntry, DropReason, Route, RouteEntry};

impl<'g> Chooser<'_, 'g> {
    pub(super) fn steer_all(&mut self, lane: Places) {
        let (lanes, roles) = (self.packets.lanes, self.router.roles);
        self.each(lane & (lanes.unforwardable | lanes.underlay & lanes.may_be_own), Self::screen);
        let lane = lane - self.exceptions.places() - self.to_open;
        let [lane, from_services] = lane.split(lanes.from_service);
        let [from_sites, from_core] = lane.split(lanes.underlay);
        // Most routers with sites are ITRs and no PITRs, and their loop asks for neither.
        match (roles.itr, roles.pitr) {
            (true, false) => {
                self.stage(from_sites, inlined!(|it, lane| it.steer_from_sites(lane, true, false)))
            }
            (itr, pitr) => {
                self.stage(from_sites, inlined!(|it, lane| it.steer_from_sites(lane, itr, pitr)))
            }
        }
        match roles.pitr {
            true => self.stage(from_core, inlined!(|it, lane| it.attract_from_core(lane))),
            false => self.to_underlay |= from_core,
        }
        self.stage(from_services, inlined!(|it, lane| it.steer_from_services(lane)));
    }

    /// Stops a packet that is for the router or may not go on, or has it opened if it is LISP data.
    fn screen(&mut self, place: usize) -> Outcome {
        let entry = self.route_in_scope(place);
        let is_data = (self.packets.lanes.underlay & self.packets.lisp_data()).contains(place);
        if is_data && is_local(entry) && self.router.roles.ends_tunnels() {
            self.to_open |= Places::only(place);
            return Ok(());
        }
        take(entry)?;
        self.packets.forward(place)
    }

    #[inline(always)]
    fn steer_from_sites(&mut self, lane: Places, is_itr: bool, is_pitr: bool) {
        let (router, guard, maps) = (self.router, self.guard, is_itr || is_pitr);
        let (sites, database) = (router.sites.filtered(guard), router.database.view(guard));
        let mappings = self.mappings(lane.when(maps), |packet| &packet.destination);
        self.each_by_family(
            lane,
            inlined!(|it, place| {
                let Packet { source, destination, .. } = &it.packets[place];
                let entry = sites.find(destination).map(|found| found.value);
                take(entry)?;
                if !maps {
                    return it.route(place, entry);
                }
                let mapping = mappings.found(place, source, destination);
                let is_leaving = is_itr && !stays_in_site(entry, mapping);
                if is_leaving && let Some(own) = database.find_likely(source) {
                    it.follow(place, mapping, Entering::First(own.value.source()))
                } else if is_pitr && it.attraction(place, mapping) > claim(entry) {
                    it.follow(place, mapping, Entering::First(Source::default()))
                } else if is_leaving {
                    Err(DropReason::ForeignSource.into())
                } else {
                    it.route(place, entry)
                }
            }),
        );
    }

    #[inline(always)]
    fn attract_from_core(&mut self, lane: Places) {
        let underlay = self.router.underlay.view(self.guard);
        let mappings = self.mappings(lane, |packet| &packet.destination);
        self.each_by_family(
            lane,
            inlined!(|it, place| {
                let Packet { source, destination, .. } = &it.packets[place];
                let mapping = mappings.found(place, source, destination);
                match it.attraction(place, mapping) {
                    len @ Some(_) if len > claim(underlay.find(destination).map(|it| it.value)) => {
                        return it.follow(place, mapping, Entering::First(Source::default()));
                    }
                    _ => it.to_underlay |= Places::only(place),
                }
                Ok(())
            }),
        );
    }

    /// What comes back from a service goes on along its path. A service is on a link of a site.
    #[inline(always)]
    fn steer_from_services(&mut self, lane: Places) {
        let sites = self.router.sites.filtered(self.guard);
        let mappings = self.mappings(lane, |packet| &packet.destination);
        self.each_by_family(
            lane,
            inlined!(|it, place| {
                let Packet { source, destination, .. } = &it.packets[place];
                take(sites.find(destination).map(|found| found.value))?;
                it.follow(place, mappings.found(place, source, destination), Entering::FromService)
            }),
        );
    }

    /// A packet that the router made. Its source need not be an EID.
    pub(super) fn steer_own(&mut self, place: usize) -> Outcome {
        let (router, guard, packet) = (self.router, self.guard, &self.packets[place]);
        let (is_core, entry) =
            (self.packets.lanes.underlay.contains(place), self.route_in_scope(place));
        let mapping = router.map_cache.find(&packet.source, &packet.destination, guard);
        if is_core || stays_in_site(entry, mapping) {
            return self.route(place, entry);
        }
        let source = router.database.find(&packet.source, guard).map(|own| own.value.source());
        self.follow(place, mapping, Entering::First(source.unwrap_or_default()))
    }

    fn route_in_scope(&self, place: usize) -> Option<&'g RouteEntry> {
        let is_core = self.packets.lanes.underlay.contains(place);
        let routes = if is_core { &self.router.underlay } else { &self.router.sites };
        routes.find(&self.packets[place].destination, self.guard).map(|found| found.value)
    }
}

/// Stops a packet that is for the router itself.
#[inline(always)]
pub(super) fn take(entry: Option<&RouteEntry>) -> Outcome {
    if is_local(entry) { Err(Exception::Local) } else { Ok(()) }
}

#[inline(always)]
pub(super) fn is_local(entry: Option<&RouteEntry>) -> bool {
    entry.is_some_and(|entry| matches!(entry.route, Route::Local))
}

#[inline(always)]
fn claim(entry: Option<&RouteEntry>) -> Option<u8> {
    entry?.claim
}

/// The longer prefix wins between the site and the Map-Cache, and the site wins a tie.
#[inline(always)]
fn stays_in_site(entry: Option<&RouteEntry>, mapping: Option<Match<'_, CacheEntry>>) -> bool {
    claim(entry).is_some_and(|claim| mapping.is_none_or(|mapping| mapping.len <= claim))
}
