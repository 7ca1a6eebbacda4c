//! Entries that the operator has made, in the configuration or while the router runs.

use std::time::Instant;

use locus_wire::{EidPrefix, Mapping, MappingKey};

use super::compile::TunnelTo;
use super::stored::Stored;
use super::{Cache, Origin};

impl Cache {
    pub(super) fn fixed(&self, (eid, source): MappingKey) -> Option<&Stored> {
        self.statics.get(&eid)?.get(source)
    }

    /// How many prefixes have fixed entries, and how many sources this one has.
    pub(crate) fn fixed_counts(&self, eid: EidPrefix) -> (usize, usize) {
        (self.statics.len(), self.statics.get(&eid).map_or(0, |bundle| bundle.by_source.len()))
    }

    /// Where the entry with just this key is from.
    pub(crate) fn origin(&self, key @ (eid, source): MappingKey) -> Option<Origin> {
        let learned = || self.learned.get(&eid).filter(|it| it.bundle.get(source).is_some());
        self.fixed(key).map(|stored| stored.origin).or_else(|| learned().map(|it| it.origin()))
    }

    /// Nothing is learned inside a fixed entry for all sources, nor in the place of one for some.
    pub(super) fn may_learn(&self, key: MappingKey) -> bool {
        self.static_cover(key.0).is_none() && self.fixed(key).is_none()
    }

    /// Adds or replaces an entry, and then drops what it rules out, so that no packet meets a gap.
    pub(crate) fn fix(
        &mut self,
        now: Instant,
        mut mapping: Mapping,
        origin: Origin,
        tunnel_to: TunnelTo<'_>,
    ) {
        // Status bits count in the order in which the mapping's ETR would state it.
        mapping.sort_locators();
        let key @ (eid, source) = mapping.key();
        let old = self.stored_mut(key).cloned();
        let was_learned = old.as_ref().is_some_and(|old| !old.origin.is_provisioned());
        let stored = self.publish(now, (&mapping, None), origin, old.as_ref(), tunnel_to);
        let bundle = self.statics.entry(eid).or_default();
        let replaced = bundle.take(source);
        bundle.add(source, stored);
        replaced.inspect(|replaced| self.retire(key, replaced));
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
        let Some(old) = self.statics.get_mut(&eid).and_then(|bundle| bundle.take(source)) else {
            return self.forget(eid);
        };
        // These were learned without what is inside it.
        self.learned.cover(eid).map(|(cover, _)| cover).inspect(|&cover| self.forget(cover));
        self.entries.set(eid, source, None);
        self.retire(key, &old);
        self.transitions.cancel(key);
        if self.statics[&eid].iter().next().is_none() {
            self.statics.remove(&eid);
        }
        self.note_change(eid);
    }
}
