//! Doing what a mapping or a route says.

use locus_tables::{Match, Places};
use locus_wire::lisp::Source;
use locus_wire::{InstanceId, NegativeAction, icmp};

use super::{Chooser, Outcome};
use crate::pipeline::exception::{Exception, Wanted};
use crate::{CacheEntry, DropReason, Handling, Route, RouteEntry, Scope};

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
        match *entry.use_for_packet() {
            Handling::Tunnelled { header, .. } => {
                self.selection.add(place, entry, header, entering);
                Ok(())
            }
            Handling::Negative(action) => {
                self.follow_negative(place, action, matches!(entering, Entering::First(_)))
            }
        }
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
                return Err(Exception::Reject(DropReason::NegativeMapping, icmp::Error::Prohibited));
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

    /// Routes the packets that earlier rules have passed from a site to the underlay.
    pub(super) fn route_in_underlay(&mut self) {
        self.stage(
            self.to_underlay,
            #[inline(always)]
            |it, lane| {
                let routes = it.routes(&it.router.underlay, lane);
                it.each(
                    lane,
                    #[inline(always)]
                    |it, place| {
                        let found = routes.found(place, &it.packets[place].destination);
                        it.route(place, found.map(|found| found.value))
                    },
                );
            },
        );
    }

    /// Sends the packet on, without a tunnel.
    #[inline(always)]
    pub(super) fn route(&mut self, place: usize, entry: Option<&'g RouteEntry>) -> Outcome {
        let neighbor = match entry.map(|entry| &entry.route) {
            Some(Route::Via(neighbor)) => neighbor,
            Some(Route::Spread(neighbors)) => self.packets[place].flow.one_of(neighbors),
            other => return Err(without_neighbor(other)),
        };
        self.ways.set_plain(place, neighbor);
        Ok(())
    }
}

#[cold]
fn without_neighbor(route: Option<&Route>) -> Exception {
    match route {
        Some(&Route::Connected(interface)) => Exception::Connected(interface),
        Some(Route::Broadcast) => DropReason::MartianDestination.into(),
        _ => Exception::Reject(DropReason::NoRoute, icmp::Error::NetUnreachable),
    }
}
