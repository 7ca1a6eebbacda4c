//! Step 3: look the destination up, and select a link or a tunnel.

use locus_tables::{Address, Match};
use locus_wire::ip::Header;
use locus_wire::lisp::Source;
use locus_wire::{InstanceId, NegativeAction, icmp};

use super::depart::Egress;
use super::packet::{Packet, Via};
use super::{Exception, Outcome, Pass};
use crate::headers::Outer;
use crate::notice::Notice;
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

    /// The mapping that a reply to the packet would follow.
    pub(super) fn mapping_back<A: Address>(
        &self,
        packet: &Packet<A>,
    ) -> Option<Match<'a, CacheEntry>> {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        self.router.map_cache.lookup(instance, header.destination, header.source, self.guard)
    }

    /// The fields of the database entry that holds the source, if one does.
    fn source_fields<A: Address>(&self, packet: &Packet<A>) -> Option<Source> {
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
        let roles = self.router.roles;
        let is_itrs = roles.itr && packet.arrival.scope != Scope::Underlay;
        if !is_itrs && !roles.pitr {
            return self.route(frame, packet, entry);
        }
        let mapping = self.mapping_of(&packet);
        let is_leaving = is_itrs && !stays_in_site(entry, &mapping);
        if let Some(source) = self.source_fields(&packet).filter(|_| is_leaving) {
            self.follow(frame, packet, mapping, source)
        } else if self.attracts(&packet, entry, &mapping) {
            self.follow(frame, packet, mapping, Source::default())
        } else if is_leaving {
            Err(DropReason::ForeignSource.into())
        } else {
            self.route(frame, packet, entry)
        }
    }

    /// A packet out of a tunnel: the ETR's if it is for the site, the RTR's if it has a mapping to
    /// follow, or else the PETR's.
    pub(super) fn steer_decapsulated<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        via: Via,
    ) -> Outcome {
        let roles = self.router.roles;
        if roles.etr
            && let Some(entry) = self.route_to(packet.arrival.scope, packet.header.destination)
            && let Some(own) = &entry.eid
        {
            self.check_destination(&packet, via, own)?;
            match self.mapping_back(&packet) {
                Some(mapping) => self.check_source(&packet, via, &mapping)?,
                None => self.glean(&packet, via),
            }
            return match entry.route {
                Route::Local => Err(packet.deliver(frame.bytes())),
                _ => self.route(frame, packet.forwarded()?, Some(entry)),
            };
        }
        if !roles.rtr && !roles.petr {
            return Err(DropReason::ForeignDestination.into());
        }
        let (packet, mapping) = (packet.forwarded()?, self.mapping_of(&packet));
        let is_outside = mapping.as_ref().map_or(!self.router.resolves, |found| {
            matches!(found.value.handling, Handling::Negative(NegativeAction::Native))
        });
        if roles.petr && (is_outside || !roles.rtr) {
            return self.leave_lisp(frame, packet, via);
        }
        if let Some(mapping) = &mapping {
            self.compare_in_transit(&packet, via, mapping);
        }
        self.follow(frame, packet, mapping, Source::default())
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

    /// A packet that the router made. Its source need not be an EID, and it costs no TTL.
    pub(super) fn steer_own<A: Address>(&mut self, frame: &mut B, packet: Packet<A>) -> Outcome {
        let scope = packet.arrival.scope;
        let entry = self.route_to(scope, packet.header.destination);
        let mapping = self.mapping_of(&packet);
        if scope == Scope::Underlay || stays_in_site(entry, &mapping) {
            return self.route(frame, packet, entry);
        }
        let source = self.source_fields(&packet);
        self.follow(frame, packet, mapping, source.unwrap_or_default())
    }

    /// Does what the destination's mapping says.
    fn follow<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        mapping: Option<Match<'_, CacheEntry>>,
        source: Source,
    ) -> Outcome {
        let Some(Match { value: entry, .. }) = mapping else {
            return Err(self.miss(&packet, packet.header.destination));
        };
        let (locators, header) = match entry.use_for_packet() {
            Handling::Tunnelled { locators, header } => (locators, *header),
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

        let outer = Outer { ttl: packet.outer_ttl, flow, header: path.complete(header, source) };
        self.depart(frame, packet, Egress::Tunnel(path, outer))
    }

    /// The packet waits on the control thread while a mapping is asked for, if anyone can be asked.
    pub(super) fn miss<A: Address>(&self, packet: &Packet<A>, wanted: A) -> Exception {
        if !self.router.resolves {
            return DropReason::MapCacheMiss.into();
        }
        Exception::Punt(
            Cause::Miss { arrival: packet.arrival, is_own: packet.is_own },
            wanted.into(),
        )
    }

    fn follow_negative<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        action: NegativeAction,
    ) -> Outcome {
        match action {
            NegativeAction::SendRequest => {
                return Err(self.miss(&packet, packet.header.destination));
            }
            NegativeAction::NoAction => return Err(DropReason::NegativeMapping.into()),
            // An RTR would relay into the underlay for anyone, and a PITR would get the packet back.
            NegativeAction::Native
                if !packet.is_in_transit() && packet.arrival.scope != Scope::Underlay => {}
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
