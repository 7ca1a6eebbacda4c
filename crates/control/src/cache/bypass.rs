//! What an RTR does just after it has been taken off a mapping's paths.
//!
//! It hears of that before the routers that send to it. If it did as an ITR, it would send their
//! packets back to them. So for a while it takes those routers as visited.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_timing::Deadlines;
use locus_wire::{EidPrefix, Locator, Mapping, Rloc};

use super::Cache;
use super::table::TunnelTo;

const DURATION: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(super) struct Bypasses {
    passed: HashMap<EidPrefix, Vec<Rloc>>,
    pub(super) ends: Deadlines<EidPrefix>,
}

impl Bypasses {
    pub(super) fn cancel(&mut self, eid: EidPrefix) {
        self.passed.remove(&eid);
        self.ends.cancel(eid);
    }
}

impl Cache {
    /// The routers that packets for `eid` are taken to have passed, once it has these locators.
    pub(super) fn passed(&mut self, now: Instant, eid: EidPrefix, new: &[Locator]) -> Vec<Rloc> {
        if self.table.is_on_a_path(new) {
            self.bypasses.cancel(eid);
        } else if let Some(old) = self.learned.get(&eid).map(|old| old.stored.locators())
            && self.table.is_on_a_path(old)
        {
            self.bypasses.passed.insert(eid, self.table.upstream(old));
            self.bypasses.ends.set(eid, now + DURATION);
        }
        self.bypasses.passed.get(&eid).cloned().unwrap_or_default()
    }

    pub(crate) fn end_bypasses(&mut self, now: Instant, tunnel_to: TunnelTo<'_>) {
        while let Some(eid) = self.bypasses.ends.pop_due(now) {
            self.bypasses.cancel(eid);
            self.note_use(now, eid);
            if let Some(entry) = self.learned.get_mut(&eid) {
                let mapping = Mapping {
                    locators: entry.stored.locators().into(),
                    ..entry.stored.to_mapping(eid, None, Duration::ZERO)
                };
                entry.stored = self.table.insert(&mapping, true, &[], tunnel_to);
            }
        }
    }
}
