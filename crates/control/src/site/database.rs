//! The site's own mappings, as the ETR states them and as the workers hold packets against them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::{Config, PreviousHop};
use locus_forward::{DatabaseEntry, Senders};
use locus_tables::{PrefixMap, Table};
use locus_timing::Deadlines;
use locus_wire::control::Record;
use locus_wire::{EidPrefix, InstanceId, Locator, Mapping, MappingKey, Rloc};

use super::versions::VersionedMapping;
use crate::hops::{self, Hops, TRANSITION};
use crate::ip::Reach;

struct Own {
    mapping: Mapping,
    entry: Arc<DatabaseEntry>,
    unheeding: Table<()>,
    accepts_older_until: Instant,
    sends_status_from: Instant,
    /// When it was taken, and how old its version was then.
    age: Option<(Instant, Duration)>,
    /// Who could send its packets here before its paths changed, and until when they still may.
    former_senders: Option<(Option<Vec<Rloc>>, Instant)>,
}

pub(crate) struct Database {
    mappings: PrefixMap<Own>,
    by_source: PrefixMap<Vec<Mapping>>,
    /// The router's RLOCs, and whether the link of each is up.
    own: HashMap<Rloc, bool>,
    /// The prefixes that it does not reach whole.
    impaired: HashMap<EidPrefix, Reach>,
    is_merged: bool,
    sends_status: bool,
    checks_last_hop: bool,
    deadlines: Deadlines<EidPrefix>,
}

impl Database {
    pub(super) fn new(config: &Config, own_rlocs: &[Rloc]) -> Self {
        // Nobody knows the place of our locators in a list that the Map-Server has merged.
        let is_merged = config.mapping_system.servers.iter().any(|server| server.merge);
        Self {
            mappings: PrefixMap::default(),
            by_source: PrefixMap::default(),
            own: own_rlocs.iter().map(|&rloc| (rloc, true)).collect(),
            impaired: HashMap::new(),
            is_merged,
            sends_status: config.reachability.status_bits && !is_merged,
            checks_last_hop: config.traffic_engineering.previous_hop == PreviousHop::Strict,
            deadlines: Deadlines::default(),
        }
    }

    /// Takes other mappings. Returns each prefix that this changes, with the records that it had.
    pub(super) fn replace(
        &mut self,
        now: Instant,
        new: Vec<VersionedMapping>,
    ) -> PrefixMap<Vec<Record>> {
        let (mut mappings, mut all_by_source, mut changes) =
            (PrefixMap::default(), PrefixMap::default(), PrefixMap::default());
        for VersionedMapping { mapping, by_source, older_for, silent_for, age } in new {
            let eid = mapping.eid;
            let has_changed = !self.mappings(eid).eq([&mapping].into_iter().chain(&by_source));
            let former = has_changed.then(|| (self.senders(eid), now + TRANSITION));
            changes.extend(has_changed.then(|| (eid, self.records(eid).collect())));
            let (entry, unheeding, former_senders) = match self.mappings.remove(&eid) {
                Some(old) => (old.entry, old.unheeding, former.or(old.former_senders)),
                None => {
                    let unheeding = Table::default();
                    (Arc::new(DatabaseEntry::new(eid, unheeding.reader().clone())), unheeding, None)
                }
            };
            let (accepts_older_until, sends_status_from) = (now + older_for, now + silent_for);
            let age = age.map(|age| (now, age));
            mappings.insert(
                eid,
                Own {
                    mapping,
                    entry,
                    unheeding,
                    accepts_older_until,
                    sends_status_from,
                    age,
                    former_senders,
                },
            );
            all_by_source.extend((!by_source.is_empty()).then_some((eid, by_source)));
        }
        changes.extend(self.prefixes().map(|gone| (gone, self.records(gone).collect())));
        (self.mappings, self.by_source) = (mappings, all_by_source);
        self.impaired.retain(|eid, _| self.mappings.contains_key(eid));
        changes
    }

    /// Who can send the packets of a prefix here, if that is checked and is not anyone.
    fn senders(&self, eid: EidPrefix) -> Option<Vec<Rloc>> {
        let own: Vec<_> = self.checks_last_hop.then(|| self.own.keys().copied().collect())?;
        let locators = self.mappings(eid).flat_map(|mapping| &mapping.locators);
        hops::senders(
            locators.map(|locator| Hops::new(&locator.target, &own)).collect::<Vec<_>>().iter(),
        )
    }

    /// Lets the workers see the mappings as they are now.
    pub(super) fn publish_all(&mut self, now: Instant) {
        self.prefixes().collect::<Vec<_>>().into_iter().for_each(|eid| self.publish(now, eid));
    }

    fn publish(&mut self, now: Instant, eid: EidPrefix) {
        let Some(own) = self.mappings.get(&eid) else { return };
        let version = own.mapping.version;
        // Status bits cannot say which source's list of locators they are about.
        let has_one_list = !version.is_null() && !self.by_source.contains_key(&eid);
        let status = (self.sends_status && has_one_list && now >= own.sends_status_from)
            .then(|| Locator::status_bits(&self.advice(&own.mapping).mapping.locators));
        let former = own.former_senders.as_ref().filter(|&&(_, until)| now < until);
        let senders =
            [self.senders(eid)].into_iter().chain(former.map(|(senders, _)| senders.clone()));
        let only = senders.collect::<Option<Vec<_>>>().map(|lists| lists.concat());
        own.entry.senders.set(only.map(|only| Senders::new(Some(only), Vec::new())));
        own.entry.set(version, now < own.accepts_older_until, status);
        let ahead = [own.accepts_older_until, own.sends_status_from]
            .into_iter()
            .chain(former.map(|&(_, until)| until))
            .filter(|&at| at > now);
        match ahead.min() {
            Some(next) => self.deadlines.set(eid, next),
            None => self.deadlines.cancel(eid),
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(eid) = self.deadlines.pop_due(now) {
            self.publish(now, eid);
        }
    }

    pub(super) fn prefixes(&self) -> impl Iterator<Item = EidPrefix> {
        self.mappings.keys().copied()
    }

    /// The mapping of exactly `eid`.
    pub(super) fn mapping(&self, eid: EidPrefix) -> Option<&Mapping> {
        self.mappings.get(&eid).map(|own| &own.mapping)
    }

    /// That, and those of the same prefix for some sources.
    pub(super) fn mappings(&self, eid: EidPrefix) -> impl Iterator<Item = &Mapping> {
        self.mapping(eid).into_iter().chain(self.by_source.get(&eid).into_iter().flatten())
    }

    pub(super) fn records(&self, eid: EidPrefix) -> impl Iterator<Item = Record> {
        self.mappings(eid).map(|mapping| self.state(mapping))
    }

    pub(super) fn exactly(&self, (eid, source): MappingKey) -> Option<Record> {
        self.mappings(eid)
            .find(|mapping| mapping.source == source)
            .map(|mapping| self.state(mapping))
    }

    pub(super) fn entry(&self, eid: EidPrefix) -> Option<Arc<DatabaseEntry>> {
        self.mappings.get(&eid).map(|own| Arc::clone(&own.entry))
    }

    /// Tells the workers whether an ITR has been solicited about a mapping often enough.
    pub(super) fn set_unheeding(&mut self, eid: EidPrefix, itr: Rloc, is_unheeding: bool) {
        if let Some(own) = self.mappings.get_mut(&eid) {
            own.unheeding
                .set(EidPrefix::host(InstanceId::DEFAULT, itr.0), is_unheeding.then_some(()));
        }
    }

    /// The mappings after `last`, each with the time since its version changed, if that is on record.
    pub(super) fn after(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = (Mapping, Option<Duration>)> {
        self.mappings.after(last).flat_map(move |(eid, own)| {
            self.records(eid)
                .map(move |record| (record.mapping, own.age.map(|(then, age)| age + (now - then))))
        })
    }

    /// The record of the longest prefix that covers `eid`.
    pub(crate) fn record(&self, eid: EidPrefix) -> Option<Record> {
        self.mappings.cover(eid).map(|(_, own)| self.state(&own.mapping))
    }

    /// The same for the answer to a probe. A peer's static mapping may be wider than any of ours, and
    /// then the one that is reached worst speaks for all.
    pub(crate) fn record_for_probe(&self, eid: EidPrefix) -> Option<Record> {
        let impaired = self.impaired.iter().filter(|&(&own, _)| eid.covers(own));
        let worst = || impaired.map(|(&own, &reach)| (reach, own)).min();
        let found = (self.mappings.cover(eid))
            .or_else(|| self.mappings.cover(worst()?.1))
            .or_else(|| self.mappings.inside(eid).next());
        found.map(|(_, own)| self.advice(&own.mapping))
    }

    pub(crate) fn first_inside(&self, eid: EidPrefix) -> Option<Record> {
        self.mappings.inside(eid).next().map(|(_, own)| self.state(&own.mapping))
    }

    /// The records that answer a request, in at most `room` bytes if that can be done.
    pub(super) fn answer(&self, asked: EidPrefix, room: usize) -> Option<Vec<Record>> {
        let (cover, _) = self.mappings.best_match(asked)?;
        let general =
            self.mappings.answer(cover, asked, room, |own| Some(self.state(&own.mapping)))?;
        if !self.by_source.overlaps(cover) {
            return Some(general);
        }
        let floor = self.mappings.cover(general.first()?.mapping.eid).map(|(floor, _)| floor);
        Some(
            self.by_source
                .complete(general, floor, asked.first(), room, |mapping| self.state(mapping)),
        )
    }

    /// A mapping as it is registered and cached. There a locator without the R bit gets no packets at
    /// all. So one that reaches part of the prefix keeps the bit, and gives way by its priority.
    fn state(&self, mapping: &Mapping) -> Record {
        let (reach, mut mapping) = (self.reach(mapping.eid), mapping.clone());
        let gives_way = self.gives_way(mapping.eid);
        for locator in &mut mapping.locators {
            let own = locator.target.etr().and_then(|rloc| self.own.get(&rloc));
            locator.is_local = own.is_some();
            locator.reachable &= own.is_none_or(|&is_up| is_up && reach != Reach::Nothing);
            if locator.is_local && gives_way {
                locator.priority = locator.priority.max(Locator::LAST_RESORT);
            }
        }
        Record { mapping, authoritative: true }
    }

    /// A mapping as probes and status bits tell it. They carry no priority to a static mapping, and a
    /// clear bit in them only makes a locator the last resort.
    fn advice(&self, mapping: &Mapping) -> Record {
        let (mut record, gives_way) = (self.state(mapping), self.gives_way(mapping.eid));
        record
            .mapping
            .locators
            .iter_mut()
            .for_each(|it| it.reachable &= !(it.is_local && gives_way));
        record
    }

    fn gives_way(&self, eid: EidPrefix) -> bool {
        self.reach(eid) == Reach::Part && (self.is_merged || self.lists_other_etr(eid))
    }

    pub(crate) fn is_own(&self, rloc: Rloc) -> bool {
        self.own.contains_key(&rloc)
    }

    /// Whether a prefix has a locator in use that ends at another router.
    pub(super) fn lists_other_etr(&self, eid: EidPrefix) -> bool {
        let usable = self.mappings(eid).flat_map(|it| &it.locators).filter(|it| it.is_usable());
        usable.filter_map(|locator| locator.target.etr()).any(|etr| !self.is_own(etr))
    }

    /// Whether any prefix has, or may have, another ETR.
    pub(super) fn has_other_etrs(&self) -> bool {
        self.is_merged || self.prefixes().any(|eid| self.lists_other_etr(eid))
    }

    /// The longest prefix that covers `eid`.
    pub(super) fn cover(&self, eid: EidPrefix) -> Option<EidPrefix> {
        self.mappings.cover(eid).map(|(cover, _)| cover)
    }

    pub(super) fn reach(&self, eid: EidPrefix) -> Reach {
        self.impaired.get(&eid).copied().unwrap_or(Reach::Whole)
    }

    pub(crate) fn impaired_count(&self) -> usize {
        self.impaired.len()
    }

    pub(super) fn set_reach(&mut self, now: Instant, eid: EidPrefix, reach: Reach) {
        match reach {
            Reach::Whole => self.impaired.remove(&eid),
            _ => self.impaired.insert(eid, reach),
        };
        self.publish(now, eid);
    }

    /// Whether a locator of a prefix ends at an RLOC of ours whose link is down.
    pub(super) fn has_lost_link(&self, eid: EidPrefix) -> bool {
        let locators = self.mappings(eid).flat_map(|mapping| &mapping.locators);
        locators.filter_map(|it| it.target.etr()).any(|etr| self.own.get(&etr) == Some(&false))
    }

    /// Takes the router's RLOCs anew. Returns those that differ, and the prefixes that change by it.
    pub(super) fn set_own(
        &mut self,
        now: Instant,
        own: Vec<(Rloc, bool)>,
    ) -> (Vec<Rloc>, BTreeSet<EidPrefix>) {
        let old = std::mem::replace(&mut self.own, own.into_iter().collect());
        let both = old.keys().chain(self.own.keys()).copied();
        let rlocs = Vec::from_iter(both.filter(|rloc| old.get(rloc) != self.own.get(rloc)));
        let names_one = |&eid: &EidPrefix| {
            let mut locators = self.mappings(eid).flat_map(|mapping| &mapping.locators);
            locators.any(|locator| rlocs.iter().any(|&rloc| locator.target.visits(rloc)))
        };
        let changed = BTreeSet::from_iter(self.prefixes().filter(names_one));
        changed.iter().for_each(|&eid| self.publish(now, eid));
        (rlocs, changed)
    }

    /// Notes the state of the link that has an RLOC, and returns the prefixes that change by it.
    pub(super) fn set_link(&mut self, now: Instant, rloc: Rloc, is_up: bool) -> Vec<EidPrefix> {
        let has_changed =
            self.own.get_mut(&rloc).is_some_and(|known| std::mem::replace(known, is_up) != is_up);
        let ends_there = |&eid: &EidPrefix| {
            self.mappings(eid)
                .flat_map(|mapping| &mapping.locators)
                .any(|locator| locator.target.etr() == Some(rloc))
        };
        let changed: Vec<_> = self.prefixes().filter(|_| has_changed).filter(ends_there).collect();
        changed.iter().for_each(|&eid| self.publish(now, eid));
        changed
    }
}
