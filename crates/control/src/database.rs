//! The site's own mappings, as the ETR states them and as the workers hold packets against them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_forward::DatabaseEntry;
use locus_tables::{PrefixMap, Table};
use locus_timing::Deadlines;
use locus_wire::control::Record;
use locus_wire::{EidPrefix, InstanceId, Locator, Mapping, Rloc};

use crate::ledger::Issued;

struct Own {
    mapping: Mapping,
    entry: Arc<DatabaseEntry>,
    unheeding: Table<()>,
    accepts_older_until: Instant,
    sends_status_from: Instant,
    /// When it was issued, and how old its version was then.
    age: Option<(Instant, Duration)>,
}

pub(crate) struct Database {
    mappings: PrefixMap<Own>,
    /// The router's RLOCs, and whether the link of each is up.
    own: HashMap<Rloc, bool>,
    sends_status: bool,
    deadlines: Deadlines<EidPrefix>,
}

impl Database {
    pub(crate) fn new(own_rlocs: &[Rloc], sends_status: bool) -> Self {
        Self {
            mappings: PrefixMap::default(),
            own: own_rlocs.iter().map(|&rloc| (rloc, true)).collect(),
            sends_status,
            deadlines: Deadlines::default(),
        }
    }

    /// Takes other mappings. Returns each prefix that this changes, with what it was before.
    pub(crate) fn replace(
        &mut self,
        now: Instant,
        issued: Vec<Issued>,
    ) -> PrefixMap<Option<Record>> {
        let (mut earlier, mut changes) = (std::mem::take(&mut self.mappings), PrefixMap::default());
        for Issued { mapping, older_for, silent_for, age } in issued {
            let (eid, old) = (mapping.eid, earlier.remove(&mapping.eid));
            if old.as_ref().is_none_or(|old| old.mapping != mapping) {
                changes.insert(eid, old.as_ref().map(|old| self.state(&old.mapping)));
            }
            let (entry, unheeding) = old.map_or_else(
                || {
                    let unheeding = Table::default();
                    (Arc::new(DatabaseEntry::new(eid, unheeding.reader().clone())), unheeding)
                },
                |old| (old.entry, old.unheeding),
            );
            let (accepts_older_until, sends_status_from) = (now + older_for, now + silent_for);
            let age = age.map(|age| (now, age));
            self.mappings.insert(
                eid,
                Own { mapping, entry, unheeding, accepts_older_until, sends_status_from, age },
            );
        }
        changes.extend(earlier.iter().map(|(&eid, gone)| (eid, Some(self.state(&gone.mapping)))));
        changes
    }

    /// Lets the workers see the mappings as they are now.
    pub(crate) fn publish_all(&mut self, now: Instant) {
        self.prefixes().collect::<Vec<_>>().into_iter().for_each(|eid| self.publish(now, eid));
    }

    fn publish(&mut self, now: Instant, eid: EidPrefix) {
        let Some(own) = self.mappings.get(&eid) else { return };
        let version = own.mapping.version;
        let status = (self.sends_status && !version.is_null() && now >= own.sends_status_from)
            .then(|| Locator::status_bits(&self.state(&own.mapping).mapping.locators));
        own.entry.set(version, now < own.accepts_older_until, status);
        let ahead =
            [own.accepts_older_until, own.sends_status_from].into_iter().filter(|&at| at > now);
        match ahead.min() {
            Some(next) => self.deadlines.set(eid, next),
            None => self.deadlines.cancel(eid),
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        while let Some(eid) = self.deadlines.pop_due(now) {
            self.publish(now, eid);
        }
    }

    pub(crate) fn prefixes(&self) -> impl Iterator<Item = EidPrefix> {
        self.mappings.keys().copied()
    }

    /// The mapping of exactly `eid`.
    pub(crate) fn mapping(&self, eid: EidPrefix) -> Option<&Mapping> {
        self.mappings.get(&eid).map(|own| &own.mapping)
    }

    pub(crate) fn entry(&self, eid: EidPrefix) -> Option<Arc<DatabaseEntry>> {
        self.mappings.get(&eid).map(|own| Arc::clone(&own.entry))
    }

    /// Tells the workers whether an ITR has been solicited about a mapping often enough.
    pub(crate) fn set_unheeding(&mut self, eid: EidPrefix, itr: Rloc, is_unheeding: bool) {
        if let Some(own) = self.mappings.get_mut(&eid) {
            own.unheeding
                .set(EidPrefix::host(InstanceId::DEFAULT, itr.0), is_unheeding.then_some(()));
        }
    }

    /// The mappings after `last`, each with the time since its version changed, if that is on record.
    pub(crate) fn after(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = (Mapping, Option<Duration>)> {
        self.mappings.after(last).map(move |(_, own)| {
            (self.state(&own.mapping).mapping, own.age.map(|(then, age)| age + (now - then)))
        })
    }

    /// The record of the longest prefix that covers `eid`.
    pub(crate) fn record(&self, eid: EidPrefix) -> Option<Record> {
        self.mappings.cover(eid).map(|(_, own)| self.state(&own.mapping))
    }

    pub(crate) fn first_inside(&self, eid: EidPrefix) -> Option<Record> {
        self.mappings.inside(eid).next().map(|(_, own)| self.state(&own.mapping))
    }

    /// The records that answer a request, in at most `room` bytes if that can be done.
    pub(crate) fn answer(&self, asked: EidPrefix, room: usize) -> Option<Vec<Record>> {
        let (cover, _) = self.mappings.best_match(asked)?;
        self.mappings.answer(cover, asked, room, |own| Some(self.state(&own.mapping)))
    }

    fn state(&self, mapping: &Mapping) -> Record {
        let mut mapping = mapping.clone();
        for locator in &mut mapping.locators {
            let own = locator.target.etr().and_then(|rloc| self.own.get(&rloc));
            locator.is_local = own.is_some();
            locator.reachable &= own != Some(&false);
        }
        Record { mapping, authoritative: true }
    }

    pub(crate) fn is_own(&self, rloc: Rloc) -> bool {
        self.own.contains_key(&rloc)
    }

    /// Notes the state of the link that has an RLOC, and returns the prefixes that change by it.
    pub(crate) fn set_link(&mut self, now: Instant, rloc: Rloc, is_up: bool) -> Vec<EidPrefix> {
        let has_changed =
            self.own.get_mut(&rloc).is_some_and(|known| std::mem::replace(known, is_up) != is_up);
        let ends_there = |own: &&Own| {
            own.mapping.locators.iter().any(|locator| locator.target.etr() == Some(rloc))
        };
        let changed = self.mappings.values().filter(|_| has_changed).filter(ends_there);
        let changed: Vec<_> = changed.map(|own| own.mapping.eid).collect();
        changed.iter().for_each(|&eid| self.publish(now, eid));
        changed
    }
}
