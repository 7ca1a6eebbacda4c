//! Pacing the Solicit-Map-Requests that the ETR sends (RFC 9301 section 6.1).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_timing::{Deadlines, RateLimit};
use locus_wire::{EidPrefix, Rloc};

/// Between two SMRs to one RLOC.
pub(crate) const INTERVAL: Duration = Duration::from_secs(3);
/// Nothing acknowledges an SMR, so each is sent more than once.
const COPIES: u8 = 2;
/// At one SMR per interval, any more would come too late to matter.
const MAX_QUEUED: usize = 64;
const PER_SECOND: u32 = 1000;

/// Tells `peer`, which has the prefix `theirs`, that ours has `changed`.
#[derive(Clone, Copy)]
pub(crate) struct Smr {
    pub(crate) peer: Rloc,
    pub(crate) theirs: EidPrefix,
    pub(crate) changed: EidPrefix,
}

pub(crate) struct Solicitations {
    /// An empty queue stays until its peer's interval is over.
    queues: HashMap<Rloc, VecDeque<(Smr, u8)>>,
    deadlines: Deadlines<Rloc>,
    limit: RateLimit,
}

impl Default for Solicitations {
    fn default() -> Self {
        Self {
            queues: HashMap::new(),
            deadlines: Deadlines::default(),
            limit: RateLimit::per_second(PER_SECOND, PER_SECOND / 10),
        }
    }
}

impl Solicitations {
    /// Queues SMRs to one peer for the prefixes that have `changed`, from a time on.
    pub(crate) fn add(
        &mut self,
        from: Instant,
        peer: Rloc,
        theirs: EidPrefix,
        changed: &[EidPrefix],
    ) {
        let queue = self.queues.entry(peer).or_insert_with(|| {
            self.deadlines.set(peer, from);
            VecDeque::new()
        });
        for &changed in changed.iter().take(MAX_QUEUED) {
            queue.retain(|(smr, _)| smr.changed != changed);
            queue.push_front((Smr { peer, theirs, changed }, COPIES));
        }
        queue.truncate(MAX_QUEUED);
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next().map(|due| self.limit.ready_at().map_or(due, |ready| ready.max(due)))
    }

    /// The next SMR to send.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<Smr> {
        while self.next_deadline()? <= now {
            let peer = self.deadlines.pop()?;
            let queue = self.queues.get_mut(&peer)?;
            let Some((smr, copies)) = queue.pop_front() else {
                self.queues.remove(&peer);
                continue;
            };
            queue.extend((copies > 1).then_some((smr, copies - 1)));
            self.deadlines.set(peer, now + INTERVAL);
            self.limit.allow(now);
            return Some(smr);
        }
        None
    }
}
