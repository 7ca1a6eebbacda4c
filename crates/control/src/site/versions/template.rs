//! The database as the configuration states it, before the locators that name an interface have addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use locus_config::{Config, InterfaceLocator};
use locus_wire::control::MAX_COUNT;
use locus_wire::{EidPrefix, Locator, Mapping, MappingKey, Rloc, Target, ip};

use crate::AddedRlocs;

#[derive(Debug, Default)]
pub(super) struct Template {
    mappings: Vec<Mapping>,
    interface_locators: BTreeMap<MappingKey, Vec<InterfaceLocator>>,
    /// By the name of their interface.
    addresses: BTreeMap<String, Vec<IpAddr>>,
    loopbacks: Vec<IpAddr>,
}

impl Template {
    pub(super) fn new(config: &Config) -> Self {
        let mut interface_locators = BTreeMap::<_, Vec<_>>::new();
        for locator in &config.interface_locators {
            interface_locators.entry(locator.mapping).or_default().push(locator.clone());
        }
        let addresses = config.interfaces.iter().map(|interface| {
            (interface.name.clone(), interface.addresses.iter().map(|own| own.addr()).collect())
        });
        Self {
            mappings: config.database.clone(),
            interface_locators,
            addresses: addresses.collect(),
            loopbacks: config.loopbacks.clone(),
        }
    }

    /// All of the router's addresses.
    pub(super) fn own(&self, added: &AddedRlocs) -> BTreeSet<IpAddr> {
        let on_links = self.addresses.values().chain(added.values()).flatten();
        on_links.chain(&self.loopbacks).copied().collect()
    }

    /// Whether the locators of a prefix can change without an edit to its entry.
    pub(super) fn names_interface(&self, eid: EidPrefix) -> bool {
        self.interface_locators.range((eid, None)..).next().is_some_and(|(key, _)| key.0 == eid)
    }

    /// The mappings with their locators in order. One that has none yet is left out.
    pub(super) fn mappings(&self, added: &AddedRlocs) -> impl Iterator<Item = Mapping> {
        let complete = |mut mapping: Mapping| {
            for named in self.interface_locators.get(&mapping.key()).into_iter().flatten() {
                let &InterfaceLocator { priority, weight, reachable, .. } = named;
                for target in self.rlocs(&named.interface, added).map(Target::Rloc) {
                    if mapping.locators.iter().all(|it| it.target != target) {
                        mapping.locators.push(Locator {
                            priority,
                            weight,
                            reachable,
                            ..target.into()
                        });
                    }
                }
            }
            mapping.locators.truncate(MAX_COUNT);
            mapping.sort_locators();
            mapping
        };
        self.mappings.iter().cloned().map(complete).filter(|it| !it.locators.is_empty())
    }

    /// The first address of each family that an interface has.
    fn rlocs(&self, interface: &str, added: &AddedRlocs) -> impl Iterator<Item = Rloc> {
        let all =
            [&self.addresses, added].map(|it| it.get(interface)).into_iter().flatten().flatten();
        let routable = all.copied().filter(|&it| ip::is_routable(it));
        [true, false]
            .map(|is_ipv4| routable.clone().find(|it| it.is_ipv4() == is_ipv4))
            .into_iter()
            .flatten()
            .map(Rloc)
    }
}
