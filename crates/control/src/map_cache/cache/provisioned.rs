//! Entries that the operator has made, in the configuration or while the router runs.
//!
//! Nothing is learned inside one, unless its action is `resolve`. That stands in for the answers until
//! they come, and gives way to one for the very same prefix.

use std::time::Instant;

use locus_forward::{CacheEntry, Handling, Provenance};
use locus_wire::{EidPrefix, Mapping, MappingKey, NegativeAction};

use super::stored::Stored;
use super::{Cache, Origin};
use crate::ip::IpStack;

/// What the workers have for a prefix that is to be resolved.
pub(super) fn unresolved() -> CacheEntry {
    CacheEntry::new(Handling::Negative(NegativeAction::SendRequest), Provenance::Provisioned, 0)
}

impl Cache {
    pub(super) fn provisioned_cover(&self, eid: EidPrefix) -> Option<(EidPrefix, &Stored)> {
        self.provisioned
            .covers(eid)
            .find_map(|(cover, mappings)| Some((cover, mappings.general.as_ref()?)))
    }

    /// The provisioned prefix that has `eid` resolved, if one does.
    pub(crate) fn resolved_cover(&self, eid: EidPrefix) -> Option<EidPrefix> {
        self.provisioned_cover(eid).filter(|(_, it)| it.is_to_resolve()).map(|(cover, _)| cover)
    }

    pub(super) fn provisioned(&self, (eid, source): MappingKey) -> Option<&Stored> {
        self.provisioned.get(&eid)?.get(source)
    }

    pub(crate) fn static_mapping(&self, key: MappingKey) -> Option<Mapping> {
        let stored = self.provisioned(key).filter(|stored| stored.origin == Origin::Static)?;
        Some(stored.to_mapping(key, std::time::Duration::ZERO))
    }

    pub(crate) fn provisioned_prefixes(&self) -> usize {
        self.provisioned.len()
    }

    /// How many sources a prefix has provisioned entries for, if it has any provisioned entry.
    pub(crate) fn provisioned_sources(&self, eid: EidPrefix) -> Option<usize> {
        self.provisioned.get(&eid).map(|mappings| mappings.by_source.len())
    }

    /// Where the entry with just this key is from.
    pub(crate) fn origin(&self, key @ (eid, source): MappingKey) -> Option<Origin> {
        let learned = || self.learned.get(&eid).filter(|it| it.mappings.get(source).is_some());
        self.provisioned(key)
            .map(|stored| stored.origin)
            .or_else(|| learned().map(|it| it.origin()))
    }

    /// Nothing is learned inside a provisioned entry for all sources, nor in the place of one for some.
    pub(super) fn may_learn(&self, key: MappingKey) -> bool {
        let cover = self.provisioned_cover(key.0).map(|(_, stored)| stored);
        cover.into_iter().chain(self.provisioned(key)).all(Stored::is_to_resolve)
    }

    /// Adds or replaces an entry, and then drops what it rules out, so that no packet meets a gap.
    pub(crate) fn provision(
        &mut self,
        now: Instant,
        mut mapping: Mapping,
        origin: Origin,
        ip: &mut IpStack,
    ) {
        // Status bits count in the order in which the mapping's ETR would state it.
        mapping.sort_locators();
        let key @ (eid, source) = mapping.key();
        let old = self.stored_mut(key).cloned();
        let was_learned = old.as_ref().is_some_and(|old| !old.origin.is_provisioned());
        let stored = self.publish(now, (&mapping, None), origin, old.as_ref(), ip);
        let mappings = self.provisioned.entry(eid).or_default();
        let replaced = mappings.take(source);
        mappings.add(source, stored);
        replaced.inspect(|replaced| self.release(key, replaced));
        if source.is_none() {
            self.remove_learned_inside(now, eid);
        } else if was_learned {
            self.forget(eid);
        }
        self.note_change(eid);
    }

    fn remove_learned_inside(&mut self, now: Instant, eid: EidPrefix) {
        if self.learned.inside(eid).next().is_some() {
            self.remove(eid);
            self.purged.push(eid);
            self.purge(now);
        }
    }

    /// Removes an entry of any origin.
    pub(crate) fn delete(&mut self, now: Instant, key @ (eid, source): MappingKey) {
        let Some(old) = self.provisioned.get_mut(&eid).and_then(|mappings| mappings.take(source))
        else {
            return self.forget(eid);
        };
        // These were learned without what is inside it.
        self.learned.cover(eid).map(|(cover, _)| cover).inspect(|&cover| self.forget(cover));
        if old.is_to_resolve() {
            self.remove_learned_inside(now, eid);
        }
        self.entries.set(eid, source, None);
        self.release(key, &old);
        self.transitions.cancel(key);
        if self.provisioned[&eid].iter().next().is_none() {
            self.provisioned.remove(&eid);
        }
        self.note_change(eid);
    }
}
