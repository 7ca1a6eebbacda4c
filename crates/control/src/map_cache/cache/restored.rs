//! Entries that the last run had learned.
//!
//! They serve at once. Each is looked at in its turn, and asked for again if packets have used it, so
//! that a restart causes few requests and none for what is idle.

use std::time::{Duration, Instant};

use locus_config::Config;
use locus_wire::Mapping;

use super::{Cache, MAX_TTL, Origin};
use crate::ip::IpStack;

/// Revalidation takes at most one in so many of the requests that may be sent.
const SHARE: u32 = 10;
const SHORTEST_ROUND: Duration = Duration::from_secs(5);

pub(super) struct Revalidation {
    spacing: Duration,
    count: u32,
}

impl Revalidation {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            spacing: Duration::from_secs(1) * SHARE / config.mapping_system.request_rate,
            count: 0,
        }
    }

    /// The time from one entry's turn to its next.
    pub(super) fn round(&self) -> Duration {
        SHORTEST_ROUND.max(self.spacing * self.count)
    }
}

impl Cache {
    /// Takes the mappings of one prefix, with what is left of their TTL. Those inside it must have come
    /// before, so that it is the covers that a full cache leaves out.
    pub(crate) fn restore(&mut self, now: Instant, mut mappings: Vec<Mapping>, ip: &mut IpStack) {
        mappings.retain(|mapping| !mapping.ttl.is_zero() && self.may_learn(mapping.key()));
        let has_room =
            self.resolves && self.learned.len() < self.eviction_level() && !self.is_too_bulky();
        let Some(eid) = mappings.first().map(|first| first.eid).filter(|_| has_room) else {
            return;
        };
        self.insert(now, &mappings, Origin::Restored, ip);
        let turn =
            now + Duration::from_secs(1) + self.revalidation.spacing * self.revalidation.count;
        self.revalidation.count += 1;
        self.deadlines.set(eid, turn.min(self.learned[&eid].refresh_at(MAX_TTL)));
    }
}
