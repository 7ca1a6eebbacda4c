//! The routers that send with an old version, and the pace of the SMRs that they get (RFC 9302
//! section 7.1). Their own packets drive it, so one that has caught up or gone hears no more.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use locus_forward::notice::Stale;
use locus_timing::{Deadlines, KeyedRateLimit, RateLimit};
use locus_wire::{EidPrefix, MapVersion, Rloc};

use super::smrs::{INTERVAL, any_rloc};

const TRIES: u32 = 10;
const SLOW_INTERVAL: Duration = Duration::from_secs(30);
/// A router is forgotten once it has sent nothing stale for this long.
const MEMORY: Duration = Duration::from_mins(2);
/// With this many on record, a further one takes the place of the one that was seen longest ago.
const CAPACITY: usize = 16_384;
const PER_SECOND: u32 = 1000;
/// So that one router with many stale mappings leaves some of that for the others.
const PER_SECOND_EACH: u32 = 200;

/// A mapping, and a router that is behind on it.
pub(super) type StaleItr = (EidPrefix, Rloc);

struct Record {
    /// The version that it is being told of.
    current: MapVersion,
    last_seen: Instant,
    tries: u32,
    next_try: Instant,
    is_unheeding: bool,
}

/// What is to be done about one.
pub(super) enum Action {
    Solicit(Stale),
    SetUnheeding(StaleItr, bool),
}

pub(super) struct StaleItrs {
    records: BTreeMap<StaleItr, Record>,
    expiries: Deadlines<StaleItr>,
    limit: RateLimit,
    limit_each: KeyedRateLimit,
    actions: VecDeque<Action>,
}

impl Default for StaleItrs {
    fn default() -> Self {
        Self {
            records: BTreeMap::new(),
            expiries: Deadlines::default(),
            limit: RateLimit::per_second(PER_SECOND, PER_SECOND),
            limit_each: KeyedRateLimit::new(RateLimit::per_second(
                PER_SECOND_EACH,
                PER_SECOND_EACH,
            )),
            actions: VecDeque::new(),
        }
    }
}

impl StaleItrs {
    pub(super) fn observe(&mut self, now: Instant, stale: Stale) {
        let (itr, current) = ((stale.eid, stale.sender), stale.current);
        match self.records.get(&itr) {
            Some(record) if record.current != current => self.forget(itr),
            None if self.records.len() == CAPACITY => {
                self.expiries.pop().into_iter().for_each(|oldest| self.forget(oldest))
            }
            _ => {}
        }
        let fresh =
            Record { current, last_seen: now, tries: 0, next_try: now, is_unheeding: false };
        let record = self.records.entry(itr).or_insert(fresh);
        record.last_seen = now;
        self.expiries.set(itr, now + MEMORY);
        if now < record.next_try {
            return;
        }
        // The last try has had its time to be heeded.
        if record.tries == TRIES && !record.is_unheeding {
            (record.is_unheeding, record.next_try) =
                (true, record.next_try - INTERVAL + SLOW_INTERVAL);
            self.actions.push_back(Action::SetUnheeding(itr, true));
        } else if self.limit_each.allow(now, stale.sender) && self.limit.allow(now) {
            record.tries = TRIES.min(record.tries + 1);
            record.next_try = now + if record.is_unheeding { SLOW_INTERVAL } else { INTERVAL };
            self.actions.push_back(Action::Solicit(stale));
        }
    }

    fn forget(&mut self, itr: StaleItr) {
        self.expiries.cancel(itr);
        if self.records.remove(&itr).is_some_and(|record| record.is_unheeding) {
            self.actions.push_back(Action::SetUnheeding(itr, false));
        }
    }

    /// Gives every router a fresh start with a mapping. One that was behind may have caught up since.
    pub(super) fn restart(&mut self, eid: EidPrefix) {
        let itrs: Vec<_> = self.of(eid).map(|(&itr, _)| itr).collect();
        itrs.into_iter().for_each(|itr| self.forget(itr));
    }

    fn of(&self, eid: EidPrefix) -> impl Iterator<Item = (&StaleItr, &Record)> {
        self.records.range(any_rloc(eid))
    }

    /// The routers that have used an old version of a mapping `lately`.
    pub(super) fn behind_on(
        &self,
        now: Instant,
        eid: EidPrefix,
        lately: Duration,
    ) -> impl Iterator<Item = Rloc> {
        self.of(eid)
            .filter(move |(_, record)| now < record.last_seen + lately)
            .map(|(itr, _)| itr.1)
    }

    /// The same for all mappings.
    pub(super) fn behind(&self, now: Instant, lately: Duration) -> impl Iterator<Item = StaleItr> {
        self.records
            .iter()
            .filter(move |(_, record)| now < record.last_seen + lately)
            .map(|(&itr, _)| itr)
    }

    pub(super) fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.expiries.next()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(itr) = self.expiries.pop_due(now) {
            self.forget(itr);
        }
    }
}
