//! The rules for a packet that has not come out of a tunnel.

use locus_tables::{Match, Places};
use locus_wire::lisp::Source;

use super::follow::Entering;
use super::{Chooser, Outcome};
use crate::pipeline::exception::Exception;
use crate::{CacheEntry, DropReason, Route, RouteEntry};

impl<'g> Chooser<'_, 'g> {
    pub(super) fn steer_all(&mut self, lane: Places) {
        let lanes = self.packets.lanes;
        let [lane, from_services] = lane.split(lanes.from_service);
        let [from_sites, from_core] = lane.split(lanes.underlay);
        let roles = self.router.roles;
        self.stage(
            from_sites,
            #[inline(always)]
            |it, lane| it.steer_from_sites(lane),
        );
        match roles.pitr {
            true => self.stage(
                from_core,
                #[inline(always)]
                |it, lane| it.steer_from_core(lane, true),
            ),
            false => self.stage(
                from_core,
                #[inline(always)]
                |it, lane| it.steer_from_core(lane, false),
            ),
        }
        self.stage(
            from_services,
            #[inline(always)]
            |it, lane| it.steer_from_services(lane),
        );
    }

    #[inline(always)]
    fn steer_from_sites(&mut self, lane: Places) {
        let (router, guard, roles) = (self.router, self.guard, self.router.roles);
        let (sites, database) = (router.sites.view(guard), router.database.view(guard));
        let maps = roles.itr || roles.pitr;
        let mappings = self.mappings(lane.when(maps), |packet| &packet.destination);
        self.each_by_family(
            lane,
            #[inline(always)]
            |it, place| {
                let packet = &it.packets[place];
                let entry = sites.find(&packet.destination).map(|found| found.value);
                it.take_or_forward(place, entry)?;
                if !maps {
                    return it.route(place, entry);
                }
                let packet = &it.packets[place];
                let mapping = mappings.found(place, &packet.source, &packet.destination);
                let is_leaving = roles.itr && !stays_in_site(entry, mapping);
                if is_leaving && let Some(own) = database.find_likely(&packet.source) {
                    it.follow(place, mapping, Entering::First(own.value.source()))
                } else if roles.pitr && it.attracts(place, entry, mapping) {
                    it.follow(place, mapping, Entering::First(Source::default()))
                } else if is_leaving {
                    Err(DropReason::ForeignSource.into())
                } else {
                    it.route(place, entry)
                }
            },
        );
    }

    #[inline(always)]
    fn steer_from_core(&mut self, lane: Places, is_pitr: bool) {
        let routes = self.routes(&self.router.underlay, lane);
        let mappings = self.mappings(lane.when(is_pitr), |packet| &packet.destination);
        self.each(
            lane,
            #[inline(always)]
            |it, place| {
                let entry =
                    routes.found(place, &it.packets[place].destination).map(|found| found.value);
                if is_local(entry)
                    && it.router.roles.ends_tunnels()
                    && it.packets.lisp_data().contains(place)
                {
                    it.to_open |= Places::only(place);
                    return Ok(());
                }
                it.take_or_forward(place, entry)?;
                if is_pitr {
                    let packet = &it.packets[place];
                    let mapping = mappings.found(place, &packet.source, &packet.destination);
                    if it.attracts(place, entry, mapping) {
                        return it.follow(place, mapping, Entering::First(Source::default()));
                    }
                }
                it.route(place, entry)
            },
        );
    }

    /// What comes back from a service goes on along its path. A service is on a link of a site.
    #[inline(always)]
    fn steer_from_services(&mut self, lane: Places) {
        let sites = self.router.sites.view(self.guard);
        let mappings = self.mappings(lane, |packet| &packet.destination);
        self.each_by_family(
            lane,
            #[inline(always)]
            |it, place| {
                let entry = sites.find(&it.packets[place].destination).map(|found| found.value);
                it.take_or_forward(place, entry)?;
                let packet = &it.packets[place];
                let mapping = mappings.found(place, &packet.source, &packet.destination);
                it.follow(place, mapping, Entering::FromService)
            },
        );
    }

    /// A packet that the router made. Its source need not be an EID.
    pub(super) fn steer_own(&mut self, place: usize) -> Outcome {
        let (router, guard, packet) = (self.router, self.guard, &self.packets[place]);
        let is_core = self.packets.lanes.underlay.contains(place);
        let routes = if is_core { &router.underlay } else { &router.sites };
        let entry = routes.find(&packet.destination, guard).map(|found| found.value);
        let mapping = router.map_cache.find(&packet.source, &packet.destination, guard);
        if is_core || stays_in_site(entry, mapping) {
            return self.route(place, entry);
        }
        let source = router.database.find(&packet.source, guard).map(|own| own.value.source());
        self.follow(place, mapping, Entering::First(source.unwrap_or_default()))
    }

    /// Stops a packet that is for the router itself, or that may not go on.
    #[inline(always)]
    pub(super) fn take_or_forward(&self, place: usize, entry: Option<&RouteEntry>) -> Outcome {
        if is_local(entry) { Err(Exception::Local) } else { self.packets.forward(place) }
    }
}

#[inline(always)]
pub(super) fn is_local(entry: Option<&RouteEntry>) -> bool {
    entry.is_some_and(|entry| matches!(entry.route, Route::Local))
}

/// The longer prefix wins between the site and the Map-Cache, and the site wins a tie.
#[inline(always)]
fn stays_in_site(entry: Option<&RouteEntry>, mapping: Option<Match<'_, CacheEntry>>) -> bool {
    let claim = entry.and_then(|entry| entry.claim);
    claim.is_some_and(|claim| mapping.is_none_or(|mapping| mapping.len <= claim))
}
