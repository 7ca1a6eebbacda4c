//! From mappings to Map-Cache entries: each locator becomes this router's next hop.

use std::sync::Arc;

use locus_forward::{CacheEntry, Choice, LocatorSet, Tunnel};
use locus_tables::MapCacheReader;
use locus_wire::{Locator, MapVersion, Mapping, Rloc, Target, lisp};

use crate::interner::Interner;

pub(crate) struct MapCache {
    table: locus_tables::MapCache<CacheEntry>,
    locator_sets: Interner<Vec<Locator>, LocatorSet>,
    own_rlocs: Vec<Rloc>,
    uses_versions: bool,
}

impl MapCache {
    pub(crate) fn new(own_rlocs: Vec<Rloc>, uses_versions: bool) -> Self {
        Self {
            table: Default::default(),
            locator_sets: Interner::default(),
            own_rlocs,
            uses_versions,
        }
    }

    pub(crate) fn reader(&self) -> &MapCacheReader<CacheEntry> {
        self.table.reader()
    }

    pub(crate) fn insert(&mut self, mapping: &Mapping, tunnel_to: impl FnMut(Rloc) -> Arc<Tunnel>) {
        let entry = if mapping.locators.is_empty() {
            CacheEntry::Negative(mapping.action)
        } else {
            let locators = self.locator_sets.get(&mapping.locators).unwrap_or_else(|| {
                let set = self.compile(&mapping.locators, tunnel_to);
                self.locator_sets.insert(mapping.locators.clone(), set)
            });
            let version = if self.uses_versions { mapping.version } else { MapVersion::NULL };
            CacheEntry::Tunnelled {
                locators,
                header: lisp::Header::new(mapping.eid.instance, version),
            }
        };
        self.table.set(mapping.eid, mapping.source, Some(entry));
    }

    /// An ITR may take any locator. An RTR takes only the paths that it is on (LISP-TE section 5),
    /// and where there is none, does as an ITR.
    fn compile(
        &self,
        locators: &[Locator],
        mut tunnel_to: impl FnMut(Rloc) -> Arc<Tunnel>,
    ) -> LocatorSet {
        let (mut ingress, mut transit) = (Vec::new(), Vec::new());
        for locator in locators.iter().filter(|locator| locator.is_usable()) {
            let Some((rloc, is_on_path)) = self.next_hop(&locator.target) else { continue };
            let choice = Choice {
                tunnel: tunnel_to(rloc),
                priority: locator.priority,
                weight: locator.weight,
            };
            transit.extend(is_on_path.then(|| choice.clone()));
            ingress.push(choice);
        }
        let differs = !transit.is_empty() && transit.len() != ingress.len();
        LocatorSet::new(ingress, differs.then_some(transit))
    }

    /// The hop after this router if it is on the path, or else the first. `None` if it is the last.
    fn next_hop(&self, target: &Target) -> Option<(Rloc, bool)> {
        match target {
            Target::Rloc(rloc) => (!self.own_rlocs.contains(rloc)).then_some((*rloc, false)),
            Target::Path(path) => {
                // A path may name the router once for each family. The last mention counts.
                let own = path.hops().iter().rposition(|hop| self.own_rlocs.contains(&hop.rloc));
                let next = path.hops().get(own.map_or(0, |own| own + 1))?;
                Some((next.rloc, own.is_some()))
            }
        }
    }
}
