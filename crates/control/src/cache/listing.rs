//! Entries, turned back into mappings.

use std::time::{Duration, Instant};

use locus_wire::{EidPrefix, Mapping};

use super::{Cache, REFRESH_LEAD};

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
    /// The mapping that covers `eid`, with a TTL that another router could use.
    pub(crate) fn mapping(&self, now: Instant, eid: EidPrefix) -> Option<Mapping> {
        let fixed = self.statics.cover(eid).map(|(eid, stored)| (eid, stored, REFRESH_LEAD));
        let learned = || {
            self.learned
                .cover(eid)
                .map(|(eid, it)| (eid, &it.stored, it.expires.duration_since(now)))
        };
        fixed.or_else(learned).map(|(eid, stored, ttl)| stored.to_mapping(eid, None, ttl))
    }

    /// At least `count` of the entries after `last`, if there are so many, in order of prefix.
    pub(crate) fn page(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
        count: usize,
    ) -> Vec<CachedMapping> {
        let fixed = |mapping| CachedMapping { mapping, origin: Origin::Static };
        let statics = self
            .statics
            .after(last)
            .take(count)
            .map(|(eid, stored)| fixed(stored.to_mapping(eid, None, Duration::ZERO)));
        let learned = self.learned.after(last).take(count).map(|(eid, entry)| CachedMapping {
            mapping: entry.stored.to_mapping(eid, None, entry.expires.duration_since(now)),
            origin: match entry.subscription {
                _ if entry.is_gleaned => Origin::Gleaned,
                Some(_) => Origin::Subscribed,
                None => Origin::Learned,
            },
        });
        let by_source = self
            .statics_by_source
            .after(last)
            .take(count)
            .flat_map(|(_, mappings)| mappings)
            .cloned()
            .map(fixed);
        let mut page: Vec<_> = statics.chain(learned).chain(by_source).collect();
        page.sort_by_key(|entry| (entry.mapping.eid, entry.mapping.source));
        if let Some(end) = page.get(count - 1).map(|entry| entry.mapping.eid) {
            page.retain(|entry| entry.mapping.eid <= end);
        }
        page
    }
}
