//! A table keyed by destination and, where a mapping asks for it, by source.

use std::hint::cold_path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use hashbrown::HashMap;
use ipnet::IpNet;
use locus_wire::{EidPrefix, InstanceId, MappingKey};

use crate::trie::Batch;
use crate::{Address, BATCH, Guard, Match, Query, Table, TableReader};

/// The entries of one destination prefix.
#[derive(Clone)]
enum Destination<V> {
    /// One entry, for every source.
    Plain(V),
    /// Entries by source, and the one for all other sources if there is one.
    BySource(Arc<(TableReader<V>, Option<V>)>),
}

impl<V> Destination<V> {
    fn any_source(&self) -> Option<&V> {
        match self {
            Self::Plain(value) => Some(value),
            Self::BySource(entries) => entries.1.as_ref(),
        }
    }
}

/// The one handle through which a Map-Cache is changed.
pub struct MapCache<V> {
    destinations: Table<Destination<V>>,
    sources: HashMap<EidPrefix, Table<V>>,
    reader: MapCacheReader<V>,
}

impl<V: Clone + Send + Sync + 'static> Default for MapCache<V> {
    fn default() -> Self {
        let destinations = Table::default();
        let reader =
            MapCacheReader { destinations: destinations.reader().clone(), len: Arc::default() };
        Self { destinations, sources: HashMap::new(), reader }
    }
}

impl<V: Clone + Send + Sync + 'static> MapCache<V> {
    /// Sets the entry for packets to `eid`, from `source` or from anywhere; `None` removes it.
    /// Returns whether there was one.
    pub fn set(&mut self, eid: EidPrefix, source: Option<IpNet>, value: Option<V>) -> bool {
        let adds = value.is_some();
        let mut any_source = self.reader.get(eid, &Guard::pin()).cloned();
        let existed = match source {
            None => std::mem::replace(&mut any_source, value).is_some(),
            Some(source) => {
                let sources = self.sources.entry(eid).or_default();
                let existed = sources.set(EidPrefix::new(eid.instance, source), value);
                if sources.is_empty() {
                    self.sources.remove(&eid);
                }
                existed
            }
        };
        let destination = match self.sources.get(&eid) {
            Some(sources) => {
                Some(Destination::BySource(Arc::new((sources.reader().clone(), any_source))))
            }
            None => any_source.map(Destination::Plain),
        };
        self.destinations.set(eid, destination);
        let len = self.reader.len() + usize::from(adds) - usize::from(existed);
        self.reader.len.store(len, Relaxed);
        existed
    }

    /// The reading side, which can be cloned and sent to other threads.
    pub fn reader(&self) -> &MapCacheReader<V> {
        &self.reader
    }
}

/// Reads a [`MapCache`] without locking, allocating or waiting.
#[derive(Clone)]
pub struct MapCacheReader<V> {
    destinations: TableReader<Destination<V>>,
    len: Arc<CachePadded<AtomicUsize>>,
}

impl<V> MapCacheReader<V> {
    /// The entry for a packet. The longest destination wins, then the longest source; a source that
    /// matches nothing there falls back to a shorter destination. `len` is the destination's.
    #[inline(always)]
    pub fn lookup<'g, A: Address>(
        &'g self,
        instance: InstanceId,
        source: A,
        destination: A,
        guard: &'g Guard,
    ) -> Option<Match<'g, V>> {
        match self.destinations.lookup(instance, destination, guard)?.into() {
            Found::Entry(found) => Some(found),
            _ => self.lookup_by_source(instance, source, destination, guard),
        }
    }

    #[inline(never)]
    fn lookup_by_source<'g, A: Address>(
        &'g self,
        instance: InstanceId,
        source: A,
        destination: A,
        guard: &'g Guard,
    ) -> Option<Match<'g, V>> {
        self.destinations.find_map(instance, destination, guard, |Match { len, value }| {
            let specific = match value {
                Destination::BySource(entries) => entries.0.lookup(instance, source, guard),
                Destination::Plain(_) => None,
            };
            let value = specific.map(|found| found.value).or(value.any_source())?;
            Some(Match { len, value })
        })
    }

    /// The entry of exactly `eid` that is for any source.
    pub fn get<'g>(&'g self, eid: EidPrefix, guard: &'g Guard) -> Option<&'g V> {
        self.destinations.get(eid, guard)?.any_source()
    }

    /// The entry that was [`set`](MapCache::set) with exactly this key.
    pub fn get_by_key<'g>(&'g self, (eid, source): MappingKey, guard: &'g Guard) -> Option<&'g V> {
        match (source, self.destinations.get(eid, guard)?) {
            (None, destination) => destination.any_source(),
            (Some(source), Destination::BySource(entries)) => {
                entries.0.get(EidPrefix::new(eid.instance, source), guard)
            }
            (Some(_), Destination::Plain(_)) => None,
        }
    }

    /// Starts the lookups of a burst.
    #[inline(always)]
    pub fn batch<'g, A: Address>(&'g self, guard: &'g Guard) -> Lookups<'g, A, V> {
        Lookups {
            walks: Batch::new(self.destinations.view::<A>(guard).0),
            queries: [Query::default(); BATCH],
        }
    }

    /// How many entries there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// [`BATCH`] places for destinations, which are looked up faster together than one by one.
pub struct Lookups<'g, A: Address, V> {
    walks: Batch<'g, A::Key, Destination<V>>,
    /// What to look up. It must not change after [`descend`](Self::descend).
    pub queries: [Query<A>; BATCH],
}

impl<'g, A: Address, V> Lookups<'g, A, V> {
    /// Does the bulk of the work for the first `len` places.
    #[inline(always)]
    pub fn descend(&mut self, len: usize) {
        self.walks.descend(self.queries[..len].iter().map(|query| &query.0));
    }

    /// The result for a place.
    #[inline(always)]
    pub fn found(&self, index: usize) -> Found<'g, V> {
        self.walks
            .longest(index, &self.queries[index].0)
            .map_or(Found::Nothing, |leaf| Match::from(leaf).into())
    }

    /// Its entry, if there is one for every source.
    #[inline(always)]
    pub fn entry(&self, index: usize) -> Option<&'g V> {
        if let Found::Entry(found) = self.found(index) { Some(found.value) } else { None }
    }
}

/// What a destination alone says about a packet.
pub enum Found<'g, V> {
    /// This entry is the packet's, whatever its source.
    Entry(Match<'g, V>),
    /// No entry covers it.
    Nothing,
    /// It takes a [`lookup`](MapCacheReader::lookup) with the source.
    DependsOnSource,
}

impl<'g, V> From<Match<'g, Destination<V>>> for Found<'g, V> {
    #[inline(always)]
    fn from(Match { len, value }: Match<'g, Destination<V>>) -> Self {
        if let Destination::Plain(value) = value {
            return Self::Entry(Match { len, value });
        }
        cold_path();
        Self::DependsOnSource
    }
}
