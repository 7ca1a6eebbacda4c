//! Entries, turned back into mappings.

use std::time::{Duration, Instant};

use locus_wire::{EidPrefix, Mapping, Rloc};

use super::{Bundle, Cache, Caches, Compiled, REFRESH_LEAD};

/// A mapping in the Map-Cache.
#[derive(Clone, Debug)]
pub struct CachedMapping {
    /// The mapping. The TTL of a learned one is what is left of it.
    pub mapping: Mapping,
    /// Where it came from.
    pub origin: Origin,
}

/// Where an entry came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The configuration.
    Static,
    /// The mapping system.
    Learned,
    /// The same, and the Map-Server will tell of changes to it.
    Subscribed,
    /// A data packet.
    Gleaned,
}

impl Cache {
    /// The mapping for all sources that covers `eid`, with a TTL that another router could use.
    pub(crate) fn mapping(&self, now: Instant, eid: EidPrefix) -> Option<Mapping> {
        let (cover, stored) = self.general(eid)?;
        let ttl =
            self.learned.get(&cover).map_or(REFRESH_LEAD, |it| it.expires.duration_since(now));
        Some(stored.to_listing((cover, None), ttl))
    }

    /// The locators of every mapping whose prefix is the longest that covers `eid`.
    pub(crate) fn compiled_for(&self, eid: EidPrefix) -> impl Iterator<Item = &Compiled> {
        let learned = self.learned.cover(eid).map(|(_, entry)| &entry.bundle);
        let bundles = self.statics.cover(eid).map(|(_, bundle)| bundle).into_iter().chain(learned);
        bundles.flat_map(Bundle::iter).filter_map(|(_, stored)| stored.compiled.as_deref())
    }

    /// Whether `rloc` is an RTR of `eid` that never comes before this router.
    pub(crate) fn is_beside(&self, eid: EidPrefix, rloc: Rloc) -> bool {
        let mut locators = self.compiled_for(eid).flat_map(|it| it.recipe.locators());
        locators.any(|it| it.target.visits(rloc) && it.target.etr() != Some(rloc))
            && self.compiled_for(eid).all(|it| !it.needs.upstream.contains(&rloc))
    }

    /// The entries of the next `count` static and learned prefixes after `last`.
    fn list(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
        count: usize,
    ) -> impl Iterator<Item = CachedMapping> {
        let statics = self
            .statics
            .after(last)
            .take(count)
            .map(|(eid, bundle)| (eid, bundle, Duration::ZERO, Origin::Static));
        let learned = self.learned.after(last).take(count).map(move |(eid, entry)| {
            (eid, &entry.bundle, entry.expires.duration_since(now), entry.origin())
        });
        statics.chain(learned).flat_map(|(eid, bundle, ttl, origin)| {
            bundle.iter().map(move |(source, stored)| CachedMapping {
                mapping: stored.to_listing((eid, source), ttl),
                origin,
            })
        })
    }
}

impl Caches {
    /// At least `count` of the entries after `last`, if there are so many, in order of prefix.
    pub(crate) fn page(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
        count: usize,
    ) -> Vec<CachedMapping> {
        let mut page: Vec<_> = [&self.unicast, &self.groups]
            .into_iter()
            .flat_map(|cache| cache.list(now, last, count))
            .collect();
        page.sort_by_key(|entry| entry.mapping.key());
        if let Some(end) = page.get(count - 1).map(|entry| entry.mapping.eid) {
            page.retain(|entry| entry.mapping.eid <= end);
        }
        page
    }
}
