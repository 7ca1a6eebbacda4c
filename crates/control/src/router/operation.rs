//! What the operator and the host change while the router runs.

use std::time::Instant;

use locus_config::{Config, MAX_PROVISIONED_PREFIXES, MAX_SOURCES};
use locus_wire::{EidPrefix, Mapping, MappingKey, Rloc};

use super::Control;
use super::etr::ReplyLimits;
use crate::cache::Origin;
use crate::routing::{RouteChange, RouteOrigin, Station};
use crate::settings;

/// Why an entry is not added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Unprovisioned {
    #[error("{0} is in the configuration\n  fix: change it there, and run `locus reload`")]
    Configured(EidPrefix),
    #[error(
        "the Map-Cache has no entry for just {0}\n  fix: name one that `locus show map-cache` lists, with its instance and source"
    )]
    Absent(EidPrefix),
    #[error(
        "the Map-Cache has {MAX_PROVISIONED_PREFIXES} static and added prefixes\n  fix: remove some, or have a Map-Server serve them"
    )]
    Full,
    #[error("{0} has entries for {MAX_SOURCES} sources\n  fix: join some into shorter prefixes")]
    TooManySources(EidPrefix),
}

impl Control {
    /// Takes all that a reload can change but mappings. `old` is what has been in force.
    pub fn reconfigure(&mut self, now: Instant, old: &Config, new: &Config) {
        self.neighbors.configure(now, &new.neighbors, &mut self.routing);
        if new.routes != old.routes {
            self.routing.configure(&new.routes);
            self.tunnels.reroute_all(&mut self.routing);
        }
        let system = &new.mapping_system;
        if *system != old.mapping_system {
            self.requests.configure(now, system);
            self.registration.configure(system, settings::servers(new));
            self.registration.restart(now, &self.database, &[]);
            self.group_registration.configure(now, new);
            self.subscriber.key.clone_from(&system.subscribe);
            self.reply_limits = ReplyLimits::new(system.reply_rate);
            self.source_lookups = system.source_lookups;
        }
        if let Some((prober, probing)) = self.prober.as_mut().zip(new.probing) {
            prober.configure(now, probing, &mut self.nonces);
            self.next_comparison = self.next_comparison.map(|_| (now, probing.interval));
        }
        for cache in [&mut self.caches.unicast, &mut self.caches.groups] {
            cache.configure(new);
            cache.trim(now);
        }
        self.taps.configure(new.kernel.rate);
        self.settle(now);
    }

    /// Starts asking for these gateways and for the next hops toward these RLOCs, so that no packet
    /// will have to wait for them. Returns whether all are known.
    pub fn prepare(&mut self, now: Instant, gateways: &[Station], rlocs: &[Rloc]) -> bool {
        let ways = rlocs.iter().flat_map(|rloc| self.routing.ways_to(rloc.0));
        let mut stations: Vec<_> = ways.map(|(_, it)| (it.link.interface, it.address)).collect();
        stations.extend(gateways);
        stations.retain(|&station| !self.neighbors.prepare(now, station, &mut self.routing));
        self.settle(now);
        stations.is_empty()
    }

    /// Takes changes to the kernel's routes.
    pub fn import_routes(&mut self, now: Instant, changes: Vec<RouteChange>) {
        self.routing.change(RouteOrigin::Kernel, changes);
        self.tunnels.reroute_all(&mut self.routing);
        self.settle(now);
    }

    /// Adds or replaces an entry that is `Static` or `Added`.
    pub fn provision(&mut self, now: Instant, mapping: Mapping, origin: Origin) {
        let (eid, tunnel_to) = (mapping.eid, &mut |rloc| self.tunnels.to(rloc, &mut self.routing));
        self.caches.of(eid).fix(now, mapping, origin, tunnel_to);
        self.resume_decided(eid);
        self.settle(now);
    }

    /// Removes an entry of any origin, if it is there.
    pub fn delete(&mut self, now: Instant, key: MappingKey) {
        self.caches.of(key.0).delete(key);
        self.settle(now);
    }

    /// Whether a command may add an entry with this key.
    pub fn may_provision(&mut self, key: MappingKey) -> Result<(), Unprovisioned> {
        self.unconfigured(key).map(drop)
    }

    /// The same, while the Map-Cache is within its limits.
    pub fn has_room_for(&mut self, key @ (eid, source): MappingKey) -> Result<(), Unprovisioned> {
        let is_there = self.unconfigured(key)?.is_some_and(Origin::is_provisioned);
        match self.caches.of(eid).fixed_counts(eid) {
            _ if is_there => Ok(()),
            (MAX_PROVISIONED_PREFIXES.., _) => Err(Unprovisioned::Full),
            (_, MAX_SOURCES..) if source.is_some() => Err(Unprovisioned::TooManySources(eid)),
            _ => Ok(()),
        }
    }

    /// Removes an entry for a command.
    pub fn unprovision(&mut self, now: Instant, key: MappingKey) -> Result<(), Unprovisioned> {
        self.unconfigured(key)?.ok_or(Unprovisioned::Absent(key.0))?;
        self.delete(now, key);
        Ok(())
    }

    fn unconfigured(&mut self, key: MappingKey) -> Result<Option<Origin>, Unprovisioned> {
        match self.caches.of(key.0).origin(key) {
            Some(Origin::Static) => Err(Unprovisioned::Configured(key.0)),
            other => Ok(other),
        }
    }

    /// Takes what the last run had learned, in order of the keys and with what is left of each TTL.
    pub fn restore(&mut self, now: Instant, mappings: &[Mapping]) {
        for bundle in mappings.chunk_by(|a, b| a.eid == b.eid).rev() {
            let tunnel_to = &mut |rloc| self.tunnels.to(rloc, &mut self.routing);
            self.caches.of(bundle[0].eid).restore(now, bundle.into(), tunnel_to);
            self.settle(now);
        }
    }
}
