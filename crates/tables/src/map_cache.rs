//! A table keyed by destination and, where a mapping asks for it, by source.

use std::hint::cold_path;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use hashbrown::HashMap;
use ipnet::IpNet;
use locus_wire::{EidPrefix, InstanceId, MappingKey};

use crate::{FilteredView, Guard, Key, Lookups, Match, Places, Table, TableReader, TableView};

/// The entries of one destination prefix.
#[derive(Clone)]
enum Destination<V> {
    /// One entry, for every source.
    Plain(V),
    /// Entries by source, and the one for all other sources if there is one.
    BySource(TableReader<V>, Option<Arc<V>>),
}

impl<V> Destination<V> {
    fn any_source(&self) -> Option<&V> {
        match self {
            Self::Plain(value) => Some(value),
            Self::BySource(_, others) => others.as_deref(),
        }
    }

    #[inline(always)]
    fn for_source<'g>(&'g self, source: &Key, guard: &'g Guard) -> Option<&'g V> {
        match self {
            Self::Plain(value) => Some(value),
            Self::BySource(sources, others) => {
                cold_path();
                by_source(sources, others.as_deref(), source, guard)
            }
        }
    }
}

#[inline(always)]
fn by_source<'g, V>(
    sources: &'g TableReader<V>,
    others: Option<&'g V>,
    source: &Key,
    guard: &'g Guard,
) -> Option<&'g V> {
    sources.view(guard).0.longest_or(source, others)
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
                Some(Destination::BySource(sources.reader().clone(), any_source.map(Arc::new)))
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
    #[inline(never)]
    pub fn find<'g>(
        &'g self,
        source: &Key,
        destination: &Key,
        guard: &'g Guard,
    ) -> Option<Match<'g, V>> {
        let table = self.destinations.view(guard);
        choose(table, table.find(destination)?, source, destination, guard)
    }

    /// The same for two addresses in an instance.
    pub fn lookup<'g>(
        &'g self,
        instance: InstanceId,
        source: impl Into<IpAddr>,
        destination: impl Into<IpAddr>,
        guard: &'g Guard,
    ) -> Option<Match<'g, V>> {
        self.find(&Key::new(instance, source), &Key::new(instance, destination), guard)
    }

    /// The entry of exactly `eid` that is for any source.
    pub fn get<'g>(&'g self, eid: EidPrefix, guard: &'g Guard) -> Option<&'g V> {
        self.destinations.get(eid, guard)?.any_source()
    }

    /// The entry that was [`set`](MapCache::set) with exactly this key.
    pub fn get_by_key<'g>(&'g self, (eid, source): MappingKey, guard: &'g Guard) -> Option<&'g V> {
        match (source, self.destinations.get(eid, guard)?) {
            (None, destination) => destination.any_source(),
            (Some(source), Destination::BySource(sources, _)) => {
                sources.get(EidPrefix::new(eid.instance, source), guard)
            }
            (Some(_), Destination::Plain(_)) => None,
        }
    }

    /// Starts the lookups of a burst.
    #[inline(always)]
    pub fn batch<'g>(&'g self, guard: &'g Guard) -> MapCacheLookups<'g, V> {
        let (table, filtered) = (self.destinations.view(guard), self.destinations.filtered(guard));
        MapCacheLookups { destinations: table.batch(), filtered, guard }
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

/// The entry for a packet whose `longest` destination is known.
#[inline(always)]
fn choose<'g, V>(
    table: TableView<'g, Destination<V>>,
    longest: Match<'g, Destination<V>>,
    source: &Key,
    destination: &Key,
    guard: &'g Guard,
) -> Option<Match<'g, V>> {
    match longest.value.for_source(source, guard) {
        Some(value) => Some(Match { len: longest.len, value }),
        None => fall_back(table, longest.len, source, destination, guard),
    }
}

/// The same if the destinations of `len` bits and more have none.
#[cold]
#[inline(never)]
fn fall_back<'g, V>(
    table: TableView<'g, Destination<V>>,
    len: u8,
    source: &Key,
    destination: &Key,
    guard: &'g Guard,
) -> Option<Match<'g, V>> {
    table.0.find_map(destination, |leaf| {
        let shorter = Some(Match::from(leaf)).filter(|found| found.len < len)?;
        Some(Match { len: shorter.len, value: shorter.value.for_source(source, guard)? })
    })
}

/// A lookup in a Map-Cache for each place of a batch.
pub struct MapCacheLookups<'g, V> {
    destinations: Lookups<'g, Destination<V>>,
    filtered: FilteredView<'g, Destination<V>>,
    guard: &'g Guard,
}

impl<'g, V: 'g> MapCacheLookups<'g, V> {
    /// Does the bulk of the work for some places, each at most once.
    #[inline(always)]
    pub fn descend<'k>(&mut self, places: Places, destinations: impl Fn(usize) -> &'k Key) {
        self.destinations.descend(places, destinations);
    }

    /// The same as [`MapCacheReader::find`]. If there is no entry, it is quicker than a descent.
    #[inline(always)]
    pub fn find(&self, source: &Key, destination: &Key) -> Option<Match<'g, V>> {
        let table = TableView(self.destinations.0.view);
        choose(table, self.filtered.find(destination)?, source, destination, self.guard)
    }

    /// The entry for a place, and the destination that it has descended with if it has.
    #[inline(always)]
    pub fn found(&self, place: usize, source: &Key, destination: &Key) -> Option<Match<'g, V>> {
        let longest = self.destinations.found(place, destination)?;
        choose(TableView(self.destinations.0.view), longest, source, destination, self.guard)
    }
}
