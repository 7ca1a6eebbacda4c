//! A router as VPP's commands. Its ports are pg0 and pg1, and each instance has the table of its number.

use std::collections::BTreeSet;

use crate::scenario::{Interface, Locator, Mapping, ROUTER_MAC, Role, Router, Side, mac_text};

/// It takes about 5 GiB for this many.
const MOST_MAPPINGS: usize = 10_000;

/// VPP has no paths, and no counterpart of Locus's further settings.
pub(crate) fn can_be(router: &Router) -> bool {
    let is_plain = |mapping: &Mapping| {
        mapping.source.is_none()
            && mapping.locators.iter().all(|it| matches!(it, Locator::Rloc { .. }))
    };
    router.settings.is_empty()
        && router.mappings.len() <= MOST_MAPPINGS
        && router.mappings.iter().all(is_plain)
}

pub(super) fn commands(router: &Router) -> Vec<String> {
    let mut commands = vec![
        format!("create packet-generator interface pg0 hw-addr {}", mac_text(ROUTER_MAC)),
        "create packet-generator interface pg1".into(),
        "set interface state pg0 up".into(),
        "set interface state pg1 up".into(),
    ];
    for table in tenants(router) {
        commands.extend(["ip", "ip6"].map(|ip| format!("{ip} table add {table}")));
    }
    commands.extend(router.interfaces.iter().flat_map(interface));
    commands.extend(router.neighbors.iter().map(|it| {
        let (interface, mac) = (name(&it.interface), mac_text(it.mac()));
        format!("set ip neighbor {interface} {} {mac} static", it.address)
    }));
    let core = name(&router.interfaces[0]);
    commands.extend(
        router.routes.iter().map(|it| format!("ip route add {} via {} {core}", it.prefix, it.via)),
    );
    commands.extend(lisp(router));
    commands.extend(router.mappings.iter().flat_map(|mapping| remote(router, mapping)));
    commands
}

fn tenants(router: &Router) -> BTreeSet<u32> {
    router.interfaces.iter().map(|it| it.instance).filter(|&instance| instance > 0).collect()
}

fn name(interface: &Interface) -> String {
    let port = format!("pg{}", interface.port as usize);
    interface.vlan.map_or(port.clone(), |vlan| format!("{port}.{vlan}"))
}

fn interface(interface: &Interface) -> Vec<String> {
    let Interface { port, vlan, side, instance, addresses } = interface;
    let (name, mut commands) = (name(interface), Vec::new());
    if let Some(vlan) = vlan {
        commands.push(format!("create sub-interfaces pg{} {vlan}", *port as usize));
        commands.push(format!("set interface state {name} up"));
    }
    if *side == Side::Site {
        commands
            .extend(["ip", "ip6"].map(|ip| format!("set interface {ip} table {name} {instance}")));
    }
    commands.extend(addresses.map(|address| format!("set interface ip address {name} {address}")));
    commands
}

/// Its roles, locators and database.
fn lisp(router: &Router) -> Vec<String> {
    let locators = router.cores().map(|core| format!(" iface {} p 1 w 1", name(core)));
    let mut commands = vec![
        "one enable".into(),
        format!("one locator-set add own{}", String::from_iter(locators)),
    ];
    if router.roles.contains(&Role::Pitr) {
        commands.extend(["one pitr ls own".into(), "one pitr mode enable".into()]);
    }
    if router.roles.contains(&Role::Petr) {
        commands.push("one petr mode enable".into());
    }
    commands
        .extend(tenants(router).iter().map(|it| format!("one eid-table map vni {it} vrf {it}")));
    commands.extend(router.database.iter().map(|Mapping { eid, instance, .. }| {
        format!("one eid-table add vni {instance} eid {eid} locator-set own")
    }));
    commands
}

/// A mapping, and an adjacency from each prefix that may send to it.
fn remote(router: &Router, Mapping { eid, instance, locators, .. }: &Mapping) -> Vec<String> {
    let rlocs = String::from_iter(locators.iter().filter_map(|locator| match locator {
        Locator::Rloc { rloc, weight } => Some(format!(" rloc {rloc} p 1 w {weight}")),
        Locator::Path { .. } => None,
    }));
    let sites = router.database.iter().filter(|own| own.instance == *instance).map(|own| own.eid);
    let anyone = router.roles.contains(&Role::Pitr).then(|| eid.family().everything());
    let sources = sites.chain(anyone).filter(|source| source.family() == eid.family());
    let mut commands = vec![format!("one remote-mapping add vni {instance} eid {eid}{rlocs}")];
    commands.extend(
        sources.map(|source| format!("one adjacency add vni {instance} reid {eid} leid {source}")),
    );
    commands
}
