//! Removing learned entries that there is no room for, or that a provisioned one rules out.

use std::time::Instant;

use super::{Cache, MOST_AT_ONCE};

/// The bulk that a full cache may have for each entry, and that of the smallest cache.
const BULK_EACH: usize = 4;
const LEAST_BULK: usize = 65_536;
/// How many entries one eviction looks at.
const EVICTION_STEPS: usize = 256;

impl Cache {
    /// Evicts down to the capacity. A cursor goes round the entries and takes one that no packet has
    /// used since it last came by. It passes over what is inside a cover: the cover has to go first.
    /// The search begins a little early, so that it can cross a long run of busy entries in stages.
    pub(crate) fn trim(&mut self, now: Instant) {
        let (mut steps, floor) = (0, self.learned.len().saturating_sub(MOST_AT_ONCE));
        while self.learned.len() > self.eviction_level() || self.is_too_bulky() {
            if self.learned.len() <= floor {
                return self.cleanup_due = Some(now);
            }
            let Some((eid, _)) =
                self.learned.after(self.eviction_cursor).chain(self.learned.after(None)).next()
            else {
                return;
            };
            self.eviction_cursor = Some(eid);
            let is_idle = !self.note_use(now, eid) && self.learned.covers(eid).nth(1).is_none();
            steps += 1;
            let can_wait = self.learned.len() <= self.capacity && !self.is_too_bulky();
            if !is_idle && steps == EVICTION_STEPS && can_wait {
                return;
            } else if is_idle || steps == EVICTION_STEPS {
                self.forget(eid);
                steps = 0;
            }
        }
    }

    /// Removes some of what was learned inside new provisioned entries.
    pub(super) fn purge(&mut self, now: Instant) {
        let inside = self.purged.iter().flat_map(|&cover| self.learned.inside(cover));
        let hidden: Vec<_> = inside.take(MOST_AT_ONCE).map(|(eid, _)| eid).collect();
        match hidden.len() {
            MOST_AT_ONCE => self.cleanup_due = Some(now),
            _ => self.purged.clear(),
        }
        hidden.into_iter().for_each(|eid| self.remove(eid));
    }

    pub(super) fn eviction_level(&self) -> usize {
        self.capacity - self.capacity / 64
    }

    pub(super) fn is_too_bulky(&self) -> bool {
        self.bulk > LEAST_BULK.max(BULK_EACH * self.capacity)
    }
}
