//! Changes to the site's own mappings, and who hears of them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use locus_forward::{PortId, Scope};
use locus_wire::{Age, EidPrefix, Mapping, Rloc};

use super::Control;
use crate::interfaces::routable_addresses;
use crate::versions::DatabaseSnapshot;

/// A new registration gets this long to reach the Map-Server before ITRs are sent to ask it.
const SMR_DELAY: Duration = Duration::from_millis(100);

/// A walk through the Map-Cache, in stages, for the sites that should hear of a change.
pub(super) struct PeerSearch {
    changed: Vec<EidPrefix>,
    last: Option<EidPrefix>,
    pub(super) started: Instant,
}

impl Control {
    /// The RLOCs on a port.
    pub fn rlocs_on(&self, port: PortId) -> Vec<Rloc> {
        let interfaces = self.forwarder.interfaces.all().iter();
        let cores =
            interfaces.filter(|core| core.link.port == port && core.scope == Scope::Underlay);
        cores.flat_map(routable_addresses).map(Rloc).collect()
    }

    /// Takes the database, whose history has been saved.
    pub fn set_database(
        &mut self,
        now: Instant,
        DatabaseSnapshot { mappings, drained }: DatabaseSnapshot,
    ) {
        let changes = self.database.replace(now, mappings);
        let (mut changed, mut rtrs) = (Vec::new(), Vec::new());
        for (&eid, before) in changes.iter() {
            let old_version = before.first().map(|record| record.mapping.version);
            let version = self.database.mapping(eid).map(|after| after.version);
            for gone in
                before.iter().filter(|record| self.database.exactly(record.mapping.key()).is_none())
            {
                self.registration.withdraw(now, gone.clone());
            }
            if version != old_version {
                self.staleness.restart(eid);
            }
            // A new version reaches the RTRs with their own traffic.
            if old_version.zip(version).and_then(|(old, new)| new.compared_to(old))
                != Some(Age::Newer)
            {
                rtrs.extend(before.iter().flat_map(|record| rtrs_of(&record.mapping)));
            }
            changed.push(eid);
        }
        // Before the new versions are out, or an ITR that was once behind would be dropped at once.
        self.carry_out_for_staleness(now);
        self.database.publish_all(now);
        self.routing.set_eids(changed.iter().map(|&eid| (eid, self.database.entry(eid))).collect());
        self.drains.replace(now, &drained, |rloc| self.database.is_own(rloc), &mut self.routing);
        self.spread(now, &changed, rtrs);
        self.settle(now);
    }

    /// An RLOC whose link is down loses its R bit and its status bit. No traffic comes to it that
    /// could carry the news back, so the RTRs are told in any case.
    pub(super) fn restate_database(&mut self, now: Instant, port: PortId, is_up: bool) {
        let rlocs = self.rlocs_on(port).into_iter();
        let mut changed: Vec<_> =
            rlocs.flat_map(|rloc| self.database.set_link(now, rloc, is_up)).collect();
        changed.sort();
        changed.dedup();
        let rtrs =
            changed.iter().flat_map(|&eid| self.database.mappings(eid)).flat_map(rtrs_of).collect();
        self.spread(now, &changed, rtrs);
    }

    /// Tells the Map-Servers, `rtrs`, and the sites that we talk to, which may know nothing of versions.
    fn spread(&mut self, now: Instant, changed: &[EidPrefix], rtrs: Vec<(Rloc, EidPrefix)>) {
        if changed.is_empty() || !self.forwarder.roles.etr {
            return;
        }
        self.registration.restart(now, &self.database, changed);
        for (peer, theirs) in BTreeMap::from_iter(rtrs) {
            self.solicitations.add(now + SMR_DELAY, peer, theirs, changed);
        }
        let mut changed = changed.to_vec();
        changed.extend(self.peer_search.take().into_iter().flat_map(|earlier| earlier.changed));
        changed.sort();
        changed.dedup();
        self.peer_search = Some(PeerSearch { changed, last: None, started: now });
        self.search_peers(now);
    }

    pub(super) fn search_peers(&mut self, now: Instant) {
        let Some(mut search) = self.peer_search.take() else { return };
        let peers = BTreeMap::from_iter(self.caches.unicast.active_peers(now, &mut search.last));
        for (peer, theirs) in peers {
            self.solicitations.add(now + SMR_DELAY, peer, theirs, &search.changed);
        }
        self.peer_search = search.last.is_some().then_some(search);
    }
}

fn rtrs_of(mapping: &Mapping) -> impl Iterator<Item = (Rloc, EidPrefix)> {
    let hops = mapping.locators.iter().flat_map(|locator| locator.target.hops().rev().skip(1));
    hops.map(|hop| (hop.rloc, mapping.eid))
}
