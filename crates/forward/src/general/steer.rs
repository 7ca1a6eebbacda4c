//! Step 3: look the destination up, and select a link or a tunnel.

use std::net::IpAddr;

use locus_tables::{Address, Match};
use locus_wire::ip::Header;
use locus_wire::lisp::Source;
use locus_wire::{InstanceId, NegativeAction, Rloc, icmp};

use super::depart::Egress;
use super::packet::Packet;
use super::{Exception, Outcome, Pass};
use crate::headers::Outer;
use crate::punt::{Arrival, Cause};
use crate::{Buffer, CacheEntry, DropReason, Event, Handling, Route, RouteEntry, Scope};

/// Which tunnel a packet is about to enter.
#[derive(Clone, Copy)]
pub(super) enum Entering {
    /// Its first, with these fields of its source.
    First(Source),
    /// The next one of a path.
    Onward,
    /// The next one of the path that this sender is still on.
    Formerly(Rloc),
}

impl Entering {
    fn is_first(self) -> bool {
        matches!(self, Self::First(_))
    }
}

impl<'a, B: Buffer> Pass<'a, B> {
    pub(super) fn route_to<A: Address>(&self, scope: Scope, address: A) -> Option<&'a RouteEntry> {
        let found = self.router.routes(scope).lookup(scope.instance(), address, self.guard);
        found.map(|found| found.value)
    }

    pub(super) fn mapping_of<A: Address>(
        &self,
        packet: &Packet<A>,
    ) -> Option<Match<'a, CacheEntry>> {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        self.router.map_cache.lookup(instance, header.source, header.destination, self.guard)
    }

    /// The mapping that a reply to the packet would follow.
    pub(super) fn mapping_back<A: Address>(
        &self,
        packet: &Packet<A>,
    ) -> Option<Match<'a, CacheEntry>> {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        self.router.map_cache.lookup(instance, header.destination, header.source, self.guard)
    }

    /// The fields of the database entry that holds the source, if one does.
    pub(super) fn source_fields<A: Address>(&self, packet: &Packet<A>) -> Option<Source> {
        let found = self.router.database.lookup(
            packet.arrival.scope.instance(),
            packet.header.source,
            self.guard,
        );
        found.map(|found| found.value.source())
    }

    /// A packet from a link, whose destination has `entry` in the routes of its scope.
    pub(super) fn steer<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        entry: Option<&RouteEntry>,
    ) -> Outcome {
        if self.router.services.iter().any(|service| service.exit == packet.arrival.interface) {
            return self.follow(frame, packet, self.mapping_of(&packet), Entering::Onward);
        }
        let roles = self.router.roles;
        let is_itrs = roles.itr && packet.arrival.scope != Scope::Underlay;
        if !is_itrs && !roles.pitr {
            return self.route(frame, packet, entry);
        }
        let mapping = self.mapping_of(&packet);
        let is_leaving = is_itrs && !stays_in_site(entry, &mapping);
        if let Some(source) = self.source_fields(&packet).filter(|_| is_leaving) {
            self.follow(frame, packet, mapping, Entering::First(source))
        } else if self.attracts(&packet, entry, &mapping) {
            self.follow(frame, packet, mapping, Entering::First(Source::default()))
        } else if is_leaving {
            Err(DropReason::ForeignSource.into())
        } else {
            self.route(frame, packet, entry)
        }
    }

    /// A packet that the router made. Its source need not be an EID, and it costs no TTL.
    pub(super) fn steer_own<A: Address>(&mut self, frame: &mut B, packet: Packet<A>) -> Outcome {
        let scope = packet.arrival.scope;
        let entry = self.route_to(scope, packet.header.destination);
        let mapping = self.mapping_of(&packet);
        if scope == Scope::Underlay || stays_in_site(entry, &mapping) {
            return self.route(frame, packet, entry);
        }
        let source = self.source_fields(&packet);
        self.follow(frame, packet, mapping, Entering::First(source.unwrap_or_default()))
    }

    /// Does what the destination's mapping says.
    pub(super) fn follow<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        mapping: Option<Match<'a, CacheEntry>>,
        entering: Entering,
    ) -> Outcome {
        let Some(Match { value: entry, .. }) = mapping else { return Err(self.miss(&packet)) };
        let (locators, header) = match entry.use_for_packet() {
            Handling::Tunnelled { locators, header } => (locators, *header),
            Handling::Negative(action) => {
                return self.follow_negative(frame, packet, *action, entering);
            }
        };
        let flow = packet.flow(frame.bytes(), &self.router.hasher);
        let picked = match entering {
            Entering::Formerly(sender) => {
                locators.former_way(sender).and_then(|way| Some((way, way.live(self.guard)?.1)))
            }
            _ => locators.choose(!entering.is_first(), flow, self.guard),
        };
        let Some((choice, path)) = picked else {
            if entry.is_learned && !packet.is_own {
                let cause = Cause::NoLocator(packet.arrival);
                return Err(Exception::Reject(
                    DropReason::NoLocator,
                    cause,
                    packet.header.destination.into(),
                ));
            }
            return Err(packet.reject(DropReason::NoLocator, icmp::Error::HostUnreachable));
        };
        self.output.observe(Event::Chose(choice));
        let path = path.for_flow(flow);
        let outer = |header| Outer { ttl: packet.outer_ttl, flow, header };
        let egress = match entering {
            Entering::First(source) if self.router.recursion.is_used => {
                self.nest(&packet, (choice, path), outer(header.with(source, || None)))?
            }
            Entering::First(source) => Egress::Tunnel(path, outer(path.complete(header, source))),
            Entering::Onward | Entering::Formerly(_) => {
                Egress::Tunnel(path, outer(path.complete(header, Source::default())))
            }
        };
        if entering.is_first() {
            self.check_depth(
                frame,
                &packet,
                if matches!(egress, Egress::Nested(..)) { 2 } else { 1 },
            )?;
        }
        self.depart(frame, packet, egress)
    }

    /// The packet waits on the control thread while its mapping is asked for, if anyone can be asked.
    pub(super) fn miss<A: Address>(&self, packet: &Packet<A>) -> Exception {
        let Header { source, destination, .. } = packet.header;
        self.miss_in(packet, packet.arrival.scope.instance(), source.into(), destination.into())
    }

    /// The same for the mapping of other addresses.
    pub(super) fn miss_in<A: Address>(
        &self,
        packet: &Packet<A>,
        instance: InstanceId,
        source: IpAddr,
        wanted: IpAddr,
    ) -> Exception {
        self.miss_at(packet.arrival, packet.is_own, (instance, source), wanted)
    }

    #[inline]
    pub(super) fn miss_at(
        &self,
        arrival: Arrival,
        is_own: bool,
        source: (InstanceId, IpAddr),
        wanted: IpAddr,
    ) -> Exception {
        self.counters.missed();
        if !self.router.resolves {
            return DropReason::MapCacheMiss.into();
        }
        Exception::Punt(Cause::Miss { arrival, source, is_own }, wanted)
    }

    fn follow_negative<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        action: NegativeAction,
        entering: Entering,
    ) -> Outcome {
        match action {
            NegativeAction::SendRequest => {
                return Err(self.miss(&packet));
            }
            NegativeAction::NoAction => return Err(DropReason::NegativeMapping.into()),
            // An RTR would relay into the underlay for anyone, and a PITR would get the packet back.
            NegativeAction::Native
                if entering.is_first() && packet.arrival.scope != Scope::Underlay => {}
            _ => return Err(packet.reject(DropReason::NegativeMapping, icmp::Error::Prohibited)),
        }
        // The addresses of other instances mean nothing in the underlay; they use their own routes.
        let scope = match packet.arrival.scope {
            Scope::Site(InstanceId::DEFAULT) => Scope::Underlay,
            scope => scope,
        };
        self.route(frame, packet, self.route_to(scope, packet.header.destination))
    }

    /// Sends the packet on, without a tunnel.
    pub(super) fn route<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        entry: Option<&RouteEntry>,
    ) -> Outcome {
        let egress = match entry.map(|entry| &entry.route) {
            Some(Route::Via(neighbor)) => Egress::Link(&neighbor.link, Some(neighbor)),
            Some(Route::Spread(neighbors)) => {
                let neighbor = packet.flow(frame.bytes(), &self.router.hasher).one_of(neighbors);
                Egress::Link(&neighbor.link, Some(neighbor))
            }
            Some(&Route::Connected(id)) => Egress::Link(&self.router.interfaces[id].link, None),
            Some(Route::Broadcast) => return Err(DropReason::MartianDestination.into()),
            Some(Route::Local | Route::Unreachable) | None => {
                return Err(packet.reject(DropReason::NoRoute, icmp::Error::NetUnreachable));
            }
        };
        self.depart(frame, packet, egress)
    }
}

/// The longer prefix wins between the site and the Map-Cache, and the site wins a tie.
fn stays_in_site(entry: Option<&RouteEntry>, mapping: &Option<Match<'_, CacheEntry>>) -> bool {
    let claim = entry.and_then(|entry| entry.claim);
    claim.is_some_and(|claim| mapping.as_ref().is_none_or(|mapping| mapping.len <= claim))
}
