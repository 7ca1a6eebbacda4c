//! Scenarios whose packets are of several kinds, in equal parts.

use super::addresses::Family::{self, V4, V6};
use super::addresses::Prefix;
use super::mapping::{Locators, Mapping};
use super::router::{Port, Role, Router, Site};
use super::uniform::{HOSTS, MAPPINGS, XTR};
use super::{PACKETS, Scenario};

/// The families of EIDs and of RLOCs.
type Families = (Family, Family);

const EACH_IN_ITSELF: [Families; 2] = [(V4, V4), (V6, V6)];
const EACH_IN_EACH: [Families; 4] = [(V4, V4), (V4, V6), (V6, V4), (V6, V6)];
/// With 64 tenants, that makes as many in all as the other scenarios have.
const MAPPINGS_OF_TENANT: usize = 4;
/// How many interfaces or RLOCs the traffic is divided among.
const PARTS: usize = 16;

/// Which way an xTR's packets go.
#[derive(Clone, Copy)]
pub(super) enum Way {
    Encapsulate,
    Decapsulate,
}

impl Way {
    fn xtr(self) -> Scenario {
        Scenario::new(match self {
            Self::Encapsulate => Router::new(XTR, Port::Out),
            Self::Decapsulate => Router::new(XTR, Port::In),
        })
    }

    fn add_site(self, router: &mut Router, instance: u32) -> Site {
        match self {
            Self::Encapsulate => router.add_site(Port::In, instance, HOSTS),
            Self::Decapsulate => router.add_site(Port::Out, instance, HOSTS),
        }
    }

    fn add_packets(self, to: &mut Scenario, count: usize, site: &Site, remote: &[Mapping]) {
        match self {
            Self::Encapsulate => to.encapsulate(count, site, remote),
            Self::Decapsulate => to.decapsulate(count, site, remote),
        }
    }
}

/// One site, with a part for each kind of mapping.
fn one_site(way: Way, kinds: &[(Families, Locators)]) -> Scenario {
    let mut it = way.xtr();
    let site = way.add_site(&mut it.router, 0);
    for &(families, locators) in kinds {
        let remote = it.router.add_mappings(MAPPINGS, 0, families, locators);
        way.add_packets(&mut it, PACKETS.div_ceil(kinds.len()), &site, &remote);
    }
    it
}

/// IPv4 in IPv4, and IPv6 in IPv6.
pub(super) fn families(way: Way) -> Scenario {
    one_site(way, &EACH_IN_ITSELF.map(|families| (families, Locators::One)))
}

/// IPv4 in both families.
pub(super) fn outer(way: Way) -> Scenario {
    one_site(way, &Family::BOTH.map(|outer| ((V4, outer), Locators::One)))
}

/// One instance on several links.
pub(super) fn interfaces(way: Way) -> Scenario {
    let mut it = way.xtr();
    let remote = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::One);
    for _ in 0..PARTS {
        let site = way.add_site(&mut it.router, 0);
        way.add_packets(&mut it, PACKETS / PARTS, &site, &remote);
    }
    it
}

/// A part for each of several remote RLOCs.
pub(super) fn rlocs(way: Way) -> Scenario {
    let mut it = way.xtr();
    let site = way.add_site(&mut it.router, 0);
    for remote in it.router.add_mappings(PARTS, 0, (V4, V4), Locators::One) {
        way.add_packets(&mut it, PACKETS / PARTS, &site, &[remote]);
    }
    it
}

pub(super) fn locators() -> Scenario {
    let kinds = [Locators::One, Locators::Weighted, Locators::Path];
    one_site(Way::Encapsulate, &kinds.map(|locators| ((V4, V4), locators)))
}

pub(super) fn tenants(way: Way, tenants: u32) -> Scenario {
    let mut it = way.xtr();
    add_tenants(&mut it, way, PACKETS, tenants, &[(V4, V4)]);
    it
}

/// Gives each tenant a site, and a part for each pair of families.
fn add_tenants(it: &mut Scenario, way: Way, count: usize, tenants: u32, families: &[Families]) {
    let each = count.div_ceil(tenants as usize * families.len());
    for instance in 1..=tenants {
        let site = way.add_site(&mut it.router, instance);
        for &pair in families {
            let remote = it.router.add_mappings(MAPPINGS_OF_TENANT, instance, pair, Locators::One);
            way.add_packets(it, each, &site, &remote);
        }
    }
}

/// Each destination has a second entry, with another RLOC, for the upper half of the site.
pub(super) fn source_entries() -> Scenario {
    let mut it = Way::Encapsulate.xtr();
    let mut lower = it.router.add_site(Port::In, 0, HOSTS);
    let hosts = lower.hosts.split_off(lower.hosts.len() / 2);
    let upper = Site { interface: lower.interface.clone(), hosts };
    let source = Some(Prefix { len: 25, ..upper.interface.subnet(V4).with_host(128) });
    let general = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::One);
    let specific = Vec::from_iter(general.iter().zip(MAPPINGS as u32..).map(|(mapping, n)| {
        Mapping { source, locators: Locators::One.numbered(V4, n), ..mapping.clone() }
    }));
    it.encapsulate(PACKETS / 2, &lower, &general);
    it.encapsulate(PACKETS / 2, &upper, &specific);
    it.router.mappings.extend(specific);
    it
}

pub(super) fn itr_and_etr() -> Scenario {
    let mut it = Scenario::new(Router::in_core(XTR));
    add_tenants(&mut it, Way::Encapsulate, PACKETS / 2, 1, &[(V4, V4)]);
    add_tenants(&mut it, Way::Decapsulate, PACKETS / 2, 1, &[(V4, V4)]);
    it
}

/// An ETR that is also on the paths to other sites.
pub(super) fn etr_and_rtr() -> Scenario {
    let mut it = Scenario::new(Router::in_core(&[Role::Itr, Role::Etr, Role::Rtr]));
    add_tenants(&mut it, Way::Decapsulate, PACKETS / 2, 1, &[(V4, V4)]);
    add_path_hops(&mut it, PACKETS / 2, &[(V4, V4)]);
    it
}

pub(super) fn proxies_and_routing() -> Scenario {
    let mut it = Scenario::new(Router::in_core(&[Role::Pitr, Role::Petr]));
    let mappings = it.router.add_mappings(MAPPINGS, 0, (V4, V4), Locators::One);
    let (routes, each) = (it.router.add_routes(V4), PACKETS.div_ceil(3));
    it.encapsulate_from_core(each, &mappings);
    it.decapsulate_to_core(each, &mappings, &routes);
    it.route(each, &routes);
    it
}

/// Encapsulation and decapsulation for tenants, and routing, in both families inside and out.
pub(super) fn all_but_paths(tenants: u32) -> Scenario {
    busy_xtr(XTR, PACKETS.div_ceil(3), tenants)
}

/// The same, and hops along paths.
pub(super) fn everything(tenants: u32) -> Scenario {
    let mut it = busy_xtr(&[Role::Itr, Role::Etr, Role::Rtr], PACKETS / 4, tenants);
    add_path_hops(&mut it, PACKETS / 4, &EACH_IN_EACH);
    it
}

/// Both ports carry the core untagged, and a VLAN of each tenant.
fn busy_xtr(roles: &[Role], each: usize, tenants: u32) -> Scenario {
    let mut it = Scenario::new(Router::in_core(roles));
    add_tenants(&mut it, Way::Encapsulate, each, tenants, &EACH_IN_EACH);
    add_tenants(&mut it, Way::Decapsulate, each, tenants, &EACH_IN_EACH);
    add_routing(&mut it, each, &Family::BOTH);
    it
}

fn add_routing(it: &mut Scenario, count: usize, families: &[Family]) {
    for &family in families {
        let routes = it.router.add_routes(family);
        it.route(count.div_ceil(families.len()), &routes);
    }
}

/// Packets between other sites, whose paths begin at this router.
fn add_path_hops(it: &mut Scenario, count: usize, families: &[Families]) {
    for &pair @ (_, outer) in families {
        let paths = Locators::PathFrom(it.router.input_rloc(outer));
        let mappings = it.router.add_mappings(MAPPINGS / families.len(), 0, pair, paths);
        let senders = it.router.add_mappings(MAPPINGS / families.len(), 0, pair, Locators::One);
        it.reencapsulate(count.div_ceil(families.len()), &senders, &mappings);
    }
}
