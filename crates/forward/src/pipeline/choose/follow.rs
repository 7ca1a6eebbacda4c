//! Doing what a mapping or a route says.

use std::hint::cold_path;

use locus_tables::{Match, Places};
use locus_wire::lisp::{Header, Source};
use locus_wire::{InstanceId, NegativeAction};

use super::steer::take;
use super::{Chooser, Outcome};
use crate::pipeline::exception::{Exception, Wanted};
use crate::{CacheEntry, DropReason, Handling, LocatorSet, Route, RouteEntry, Scope, TunnelPath};

/// Which tunnel a packet is about to enter.
#[derive(Clone, Copy)]
pub(super) enum Entering {
    /// Its first, with these fields of its source.
    First(Source),
    /// The next one of a path, straight after the one before.
    Next,
    /// The same, after a visit to a service.
    FromService,
    /// The next one of the path that its sender is still on.
    Formerly,
}

/// What happens at once to a packet whose mapping has a single tunnel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shortcut {
    /// It enters that.
    Enter,
    /// The same, inside another tunnel if it is the packet's first.
    Nest,
    /// Nothing: its locator is picked like any other, and so is noted.
    None,
}

impl<'g> Chooser<'_, 'g> {
    /// Does what the destination's mapping says.
    #[inline(always)]
    pub(super) fn follow(
        &mut self,
        place: usize,
        mapping: Option<Match<'g, CacheEntry>>,
        entering: Entering,
    ) -> Outcome {
        let entry = mapping.ok_or(Exception::Miss(Wanted::Destination))?.value;
        let (locators, header) = match entry.use_for_packet() {
            Handling::Tunnelled { locators, header } => (locators, *header),
            &Handling::Negative(action) => {
                cold_path();
                return self.follow_negative(place, action, matches!(entering, Entering::First(_)));
            }
        };
        let (only, header) = match entering {
            Entering::First(source) => (&entry.only, header.with(source, || None)),
            Entering::Next | Entering::FromService => (&locators.only_onward, header),
            Entering::Formerly => (&None, header),
        };
        let path = only.as_ref().and_then(|tunnel| tunnel.path.get(self.guard));
        let shortcuts = match entering {
            Entering::First(_) => self.shortcut == Shortcut::Enter,
            _ => self.shortcut != Shortcut::None,
        };
        match path {
            Some(path) if shortcuts => self.enter(place, path, header),
            Some(path) if self.shortcut == Shortcut::Nest => {
                cold_path();
                return self.nest_only(place, locators, path, header);
            }
            _ => {
                cold_path();
                self.defer(place, entry, header, entering);
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn nest_only(
        &mut self,
        place: usize,
        set: &'g LocatorSet,
        path: &'g TunnelPath,
        header: Header,
    ) -> Outcome {
        self.nest(place, set.first_etr.as_ref(), path, header)
    }

    /// Sends a packet into a tunnel, by one of the underlay's paths.
    #[inline(always)]
    pub(super) fn enter(&mut self, place: usize, path: &'g TunnelPath, header: Header) {
        let path = path.for_flow(&self.packets[place].flow);
        self.ways.set_tunnel(place, path, path.complete(header));
    }

    #[inline(never)]
    fn follow_negative(&mut self, place: usize, action: NegativeAction, is_first: bool) -> Outcome {
        let scope = self.packets.scope(place);
        match action {
            NegativeAction::SendRequest => return Err(Exception::Miss(Wanted::Destination)),
            NegativeAction::NoAction => return Err(DropReason::NegativeMapping.into()),
            // An RTR would relay into the underlay for anyone, and a PITR would get the packet back.
            NegativeAction::Native if is_first && scope != Scope::Underlay => {}
            _ => {
                return Err(Exception::Reject(DropReason::NegativeMapping));
            }
        }
        // The addresses of other instances mean nothing in the underlay; they use their own routes.
        if scope == Scope::Site(InstanceId::DEFAULT) {
            self.to_underlay |= Places::only(place);
            return Ok(());
        }
        let found = self.router.sites.find(&self.packets[place].destination, self.guard);
        self.route(place, found.map(|found| found.value))
    }

    /// Routes the packets that earlier rules have left to the underlay.
    pub(super) fn route_in_underlay(&mut self) {
        self.stage(
            self.to_underlay,
            inlined!(|it, lane| {
                let (mut routes, packets) =
                    (it.router.underlay.view(it.guard).batch(), &it.packets.all);
                routes.descend(lane, inlined!(|place| &packets[place].destination));
                it.each(
                    lane,
                    inlined!(|it, place| {
                        let found = routes.found(place, &it.packets[place].destination);
                        match found.map(|found| found.value) {
                            entry @ Some(RouteEntry { eid: Some(_), .. }) => {
                                it.route_to_eid(place, entry)
                            }
                            entry => it.route(place, entry),
                        }
                    }),
                );
            }),
        );
    }

    /// The underlay has sent this router a packet for its own site, and would only send it here again.
    #[cold]
    #[inline(never)]
    fn route_to_eid(&mut self, place: usize, in_underlay: Option<&'g RouteEntry>) -> Outcome {
        if !self.packets.lanes.underlay.contains(place) {
            return self.route(place, in_underlay);
        }
        if !self.router.delivers_native {
            return Err(DropReason::NativeInbound.into());
        }
        let found = self.router.sites.find(&self.packets[place].destination, self.guard);
        let entry = found.map(|found| found.value);
        take(entry)?;
        self.route(place, entry)
    }

    /// Sends the packet on, without a tunnel.
    #[inline(always)]
    pub(super) fn route(&mut self, place: usize, entry: Option<&'g RouteEntry>) -> Outcome {
        let route = entry.map(|entry| &entry.route);
        if let Some(Route::Via(neighbor)) = route {
            self.ways.set_plain(place, neighbor);
            return Ok(());
        }
        self.route_otherwise(place, route)
    }

    #[cold]
    #[inline(never)]
    fn route_otherwise(&mut self, place: usize, route: Option<&'g Route>) -> Outcome {
        match route {
            Some(route @ (Route::Via(_) | Route::Spread(_))) => {
                self.ways
                    .set_plain(place, self.packets[place].flow.one_of(route.gateways()).as_ref());
                Ok(())
            }
            Some(&Route::Connected(interface)) => {
                self.ways.set_link(place, interface);
                Err(Exception::UnknownHost)
            }
            Some(Route::Misdirected(route)) => self.route_misdirected(place, route),
            Some(Route::Broadcast) => Err(DropReason::MartianDestination.into()),
            Some(Route::Local | Route::Unreachable) | None => {
                Err(Exception::Reject(DropReason::NoRoute))
            }
        }
    }

    /// The packet goes on as any other would.
    fn route_misdirected(&mut self, place: usize, route: &'g Route) -> Outcome {
        if let Some(notice) = self.packets.misdirected(place, false) {
            (self.notify)(notice);
            let is_outside = matches!(route, Route::Unreachable)
                && self.packets.instance(place) == InstanceId::DEFAULT
                && self
                    .router
                    .database
                    .find(&self.packets[place].destination, self.guard)
                    .is_none();
            // Only a PETR routes what comes out of a tunnel and is not the site's.
            if is_outside {
                self.to_underlay |= Places::only(place);
                return Ok(());
            }
        }
        self.route_otherwise(place, Some(route))
    }
}
