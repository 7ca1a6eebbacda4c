//! A walk through the Map-Cache, in stages, for the sites that should hear of a change to ours.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use locus_wire::EidPrefix;

use super::{Cache, Event};

struct Search {
    changed: Arc<[EidPrefix]>,
    last: Option<EidPrefix>,
    started: Instant,
}

#[derive(Default)]
pub(super) struct PeerSearch(Option<Search>);

impl PeerSearch {
    /// Starts from the beginning, for these prefixes and those of a search that has not ended.
    pub(super) fn start(&mut self, now: Instant, changed: Vec<EidPrefix>) {
        let earlier = self.0.iter().flat_map(|search| search.changed.iter().copied());
        let changed = BTreeSet::from_iter(earlier.chain(changed)).into_iter().collect();
        self.0 = Some(Search { changed, last: None, started: now });
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.0.as_ref().map(|search| search.started)
    }

    /// Takes the next stage, if a search is under way.
    pub(super) fn advance(&mut self, now: Instant, cache: &Cache) -> Option<Event> {
        let mut search = self.0.take()?;
        let peers = cache.active_peers(now, &mut search.last);
        let changed = Arc::clone(&search.changed);
        self.0 = search.last.is_some().then_some(search);
        Some(Event::PeersFound { peers, changed })
    }
}
