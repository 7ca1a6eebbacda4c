//! The Map-Cache as the control thread knows it, and how answers change it.
//!
//! A learned prefix must never be cached without the more-specifics inside it, or their traffic would
//! follow its locators (RFC 9301 section 5.5). So a cover expires no later than they do, and whenever
//! one of them goes without having been withdrawn, its covers go with it.

mod compile;
mod eviction;
mod listing;
mod lookups;
mod notices;
mod provisioned;
mod rechecks;
mod refresh;
mod refusals;
mod restored;
mod stored;
mod transitions;
mod view;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ipnet::IpNet;
use locus_config::{Config, RFC_REQUEST_INTERVAL};
use locus_forward::{CacheEntry, Handling};
use locus_tables::{Guard, MapCache, MapCacheReader, Match, PrefixMap};
use locus_timing::{Deadlines, KeyedRateLimit, RateLimit};
use locus_wire::control::MAX_COUNT;
use locus_wire::{EidPrefix, Locator, Mapping, MappingKey, NegativeAction, Rloc};
use thin_vec::ThinVec;

use self::compile::Compiler;
pub(crate) use self::compile::{Compiled, Needs};
pub use self::listing::{CachedMapping, Origin, Selection};
use self::lookups::Lookups;
pub(super) use self::notices::GLEANED_TTL;
use self::rechecks::Rechecks;
pub(crate) use self::refusals::Interest;
use self::restored::Revalidation;
use self::stored::Stored;
use self::transitions::Transitions;
use crate::ip::IpStack;
use crate::map_cache::requests::Reason;

/// Some routers send TTLs of years.
const MAX_TTL: Duration = Duration::from_hours(7 * 24);
/// An entry in use is asked for again this long before it expires, or a quarter of its TTL.
const REFRESH_LEAD: Duration = Duration::from_mins(1);
/// How long after its last packet an entry counts as active (RFC 9301 section 6.1).
const ACTIVE_TIME: Duration = Duration::from_mins(1);
/// A Map-Server that restarts forgets its subscriptions, so those in use are renewed this often.
const RENEWAL: Duration = Duration::from_mins(3);
const GLEANED_PER_SECOND: u32 = 100;
const SEARCHED_AT_ONCE: usize = 4096;
/// How many entries are dealt with before the control thread sees to other things.
const MOST_AT_ONCE: usize = 512;

/// What the cache wants done.
pub(super) enum Action {
    /// Ask for a cached prefix again, from one time until another.
    Ask(EidPrefix, Reason, Instant, Instant),
    /// A mapping of this prefix has begun to use these locators.
    Keep(Arc<Compiled>, EidPrefix),
    /// It has ceased to.
    Release(Arc<Compiled>, EidPrefix),
    /// Compile a mapping again, since something that it rests on has changed.
    Republish(MappingKey),
}

/// The mappings of one destination prefix, by their source. That for all sources comes first.
#[derive(Default)]
struct BySource {
    general: Option<Stored>,
    by_source: ThinVec<(IpNet, Stored)>,
}

impl BySource {
    fn iter(&self) -> impl Iterator<Item = (Option<IpNet>, &Stored)> {
        let by_source = self.by_source.iter().map(|(source, stored)| (Some(*source), stored));
        self.general.iter().map(|stored| (None, stored)).chain(by_source)
    }

    fn get(&self, source: Option<IpNet>) -> Option<&Stored> {
        self.iter().find(|&(other, _)| other == source).map(|(_, stored)| stored)
    }

    fn get_mut(&mut self, source: Option<IpNet>) -> Option<&mut Stored> {
        let Some(source) = source else { return self.general.as_mut() };
        self.by_source.iter_mut().find(|(other, _)| *other == source).map(|(_, stored)| stored)
    }

    fn take(&mut self, source: Option<IpNet>) -> Option<Stored> {
        let Some(source) = source else { return self.general.take() };
        let at = self.by_source.iter().position(|(other, _)| *other == source)?;
        Some(self.by_source.remove(at).1)
    }

    fn add(&mut self, source: Option<IpNet>, stored: Stored) {
        match source {
            None => self.general = Some(stored),
            Some(source) => self.by_source.push((source, stored)),
        }
    }
}

struct Learned {
    mappings: BySource,
    learned_at: Instant,
    expires: Instant,
    last_used: Option<Instant>,
    /// Use after this earns a refresh.
    last_asked: Instant,
    /// The earliest times at which an SMR, and a packet that meets Send-Map-Request, may ask.
    next_smr: Instant,
    next_trigger: Instant,
    /// Whether a Map-Server has since said that its site is not registered.
    is_denied: bool,
    /// The last nonce of the subscription to it.
    subscription: Option<u64>,
    /// `Learned`, unless it rests on a data packet or on the last run alone.
    origin: Origin,
}

impl Learned {
    fn origin(&self) -> Origin {
        if self.subscription.is_some() { Origin::Subscribed } else { self.origin }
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
    entries: MapCache<CacheEntry>,
    compiler: Compiler,
    provisioned: PrefixMap<BySource>,
    learned: PrefixMap<Learned>,
    lookups: Lookups,
    transitions: Transitions,
    deadlines: Deadlines<EidPrefix>,
    /// Entries that an SMR has named, and when each may be asked for.
    solicited: Deadlines<EidPrefix>,
    /// The longest that an entry in use goes without being asked for.
    longest_wait: Duration,
    capacity: usize,
    /// The hops and sources of what is learned. Whoever answers chooses how many an entry has.
    bulk: usize,
    revalidation: Revalidation,
    rechecks: Rechecks,
    /// The routers that cannot deliver the packets of a prefix, for the few prefixes that have any.
    refusals: HashMap<EidPrefix, Vec<Rloc>>,
    uses_versions: bool,
    resolves: bool,
    probes: bool,
    /// Where packets go that the mapping system says to forward natively.
    petrs: Vec<Locator>,
    /// Where the search for an idle entry goes on.
    eviction_cursor: Option<EidPrefix>,
    /// Provisioned entries that still have learned ones inside.
    purged: Vec<EidPrefix>,
    /// Set while there is more to purge or evict.
    cleanup_due: Option<Instant>,
    status_limit: KeyedRateLimit,
    gleaning_limit: RateLimit,
    actions: VecDeque<Action>,
}

/// Groups have a cache of their own, so that no unicast prefix covers them.
pub(crate) struct Caches {
    unicast: Cache,
    groups: Cache,
}

impl Caches {
    pub(crate) fn new(config: &Config, own_rlocs: &[Rloc]) -> Self {
        let [unicast, groups] =
            [false, true].map(|is_for_groups| Cache::new(config, own_rlocs, is_for_groups));
        Self { unicast, groups }
    }

    pub(super) fn configure(&mut self, now: Instant, config: &Config) {
        for cache in [&mut self.unicast, &mut self.groups] {
            (cache.capacity, cache.longest_wait) =
                (config.map_cache_capacity, longest_wait(config));
            cache.trim(now);
        }
        self.unicast.configure_rechecks(now, config);
    }

    pub(super) fn set_own_rlocs(&mut self, now: Instant, rlocs: &[Rloc]) {
        for cache in [&mut self.unicast, &mut self.groups] {
            if cache.compiler.own_rlocs() != rlocs {
                cache.renew_subscriptions(now);
                cache.set_own_rlocs(rlocs);
            }
        }
    }

    pub(crate) fn unicast(&self) -> &Cache {
        &self.unicast
    }

    pub(super) fn unicast_mut(&mut self) -> &mut Cache {
        &mut self.unicast
    }

    pub(crate) fn groups(&self) -> &Cache {
        &self.groups
    }

    pub(crate) fn of(&self, eid: EidPrefix) -> &Cache {
        if eid.is_group() { &self.groups } else { &self.unicast }
    }

    pub(super) fn of_mut(&mut self, eid: EidPrefix) -> &mut Cache {
        if eid.is_group() { &mut self.groups } else { &mut self.unicast }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([self.unicast.next_deadline(), self.groups.next_deadline()])
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.unicast.handle_timeout(now);
        self.groups.handle_timeout(now);
    }

    pub(super) fn poll(&mut self) -> Option<Action> {
        self.unicast.actions.pop_front().or_else(|| self.groups.actions.pop_front())
    }
}

fn longest_wait(config: &Config) -> Duration {
    if config.mapping_system.subscribe.is_some() { RENEWAL } else { MAX_TTL }
}

impl Cache {
    fn new(config: &Config, own_rlocs: &[Rloc], is_for_groups: bool) -> Self {
        Self {
            entries: MapCache::default(),
            compiler: Compiler::new(config, own_rlocs.into(), is_for_groups),
            provisioned: PrefixMap::default(),
            learned: PrefixMap::default(),
            lookups: Lookups::default(),
            transitions: Transitions::default(),
            deadlines: Deadlines::default(),
            solicited: Deadlines::default(),
            longest_wait: longest_wait(config),
            capacity: config.map_cache_capacity,
            bulk: 0,
            revalidation: Revalidation::new(config),
            rechecks: Rechecks::new(config, is_for_groups),
            refusals: HashMap::new(),
            uses_versions: config.trusted_underlay && !is_for_groups,
            resolves: !config.mapping_system.resolvers.is_empty(),
            probes: config.probing.is_some(),
            petrs: if is_for_groups { Vec::new() } else { config.proxy.petrs.clone() },
            eviction_cursor: None,
            purged: Vec::new(),
            cleanup_due: None,
            status_limit: KeyedRateLimit::new(RateLimit::per_second(1, 1)),
            gleaning_limit: RateLimit::per_second(GLEANED_PER_SECOND, GLEANED_PER_SECOND),
            actions: VecDeque::new(),
        }
    }

    /// The most prefixes that are learned.
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Whether there is a Map-Resolver to ask.
    pub(super) fn resolves(&self) -> bool {
        self.resolves
    }

    pub(crate) fn reader(&self) -> &MapCacheReader<CacheEntry> {
        self.entries.reader()
    }

    /// Every list of locators that is in use.
    pub(crate) fn compiled(&self) -> impl Iterator<Item = Arc<Compiled>> {
        self.compiler.all()
    }

    fn stored_mut(&mut self, (eid, source): MappingKey) -> Option<&mut Stored> {
        let provisioned =
            self.provisioned.get_mut(&eid).and_then(|mappings| mappings.get_mut(source));
        let provisioned = provisioned.filter(|stored| !stored.is_to_resolve());
        provisioned.or_else(|| self.learned.get_mut(&eid)?.mappings.get_mut(source))
    }

    /// The longest mapping for all sources that covers `eid`.
    fn general(&self, eid: EidPrefix) -> Option<(EidPrefix, &Stored)> {
        let learned = || {
            self.learned
                .covers(eid)
                .find_map(|(cover, it)| Some((cover, it.mappings.general.as_ref()?)))
        };
        match self.provisioned_cover(eid) {
            Some((bound, stored)) if stored.is_to_resolve() => {
                learned().filter(|&(cover, _)| bound.covers(cover))
            }
            provisioned => provisioned.or_else(learned),
        }
    }

    fn note_change(&mut self, eid: EidPrefix) {
        self.actions.extend(self.lookups.dependents(eid).map(Action::Republish));
    }

    /// Takes the mappings of one answer, in order of their keys. Each replaces what was learned inside
    /// it before, and one with a TTL of zero just removes that.
    pub(crate) fn learn(&mut self, now: Instant, mut mappings: Vec<Mapping>, ip: &mut IpStack) {
        mappings.dedup_by_key(|mapping| mapping.key());
        self.complete(now, &mut mappings);
        mappings.retain(|mapping| self.may_learn(mapping.key()));
        let mut outdated: PrefixMap<()> = PrefixMap::default();
        for mapping in &mappings {
            outdated.extend(self.learned.inside(mapping.eid).map(|(eid, _)| (eid, ())));
        }
        // More-specifics go in before their covers, and old entries out after, so that no packet
        // meets a gap or a wrong cover.
        mappings.retain(|mapping| !mapping.ttl.is_zero());
        for of_one_prefix in mappings.chunk_by(|a, b| a.eid == b.eid).rev() {
            outdated.remove(&of_one_prefix[0].eid);
            self.insert(now, of_one_prefix, Origin::Learned, ip);
        }
        outdated.keys().for_each(|&eid| self.remove(eid));
        for Mapping { eid, .. } in mappings {
            self.expire_by(eid, self.learned[&eid].expires);
        }
    }

    /// Some Map-Servers answer for the one source that was asked about. What is known of other sources
    /// then stays, and the rest have yet to be asked about.
    fn complete(&self, now: Instant, mappings: &mut Vec<Mapping>) {
        let Some(&Mapping { eid, source: Some(_), ttl, .. }) = mappings.first() else { return };
        let old = self.learned.get(&eid).into_iter().flat_map(|old| {
            old.mappings
                .iter()
                .map(|(source, stored)| stored.to_mapping((eid, source), old.expires - now))
        });
        let unknown = Mapping::negative(eid, NegativeAction::SendRequest, ttl);
        mappings.extend(old.take(MAX_COUNT).chain([unknown]));
        mappings.sort_by_key(Mapping::key);
        mappings.dedup_by_key(|mapping| mapping.key());
    }

    /// Takes all the mappings of one prefix.
    fn insert(&mut self, now: Instant, mappings: &[Mapping], origin: Origin, ip: &mut IpStack) {
        let eid = mappings[0].eid;
        self.note_use(now, eid);
        let (old, mut stored) = (self.learned.remove(&eid), BySource::default());
        for mapping in mappings.iter().rev() {
            let before = old.as_ref().and_then(|old| old.mappings.get(mapping.source));
            stored.add(mapping.source, self.publish(now, (mapping, None), origin, before, ip));
        }
        old.as_ref().inspect(|old| self.discard(eid, old, &stored));
        let entry = Learned {
            mappings: stored,
            learned_at: now,
            last_asked: now,
            expires: now + mappings.iter().map(|mapping| mapping.ttl).fold(MAX_TTL, Duration::min),
            last_used: old.as_ref().and_then(|old| old.last_used),
            next_smr: old.as_ref().map_or(now, |old| old.next_smr),
            next_trigger: old.as_ref().map_or(now, |old| old.next_trigger),
            is_denied: false,
            subscription: old.as_ref().and_then(|old| old.subscription),
            origin,
        };
        self.deadlines.set(eid, entry.refresh_at(self.longest_wait));
        self.rechecks.review(now, eid, &entry);
        self.learned.insert(eid, entry);
        self.note_change(eid);
        self.ask_if_unreachable(now, eid);
    }

    /// Lets go of an entry, and takes its mappings from the workers unless `new` has replaced them.
    fn discard(&mut self, eid: EidPrefix, old: &Learned, new: &BySource) {
        for (source, stored) in old.mappings.iter() {
            self.release((eid, source), stored);
            let provisioned = self.provisioned((eid, source));
            if new.get(source).is_none() && provisioned.is_none_or(Stored::is_to_resolve) {
                self.entries.set(eid, source, provisioned.map(|_| provisioned::unresolved()));
                self.transitions.cancel((eid, source));
            }
        }
    }

    /// Makes a learned entry and its covers expire no later than this.
    fn expire_by(&mut self, eid: EidPrefix, expires: Instant) {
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
            self.discard(eid, &old, &BySource::default());
            self.deadlines.cancel(eid);
            self.solicited.cancel(eid);
            self.rechecks.remove(eid);
            self.note_change(eid);
        }
    }

    /// Removes a learned entry that may still be true, and so its covers too.
    pub(crate) fn forget(&mut self, eid: EidPrefix) {
        if self.learned.contains_key(&eid) {
            let covers: Vec<_> = self.learned.covers(eid).map(|(eid, _)| eid).collect();
            covers.into_iter().rev().for_each(|eid| self.remove(eid));
        }
    }

    fn look_up<'g>(
        &'g self,
        source: IpAddr,
        host: EidPrefix,
        guard: &'g Guard,
    ) -> Option<Match<'g, CacheEntry>> {
        let destination = host.prefix.addr();
        let is_one_family = source.is_ipv4() == destination.is_ipv4();
        self.reader().lookup(host.instance, source, destination, guard).filter(|_| is_one_family)
    }

    /// Whether a packet from `source` to `host` can now do something other than wait for a mapping.
    pub(crate) fn decides(&self, source: IpAddr, host: EidPrefix) -> bool {
        self.look_up(source, host, &Guard::pin()).is_some_and(|found| {
            !matches!(found.value.handling, Handling::Negative(NegativeAction::SendRequest))
        })
    }

    /// The workers' entries of a learned prefix.
    fn workers_entries<'g>(
        &'g self,
        eid: EidPrefix,
        entry: &'g Learned,
        guard: &'g Guard,
    ) -> impl Iterator<Item = &'g CacheEntry> {
        entry
            .mappings
            .iter()
            .filter_map(move |(source, _)| self.reader().get_by_key((eid, source), guard))
    }

    /// When a packet for `host` may first cause a request, if that is soon enough to wait for. All
    /// the addresses in an entry that says Send-Map-Request share that prefix's pace.
    pub(crate) fn next_trigger(
        &mut self,
        now: Instant,
        host: EidPrefix,
        longest_wait: Duration,
    ) -> Option<Instant> {
        let bound = self.resolved_cover(host);
        let cover = self.learned.cover(host).map(|(eid, _)| eid);
        let cover = cover.filter(|&cover| bound.is_none_or(|bound| bound.covers(cover)));
        let Some(entry) = cover.and_then(|eid| self.learned.get_mut(&eid)) else {
            return Some(now);
        };
        let from = now.max(entry.next_trigger).max(entry.learned_at + RFC_REQUEST_INTERVAL);
        (from < now + longest_wait).then(|| {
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

    /// The ETRs of some of the active learned mappings, each with a prefix of its own. The search starts
    /// after `last`, and leaves there where the next is to start, or `None` at the end.
    pub(crate) fn active_peers(
        &self,
        now: Instant,
        last: &mut Option<EidPrefix>,
    ) -> Vec<(Rloc, EidPrefix)> {
        let (mut peers, guard) = (Vec::new(), Guard::pin());
        let page = self.learned.after(*last).take(SEARCHED_AT_ONCE);
        *last = self.learned.after(*last).nth(SEARCHED_AT_ONCE - 1).map(|(eid, _)| eid);
        for (eid, entry) in page.filter(|(_, entry)| entry.origin != Origin::Gleaned) {
            if entry.is_active(now)
                || self.workers_entries(eid, entry, &guard).any(CacheEntry::is_used)
            {
                let locators = entry.mappings.iter().flat_map(|(_, stored)| stored.locators());
                peers.extend(locators.filter_map(|locator| Some((locator.target.etr()?, eid))));
            }
        }
        peers
    }
}
