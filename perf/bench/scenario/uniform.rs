//! Scenarios whose packets are all of one kind.

use serde_json::json;

use super::addresses::Family::{self, V4};
use super::mapping::{Locators, Mapping, OWN_VERSION};
use super::router::{Port, Role, Router};
use super::{PACKETS, Scenario};

pub(super) const XTR: &[Role] = &[Role::Itr, Role::Etr];
/// How many mappings of a family, and hosts on a link, there are where a scenario names no number.
pub(super) const MAPPINGS: usize = 256;
pub(super) const HOSTS: u8 = 16;

/// An xTR with one site and no mappings.
pub(crate) fn bare_itr() -> Router {
    let mut router = Router::new(XTR, Port::Out);
    router.add_site(Port::In, 0, 1);
    router
}

/// From one host to one mapping. `pktgen/itr.yaml` can carry that of IPv4.
pub(crate) fn encapsulate(family: Family, sizes: &'static [usize]) -> Scenario {
    spread(family, sizes, 1, PACKETS)
}

/// From one host to as many different mappings as the packets can reach.
pub(crate) fn spread(
    family: Family,
    sizes: &'static [usize],
    mappings: usize,
    packets: usize,
) -> Scenario {
    let mut it = Scenario { sizes, ..Scenario::new(Router::new(XTR, Port::Out)) };
    let site = it.router.add_site(Port::In, 0, 1);
    let mappings = it.router.add_mappings(mappings, 0, (family, family), Locators::One);
    it.encapsulate(packets, &site, &mappings);
    it
}

/// From one mapping to one host. `pktgen/etr.yaml` can carry that of IPv4.
pub(crate) fn decapsulate(family: Family, sizes: &'static [usize]) -> Scenario {
    let mut it = Scenario { sizes, ..Scenario::new(Router::new(XTR, Port::In)) };
    let site = it.router.add_site(Port::Out, 0, 1);
    let senders = it.router.add_mappings(1, 0, (family, family), Locators::One);
    it.decapsulate(PACKETS, &site, &senders);
    it
}

/// Along one path, from a site whose mapping the RTR does not hold. `pktgen/rtr.yaml` can carry it.
pub(crate) fn reencapsulate() -> Scenario {
    let mut it = Scenario::new(Router::in_core(&[Role::Rtr]));
    let path = Locators::PathFrom(it.router.input_rloc(V4)).numbered(V4, 1);
    let mappings = [Mapping { version: OWN_VERSION, ..Mapping::remote(V4.site(0), 0, path) }];
    it.reencapsulate(PACKETS, &[Mapping::numbered(V4, 0, 0)], &mappings);
    it.router.mappings.extend(mappings);
    it
}

pub(super) fn pitr() -> Scenario {
    let mut it = Scenario::new(Router::in_core(&[Role::Pitr]));
    let mappings = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::One);
    it.encapsulate_from_core(PACKETS, &mappings);
    it
}

/// It checks each sender against its mapping.
pub(super) fn petr() -> Scenario {
    let mut it = Scenario::new(Router::in_core(&[Role::Petr]));
    let senders = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::One);
    let routes = it.router.add_routes(V4);
    it.decapsulate_to_core(PACKETS, &senders, &routes);
    it
}

pub(super) fn routing() -> Scenario {
    let mut it = Scenario::new(Router::in_core(&[Role::Rtr]));
    let routes = it.router.add_routes(V4);
    it.route(PACKETS, &routes);
    it
}

pub(super) fn encapsulate_twice() -> Scenario {
    let mut it = Scenario::new(Router::new(XTR, Port::Out));
    it.router.set("traffic_engineering", json!({"recursive": true}));
    let site = it.router.add_site(Port::In, 0, HOSTS);
    let mappings = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::Path);
    it.encapsulate_twice(PACKETS, &site, &mappings);
    it
}

pub(super) fn decapsulate_twice() -> Scenario {
    let mut it = Scenario::new(Router::new(XTR, Port::In));
    let site = it.router.add_site(Port::Out, 0, HOSTS);
    let senders = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::One);
    it.decapsulate_twice(PACKETS, &site, &senders);
    it
}
