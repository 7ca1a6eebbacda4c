//! Entries, turned back into mappings.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use locus_forward::{CacheEntry, Place};
use locus_tables::{Guard, PrefixMap};
use locus_wire::lisp::StatusBits;
use locus_wire::{EidPrefix, Mapping, Rloc};
use strum::IntoStaticStr;

use super::stored::reported_down;
use super::{BySource, Cache, Caches, Compiled, Learned, REFRESH_LEAD};

/// How many prefixes can be passed over in the time that one takes to list.
const SKIPS: usize = 64;

/// A mapping in the Map-Cache.
#[derive(Clone, Debug)]
pub struct CachedMapping {
    /// The mapping as it was announced. The TTL of a learned one is what is left of it.
    pub mapping: Mapping,
    /// Where it came from.
    pub origin: Origin,
    /// Whether it was learned around a provisioned entry, and so is not true without that.
    pub is_partial: bool,
    status: Option<StatusBits>,
    refusing: Vec<Rloc>,
}

impl CachedMapping {
    /// The mapping without the R bit where status bits or the answers to probes say so.
    pub fn as_reported(&self) -> Mapping {
        let mut mapping = self.mapping.clone();
        reported_down(&mut mapping.locators, self.status).for_each(|down| down.reachable = false);
        for locator in &mut mapping.locators {
            locator.reachable &= !self.refusing.iter().any(|&rloc| locator.target.visits(rloc));
        }
        mapping
    }
}

/// Where an entry came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Origin {
    /// The configuration.
    Static,
    /// A command.
    Added,
    /// The mapping system.
    Learned,
    /// The same, and the Map-Server will tell of changes to it.
    Subscribed,
    /// The same, before a restart.
    Restored,
    /// A data packet.
    Gleaned,
}

impl Origin {
    /// Whether the entry stays until the operator removes it.
    pub fn is_provisioned(self) -> bool {
        matches!(self, Self::Static | Self::Added)
    }
}

/// Which entries a page is to have.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    /// The prefix that the page before ended with.
    pub after: Option<EidPrefix>,
    /// About how many.
    pub count: usize,
    /// Says which prefixes.
    pub is_wanted: &'a dyn Fn(EidPrefix) -> bool,
    /// Whether those that are not provisioned count.
    pub with_learned: bool,
}

impl Selection<'_> {
    /// All of them.
    pub const ALL: Self =
        Self { after: None, count: usize::MAX, is_wanted: &|_| true, with_learned: true };

    /// The prefix of `map` with which the page is full or has taken long enough, if there is one.
    fn end_in<V>(&self, map: &PrefixMap<V>) -> Option<EidPrefix> {
        let mut budget = self.count.saturating_mul(SKIPS);
        map.after(self.after).map(|(eid, _)| eid).find(|&eid| {
            budget = budget.saturating_sub(if (self.is_wanted)(eid) { SKIPS } else { 1 });
            budget == 0
        })
    }

    fn of<'m, V>(
        &self,
        map: &'m PrefixMap<V>,
        end: Option<EidPrefix>,
    ) -> impl Iterator<Item = (EidPrefix, &'m V)> {
        let page =
            map.after(self.after).take_while(move |&(eid, _)| end.is_none_or(|end| eid <= end));
        page.filter(|&(eid, _)| (self.is_wanted)(eid))
    }
}

fn entries(
    eid: EidPrefix,
    mappings: &BySource,
    learned: Option<(Duration, Origin)>,
) -> impl Iterator<Item = CachedMapping> {
    mappings.iter().map(move |(source, stored)| {
        let (ttl, origin) = learned.unwrap_or((Duration::ZERO, stored.origin));
        CachedMapping {
            mapping: stored.to_mapping((eid, source), ttl),
            origin,
            status: stored.status(),
            refusing: stored.refusing().into(),
            is_partial: false,
        }
    })
}

impl Learned {
    fn entries(&self, now: Instant, eid: EidPrefix) -> impl Iterator<Item = CachedMapping> {
        entries(eid, &self.mappings, Some((self.expires.duration_since(now), self.origin())))
    }
}

impl Cache {
    /// The mapping for all sources that covers `eid`, with a TTL that another router could use.
    pub(crate) fn mapping(&self, now: Instant, eid: EidPrefix) -> Option<Mapping> {
        let (cover, stored) = self.general(eid)?;
        let ttl =
            self.learned.get(&cover).map_or(REFRESH_LEAD, |it| it.expires.duration_since(now));
        let mapping = stored.to_mapping((cover, None), ttl);
        Some(
            CachedMapping {
                mapping,
                origin: stored.origin,
                is_partial: false,
                status: stored.status(),
                refusing: stored.refusing().into(),
            }
            .as_reported(),
        )
    }

    /// The locators of every mapping whose prefix is the longest that covers `eid`.
    pub(crate) fn compiled_for(&self, eid: EidPrefix) -> impl Iterator<Item = &Compiled> {
        let learned = self.learned.cover(eid).map(|(_, entry)| &entry.mappings);
        let all =
            self.provisioned.cover(eid).map(|(_, mappings)| mappings).into_iter().chain(learned);
        all.flat_map(BySource::iter).filter_map(|(_, stored)| stored.compiled.as_deref())
    }

    /// Whether `rloc` is an RTR of `eid` that never comes before this router.
    pub(crate) fn is_beside(&self, eid: EidPrefix, rloc: Rloc) -> bool {
        let mut locators = self.compiled_for(eid).flat_map(|it| it.input.locators());
        locators.any(|it| it.target.visits(rloc) && it.target.etr() != Some(rloc))
            && self.compiled_for(eid).all(|it| !it.needs().upstream.contains(&rloc))
    }

    /// Whether this router is an RTR of `eid` that has learned the mapping, and has seen neither a packet
    /// for it nor a probe from a router before it.
    pub(crate) fn is_unused_transit(&self, eid: EidPrefix) -> bool {
        let is_unused = |(eid, entry): (_, &Learned)| {
            entry.last_used.is_none()
                && !self.workers_entries(eid, entry, &Guard::pin()).any(CacheEntry::is_used)
        };
        self.learned.cover(eid).is_some_and(is_unused)
            && self.compiled_for(eid).any(|it| it.set().place() == Place::Transit)
    }

    /// The entry that the workers find for a packet.
    pub(crate) fn matching(
        &self,
        now: Instant,
        source: IpAddr,
        host: EidPrefix,
    ) -> Option<CachedMapping> {
        let eid = host.widened(self.look_up(source, host, &Guard::pin())?.len);
        let provisioned = self
            .provisioned
            .get(&eid)
            .into_iter()
            .flat_map(|mappings| entries(eid, mappings, None));
        let all = provisioned
            .chain(self.learned.get(&eid).into_iter().flat_map(|it| it.entries(now, eid)));
        all.filter(|it| it.mapping.source.is_none_or(|sources| sources.contains(&source)))
            .max_by_key(|it| it.mapping.source.map(|sources| sources.prefix_len()))
    }
}

impl Caches {
    /// Some entries in order of their keys, and where the next page starts if there may be one.
    pub(crate) fn page(
        &self,
        now: Instant,
        selection: Selection<'_>,
    ) -> (Vec<CachedMapping>, Option<EidPrefix>) {
        let caches = [&self.unicast, &self.groups];
        let learned =
            || caches.into_iter().map(|it| &it.learned).filter(|_| selection.with_learned);
        let ends = caches.iter().map(|it| selection.end_in(&it.provisioned));
        let end = ends.chain(learned().map(|map| selection.end_in(map))).flatten().min();
        let provisioned = caches.iter().flat_map(|it| selection.of(&it.provisioned, end));
        let mut page: Vec<_> =
            provisioned.flat_map(|(eid, mappings)| entries(eid, mappings, None)).collect();
        page.extend(
            learned()
                .flat_map(|map| selection.of(map, end))
                .flat_map(|(eid, it)| it.entries(now, eid)),
        );
        for entry in page.iter_mut().filter(|entry| !entry.origin.is_provisioned()) {
            entry.is_partial =
                caches.iter().any(|it| it.provisioned.inside(entry.mapping.eid).next().is_some());
        }
        page.sort_by_key(|entry| entry.mapping.key());
        (page, end)
    }
}
