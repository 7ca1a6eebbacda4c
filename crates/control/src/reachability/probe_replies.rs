//! What any router says when it is probed.

use std::time::{Duration, Instant};

use locus_forward::{DropReason, Roles};
use locus_wire::control::{PathReport, Record};
use locus_wire::{EidPrefix, Locator, Mapping, NegativeAction, Rloc, Target};
use strum::EnumCount;

use super::paths::{NextHops, Paths};
use crate::map_cache::Cache;
use crate::site::{Answer, Database, ReplyLimit};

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
    pub(super) database: &'a Database,
    pub(super) cache: &'a Cache,
}

impl Known<'_> {
    /// The record for the prefix that a probe of `own` names. An RTR states the cached paths that it is
    /// on, by which some peers know the probed locator, or else names just itself, as a proxy does.
    pub(super) fn record(&self, now: Instant, eid: EidPrefix, own: Rloc) -> Option<Record> {
        let is_on = |locator: &Locator| locator.target.visits(own);
        let of_rtr = || {
            let cached = self.cache.mapping(now, eid).filter(|it| it.locators.iter().any(is_on));
            let mapping = cached.unwrap_or_else(|| Mapping {
                locators: vec![Locator { is_local: true, ..Target::Rloc(own).into() }],
                ..Mapping::negative(eid, NegativeAction::NoAction, Duration::from_mins(1))
            });
            (self.serves_others() || self.is_own_rloc(eid))
                .then_some(Record { mapping, authoritative: true })
        };
        // A peer's static mapping may be wider than any of ours.
        let of_etr = self.database.record(eid).or_else(|| self.database.first_inside(eid));
        let mut record = of_etr.filter(|_| self.roles.etr).or_else(of_rtr)?;
        if record.mapping.eid.covers(eid) {
            record.mapping.eid = eid;
        }
        if let Some(probed) = record.mapping.locators.iter_mut().find(|locator| is_on(locator)) {
            probed.is_probed = true;
        }
        Some(record)
    }

    /// Whether the router would send packets for `eid` on.
    pub(super) fn relays(&self, eid: EidPrefix) -> bool {
        let is_own = self.database.record(eid).is_some() || self.is_own_rloc(eid);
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
        self.database.is_own(Rloc(eid.prefix.addr()))
    }
}
