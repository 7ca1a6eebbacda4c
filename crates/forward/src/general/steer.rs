//! Step 3: look the destination up, and select a link or a tunnel.

use locus_tables::{Address, Match};
use locus_wire::ip::Header;
use locus_wire::lisp::SourceVersion;
use locus_wire::{InstanceId, NegativeAction, icmp};

use super::depart::Egress;
use super::packet::Packet;
use super::{Exception, Outcome, Pass};
use crate::headers::Outer;
use crate::punt::Cause;
use crate::{Buffer, CacheEntry, DropReason, Handling, Route, RouteEntry, Scope};

impl<'a, B: Buffer> Pass<'a, B> {
    pub(super) fn route_to<A: Address>(&self, scope: Scope, address: A) -> Option<&'a RouteEntry> {
        let found = self.router.routes(scope).lookup(scope.instance(), address, self.guard);
        found.map(|found| found.value)
    }

    fn mapping_of<A: Address>(&self, packet: &Packet<A>) -> Option<Match<'a, CacheEntry>> {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        self.router.map_cache.lookup(instance, header.source, header.destination, self.guard)
    }

    /// The version of the database entry that holds the source, if one does.
    fn source_version<A: Address>(&self, packet: &Packet<A>) -> Option<SourceVersion> {
        let found = self.router.database.lookup(
            packet.arrival.scope.instance(),
            packet.header.source,
            self.guard,
        );
        found.map(|found| found.value.version)
    }

    /// A packet from a link, whose destination has `entry` in the routes of its scope.
    pub(super) fn steer<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        entry: Option<&RouteEntry>,
    ) -> Outcome {
        let scope = packet.arrival.scope;
        if scope == Scope::Underlay || !self.router.roles.itr {
            return self.route(frame, packet, entry);
        }
        let mapping = self.mapping_of(&packet);
        if stays_in_site(entry, &mapping) {
            return self.route(frame, packet, entry);
        }
        let source = self.source_version(&packet);
        self.follow(frame, packet, mapping, source.ok_or(DropReason::ForeignSource)?)
    }

    /// A packet out of a tunnel: the ETR's if it is for the site, or else the RTR's.
    pub(super) fn steer_decapsulated<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
    ) -> Outcome {
        let roles = self.router.roles;
        if roles.etr
            && let Some(entry) = self.route_to(packet.arrival.scope, packet.header.destination)
            && entry.eid.is_some()
        {
            return match entry.route {
                Route::Local => Err(packet.deliver(frame.bytes())),
                _ => self.route(frame, packet.forwarded()?, Some(entry)),
            };
        }
        if !roles.rtr {
            return Err(DropReason::ForeignDestination.into());
        }
        let packet = packet.forwarded()?;
        self.follow(frame, packet, self.mapping_of(&packet), SourceVersion::default())
    }

    /// A packet that the router made. Its source need not be an EID, and it costs no TTL.
    pub(super) fn steer_own<A: Address>(&mut self, frame: &mut B, packet: Packet<A>) -> Outcome {
        let scope = packet.arrival.scope;
        let entry = self.route_to(scope, packet.header.destination);
        let mapping = self.mapping_of(&packet);
        if scope == Scope::Underlay || stays_in_site(entry, &mapping) {
            return self.route(frame, packet, entry);
        }
        let source = self.source_version(&packet);
        self.follow(frame, packet, mapping, source.unwrap_or_default())
    }

    /// Does what the destination's mapping says.
    fn follow<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        mapping: Option<Match<'_, CacheEntry>>,
        source_version: SourceVersion,
    ) -> Outcome {
        let Some(Match { value: entry, .. }) = mapping else { return Err(self.miss(&packet)) };
        let (locators, header) = match entry.use_for_packet() {
            Handling::Tunnelled { locators, header } => {
                (locators, header.with_source(source_version))
            }
            Handling::Negative(action) => return self.follow_negative(frame, packet, *action),
        };
        let flow = {
            let Header { source, destination, protocol, is_fragment, .. } = packet.header;
            self.router.hasher.hash(
                source,
                destination,
                protocol,
                is_fragment,
                packet.header.payload(packet.bytes(frame.bytes())),
            )
        };
        let Some(path) = locators.select(packet.is_in_transit(), flow, self.guard) else {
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

        self.depart(
            frame,
            packet,
            Egress::Tunnel(path, Outer { ttl: packet.outer_ttl, flow, header }),
        )
    }

    /// The packet waits on the control thread while its mapping is asked for, if anyone can be asked.
    fn miss<A: Address>(&self, packet: &Packet<A>) -> Exception {
        if !self.router.resolves {
            return DropReason::MapCacheMiss.into();
        }
        Exception::Punt(
            Cause::Miss { arrival: packet.arrival, is_own: packet.is_own },
            packet.header.destination.into(),
        )
    }

    fn follow_negative<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        action: NegativeAction,
    ) -> Outcome {
        match action {
            NegativeAction::SendRequest => return Err(self.miss(&packet)),
            NegativeAction::NoAction => return Err(DropReason::NegativeMapping.into()),
            // An RTR that forwarded natively would relay into the underlay for anyone.
            NegativeAction::Native if !packet.is_in_transit() => {}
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
    fn route<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        entry: Option<&RouteEntry>,
    ) -> Outcome {
        let egress = match entry.map(|entry| &entry.route) {
            Some(Route::Via(neighbor)) => Egress::Link(&neighbor.link, Some(neighbor)),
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
