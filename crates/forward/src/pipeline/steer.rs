//! Step 3: look the destination up, and select a link or a tunnel.

use std::hint::cold_path;

use locus_tables::{Address, Match};
use locus_wire::{InstanceId, MapVersion, NegativeAction, icmp, lisp};

use super::depart::{IntoTunnel, OntoLink};
use super::packet::Packet;
use super::{Outcome, Output, Pass};
use crate::{Buffer, CacheEntry, DropReason, Route, RouteEntry, Scope};

impl<'a, O> Pass<'a, O> {
    #[inline(always)]
    pub(super) fn route_to<A: Address>(&self, scope: Scope, address: A) -> Option<&'a RouteEntry> {
        let found = self.router.routes(scope).lookup(scope.instance(), address, self.guard);
        found.map(|found| found.value)
    }

    #[inline(always)]
    fn mapping_of<A: Address>(&self, packet: &Packet<A>) -> Option<Match<'a, CacheEntry>> {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        self.router.map_cache.lookup(instance, header.source, header.destination, self.guard)
    }

    /// A packet from a link, whose destination has `entry` in the routes of its scope.
    #[inline(always)]
    pub(super) fn steer<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        entry: Option<&RouteEntry>,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let scope = packet.arrival.scope;
        if scope == Scope::Underlay || !self.router.roles.itr {
            return self.route(frame, packet, entry);
        }
        let mapping = self.mapping_of(&packet);
        if stays_in_site(entry, &mapping) {
            return self.route(frame, packet, entry);
        }
        let source = self.route_to(scope, packet.header.source).and_then(|source| source.eid);
        self.follow(frame, packet, mapping, source.ok_or(DropReason::ForeignSource)?)
    }

    /// A packet out of a tunnel: the ETR's if it is for the site, or else the RTR's.
    #[inline(always)]
    pub(super) fn steer_decapsulated<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let roles = self.router.roles;
        if roles.etr
            && let Some(entry) = self.route_to(packet.arrival.scope, packet.header.destination)
            && entry.eid.is_some()
        {
            return match entry.route {
                Route::Local => Err(packet.deliver()),
                _ => self.route(frame, packet.forwarded()?, Some(entry)),
            };
        }
        if !roles.rtr {
            return Err(DropReason::ForeignDestination.into());
        }
        let packet = packet.forwarded()?;
        self.follow(frame, packet, self.mapping_of(&packet), MapVersion::NULL)
    }

    /// A packet that the router made. Its source need not be an EID, and it costs no TTL.
    pub(super) fn steer_own<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let scope = packet.arrival.scope;
        let entry = self.route_to(scope, packet.header.destination);
        let mapping = self.mapping_of(&packet);
        if scope == Scope::Underlay || stays_in_site(entry, &mapping) {
            return self.route(frame, packet, entry);
        }
        let source = self.route_to(scope, packet.header.source).and_then(|source| source.eid);
        self.follow(frame, packet, mapping, source.unwrap_or(MapVersion::NULL))
    }

    /// Does what the destination's mapping says.
    #[inline(always)]
    fn follow<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        mapping: Option<Match<'_, CacheEntry>>,
        source_version: MapVersion,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let entry = mapping.ok_or(DropReason::MapCacheMiss)?.value;
        let Some(locators) = &entry.locators else {
            cold_path();
            return self.follow_negative(frame, packet, entry.action);
        };
        let flow = self.router.hasher.hash(&packet.header, packet.bytes(frame.bytes()));
        let Some(path) = locators.select(packet.is_in_transit(), flow, self.guard) else {
            return Err(packet.reject(DropReason::NoLocator, icmp::Error::HostUnreachable));
        };
        let header = lisp::Header::new(packet.arrival.scope.instance())
            .with_versions(source_version, entry.version);
        self.depart(frame, packet, IntoTunnel { path, header, flow })
    }

    #[inline(always)]
    fn follow_negative<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        action: NegativeAction,
    ) -> Outcome
    where
        O: Output<B>,
    {
        // An RTR that forwarded natively would relay into the underlay for anyone.
        if action == NegativeAction::Drop || packet.is_in_transit() {
            return Err(packet.reject(DropReason::NegativeMapping, icmp::Error::Prohibited));
        }
        // The addresses of other instances mean nothing in the underlay; they use their own routes.
        let scope = match packet.arrival.scope {
            Scope::Site(InstanceId::DEFAULT) => Scope::Underlay,
            scope => scope,
        };
        self.route(frame, packet, self.route_to(scope, packet.header.destination))
    }

    /// Sends the packet on, without a tunnel.
    #[inline(always)]
    fn route<A: Address, B: Buffer>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        entry: Option<&RouteEntry>,
    ) -> Outcome
    where
        O: Output<B>,
    {
        let egress = match entry.map(|entry| &entry.route) {
            Some(Route::Via(neighbor)) => {
                OntoLink { link: &neighbor.link, neighbor: Some(neighbor) }
            }
            Some(&Route::Connected(id)) => {
                OntoLink { link: &self.router.interfaces[id].link, neighbor: None }
            }
            Some(Route::Broadcast) => return Err(DropReason::MartianDestination.into()),
            Some(Route::Local | Route::Unreachable) | None => {
                return Err(packet.reject(DropReason::NoRoute, icmp::Error::NetUnreachable));
            }
        };
        self.depart(frame, packet, egress)
    }
}

/// The longer prefix wins between the site and the Map-Cache, and the site wins a tie.
#[inline(always)]
fn stays_in_site(entry: Option<&RouteEntry>, mapping: &Option<Match<'_, CacheEntry>>) -> bool {
    let claim = entry.and_then(|entry| entry.claim);
    claim.is_some_and(|claim| mapping.as_ref().is_none_or(|mapping| mapping.len <= claim))
}
