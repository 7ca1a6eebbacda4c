//! The Map-Cache as the control thread knows it, and how answers change it.
//!
//! A learned prefix must never be cached without the more-specifics inside it, or their traffic would
//! follow its locators (RFC 9301 section 5.5). So a cover expires no later than they do, and whenever
//! one of them goes without having been withdrawn, its covers go with it.

mod bypass;
mod hints;
mod listing;
mod table;
mod upkeep;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use locus_config::{Config, RFC_REQUEST_INTERVAL};
use locus_forward::CacheEntry;
use locus_tables::{MapCacheReader, PrefixMap};
use locus_timing::{Deadlines, KeyedRateLimit, RateLimit};
use locus_wire::{EidPrefix, Mapping, NegativeAction, Rloc};

use self::bypass::Bypasses;
pub(crate) use self::hints::GLEANED_TTL;
pub use self::listing::{CachedMapping, Origin};
use self::table::{Stored, Table, TunnelTo};
use crate::requests::Reason;

/// Some routers send TTLs of years.
const MAX_TTL: Duration = Duration::from_hours(7 * 24);
/// An entry in use is asked for again this long before it expires, or a quarter of its TTL.
const REFRESH_LEAD: Duration = Duration::from_mins(1);
/// How long after its last packet an entry counts as active (RFC 9301 section 6.1).
const ACTIVE_TIME: Duration = Duration::from_mins(1);
/// A Map-Server that restarts forgets its subscriptions, so those in use are renewed this often.
const RENEWAL: Duration = Duration::from_mins(3);
const GLEANED_PER_SECOND: u32 = 100;

/// What the cache wants done.
pub(crate) enum Action {
    /// Ask for a cached prefix again, from one time until another.
    Ask(EidPrefix, Reason, Instant, Instant),
    /// A mapping has begun to use a next hop that may be probed.
    Watch(Rloc, EidPrefix),
    /// It has ceased to.
    Unwatch(Rloc, EidPrefix),
}

struct Learned {
    stored: Stored,
    learned_at: Instant,
    expires: Instant,
    last_used: Option<Instant>,
    /// Use after this earns a refresh.
    last_asked: Instant,
    /// The earliest times at which an SMR, and a packet that meets Send-Map-Request, may ask.
    next_smr: Instant,
    next_trigger: Instant,
    /// The last nonce of the subscription to it.
    subscription: Option<u64>,
    /// Whether it rests on a data packet alone.
    is_gleaned: bool,
}

impl Learned {
    /// Nobody is probed on the word of a data packet.
    fn probed(&self) -> &[Rloc] {
        if self.is_gleaned { &[] } else { self.stored.probed() }
    }

    fn refresh_at(&self, longest_wait: Duration) -> Instant {
        let lead = (self.expires.duration_since(self.learned_at) / 4).min(REFRESH_LEAD);
        (self.expires - lead).min(self.learned_at + longest_wait)
    }

    fn is_active(&self, now: Instant) -> bool {
        self.last_used.is_some_and(|used| now < used + ACTIVE_TIME)
    }
}

pub(crate) struct Cache {
    table: Table,
    statics: PrefixMap<Stored>,
    statics_by_source: PrefixMap<Vec<Mapping>>,
    learned: PrefixMap<Learned>,
    deadlines: Deadlines<EidPrefix>,
    /// Entries that an SMR has named, and when each may be asked for.
    solicited: Deadlines<EidPrefix>,
    /// The longest that an entry in use goes without being asked for.
    longest_wait: Duration,
    capacity: usize,
    /// Where the search for an idle entry goes on.
    hand: Option<EidPrefix>,
    bypasses: Bypasses,
    status_limit: KeyedRateLimit,
    gleaning_limit: RateLimit,
    pub(crate) actions: VecDeque<Action>,
}

impl Cache {
    pub(crate) fn new(config: &Config, own_rlocs: Vec<Rloc>) -> Self {
        Self {
            table: Table::new(own_rlocs, config.trusted_underlay),
            statics: PrefixMap::default(),
            statics_by_source: PrefixMap::default(),
            learned: PrefixMap::default(),
            deadlines: Deadlines::default(),
            solicited: Deadlines::default(),
            longest_wait: if config.mapping_system.subscribe.is_some() { RENEWAL } else { MAX_TTL },
            capacity: config.map_cache_capacity,
            hand: None,
            bypasses: Bypasses::default(),
            status_limit: KeyedRateLimit::new(RateLimit::per_second(1, 1)),
            gleaning_limit: RateLimit::per_second(GLEANED_PER_SECOND, GLEANED_PER_SECOND),
            actions: VecDeque::new(),
        }
    }

    pub(crate) fn reader(&self) -> &MapCacheReader<CacheEntry> {
        self.table.reader()
    }

    pub(crate) fn add_static(&mut self, mapping: &Mapping, tunnel_to: TunnelTo<'_>) {
        // Status bits count in the order in which the mapping's ETR would state it.
        let mut sorted = mapping.clone();
        sorted.sort_locators();
        let stored = self.table.insert(&sorted, false, &[], tunnel_to);
        self.actions.extend(stored.probed().iter().map(|&rloc| Action::Watch(rloc, mapping.eid)));
        match mapping.source {
            None => drop(self.statics.insert(mapping.eid, stored)),
            Some(_) => self.statics_by_source.entry(mapping.eid).or_default().push(mapping.clone()),
        }
    }

    /// Takes the mappings of one answer, in order of their prefixes. Each replaces what was learned
    /// inside it before, and one with a TTL of zero just removes that. Nothing is learned inside a
    /// static entry.
    pub(crate) fn learn(
        &mut self,
        now: Instant,
        mut mappings: Vec<Mapping>,
        tunnel_to: TunnelTo<'_>,
    ) {
        mappings.retain(|mapping| {
            mapping.source.is_none() && self.statics.cover(mapping.eid).is_none()
        });
        let mut outdated: PrefixMap<()> = PrefixMap::default();
        for mapping in &mappings {
            outdated.extend(self.learned.inside(mapping.eid).map(|(eid, _)| (eid, ())));
        }
        // More-specifics go in before their covers, and old entries out after, so that no packet
        // meets a gap or a wrong cover.
        mappings.retain(|mapping| !mapping.ttl.is_zero());
        for mapping in mappings.iter().rev() {
            outdated.remove(&mapping.eid);
            self.insert(now, mapping, false, tunnel_to);
        }
        outdated.keys().for_each(|&eid| self.remove(eid));
        mappings.iter().for_each(|mapping| self.limit_covers(mapping.eid));
    }

    fn insert(
        &mut self,
        now: Instant,
        mapping: &Mapping,
        is_gleaned: bool,
        tunnel_to: TunnelTo<'_>,
    ) {
        let eid = mapping.eid;
        self.note_use(now, eid);
        for hidden in self.hidden_by(eid) {
            self.table.insert(&Mapping { eid, ..hidden }, false, &[], tunnel_to);
        }
        let passed = self.passed(now, eid, &mapping.locators);
        let stored = self.table.insert(mapping, true, &passed, tunnel_to);
        let old = self.learned.remove(&eid);
        let entry = Learned {
            stored,
            learned_at: now,
            last_asked: now,
            expires: now + mapping.ttl.min(MAX_TTL),
            last_used: old.as_ref().and_then(|old| old.last_used),
            next_smr: old.as_ref().map_or(now, |old| old.next_smr),
            next_trigger: old.as_ref().map_or(now, |old| old.next_trigger),
            subscription: old.as_ref().and_then(|old| old.subscription),
            is_gleaned,
        };
        self.actions.extend(entry.probed().iter().map(|&rloc| Action::Watch(rloc, eid)));
        old.inspect(|old| self.unwatch(eid, old));
        self.deadlines.set(eid, entry.refresh_at(self.longest_wait));
        self.learned.insert(eid, entry);
        self.ask_if_stranded(now, eid);
    }

    /// The static entries by source that a longer destination would hide. They are repeated there.
    fn hidden_by(&self, eid: EidPrefix) -> Vec<Mapping> {
        let mut winners: Vec<&Mapping> = Vec::new();
        for mapping in self.statics_by_source.covers(eid).flat_map(|(_, mappings)| mappings) {
            let beats = |longer: &&Mapping| {
                longer.eid != mapping.eid
                    && longer.source.zip(mapping.source).is_some_and(|(a, b)| a.contains(&b))
            };
            if !winners.iter().any(beats) {
                winners.push(mapping);
            }
        }
        winners.into_iter().filter(|mapping| mapping.eid != eid).cloned().collect()
    }

    /// Makes the covers of an entry expire no later than it does.
    fn limit_covers(&mut self, eid: EidPrefix) {
        let expires = self.learned[&eid].expires;
        let later: Vec<_> = self
            .learned
            .covers(eid)
            .filter(|(_, cover)| cover.expires > expires)
            .map(|(eid, _)| eid)
            .collect();
        for eid in later {
            if let Some(cover) = self.learned.get_mut(&eid) {
                cover.expires = expires;
                self.deadlines.set(eid, cover.refresh_at(self.longest_wait));
            }
        }
    }

    fn remove(&mut self, eid: EidPrefix) {
        if let Some(old) = self.learned.remove(&eid) {
            self.table.remove(eid, None);
            self.hidden_by(eid).iter().for_each(|hidden| self.table.remove(eid, hidden.source));
            self.deadlines.cancel(eid);
            self.solicited.cancel(eid);
            self.bypasses.cancel(eid);
            self.unwatch(eid, &old);
        }
    }

    fn unwatch(&mut self, eid: EidPrefix, old: &Learned) {
        self.actions.extend(old.probed().iter().map(|&rloc| Action::Unwatch(rloc, eid)));
    }

    /// Removes a learned entry that may still be true, and so its covers too.
    pub(crate) fn forget(&mut self, eid: EidPrefix) {
        if self.learned.contains_key(&eid) {
            let covers: Vec<_> = self.learned.covers(eid).map(|(eid, _)| eid).collect();
            covers.into_iter().rev().for_each(|eid| self.remove(eid));
        }
    }

    /// Whether a packet for `host` can now do something other than wait for a mapping.
    pub(crate) fn decides(&self, host: EidPrefix) -> bool {
        let learned = self.learned.cover(host).map(|(_, entry)| &entry.stored);
        self.statics.cover(host).is_some()
            || learned.is_some_and(|stored| stored.action != NegativeAction::SendRequest)
    }

    /// When a packet for `host` may first cause a request, if that is soon enough to wait for. All
    /// the addresses in an entry that says Send-Map-Request share that prefix's pace.
    pub(crate) fn next_trigger(
        &mut self,
        now: Instant,
        host: EidPrefix,
        patience: Duration,
    ) -> Option<Instant> {
        let cover = self.learned.cover(host).map(|(eid, _)| eid);
        let Some(entry) = cover.and_then(|eid| self.learned.get_mut(&eid)) else {
            return Some(now);
        };
        let from = now.max(entry.next_trigger).max(entry.learned_at + RFC_REQUEST_INTERVAL);
        (from < now + patience).then(|| {
            entry.next_trigger = from + RFC_REQUEST_INTERVAL;
            from
        })
    }

    /// The subscriptions that cover `eid` with their last nonces, longest first.
    pub(crate) fn subscriptions(&self, eid: EidPrefix) -> impl Iterator<Item = (EidPrefix, u64)> {
        self.learned.covers(eid).filter_map(|(eid, entry)| Some((eid, entry.subscription?)))
    }

    pub(crate) fn set_subscription(&mut self, eid: EidPrefix, nonce: u64) {
        if let Some(entry) = self.learned.get_mut(&eid) {
            entry.subscription = Some(nonce);
        }
    }

    /// The ETRs of the learned mappings that are active, each with a prefix of its own.
    pub(crate) fn active_peers(&self, now: Instant) -> Vec<(Rloc, EidPrefix)> {
        let mut peers = Vec::new();
        for (&eid, entry) in self.learned.iter() {
            if !entry.is_gleaned && (entry.is_active(now) || self.table.is_used(eid)) {
                peers.extend(
                    entry
                        .stored
                        .locators()
                        .iter()
                        .filter_map(|locator| Some((locator.target.etr()?, eid))),
                );
            }
        }
        peers
    }
}
