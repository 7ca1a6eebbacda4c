//! From mappings to the workers' Map-Cache: each locator becomes this router's next hop.

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use locus_forward::{CacheEntry, Choice, Handling, LocatorSet, Tunnel};
use locus_tables::{Guard, MapCache, MapCacheReader};
use locus_wire::{
    EidPrefix, Hop, Locator, MapVersion, Mapping, NegativeAction, Rloc, Target,
    lisp::{self, StatusBits},
};

use crate::interner::Interner;

/// Gives the one tunnel to an RLOC.
pub(crate) type TunnelTo<'a> = &'a mut dyn FnMut(Rloc) -> Arc<Tunnel>;

/// What the control thread keeps of a mapping. It is small, because there may be millions.
#[derive(Clone)]
pub(super) struct Stored {
    locators: Option<Arc<Locators>>,
    pub(super) version: MapVersion,
    pub(super) action: NegativeAction,
    /// A bit for each locator that its site's status bits say is down.
    pub(super) reported_down: u32,
}

/// Shared by all mappings that have the same.
struct Locators {
    list: Vec<Locator>,
    set: Arc<LocatorSet>,
    /// The next hops that may be probed.
    probed: Vec<Rloc>,
}

impl Stored {
    pub(super) fn locators(&self) -> &[Locator] {
        self.locators.as_ref().map_or(&[], |locators| &locators.list)
    }

    pub(super) fn probed(&self) -> &[Rloc] {
        self.locators.as_ref().map_or(&[], |locators| &locators.probed)
    }

    /// Whether it has locators, and none of them works.
    pub(super) fn is_stranded(&self) -> bool {
        self.locators.as_ref().is_some_and(|locators| !locators.set.is_usable(&Guard::pin()))
    }

    pub(super) fn to_mapping(
        &self,
        eid: EidPrefix,
        source: Option<IpNet>,
        ttl: Duration,
    ) -> Mapping {
        let mut locators = self.locators().to_vec();
        reported(&mut locators, self.reported_down).for_each(|down| down.reachable = false);
        Mapping { eid, source, version: self.version, ttl, locators, action: self.action }
    }
}

/// The locators whose bit is set.
fn reported(locators: &mut [Locator], bits: u32) -> impl Iterator<Item = &mut Locator> {
    locators
        .iter_mut()
        .zip(0..u32::BITS)
        .filter(move |(_, at)| bits >> at & 1 == 1)
        .map(|(locator, _)| locator)
}

pub(super) struct Table {
    entries: MapCache<CacheEntry>,
    locators: Interner<Vec<Locator>, Locators>,
    own_rlocs: Vec<Rloc>,
    uses_versions: bool,
}

impl Table {
    pub(super) fn new(own_rlocs: Vec<Rloc>, uses_versions: bool) -> Self {
        Self {
            entries: MapCache::default(),
            locators: Interner::default(),
            own_rlocs,
            uses_versions,
        }
    }

    pub(super) fn reader(&self) -> &MapCacheReader<CacheEntry> {
        self.entries.reader()
    }

    /// Packets in transit join the mapping's paths after any routers that they have `passed`.
    pub(super) fn insert(
        &mut self,
        mapping: &Mapping,
        is_learned: bool,
        passed: &[Rloc],
        tunnel_to: TunnelTo<'_>,
    ) -> Stored {
        let locators = (!mapping.locators.is_empty()).then(|| match passed {
            [] => self.intern(&mapping.locators, tunnel_to),
            _ => Arc::new(self.compile(&mapping.locators, passed, tunnel_to)),
        });
        let handling = locators.as_ref().map_or(Handling::Negative(mapping.action), |locators| {
            self.tunnelled(mapping.eid, mapping.version, locators)
        });
        let status =
            StatusBits::in_instance(mapping.eid.instance, Locator::status_bits(&mapping.locators));
        self.entries.set(
            mapping.eid,
            mapping.source,
            Some(CacheEntry::new(handling, is_learned, status.up)),
        );
        Stored { locators, version: mapping.version, action: mapping.action, reported_down: 0 }
    }

    /// Acts on status bits. A locator that they call down is kept as a last resort, since it may return
    /// when its site has nothing to send and so no way to say so.
    pub(super) fn set_status(
        &mut self,
        eid: EidPrefix,
        stored: &mut Stored,
        is_learned: bool,
        status: StatusBits,
        tunnel_to: TunnelTo<'_>,
    ) {
        stored.reported_down = status.room & !status.up;
        let mut list = stored.locators().to_vec();
        for down in reported(&mut list, stored.reported_down).filter(|down| down.is_usable()) {
            (down.priority, down.weight) = (Locator::NEVER - 1, 0);
        }
        let locators = self.intern(&list, tunnel_to);
        let handling = self.tunnelled(eid, stored.version, &locators);
        self.entries.set(eid, None, Some(CacheEntry::new(handling, is_learned, status.up)));
    }

    fn intern(&mut self, list: &[Locator], tunnel_to: TunnelTo<'_>) -> Arc<Locators> {
        let list = list.to_vec();
        self.locators.get(&list).unwrap_or_else(|| {
            let compiled = self.compile(&list, &[], tunnel_to);
            self.locators.insert(list, compiled)
        })
    }

    fn tunnelled(&self, eid: EidPrefix, version: MapVersion, locators: &Locators) -> Handling {
        let version = if self.uses_versions { version } else { MapVersion::NULL };
        Handling::Tunnelled {
            locators: Arc::clone(&locators.set),
            header: lisp::Header::new(eid.instance, version),
        }
    }

    pub(super) fn remove(&mut self, eid: EidPrefix, source: Option<IpNet>) {
        self.entries.set(eid, source, None);
    }

    /// Whether a packet has used the entry since the last call.
    pub(super) fn take_used(&self, eid: EidPrefix) -> bool {
        self.reader().get(eid, &Guard::pin()).is_some_and(CacheEntry::take_used)
    }

    pub(super) fn is_used(&self, eid: EidPrefix) -> bool {
        self.reader().get(eid, &Guard::pin()).is_some_and(CacheEntry::is_used)
    }

    fn is_ours(&self, locator: &Locator) -> bool {
        locator.is_usable() && self.own_rlocs.iter().any(|&own| locator.target.visits(own))
    }

    pub(super) fn is_on_a_path(&self, list: &[Locator]) -> bool {
        list.iter().any(|locator| self.is_ours(locator))
    }

    /// The routers that come before this one on its paths.
    pub(super) fn upstream(&self, list: &[Locator]) -> Vec<Rloc> {
        let paths = list.iter().filter(|locator| self.is_ours(locator));
        let rlocs = paths.map(|locator| locator.target.hops().map(|hop| hop.rloc));
        rlocs.flat_map(|rlocs| rlocs.take_while(|rloc| !self.own_rlocs.contains(rloc))).collect()
    }

    /// An ITR may take any locator. An RTR takes the paths that it is on (LISP-TE section 5), and
    /// where there is none, does as an ITR.
    fn compile(&self, list: &[Locator], passed: &[Rloc], tunnel_to: TunnelTo<'_>) -> Locators {
        let (mut ingress, mut transit, mut probed) = (Vec::new(), Vec::new(), Vec::new());
        for locator in list.iter().filter(|locator| locator.is_usable()) {
            let Some((hop, is_on_path)) = next_hop(&locator.target, &self.own_rlocs) else {
                continue;
            };
            let mut choice = |hop: Hop| Choice {
                tunnel: tunnel_to(hop.rloc),
                priority: locator.priority,
                weight: locator.weight,
            };
            let onward = match passed {
                [] => is_on_path.then_some(hop),
                _ => next_hop(&locator.target, passed).map(|(hop, _)| hop),
            };
            transit.extend(onward.map(&mut choice));
            ingress.push(choice(hop));
            probed.extend(hop.probe.then_some(hop.rloc));
        }
        let differs = !transit.is_empty() && (transit.len() != ingress.len() || !passed.is_empty());
        let routers = list.iter().flat_map(|locator| locator.target.hops()).map(|hop| hop.rloc);
        Locators {
            list: list.into(),
            set: Arc::new(LocatorSet::new(ingress, differs.then_some(transit), routers.collect())),
            probed,
        }
    }
}

/// The hop after `visited` if that is on the path, and whether it is, or else the first. `None` if the
/// path ends there.
fn next_hop(target: &Target, visited: &[Rloc]) -> Option<(Hop, bool)> {
    // A path may name a router once for each family. The last mention counts.
    let next = target.hops().rev().take_while(|hop| !visited.contains(&hop.rloc)).last()?;
    Some((next, target.hops().next() != Some(next)))
}
