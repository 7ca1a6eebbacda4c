//! The Solicit-Map-Requests (SMRs) that the ETR sends, and their pace (RFC 9301 section 6.1).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_timing::{Deadlines, RateLimit};
use locus_wire::control::MapRequest;
use locus_wire::{EidPrefix, Rloc};

use crate::context::Context;

/// Between two SMRs to one RLOC.
pub(super) const INTERVAL: Duration = Duration::from_secs(3);
/// Nothing acknowledges an SMR, so each is sent more than once.
const COPIES: u8 = 2;
/// At one SMR per interval, any more would come too late to matter.
const MAX_QUEUED: usize = 64;
const PER_SECOND: u32 = 1000;

/// Tells `peer`, which has the prefix `theirs`, that ours has `changed`.
#[derive(Clone, Copy)]
pub(super) struct Smr {
    pub(super) peer: Rloc,
    pub(super) theirs: EidPrefix,
    pub(super) changed: EidPrefix,
}

pub(super) struct Smrs {
    /// An empty queue stays until its peer's interval is over.
    queues: HashMap<Rloc, VecDeque<(Smr, u8)>>,
    deadlines: Deadlines<Rloc>,
    limit: RateLimit,
    sent: u64,
}

impl Default for Smrs {
    fn default() -> Self {
        Self {
            queues: HashMap::new(),
            deadlines: Deadlines::default(),
            limit: RateLimit::per_second(PER_SECOND, PER_SECOND / 10),
            sent: 0,
        }
    }
}

impl Smrs {
    /// Queues SMRs to one peer for the prefixes that have `changed`, from a time on.
    pub(super) fn add(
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

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next().map(|due| self.limit.ready_at().map_or(due, |ready| ready.max(due)))
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        while let Some(smr) = self.pop_due(now) {
            self.send(smr, cx);
        }
    }

    /// Sends one at once, as deployed routers want it: the changed EID as the source, and one of the
    /// receiver's as the record.
    pub(super) fn send(&mut self, Smr { peer, theirs, changed }: Smr, cx: &mut Context) {
        let smr = MapRequest {
            is_smr: true,
            dont_reply: true,
            source_eid: Some(changed.first()),
            ..MapRequest::new(cx.nonces.random(), theirs, cx.ip.routing().itr_rlocs(peer.0))
        };
        cx.ip.send_message(peer.0, &smr.to_bytes());
        self.sent += 1;
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent
    }

    fn pop_due(&mut self, now: Instant) -> Option<Smr> {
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
