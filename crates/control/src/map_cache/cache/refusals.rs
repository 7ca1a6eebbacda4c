//! What the answers to probes say about single prefixes, and which prefixes are worth a probe.

use std::time::{Duration, Instant};

use locus_forward::CacheEntry;
use locus_tables::Guard;
use locus_wire::{EidPrefix, Mapping, Rloc};

use super::{Action, Cache};

/// How much it matters that the locators of a prefix still deliver its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Interest {
    Idle,
    /// Packets use it, and its locators are the operator's.
    Provisioned,
    /// Packets use it, and the mapping system may have other locators by now.
    Learned,
}

impl Cache {
    pub(crate) fn interest(&self, now: Instant, eid: EidPrefix) -> Interest {
        let guard = Guard::pin();
        let is_used = |source| {
            self.reader().get_by_key((eid, source), &guard).is_some_and(CacheEntry::is_used)
        };
        let mut provisioned = self.provisioned.get(&eid).into_iter().flat_map(|it| it.iter());
        let learned = self.learned.get(&eid).filter(|entry| {
            entry.is_active(now) || entry.mappings.iter().any(|(source, _)| is_used(source))
        });
        match learned {
            Some(it) if it.mappings.iter().any(|(_, it)| !it.locators().is_empty()) => {
                Interest::Learned
            }
            // The PETRs are the operator's.
            Some(_) => Interest::Provisioned,
            None if provisioned.any(|(source, _)| is_used(source)) => Interest::Provisioned,
            None => Interest::Idle,
        }
    }

    /// The mapping of exactly `eid` for all sources, as it was announced.
    pub(crate) fn announced(&self, eid: EidPrefix) -> Option<Mapping> {
        let (_, stored) = self.general(eid).filter(|&(cover, _)| cover == eid)?;
        Some(stored.to_mapping((eid, None), Duration::ZERO))
    }

    /// Whether a locator of the mapping around `eid` works, if that has any.
    pub(crate) fn has_working_locator(&self, eid: EidPrefix) -> Option<bool> {
        let (_, stored) = self.general(eid).filter(|(_, it)| !it.locators().is_empty())?;
        Some(!stored.is_unreachable())
    }

    /// The prefix that packets to `host` go by, if that has locators which are probed.
    pub(crate) fn probed_cover(&self, host: EidPrefix) -> Option<EidPrefix> {
        let learned = self.learned.cover(host).map(|(cover, _)| cover);
        let cover = learned.max(self.provisioned.cover(host).map(|(cover, _)| cover))?;
        (self.probes && self.compiled_for(cover).any(|it| !it.needs().probed.is_empty()))
            .then_some(cover)
    }

    /// Makes a router the last resort for the packets to `eid`, or takes that back.
    pub(crate) fn set_refusal(&mut self, eid: EidPrefix, rloc: Rloc, refuses: bool) {
        let mut refusing = self.refusals.remove(&eid).unwrap_or_default();
        refusing.retain(|&other| other != rloc);
        refusing.extend(refuses.then_some(rloc));
        refusing.sort();
        self.refusals.extend((!refusing.is_empty()).then_some((eid, refusing)));
        let learned = self.learned.get(&eid).map(|entry| &entry.mappings);
        let mappings =
            self.provisioned.get(&eid).into_iter().chain(learned).flat_map(|it| it.iter());
        self.actions.extend(mappings.map(|(source, _)| Action::Republish((eid, source))));
    }
}
