//! Answers to source/destination requests (LISP-TE section 5.3).
//!
//! A cached entry for all sources would hide those for some, just as a prefix hides its
//! more-specifics. So an answer has every source's entry for the destinations that it covers.

use locus_wire::control::{MAX_COUNT, Record};
use locus_wire::{EidPrefix, Mapping};

use crate::PrefixMap;

/// The mappings that have a source, by their destination.
impl PrefixMap<Vec<Mapping>> {
    /// Whether any is for an address of `eid`.
    pub fn overlaps(&self, eid: EidPrefix) -> bool {
        self.cover(eid).is_some() || self.inside(eid).next().is_some()
    }

    /// Completes `general`, the answer for `host` without sources. `floor` is the prefix that its first
    /// record has been cut from, if it is not made up. What takes more than `room` bytes is narrowed.
    pub fn complete(
        &self,
        general: Vec<Record>,
        floor: Option<EidPrefix>,
        host: EidPrefix,
        room: usize,
        record: impl Fn(&Mapping) -> Record,
    ) -> Vec<Record> {
        let Some(root) = general.first().map(|first| first.mapping.eid) else { return general };
        let mut records = general.clone();
        records.extend(self.applying_to(root, floor).iter().map(&record));
        if records.len() > MAX_COUNT || records.iter().map(Record::size).sum::<usize>() > room {
            let general: PrefixMap<_> =
                general.into_iter().map(|it| (it.mapping.eid, it)).collect();
            let (cover, first) = general.cover(host).unwrap_or((root, &general[&root]));
            let gaps = [general.gap(host), self.gap(host)];
            let eid = if gaps[0].covers(gaps[1]) { gaps[1] } else { gaps[0] };
            let floor = if cover == root { floor } else { Some(cover) };
            records = vec![Record { mapping: Mapping { eid, ..first.mapping.clone() }, ..*first }];
            records.extend(self.applying_to(eid, floor).iter().take(MAX_COUNT - 1).map(&record));
        }
        let ttl = records.iter().map(|record| record.mapping.ttl).min().unwrap_or_default();
        records.iter_mut().for_each(|record| record.mapping.ttl = ttl);
        records
    }

    /// Those inside `eid`, and restated for `eid` those around it that a packet can fall back to: as far
    /// as `floor`, whose entry for all sources ends the search. A list too long to send is cut short.
    fn applying_to(&self, eid: EidPrefix, floor: Option<EidPrefix>) -> Vec<Mapping> {
        let mut found: Vec<Mapping> = Vec::new();
        for (_, mappings) in
            self.covers(eid).take_while(|&(cover, _)| floor.is_none_or(|floor| floor.covers(cover)))
        {
            let longer: Vec<_> = found.iter().filter_map(|mapping| mapping.source).collect();
            let is_beaten = |mapping: &Mapping| {
                mapping
                    .source
                    .is_some_and(|source| longer.iter().any(|wide| wide.contains(&source)))
            };
            let unbeaten = mappings.iter().filter(|mapping| !is_beaten(mapping)).take(MAX_COUNT);
            found.extend(unbeaten.map(|mapping| Mapping { eid, ..mapping.clone() }));
        }
        let inside =
            self.inside(eid).filter(|&(inner, _)| inner != eid).flat_map(|(_, mappings)| mappings);
        found.extend(inside.take(MAX_COUNT).cloned());
        found
    }
}
