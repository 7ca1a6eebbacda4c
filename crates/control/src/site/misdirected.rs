//! The routers that send what this one cannot deliver, and the pace of the SMRs that they get. Their own
//! packets drive it, so it reaches those that the site never sends to.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use locus_forward::notice::Misdirected;
use locus_timing::{Deadlines, KeyedRateLimit, RateLimit};
use locus_wire::{EidPrefix, Rloc};

use super::smrs::{INTERVAL, Smr, any_rloc};

/// A sender whose packets do get through may well be right, so it is told only so often.
const TRIES_WHILE_DELIVERED: u32 = 10;
/// A sender that has gone elsewhere is remembered for this long, to be told of the prefix's return.
const MEMORY: Duration = Duration::from_hours(24);
/// With this many on record, a further one takes the place of the one that was seen longest ago.
const CAPACITY: usize = 16_384;
const PER_SECOND: u32 = 1000;
const PER_SECOND_EACH: u32 = 200;
/// Anyone can send to addresses that were never here, so those have much lower limits of their own.
const UNKNOWN_PER_SECOND: u32 = 100;
const UNKNOWN_AT_ONCE_EACH: u32 = 8;

struct Record {
    smr: Smr,
    tries: u32,
    next_try: Instant,
}

pub(super) struct MisdirectedSenders {
    records: BTreeMap<(EidPrefix, Rloc), Record>,
    expiries: Deadlines<(EidPrefix, Rloc)>,
    limit: RateLimit,
    limit_each: KeyedRateLimit,
    unknown_limit: RateLimit,
    unknown_limit_each: KeyedRateLimit,
    unknown_limit_each_block: KeyedRateLimit,
}

impl Default for MisdirectedSenders {
    fn default() -> Self {
        let per_second = |rate| RateLimit::per_second(rate, rate);
        Self {
            records: BTreeMap::new(),
            expiries: Deadlines::default(),
            limit: per_second(PER_SECOND),
            limit_each: KeyedRateLimit::new(per_second(PER_SECOND_EACH)),
            unknown_limit: per_second(UNKNOWN_PER_SECOND),
            unknown_limit_each: KeyedRateLimit::new(RateLimit::every(
                INTERVAL,
                UNKNOWN_AT_ONCE_EACH,
            )),
            unknown_limit_each_block: KeyedRateLimit::new(RateLimit::every(INTERVAL, 1)),
        }
    }
}

fn smr_for(packet: Misdirected) -> Smr {
    Smr { peer: packet.sender, theirs: packet.source, changed: packet.destination }
}

impl MisdirectedSenders {
    /// The SMR for a packet to `eid`, which has left or cannot be reached, if one is due.
    pub(super) fn observe(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        packet: Misdirected,
    ) -> Option<Smr> {
        let (key, smr) = ((eid, packet.sender), smr_for(packet));
        if self.records.len() == CAPACITY && !self.records.contains_key(&key) {
            self.expiries.pop().and_then(|oldest| self.records.remove(&oldest));
        }
        self.expiries.set(key, now + MEMORY);
        let record = self.records.entry(key).or_insert(Record { smr, tries: 0, next_try: now });
        let is_due =
            now >= record.next_try && (packet.is_dropped || record.tries < TRIES_WHILE_DELIVERED);
        (is_due && self.limit_each.allow(now, packet.sender) && self.limit.allow(now)).then(|| {
            *record =
                Record { smr, tries: record.tries.saturating_add(1), next_try: now + INTERVAL };
            smr
        })
    }

    /// The same for a packet to an address that nothing is known of.
    pub(super) fn observe_unknown(&mut self, now: Instant, packet: Misdirected) -> Option<Smr> {
        let block = self.unknown_limit_each_block.of((packet.sender, packet.block()));
        let is_due = block.ready_at().is_none_or(|ready| ready <= now)
            && self.unknown_limit_each.allow(now, packet.sender)
            && self.unknown_limit.allow(now);
        (is_due && block.allow(now)).then(|| smr_for(packet))
    }

    /// Forgets those that were sent away from a prefix which is back, and gives an SMR for each.
    pub(super) fn take(&mut self, eid: EidPrefix) -> Vec<Smr> {
        let records = self.records.extract_if(any_rloc(eid), |_, _| true);
        let smr = |(key, record): (_, Record)| {
            self.expiries.cancel(key);
            Smr { changed: eid, ..record.smr }
        };
        records.map(smr).collect()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.expiries.next()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(key) = self.expiries.pop_due(now) {
            self.records.remove(&key);
        }
    }
}
