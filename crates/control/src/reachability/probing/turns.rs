//! The probes that wait for the pace of their prefix (RFC 9301 section 5.3).

use std::time::Instant;

use hashbrown::HashMap;
use locus_config::RFC_REQUEST_INTERVAL;
use locus_timing::Deadlines;
use locus_wire::{EidPrefix, Rloc};

use super::Kind;

#[derive(Default)]
pub(super) struct Turns {
    /// In order of their kinds, and then of their arrival.
    waiting: HashMap<EidPrefix, Vec<(Kind, Rloc)>>,
    deadlines: Deadlines<EidPrefix>,
}

impl Turns {
    /// An RLOC waits once for a prefix, with its most urgent kind of probe.
    pub(super) fn add(&mut self, now: Instant, eid: EidPrefix, rloc: Rloc, kind: Kind) {
        let queue = self.waiting.entry(eid).or_insert_with(|| {
            self.deadlines.set(eid, now);
            Vec::new()
        });
        match queue.iter_mut().find(|(_, other)| *other == rloc) {
            Some((earlier, _)) => *earlier = kind.min(*earlier),
            None => queue.push((kind, rloc)),
        }
        queue.sort_by_key(|&(kind, _)| kind);
    }

    /// Returns the kind of probe that was waiting, if any.
    pub(super) fn remove(&mut self, eid: EidPrefix, rloc: Rloc) -> Option<Kind> {
        let queue = self.waiting.get_mut(&eid)?;
        let (kind, _) = queue.remove(queue.iter().position(|&(_, other)| other == rloc)?);
        if queue.is_empty() {
            self.waiting.remove(&eid);
            self.deadlines.cancel(eid);
        }
        Some(kind)
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// A prefix whose pace is to be asked, before a call of [`take`](Self::take).
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<EidPrefix> {
        self.deadlines.pop_due(now)
    }

    /// The probe that goes now, if the pace has granted a `turn`, and not said when to ask again.
    pub(super) fn take(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        turn: Result<(), Instant>,
    ) -> Option<(Kind, Rloc)> {
        let first @ (_, rloc) = *self.waiting.get(&eid)?.first()?;
        self.deadlines.set(eid, turn.err().unwrap_or(now + RFC_REQUEST_INTERVAL));
        turn.ok().and_then(|()| self.remove(eid, rloc)).map(|_| first)
    }
}
