//! Entries that the operator has made, in the configuration or while the router runs.

use std::time::Instant;

use locus_wire::{EidPrefix, Mapping, MappingKey};

use super::stored::Stored;
use super::{Cache, Origin};
use crate::ip::IpStack;

impl Cache {
    pub(super) fn provisioned(&self, (eid, source): MappingKey) -> Option<&Stored> {
        self.provisioned.get(&eid)?.get(source)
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
        self.provisioned_cover(key.0).is_none() && self.provisioned(key).is_none()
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
        if source.is_none() && self.learned.inside(eid).next().is_some() {
            self.remove(eid);
            self.purged.push(eid);
            self.purge(now);
        } else if was_learned {
            self.forget(eid);
        }
        self.note_change(eid);
    }

    /// Removes an entry of any origin.
    pub(crate) fn delete(&mut self, key @ (eid, source): MappingKey) {
        let Some(old) = self.provisioned.get_mut(&eid).and_then(|mappings| mappings.take(source))
        else {
            return self.forget(eid);
        };
        // These were learned without what is inside it.
        self.learned.cover(eid).map(|(cover, _)| cover).inspect(|&cover| self.forget(cover));
        self.entries.set(eid, source, None);
        self.release(key, &old);
        self.transitions.cancel(key);
        if self.provisioned[&eid].iter().next().is_none() {
            self.provisioned.remove(&eid);
        }
        self.note_change(eid);
    }
}
