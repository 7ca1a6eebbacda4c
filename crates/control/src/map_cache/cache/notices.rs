//! What data packets tell the cache: newer versions, status bits, and mappings to glean.

use std::time::{Duration, Instant};

use locus_config::RFC_REQUEST_INTERVAL;
use locus_wire::lisp::StatusBits;
use locus_wire::{EidPrefix, Locator, MapVersion, Mapping, NegativeAction, Rloc, Target};

use super::stored::Stored;
use super::{Action, Cache, Origin, lookups};
use crate::ip::IpStack;
use crate::map_cache::requests::Reason;

/// How long a gleaned entry lasts without being verified (RFC 9300 section 9).
pub(crate) const GLEANED_TTL: Duration = Duration::from_secs(3);
/// How long one sign of a change keeps the router asking.
pub(super) const ASKING_TIME: Duration = Duration::from_secs(3);

impl Cache {
    /// A packet has shown that a mapping at version `held`, or one of its hops, may have changed.
    pub(crate) fn report_outdated(&mut self, now: Instant, eid: EidPrefix, held: MapVersion) {
        if let Some(entry) = self
            .learned
            .get(&eid)
            .filter(|entry| entry.mappings.iter().any(|(_, stored)| stored.version == held))
        {
            let from = entry.learned_at + RFC_REQUEST_INTERVAL;
            let compiled = entry.mappings.iter().filter_map(|(_, stored)| stored.compiled.as_ref());
            let hops = compiled.flat_map(|it| &it.input.looked_up).map(|&hop| lookups::host(hop));
            let covers = hops.filter_map(|hop| self.learned.cover(hop)).map(|(cover, _)| cover);
            let ask = |eid| Action::Ask(eid, Reason::Refresh, from, now + ASKING_TIME);
            self.actions.extend(covers.chain([eid]).map(ask));
        }
    }

    /// Takes the status bits of a mapping, if that still has the version which they came under.
    pub(crate) fn report_status(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        version: MapVersion,
        status: StatusBits,
        ip: &mut IpStack,
    ) {
        let holds = |stored: &Stored| stored.version == version && !stored.locators().is_empty();
        if self.stored_mut((eid, None)).is_some_and(|stored| holds(stored))
            && self.status_limit.allow(now, eid)
        {
            self.republish(now, (eid, None), Some(status), ip);
        }
    }

    /// Maps a host to the RLOC that it sent from, unless that would replace or evict anything.
    pub(crate) fn glean(
        &mut self,
        now: Instant,
        host: EidPrefix,
        rloc: Rloc,
        ip: &mut IpStack,
    ) -> bool {
        let is_gleaned = self.general(host).is_none()
            && self.learned.len() < self.eviction_level()
            && self.gleaning_limit.allow(now);
        if is_gleaned {
            let locators = vec![Locator { weight: 0, ..Target::Rloc(rloc).into() }];
            let mapping = Mapping {
                locators,
                ..Mapping::negative(host, NegativeAction::NoAction, GLEANED_TTL)
            };
            self.insert(now, &[mapping], Origin::Gleaned, ip);
        }
        is_gleaned
    }
}
