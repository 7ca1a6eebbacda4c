//! Addresses that pass from one prefix of the database to another.
//!
//! An ITR goes on sending the version of the prefix that it has cached, and the ETR holds that against
//! the longest match that there is now. So the prefix that takes over must have a newer version.

use std::collections::BTreeMap;

use locus_tables::PrefixMap;
use locus_wire::EidPrefix;

use super::VersionedDatabase;
use super::history::Entry;

impl VersionedDatabase {
    /// For prefixes of `new`, the versioned entries of ours that they take addresses from.
    pub(super) fn predecessors(&self, new: &Self) -> BTreeMap<EidPrefix, Vec<(EidPrefix, &Entry)>> {
        let known: PrefixMap<_> =
            self.history.mappings.iter().map(|(eid, entry)| (eid.0, entry)).collect();
        let is_live = |entry: &Entry| entry.removed_at.is_none();
        let is_added = |eid| {
            !self.configured.contains_key(&eid) && !known.get(&eid).is_some_and(|it| is_live(it))
        };
        let mut predecessors = BTreeMap::<_, Vec<_>>::new();
        for eid in new.configured.keys().copied().filter(|&eid| is_added(eid)) {
            // A prefix without a version may lie in between.
            let nearest = self.configured.cover(eid).map(|(cover, _)| cover);
            let cover = known.covers(eid).find(|&(cover, _)| cover != eid);
            let cover =
                cover.filter(|&(cover, _)| nearest.is_none_or(|nearest| nearest.covers(cover)));
            predecessors
                .entry(eid)
                .or_default()
                .extend(cover.map(|(cover, entry)| (cover, *entry)));
        }
        for (&gone, &entry) in known.iter().filter(|(eid, _)| !new.configured.contains_key(eid)) {
            if let Some((successor, _)) = new
                .configured
                .cover(gone)
                .filter(|&(successor, _)| is_live(entry) || is_added(successor))
            {
                predecessors.entry(successor).or_default().push((gone, entry));
            }
        }
        predecessors
    }
}
