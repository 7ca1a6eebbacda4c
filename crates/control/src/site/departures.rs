//! The prefixes that have left the database, for as long as another router may have them cached.

use std::time::{Duration, Instant};

use locus_tables::PrefixMap;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;

/// Locus keeps no mapping for longer, whatever its TTL.
const LONGEST: Duration = Duration::from_hours(7 * 24);

#[derive(Default)]
pub(super) struct Departures {
    prefixes: PrefixMap<()>,
    expiries: Deadlines<EidPrefix>,
}

impl Departures {
    pub(super) fn add(&mut self, now: Instant, eid: EidPrefix, ttl: Duration) {
        self.prefixes.insert(eid, ());
        self.expiries.set(eid, now + ttl.min(LONGEST));
    }

    pub(super) fn remove(&mut self, eid: EidPrefix) {
        self.prefixes.remove(&eid);
        self.expiries.cancel(eid);
    }

    /// The longest that covers `eid`.
    pub(super) fn cover(&self, eid: EidPrefix) -> Option<EidPrefix> {
        self.prefixes.cover(eid).map(|(cover, _)| cover)
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.expiries.next()
    }

    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<EidPrefix> {
        self.expiries.pop_due(now).inspect(|eid| _ = self.prefixes.remove(eid))
    }
}
