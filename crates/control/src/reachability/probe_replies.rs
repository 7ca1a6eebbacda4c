//! What any router says when it is probed.

use std::time::{Duration, Instant};

use locus_forward::{DropReason, Roles};
use locus_wire::control::{PathReport, Record};
use locus_wire::{EidPrefix, Locator, Mapping, NegativeAction, Rloc, Target};
use strum::EnumCount;

use super::paths::{NextHops, Paths};
use crate::ip::Routing;
use crate::map_cache::Cache;
use crate::site::{Answer, ReplyLimit, Site};

/// Lets one peer probe ten of our RLOCs at the shortest interval.
const REPLIES_PER_SECOND: u32 = 250;

/// Who waits for an answer. Each has limits of its own, so that no flood makes a locator look dead.
#[derive(Clone, Copy, EnumCount)]
pub(super) enum Asker {
    /// The probe names an ITR-RLOC that it does not come from.
    Unverified,
    /// It comes from there.
    Prober,
    /// The same, for an RLOC that this router probes too.
    Peer,
}

pub(super) struct ProbeReplyLimits([ReplyLimit; Asker::COUNT]);

impl Default for ProbeReplyLimits {
    fn default() -> Self {
        Self(std::array::from_fn(|_| ReplyLimit::new(REPLIES_PER_SECOND)))
    }
}

impl ProbeReplyLimits {
    pub(super) fn charge(
        &mut self,
        now: Instant,
        asker: Asker,
        answer: &Answer,
    ) -> Result<(), DropReason> {
        self.0[asker as usize].charge(now, answer)
    }
}

/// All that the answer to a probe is made from.
pub(super) struct Known<'a> {
    pub(super) roles: Roles,
    pub(super) site: &'a Site,
    pub(super) routing: &'a Routing,
    pub(super) cache: &'a Cache,
}

impl Known<'_> {
    /// The record for the prefix that a probe of `own` names.
    pub(super) fn record(&self, now: Instant, eid: EidPrefix, own: Rloc) -> Option<Record> {
        let Some(mut record) =
            self.site.database().record_for_probe(eid).filter(|_| self.roles.etr)
        else {
            let mapping = (self.serves_others() || self.is_own_rloc(eid))
                .then(|| self.relayed(now, eid, own));
            return mapping.map(|mapping| Record { mapping, authoritative: true });
        };
        // Some peers want the very prefix back. But one that has left must not look as if it were here.
        if record.mapping.eid.covers(eid) && self.site.departure(eid) != Some(eid) {
            record.mapping.eid = eid;
        }
        // A question that is wider than the site may be meant for the PETR.
        if !record.mapping.eid.covers(eid) && self.roles.petr && self.routing.has_lost_exit(eid) {
            record.mapping.locators.iter_mut().for_each(|it| it.reachable &= !it.is_local);
        }
        mark_probed(&mut record.mapping.locators, own);
        Some(record)
    }

    /// An RTR or a proxy states the cached paths that it is on, or else names just itself.
    fn relayed(&self, now: Instant, eid: EidPrefix, own: Rloc) -> Mapping {
        let is_on = |mapping: &Mapping| mapping.locators.iter().any(|it| it.target.visits(own));
        let itself = || {
            let reachable = self.is_own_rloc(eid) || !self.has_lost_way(eid);
            Mapping {
                locators: vec![Locator { is_local: true, reachable, ..Target::Rloc(own).into() }],
                ..Mapping::negative(eid, NegativeAction::NoAction, Duration::from_mins(1))
            }
        };
        let mut mapping =
            Mapping { eid, ..self.cache.mapping(now, eid).filter(is_on).unwrap_or_else(itself) };
        mark_probed(&mut mapping.locators, own);
        mapping
    }

    /// Whether an RTR or a PETR would have to drop the packets for `eid`.
    fn has_lost_way(&self, eid: EidPrefix) -> bool {
        match self.cache.has_working_locator(eid).filter(|_| self.roles.rtr) {
            Some(works) => !works,
            None => self.roles.petr && self.routing.has_lost_exit(eid),
        }
    }

    /// Whether the router would send packets for `eid` on.
    pub(super) fn relays(&self, eid: EidPrefix) -> bool {
        let is_own = self.site.database().record(eid).is_some() || self.is_own_rloc(eid);
        self.serves_others() && !is_own && !eid.is_group()
    }

    /// What the router knows of the paths to `eids` that it is on, in at most `room` bytes.
    pub(super) fn path_reports(
        &self,
        eids: &[EidPrefix],
        room: usize,
        paths: &Paths,
        next_hops: NextHops<'_>,
    ) -> Vec<PathReport> {
        let (mut room, mut reports) = (room.saturating_sub(PathReport::OVERHEAD), Vec::new());
        let compiled = eids.iter().flat_map(|&eid| self.cache.compiled_for(eid));
        let onward =
            compiled.flat_map(|it| &it.needs().paths).filter(|(onward, _)| onward.next > 0);
        for status in onward.filter_map(|(onward, _)| paths.status(onward, next_hops)) {
            let report = PathReport::from(&status);
            if report.size() <= room && !reports.contains(&report) {
                room -= report.size();
                reports.push(report);
            }
        }
        reports
    }

    fn serves_others(&self) -> bool {
        self.roles.rtr || self.roles.pitr || self.roles.petr
    }

    /// The RTRs of a recursive tunnel know an ETR by its RLOC alone.
    fn is_own_rloc(&self, eid: EidPrefix) -> bool {
        self.site.database().is_own(Rloc(eid.prefix.addr()))
    }
}

/// Gives the p bit to the first locator that visits `own`, which is what the Open Overlay Router looks
/// for. lispers.net looks for the address itself, so that gets the bit too, and is added if only paths
/// have it. Its priority keeps a peer from sending past those paths.
fn mark_probed(locators: &mut Vec<Locator>, own: Rloc) {
    let Some(first) = locators.iter().position(|locator| locator.target.visits(own)) else {
        return;
    };
    let itself = locators.iter().position(|locator| locator.target == Target::Rloc(own));
    if itself.is_none() {
        let reachable = locators.iter().any(|it| it.reachable && it.target.visits(own));
        let plain = Locator { is_local: true, reachable, ..Target::Rloc(own).into() };
        locators.push(Locator { priority: Locator::NEVER, ..plain });
    }
    for at in [first, itself.unwrap_or(locators.len() - 1)] {
        locators[at].is_probed = true;
    }
}
