//! What the control logic tells of itself.

use std::time::Instant;

use locus_wire::{EidPrefix, Rloc};

use super::Control;
use crate::{CachedMapping, LocatorStatus, RegistrationStatus};

/// Figures that are cheap to take.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// Map-Requests sent so far, probes aside.
    pub requests_sent: u64,
    /// Map-Requests whose answer would still be taken.
    pub requests_outstanding: usize,
    /// Probed RLOCs that are up.
    pub locators_up: usize,
    /// Those that are down.
    pub locators_down: usize,
    /// How things stand with each Map-Server.
    pub registrations: Vec<RegistrationStatus>,
}

impl Control {
    /// The current figures.
    pub fn summary(&self, now: Instant) -> Summary {
        let (locators_up, locators_down) =
            self.prober.as_ref().map_or((0, 0), |prober| prober.counts());
        Summary {
            requests_sent: self.requests.sent,
            requests_outstanding: self.requests.outstanding(),
            locators_up,
            locators_down,
            registrations: self.registration.statuses(now),
        }
    }

    /// About `count` entries of the Map-Cache, in order, from after the `last` prefix of the page before.
    pub fn map_cache(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
        count: usize,
    ) -> Vec<CachedMapping> {
        self.cache.page(now, last, count)
    }

    /// The probed RLOCs after `last`, in order.
    pub fn locators(&self, last: Option<Rloc>) -> impl Iterator<Item = LocatorStatus> {
        self.prober.iter().flat_map(move |prober| prober.statuses(last))
    }
}
