//! Pacing Map-Requests (RFC 9301 section 5.3), and matching their answers.
//!
//! Each prefix that is asked for has a record of its pace, which outlives the request. A request
//! that its own pace allows joins a queue for the overall rate. Cached prefixes and misses have a queue
//! each and take turns, so that neither a scan nor a dead locator can starve the other.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::{MappingSystem, RFC_REQUEST_INTERVAL};
use locus_tables::PrefixMap;
use locus_timing::{Deadlines, RateLimit};
use locus_wire::EidPrefix;

use super::held_packets::HOLD_TIME;
use super::resolvers::Resolvers;
use crate::nonces::Nonces;

const TRIES_BEFORE_PAUSE: u32 = 10;
const PAUSE: Duration = Duration::from_secs(30);
/// The most records that misses can cause.
const MAX_RECORDS: usize = 131_072;
/// How long after a refusal the router asks without subscribing.
const REFUSAL_TIME: Duration = Duration::from_mins(10);

/// Why a prefix is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    /// A packet from this host missed.
    Miss(EidPrefix),
    Refresh,
    /// Its subscription may have been lost, though its TTL is far from over.
    Renewal,
    /// It may have changed without a word. The number says which resolver to start with.
    Recheck(u8),
    Smr,
}

/// A request that is to go out now.
pub(super) struct DueRequest {
    pub(super) eid: EidPrefix,
    pub(super) reason: Reason,
    pub(super) nonce: u64,
    pub(super) resolver: IpAddr,
    pub(super) subscribes: bool,
}

/// Why a prefix is wanted, and between which times.
#[derive(Clone, Copy)]
struct Demand {
    reason: Reason,
    from: Instant,
    until: Instant,
}

#[derive(Default)]
struct Record {
    demand: Option<Demand>,
    is_queued: bool,
    /// When the next request or probe may go.
    free_at: Option<Instant>,
    /// Whether the last turn was a request's, and whether a probe has been refused one since its last.
    was_request: bool,
    has_waiting_probe: bool,
    paused_until: Option<Instant>,
    unanswered: u32,
    /// Retries repeat it, so that a late answer counts.
    nonce: Option<u64>,
    /// This one must rise with each try.
    subscription_nonce: Option<u64>,
    resolver: Option<usize>,
    /// When the last request went, until the resolver has been blamed for it.
    sent_at: Option<Instant>,
    first_sent_at: Option<Instant>,
}

impl Record {
    /// When the next request may go. While probes wait too, they get every other turn.
    fn next_turn(&self) -> Option<Instant> {
        let yields = self.was_request && self.has_waiting_probe;
        let free_at = self.free_at.map(|at| at + RFC_REQUEST_INTERVAL * yields.into());
        free_at.max(self.paused_until)
    }
}

pub(crate) struct Requests {
    records: PrefixMap<Record>,
    by_nonce: HashMap<u64, EidPrefix>,
    deadlines: Deadlines<EidPrefix>,
    /// Prefixes that are cached, and those that missed.
    queues: [VecDeque<EidPrefix>; 2],
    next_queue: usize,
    max_queued_misses: usize,
    limit: RateLimit,
    resolvers: Resolvers,
    /// From when on requests subscribe, if they do.
    subscribes_from: Option<Instant>,
    sent: u64,
    /// From first request to answer, since someone last took them.
    resolution_times: Vec<Duration>,
}

impl Requests {
    pub(super) fn new(now: Instant, config: &MappingSystem) -> Self {
        let mut requests = Self {
            records: PrefixMap::default(),
            by_nonce: HashMap::new(),
            deadlines: Deadlines::default(),
            queues: Default::default(),
            next_queue: 0,
            max_queued_misses: 0,
            limit: RateLimit::per_second(1, 1),
            resolvers: Resolvers::new(&[]),
            subscribes_from: None,
            sent: 0,
            resolution_times: Vec::new(),
        };
        requests.configure(now, config);
        requests
    }

    pub(super) fn configure(&mut self, now: Instant, config: &MappingSystem) {
        // Any more would wait longer than their packets do.
        self.max_queued_misses = config.request_rate as usize * (HOLD_TIME.as_secs() as usize - 1);
        self.limit = RateLimit::per_second(config.request_rate, config.request_rate.div_ceil(10));
        self.resolvers = Resolvers::new(&config.resolvers);
        self.subscribes_from = config.subscribe.as_ref().map(|_| now);
        self.records.values_mut().for_each(|it| (it.resolver, it.sent_at) = (None, None));
    }

    /// How many requests wait for their turn under the overall rate.
    pub(crate) fn paced(&self) -> usize {
        self.queues.iter().map(VecDeque::len).sum()
    }

    pub(super) fn is_wanted(&self, eid: EidPrefix) -> bool {
        self.records.get(&eid).is_some_and(|record| record.demand.is_some())
    }

    pub(super) fn is_renewing(&self, eid: EidPrefix) -> bool {
        self.records
            .get(&eid)
            .and_then(|record| record.demand)
            .is_some_and(|demand| demand.reason == Reason::Renewal)
    }

    /// Whether no request for `eid` may go before `time`, after too many without an answer. The last one
    /// may still be answered for a second.
    pub(super) fn is_paused(&self, eid: EidPrefix, time: Instant) -> bool {
        let record = self.records.get(&eid);
        record.is_some_and(|it| it.paused_until > Some(time) && it.sent_at.is_none())
    }

    pub(super) fn is_wanted_inside(&self, eid: EidPrefix) -> bool {
        self.records.inside(eid).any(|(_, record)| record.demand.is_some())
    }

    /// Whether a miss for a new destination can be taken on.
    pub(super) fn has_room(&self) -> bool {
        self.records.len() < MAX_RECORDS && self.queues[1].len() < self.max_queued_misses
    }

    /// Asks for `eid`, and goes on asking, between two times.
    pub(super) fn want(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        reason: Reason,
        from: Instant,
        until: Instant,
    ) {
        let record = self.records.entry(eid).or_default();
        let demand = record.demand.get_or_insert(Demand { reason, from, until });
        (demand.from, demand.until) = (demand.from.min(from), demand.until.max(until));
        if reason == Reason::Smr {
            // An answer that is already on its way may be from before the change.
            demand.reason = reason;
            Self::void_nonces(record, &mut self.by_nonce);
        }
        self.review(now, eid);
    }

    /// Takes a turn of `eid` for a probe, or says when to try again.
    pub(super) fn take_for_probe(&mut self, now: Instant, eid: EidPrefix) -> Result<(), Instant> {
        let record = self.records.entry(eid).or_default();
        let busy_until = record.free_at.filter(|&free_at| now < free_at);
        record.has_waiting_probe = busy_until.is_some();
        if busy_until.is_none() {
            (record.free_at, record.was_request) = (Some(now + RFC_REQUEST_INTERVAL), false);
        }
        self.review(now, eid);
        busy_until.map_or(Ok(()), Err)
    }

    /// Queues the prefix, sets its timer or forgets it.
    fn review(&mut self, now: Instant, eid: EidPrefix) {
        let Some(record) = self.records.get_mut(&eid).filter(|record| !record.is_queued) else {
            return;
        };
        if let Some(sent) = record.sent_at.take_if(|&mut sent| now >= sent + RFC_REQUEST_INTERVAL) {
            self.resolvers.missed(now, record.resolver.unwrap_or_default(), sent);
        }
        record.demand.take_if(|demand| now >= demand.until);
        let free_at = record.next_turn().unwrap_or(now);
        let next = match record.demand {
            Some(demand) if now >= free_at.max(demand.from) => {
                record.is_queued = true;
                return self.queues[usize::from(matches!(demand.reason, Reason::Miss(_)))]
                    .push_back(eid);
            }
            Some(demand) => free_at.max(demand.from),
            // The count of unanswered requests must survive a lull in the traffic.
            None if record.unanswered > 0 => record.free_at.unwrap_or(now) + PAUSE,
            None => free_at,
        };
        if next > now {
            self.deadlines.set(
                eid,
                record.sent_at.map_or(next, |sent| next.min(sent + RFC_REQUEST_INTERVAL)),
            );
        } else {
            Self::void_nonces(record, &mut self.by_nonce);
            self.deadlines.cancel(eid);
            self.records.remove(&eid);
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let waits_for_rate = self.queues.iter().any(|queue| !queue.is_empty());
        self.limit
            .ready_at()
            .filter(|_| waits_for_rate)
            .into_iter()
            .chain(self.deadlines.next())
            .min()
    }

    /// The next request to send.
    pub(super) fn poll(&mut self, now: Instant, nonces: &mut Nonces) -> Option<DueRequest> {
        while let Some(eid) = self.deadlines.pop_due(now) {
            self.review(now, eid);
        }
        while self.limit.ready_at().is_none_or(|ready| ready <= now) {
            self.next_queue ^= 1;
            let order = [self.next_queue, self.next_queue ^ 1];
            let eid = order.into_iter().find_map(|queue| self.queues[queue].pop_front())?;
            let request = self.take_turn(now, eid, nonces);
            self.review(now, eid);
            if request.is_some() {
                return request;
            }
        }
        None
    }

    /// The request for a prefix that has come off a queue, unless things have changed meanwhile.
    fn take_turn(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        nonces: &mut Nonces,
    ) -> Option<DueRequest> {
        let record = self.records.get_mut(&eid)?;
        record.is_queued = false;
        let turn = record.next_turn();
        let demand = record
            .demand
            .filter(|demand| now < demand.until && Some(now) >= turn.max(Some(demand.from)))?;
        let first = if let Reason::Recheck(round) = demand.reason { round.into() } else { 0 };
        let first = record.resolver.map_or(first, |previous| previous + 1);
        let Some((index, resolver)) = self.resolvers.choose(now, first) else {
            return record.demand.take().and(None);
        };

        // A subscription that goes unanswered may be what the resolver ignores, so every other try
        // does without.
        let subscribes = self.subscribes_from.is_some_and(|from| now >= from)
            && record.unanswered.is_multiple_of(2);
        let nonce = if subscribes {
            record.subscription_nonce.take().and_then(|old| self.by_nonce.remove(&old));
            *record.subscription_nonce.insert(nonces.rising(now))
        } else {
            *record.nonce.get_or_insert_with(|| nonces.random())
        };
        self.by_nonce.insert(nonce, eid);
        record.first_sent_at.get_or_insert(now);
        record.unanswered += 1;
        record.paused_until =
            record.unanswered.is_multiple_of(TRIES_BEFORE_PAUSE).then(|| now + PAUSE);
        record.free_at = record.free_at.max(Some(now + RFC_REQUEST_INTERVAL));
        // A probe that has let its turn pass is no longer waiting.
        record.has_waiting_probe &= !std::mem::replace(&mut record.was_request, true);
        (record.sent_at, record.resolver) = (Some(now), Some(index));
        self.limit.allow(now);
        self.sent += 1;
        Some(DueRequest { eid, reason: demand.reason, nonce, resolver, subscribes })
    }

    /// What the request with this nonce asked for, and whether it subscribed, if it is outstanding.
    pub(super) fn asked(&self, nonce: u64) -> Option<(EidPrefix, bool)> {
        let eid = *self.by_nonce.get(&nonce)?;
        Some((eid, self.records.get(&eid)?.subscription_nonce == Some(nonce)))
    }

    pub(crate) fn outstanding(&self) -> usize {
        self.by_nonce.len()
    }

    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    pub(super) fn take_resolution_times(&mut self) -> Vec<Duration> {
        std::mem::take(&mut self.resolution_times)
    }

    /// The subscription was refused. The request goes on without it.
    pub(super) fn refused(&mut self, now: Instant, eid: EidPrefix) {
        self.subscribes_from = Some(now + REFUSAL_TIME);
        self.credit_resolver(now, eid);
        if let Some(record) = self.records.get_mut(&eid) {
            Self::void_nonces(record, &mut self.by_nonce);
        }
    }

    /// The request for `asked` has been answered with `cover`. That also settles the misses inside it
    /// that the cache now `decides`.
    pub(super) fn answered(
        &mut self,
        now: Instant,
        asked: EidPrefix,
        cover: EidPrefix,
        mut decides: impl FnMut(IpAddr, EidPrefix) -> bool,
    ) {
        self.credit_resolver(now, asked);
        let began = self.records.get(&asked).and_then(|record| record.first_sent_at);
        let has_room = self.resolution_times.len() < MAX_RECORDS;
        self.resolution_times.extend(began.filter(|_| has_room).map(|began| now - began));
        let others = self.records.inside(cover).filter(|&(eid, record)| match record.demand {
            Some(Demand { reason: Reason::Miss(source), .. }) => decides(source.prefix.addr(), eid),
            _ => false,
        });
        for eid in others.map(|(eid, _)| eid).chain([asked]).collect::<Vec<_>>() {
            if let Some(record) = self.records.get_mut(&eid) {
                Self::void_nonces(record, &mut self.by_nonce);
                *record = Record {
                    is_queued: record.is_queued,
                    free_at: record.free_at,
                    was_request: record.was_request,
                    has_waiting_probe: record.has_waiting_probe,
                    ..Record::default()
                };
                self.review(now, eid);
            }
        }
    }

    pub(super) fn credit_resolver(&mut self, now: Instant, eid: EidPrefix) {
        if let Some(index) = self.records.get(&eid).and_then(|record| record.resolver) {
            self.resolvers.answered(now, index);
        }
    }

    fn void_nonces(record: &mut Record, by_nonce: &mut HashMap<u64, EidPrefix>) {
        for nonce in [record.nonce.take(), record.subscription_nonce.take()].into_iter().flatten() {
            by_nonce.remove(&nonce);
        }
    }
}
