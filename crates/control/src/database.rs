//! The site's own mappings, as the ETR states them.

use hashbrown::HashMap;
use locus_tables::PrefixMap;
use locus_wire::control::Record;
use locus_wire::{EidPrefix, MapVersion, Mapping, Rloc};

pub(crate) struct Database {
    mappings: PrefixMap<Mapping>,
    /// The router's RLOCs, and whether the link of each is up.
    own: HashMap<Rloc, bool>,
}

impl Database {
    pub(crate) fn new(mappings: &[Mapping], own_rlocs: &[Rloc], uses_versions: bool) -> Self {
        let prepare = |mapping: &Mapping| {
            let mut mapping = Mapping {
                version: if uses_versions { mapping.version } else { MapVersion::NULL },
                ..mapping.clone()
            };
            mapping.sort_locators();
            (mapping.eid, mapping)
        };
        Self {
            mappings: mappings.iter().map(prepare).collect(),
            own: own_rlocs.iter().map(|&rloc| (rloc, true)).collect(),
        }
    }

    pub(crate) fn prefixes(&self) -> impl Iterator<Item = EidPrefix> {
        self.mappings.keys().copied()
    }

    /// The record of the longest prefix that covers `eid`.
    pub(crate) fn record(&self, eid: EidPrefix) -> Option<Record> {
        self.mappings.cover(eid).map(|(_, mapping)| self.state(mapping))
    }

    pub(crate) fn first_inside(&self, eid: EidPrefix) -> Option<Record> {
        self.mappings.inside(eid).next().map(|(_, mapping)| self.state(mapping))
    }

    /// The records that answer a request, in at most `room` bytes if that can be done.
    pub(crate) fn answer(&self, asked: EidPrefix, room: usize) -> Option<Vec<Record>> {
        let (cover, _) = self.mappings.best_match(asked)?;
        self.mappings.answer(cover, asked, room, |mapping| Some(self.state(mapping)))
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

    /// Notes the state of the link that has an RLOC, and returns the mappings that change by it.
    pub(crate) fn set_link(&mut self, rloc: Rloc, is_up: bool) -> Vec<&Mapping> {
        let has_changed =
            self.own.get_mut(&rloc).is_some_and(|known| std::mem::replace(known, is_up) != is_up);
        let ends_there = |mapping: &&Mapping| {
            mapping.locators.iter().any(|locator| locator.target.etr() == Some(rloc))
        };
        self.mappings.values().filter(|_| has_changed).filter(ends_there).collect()
    }
}
