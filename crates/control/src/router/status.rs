//! What the control logic tells of itself.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use locus_forward::Scope;
use locus_wire::{EidPrefix, Hop, Mapping, Rloc};

use super::Control;
use super::probes::next_hops;
use crate::drains::QUIET;
use crate::{
    CachedMapping, DrainStatus, LocatorStatus, NeighborStatus, PathStatus, ReceiverStatus,
    RegistrationStatus, RouteStatus, Selection, Station,
};

/// The most routers that one row names.
const MAX_NAMED: usize = 32;

/// A mapping of the database.
#[derive(Clone, Debug)]
pub struct OwnMapping {
    /// As the router states it.
    pub mapping: Mapping,
    /// The time since its version changed, if that is on record.
    pub age: Option<Duration>,
    /// Some of the routers that have just used an older version.
    pub stale_itrs: Vec<Rloc>,
}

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
    /// Probed RLOCs that are up.
    pub locators_up: usize,
    /// Those that are down.
    pub locators_down: usize,
    /// Pairs of a router and a mapping that it has lately used an old version of.
    pub laggards: usize,
    /// Each service by name, and whether it is up.
    pub services: Vec<(String, bool)>,
    /// How things stand with each Map-Server.
    pub registrations: Vec<RegistrationStatus>,
}

impl Control {
    /// The current figures.
    pub fn summary(&self, now: Instant) -> Summary {
        let (locators_up, locators_down) =
            self.prober.as_ref().map_or((0, 0), |prober| prober.counts());
        Summary {
            requests_sent: self.requests.sent,
            requests_outstanding: self.requests.outstanding(),
            requests_paced: self.requests.paced(),
            held: self.holding.len(),
            capacity: self.caches.unicast.capacity,
            smrs_sent: self.smrs_sent,
            locators_up,
            locators_down,
            laggards: self.staleness.len(),
            services: self.services.states().collect(),
            registrations: self.registration.statuses(now),
        }
    }

    /// How long each answer since the last call has taken, from the first request for it.
    pub fn take_resolution_times(&mut self) -> Vec<Duration> {
        std::mem::take(&mut self.requests.resolution_times)
    }

    /// Entries of the Map-Cache in order of their keys, and where the next page starts if there may be one.
    pub fn map_cache(
        &self,
        now: Instant,
        wish: Selection<'_>,
    ) -> (Vec<CachedMapping>, Option<EidPrefix>) {
        self.caches.page(now, wish)
    }

    /// The routes to the prefixes after `last`, in order.
    pub fn routes(&self, last: Option<(Scope, IpNet)>) -> impl Iterator<Item = RouteStatus> {
        self.routing.statuses(last)
    }

    /// The neighbours after `last`, in order.
    pub fn neighbors(&self, last: Option<Station>) -> impl Iterator<Item = NeighborStatus> {
        self.neighbors.statuses(last)
    }

    /// The probed RLOCs after `last`, in order.
    pub fn locators(&self, last: Option<Rloc>) -> impl Iterator<Item = LocatorStatus> {
        let probed = self.prober.iter().flat_map(move |prober| prober.statuses(last));
        probed.map(|status| LocatorStatus {
            is_up: status.is_up && !self.echoes.is_down(status.rloc),
            ..status
        })
    }

    /// The next `count` paths after `last`, in order.
    pub fn paths(&self, last: Option<&[Hop]>, count: usize) -> Vec<PathStatus> {
        self.paths.statuses(last, count, &next_hops(&self.tunnels, &self.prober))
    }

    /// The receivers of the groups after `last`, in order.
    pub fn receivers(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = ReceiverStatus> {
        self.receivers.statuses(now, last)
    }

    /// The mappings of the database after `last`, in order.
    pub fn database(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = OwnMapping> {
        self.database.after(now, last).map(move |(mapping, age)| {
            let stale_itrs =
                self.staleness.behind_on(now, mapping.eid, QUIET).take(MAX_NAMED).collect();
            OwnMapping { mapping, age, stale_itrs }
        })
    }

    /// The drained RLOCs, in order.
    pub fn drains(&self, now: Instant) -> Vec<DrainStatus> {
        let is_registered = self
            .registration
            .statuses(now)
            .iter()
            .all(|status| status.registered == status.prefixes);
        let status = |(rloc, rate, is_quiet): (_, _, Option<bool>)| {
            let has_it = |&(eid, _): &(EidPrefix, Rloc)| {
                let mut locators = self.database.mappings(eid).flat_map(|own| &own.locators);
                locators.any(|locator| locator.target.visits(rloc))
            };
            let stale: BTreeSet<_> =
                self.staleness.behind(now, QUIET).filter(has_it).map(|(_, itr)| itr).collect();
            let is_safe = is_quiet.map(|is_quiet| is_quiet && is_registered && stale.is_empty());
            DrainStatus {
                rloc,
                rate,
                stale_itrs: stale.into_iter().take(MAX_NAMED).collect(),
                is_registered,
                is_safe,
            }
        };
        self.drains.all(now).map(status).collect()
    }
}
