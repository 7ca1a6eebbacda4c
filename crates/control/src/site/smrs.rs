//! The Solicit-Map-Requests (SMRs) that the ETR sends, and their pace (RFC 9301 section 6.1).

use std::collections::VecDeque;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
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
pub(super) const MAX_QUEUED: usize = 64;
/// An urgent one waits this often and this long for a route, which comes a moment after a new lease.
const WAITS: u8 = 20;
const WAIT: Duration = Duration::from_millis(250);
const PER_SECOND: u32 = 1000;

/// Tells `peer`, which has the prefix `theirs`, that ours has `changed`.
#[derive(Clone, Copy)]
pub(super) struct Smr {
    pub(super) peer: Rloc,
    pub(super) theirs: EidPrefix,
    pub(super) changed: EidPrefix,
}

impl Smr {
    /// The SMR about `changed` for a peer that has these prefixes. Both of its EIDs are of one family and
    /// instance, since a receiver looks them up as a pair, and some crash otherwise.
    pub(super) fn new(peer: Rloc, theirs: &[EidPrefix], changed: EidPrefix) -> Self {
        let alike = theirs.iter().copied().find(|it| it.widened(0) == changed.widened(0));
        Self { peer, theirs: alike.unwrap_or(changed), changed }
    }

    /// Whether it names a prefix of the peer's, without which some peers ignore it.
    fn is_addressed(&self) -> bool {
        self.theirs != self.changed
    }
}

/// How soon a peer has to know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// Its packets still arrive.
    Ordinary,
    /// They do not, so the first SMRs about several prefixes go together.
    Failure,
}

/// The keys of a prefix with each RLOC.
pub(super) fn any_rloc(eid: EidPrefix) -> RangeInclusive<(EidPrefix, Rloc)> {
    let (first, last) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::from_bits(u128::MAX).into());
    (eid, Rloc(first))..=(eid, Rloc(last))
}

struct Queued {
    smr: Smr,
    copies: u8,
    /// How often it may yet be put off for want of a route.
    waits: u8,
    urgency: Urgency,
}

pub(super) struct Smrs {
    /// An empty queue stays until its peer's interval is over.
    queues: HashMap<Rloc, VecDeque<Queued>>,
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
    /// Queues an SMR, from a time on.
    pub(super) fn add(&mut self, from: Instant, mut smr: Smr, urgency: Urgency) {
        let queue = self.queues.entry(smr.peer).or_insert_with(|| {
            self.deadlines.set(smr.peer, from);
            VecDeque::new()
        });
        let earlier = queue.iter().position(|it| it.smr.changed == smr.changed);
        if let Some(earlier) =
            earlier.and_then(|at| queue.remove(at)).filter(|_| !smr.is_addressed())
        {
            smr = earlier.smr;
        }
        // A peer that we know in the same instance is the likeliest to have the mapping.
        let comes_first = |it: &Queued| {
            it.urgency == Urgency::Failure || it.smr.is_addressed() && it.copies == COPIES
        };
        let is_first = urgency == Urgency::Failure || smr.is_addressed();
        let at = if is_first { 0 } else { queue.iter().take_while(|it| comes_first(it)).count() };
        queue.insert(at, Queued { smr, copies: COPIES, waits: WAITS, urgency });
        queue.truncate(MAX_QUEUED);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next().map(|due| self.limit.ready_at().map_or(due, |ready| ready.max(due)))
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        while let Some(smr) = self.pop_due(now, cx) {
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

    fn pop_due(&mut self, now: Instant, cx: &Context) -> Option<Smr> {
        while self.next_deadline()? <= now {
            let peer = self.deadlines.pop()?;
            let queue = self.queues.get_mut(&peer)?;
            let urgent =
                queue.front_mut().filter(|it| it.urgency == Urgency::Failure && it.waits > 0);
            if let Some(next) = urgent.filter(|_| cx.ip.routing().source_toward(peer.0).is_none()) {
                next.waits -= 1;
                self.deadlines.set(peer, now + WAIT);
                continue;
            }
            let Some(Queued { smr, copies, .. }) = queue.pop_front() else {
                self.queues.remove(&peer);
                continue;
            };
            let again = Queued { smr, copies: copies - 1, waits: 0, urgency: Urgency::Ordinary };
            queue.extend((again.copies > 0).then_some(again));
            let has_urgent = queue.front().is_some_and(|next| next.urgency == Urgency::Failure);
            self.deadlines.set(peer, if has_urgent { now } else { now + INTERVAL });
            self.limit.allow(now);
            return Some(smr);
        }
        None
    }
}
