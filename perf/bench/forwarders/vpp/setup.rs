//! A router as VPP's commands. Its ports are pg0 and pg1, and each instance has the table of its number.

use std::collections::BTreeSet;

use crate::scenario::{Interface, Locator, Mapping, ROUTER_MAC, Role, Router, Side, mac_text};

/// It takes about 5 GiB for this many.
const MOST_MAPPINGS: usize = 10_000;
/// Why VPP cannot be this router, if it cannot.
pub(crate) fn unsupported_feature(router: &Router) -> Option<&'static str> {
    let mut locators = router.mappings.iter().flat_map(|mapping| &mapping.locators);
    if locators.any(|it| matches!(it, Locator::Path { .. })) {
        Some("it has no ELPs")
    } else if router.mappings.len() > MOST_MAPPINGS {
        Some("it needs too much memory for so many mappings")
    } else {
        None
    }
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
        commands.extend(
            ["one xtr mode disable", "one pitr ls own", "one pitr mode enable"].map(String::from),
        );
    }
    if router.mappings.iter().any(|mapping| mapping.source.is_some()) {
        commands.push("one map-request mode src-dst".into());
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

/// A mapping, and the adjacency without which VPP would not forward by it.
fn remote(router: &Router, mapping: &Mapping) -> Vec<String> {
    let Mapping { eid, source, instance, locators, .. } = mapping;
    let rlocs = String::from_iter(locators.iter().filter_map(|locator| match locator {
        Locator::Rloc { rloc, weight } => Some(format!(" rloc {rloc} p 1 w {weight}")),
        Locator::Path { .. } => None,
    }));
    let sites = router.database.iter().filter(|own| own.instance == *instance).map(|own| own.eid);
    let anyone = router.roles.contains(&Role::Pitr).then(|| eid.family().everything());
    let any_source = sites.chain(anyone).find(|source| source.family() == eid.family());
    let key = source.map_or(eid.to_string(), |source| format!("{source}|{eid}"));
    let adjacency = |source| format!("one adjacency add vni {instance} reid {eid} leid {source}");
    let mut commands = vec![format!("one remote-mapping add vni {instance} eid {key}{rlocs}")];
    commands.extend(source.or(any_source).map(adjacency));
    commands
}
