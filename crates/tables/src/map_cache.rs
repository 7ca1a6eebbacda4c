//! A table keyed by destination and, where a mapping asks for it, by source.

use std::hint::cold_path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;
use hashbrown::HashMap;
use ipnet::IpNet;
use locus_wire::{EidPrefix, InstanceId};

use crate::{Address, Guard, Match, Table, TableReader};

/// The entries of one destination prefix. At least one of the two is present.
#[derive(Clone)]
struct Destination<V> {
    any_source: Option<V>,
    by_source: Option<TableReader<V>>,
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
        let mut any_source = {
            let guard = Guard::pin();
            let destination = self.reader.destinations.get(eid, &guard);
            destination.and_then(|destination| destination.any_source.clone())
        };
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
        let by_source = self.sources.get(&eid).map(|sources| sources.reader().clone());
        let is_used = any_source.is_some() || by_source.is_some();
        self.destinations.set(eid, is_used.then_some(Destination { any_source, by_source }));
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
        let Match { len, value } = self.destinations.lookup(instance, destination, guard)?;
        if let Destination { any_source: Some(value), by_source: None } = value {
            return Some(Match { len, value });
        }
        cold_path();
        self.lookup_by_source(instance, source, destination, guard)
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
            let specific =
                value.by_source.as_ref().and_then(|by| by.lookup(instance, source, guard));
            let value = specific.map(|found| found.value).or(value.any_source.as_ref())?;
            Some(Match { len, value })
        })
    }

    /// Makes the lookups of a burst cheap, by taking all their cache misses at once. It pays only in
    /// a table that outgrows the processor's cache.
    #[inline]
    pub fn prefetch<A: Address>(&self, destinations: &[(InstanceId, A)], guard: &Guard) {
        self.destinations.prefetch(destinations, guard);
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
