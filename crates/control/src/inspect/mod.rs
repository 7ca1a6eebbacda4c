//! What `show`, `explain` and the metrics read. Nothing here changes the router.

mod explain;

use std::collections::BTreeMap;
use std::time::Instant;

use ipnet::IpNet;
use locus_forward::{InterfaceId, PortId, Scope};
use locus_wire::{EidPrefix, Hop, MappingKey, Rloc};

pub use self::explain::{ExamplePacket, Explanation, Fate, SentFrame};
use crate::ip::{IpStack, NeighborStatus, RouteStatus, Station};
use crate::map_cache::{CachedMapping, MapCache, ProvisionError, Selection};
use crate::multicast::{Multicast, ReceiverStatus};
use crate::reachability::{LocatorStatus, PathStatus, Reachability};
use crate::site::{DrainStatus, OwnMapping, RegistrationStatus, Site};

/// Figures that are cheap to take.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// Map-Requests sent so far, probes aside.
    pub requests_sent: u64,
    /// Map-Requests whose answer would still be taken.
    pub requests_outstanding: usize,
    /// Map-Requests that wait for their turn.
    pub requests_paced: usize,
    /// The most mappings that are learned.
    pub capacity: usize,
    /// Packets that wait for a mapping.
    pub held: usize,
    /// SMRs sent so far.
    pub smrs_sent: u64,
    /// Records of an unknown kind that have been stepped over so far.
    pub unknown_records: u64,
    /// Prefixes of the database that the routes lead to only in part, or not at all.
    pub unreachable_prefixes: usize,
    /// Gateways and locators that are watched by ARP or Neighbor Discovery, and do not answer.
    pub silent_neighbors: usize,
    /// How often another station has claimed one of the router's addresses, where that has happened.
    pub address_conflicts: BTreeMap<InterfaceId, u64>,
    /// Probed RLOCs that are up.
    pub locators_up: usize,
    /// Those that are down.
    pub locators_down: usize,
    /// Pairs of a router and a mapping that it has lately used an old version of.
    pub stale_itrs: usize,
    /// Each service by name, and whether it is up.
    pub services: Vec<(String, bool)>,
    /// How things stand with each Map-Server.
    pub registrations: Vec<RegistrationStatus>,
}

/// A view of the whole control plane.
#[derive(Clone, Copy)]
pub struct Inspector<'a> {
    ip: &'a IpStack,
    site: &'a Site,
    map_cache: &'a MapCache,
    reachability: &'a Reachability,
    multicast: &'a Multicast,
}

impl<'a> Inspector<'a> {
    pub(crate) fn new(
        ip: &'a IpStack,
        site: &'a Site,
        map_cache: &'a MapCache,
        reachability: &'a Reachability,
        multicast: &'a Multicast,
    ) -> Self {
        Self { ip, site, map_cache, reachability, multicast }
    }

    /// The current figures.
    pub fn summary(self, now: Instant) -> Summary {
        let (requests, (locators_up, locators_down)) =
            (self.map_cache.requests(), self.reachability.locator_counts());
        Summary {
            requests_sent: requests.sent(),
            requests_outstanding: requests.outstanding(),
            requests_paced: requests.paced(),
            held: self.map_cache.held_count(),
            capacity: self.map_cache.caches().unicast().capacity(),
            smrs_sent: self.site.smrs_sent(),
            unknown_records: self.ip.unknown_records(),
            unreachable_prefixes: self.site.database().impaired_count(),
            silent_neighbors: self.ip.silent_neighbors(),
            address_conflicts: self.ip.address_conflicts().clone(),
            locators_up,
            locators_down,
            stale_itrs: self.site.stale_itr_count(),
            services: self.reachability.services().collect(),
            registrations: self.site.registrations(now),
        }
    }

    /// Entries of the Map-Cache in order of their keys, and where the next page starts if there may be one.
    pub fn map_cache(
        self,
        now: Instant,
        selection: Selection<'_>,
    ) -> (Vec<CachedMapping>, Option<EidPrefix>) {
        self.map_cache.caches().page(now, selection)
    }

    /// Where the Map-Cache's entry with just this key is from.
    pub fn origin(self, key: MappingKey) -> Option<crate::Origin> {
        self.map_cache.caches().of(key.0).origin(key)
    }

    /// The configuration's entry with just this key.
    pub fn static_mapping(self, key: MappingKey) -> Option<locus_wire::Mapping> {
        self.map_cache.caches().of(key.0).static_mapping(key)
    }

    /// Whether a command may add a Map-Cache entry with this key.
    pub fn may_provision(self, key: MappingKey) -> Result<(), ProvisionError> {
        self.map_cache.check_unconfigured(key).map(drop)
    }

    /// The same for several entries, if the Map-Cache would be within its limits with them all.
    pub fn has_room_for(self, keys: &[MappingKey]) -> Result<(), ProvisionError> {
        self.map_cache.check_room(keys)
    }

    /// The router's RLOCs on a port.
    pub fn rlocs_on(self, port: PortId) -> Vec<Rloc> {
        self.ip.routing().rlocs_on(port)
    }

    /// The routes to the prefixes after `last`, in order.
    pub fn routes(self, last: Option<(Scope, IpNet)>) -> impl Iterator<Item = RouteStatus> {
        self.ip.routing().statuses(last)
    }

    /// The neighbours after `last`, in order.
    pub fn neighbors(self, last: Option<Station>) -> impl Iterator<Item = NeighborStatus> {
        self.ip.neighbors(last)
    }

    /// The probed RLOCs after `last`, in order.
    pub fn locators(self, last: Option<Rloc>) -> impl Iterator<Item = LocatorStatus> {
        self.reachability.locators(last)
    }

    /// The next `count` paths after `last`, in order.
    pub fn paths(self, last: Option<&[Hop]>, count: usize) -> Vec<PathStatus> {
        self.reachability.paths(last, count, self.ip)
    }

    /// The receivers of the groups after `last`, in order.
    pub fn receivers(
        self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = ReceiverStatus> {
        self.multicast.receivers(now, last)
    }

    /// The mappings of the database after `last`, in order.
    pub fn database(
        self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = OwnMapping> {
        self.site.mappings(now, last)
    }

    /// The drained RLOCs, in order.
    pub fn drains(self, now: Instant) -> Vec<DrainStatus> {
        self.site.drains(now)
    }
}
