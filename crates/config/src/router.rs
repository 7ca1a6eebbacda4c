//! A router's file as a whole, and the checks that span its sections.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use hashbrown::HashSet;
use ipnet::IpNet;
use locus_wire::{InstanceId, Locator, Mapping, NegativeAction};

use crate::mapping_rules::check_resolvable;
use crate::mappings::{self, Owner};
use crate::yaml::{self, Node, Problem, Result};
use crate::{
    Device, Diagnostic, Dpdk, Interface, InterfaceLocator, Kernel, Loaded, Management,
    MappingSystem, Multicast, Neighbor, Probing, Proxy, Reachability, Route, Service, Side,
    TrafficEngineering, Versioning, dpdk, interface_locators, interfaces, kernel, loopbacks,
    management, mapping_system, multicast, proxy, routes, services, traffic_engineering,
    versioning,
};

/// What a router does with tunnels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Ingress Tunnel Router.
    Itr,
    /// Egress Tunnel Router.
    Etr,
    /// Re-encapsulating Tunnel Router.
    Rtr,
    /// Proxy Ingress Tunnel Router.
    Pitr,
    /// Proxy Egress Tunnel Router.
    Petr,
}

/// Everything that a router is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// What it does with tunnels.
    pub roles: Vec<Role>,
    /// Whether data headers may carry more than the instance (RFC 9300 section 4.1).
    pub trusted_underlay: bool,
    /// Cores and memory.
    pub dpdk: Dpdk,
    /// The devices that the interfaces name, in order of first use.
    pub devices: Vec<Device>,
    /// Its interfaces, in order of their IDs.
    pub interfaces: Vec<Interface>,
    /// How many IDs interfaces have had since the router started.
    pub interface_ids: usize,
    /// Its RLOCs that belong to no link.
    pub loopbacks: Vec<IpAddr>,
    /// Whether plain packets from the core are delivered to the sites' EIDs.
    pub native_inbound: bool,
    /// Whether hosts are kept from hearing that a TTL has run out in the underlay.
    pub hides_underlay: bool,
    /// Static routes.
    pub routes: Vec<Route>,
    /// Static neighbours.
    pub neighbors: Vec<Neighbor>,
    /// The prefixes that its site owns.
    pub database: Vec<Mapping>,
    /// Their further locators, which name an interface.
    pub interface_locators: Vec<InterfaceLocator>,
    /// Static entries of the Map-Cache.
    pub static_mappings: Vec<Mapping>,
    /// The most mappings that the Map-Cache learns.
    pub map_cache_capacity: usize,
    /// How often it asks again for every learned mapping that is in use, if it does.
    pub recheck_interval: Option<Duration>,
    /// Whom it asks for mappings, and whom it tells its own.
    pub mapping_system: MappingSystem,
    /// How it probes locators, if it does.
    pub probing: Option<Probing>,
    /// What it learns about them from data packets.
    pub reachability: Reachability,
    /// How it keeps and enforces Map-Versions.
    pub versioning: Versioning,
    /// Whom it is a proxy for.
    pub proxy: Proxy,
    /// How it follows paths.
    pub traffic_engineering: TrafficEngineering,
    /// What its packets in transit visit.
    pub services: Vec<Service>,
    /// Its part in multicast.
    pub multicast: Multicast,
    /// What it exchanges with the Linux kernel.
    pub kernel: Kernel,
    /// How it is watched.
    pub management: Management,
}

impl Config {
    /// The devices that DPDK opens. A bond counts as its members.
    pub fn opened_devices(&self) -> impl Iterator<Item = &Device> + Clone {
        self.devices.iter().flat_map(Device::parts)
    }

    /// Reads and checks a file.
    pub fn load(file: &Path) -> std::result::Result<Loaded<Self>, Diagnostic> {
        Self::parse(&yaml::read(file)?, file)
    }

    /// Checks `text` as if it were the contents of `file`.
    pub fn parse(text: &str, file: &Path) -> std::result::Result<Loaded<Self>, Diagnostic> {
        yaml::load(text, file, |root, warnings| read(root, file, warnings))
    }

    /// Whether the router has this role.
    pub fn is(&self, role: Role) -> bool {
        self.roles.contains(&role)
    }
}

const KEYS: [&str; 19] = [
    "roles",
    "trusted_underlay",
    "dpdk",
    "interfaces",
    "loopbacks",
    "native",
    "hide_underlay",
    "routes",
    "neighbors",
    "database",
    "map_cache",
    "mapping_system",
    "reachability",
    "versioning",
    "proxy",
    "traffic_engineering",
    "services",
    "multicast",
    "host",
];

pub(crate) fn read<'a>(
    root: Node<'a>,
    file: &Path,
    warnings: &mut Vec<Problem<'a>>,
) -> Result<'a, Config> {
    let root = root.section(&[&KEYS[..], &management::KEYS].concat())?;
    let roles_node = root.required("roles", "[itr, etr]")?;
    let roles = roles(roles_node)?;
    let (devices, interfaces) = interfaces::read(root, warnings)?;
    let loopbacks = loopbacks::read(root, &interfaces, warnings)?;
    let routes = routes::read(root, &interfaces)?;
    let trusted_underlay = root.or("trusted_underlay", true, Node::flag)?;
    let check_version = |mapping: &Mapping, node| match mapping.version.is_null() {
        false if !trusted_underlay => versioning::untrusted(node, "`version`"),
        _ => Ok(()),
    };

    let sides: HashSet<_> = interfaces.iter().map(|interface| interface.side).collect();
    let mut database = mappings::read(root.list("database"), Owner::Local, |mapping, node| {
        let instance = mapping.eid.instance;
        if !sides.contains(&Side::Site(instance)) {
            let remedy = format!("add one with `side: site` and `instance: {instance}`");
            warnings.push(node.problem(format!("no interface leads to {}", mapping.eid), remedy));
        }
        check_version(mapping, node)
    })?;
    mappings::attach_sources(&mut database, root.list("database"))?;
    let interface_locators =
        interface_locators::read(&database, root.list("database"), &interfaces)?;
    if database.is_empty() && roles.iter().any(|role| matches!(role, Role::Itr | Role::Etr)) {
        let cause = "an ITR or ETR without a database tunnels nothing";
        warnings.push(roles_node.problem(cause, "list the site's prefixes under `database`"));
    }

    let rlocs = interfaces
        .iter()
        .filter(|interface| interface.side == Side::Core)
        .flat_map(|core| &core.addresses);
    let rlocs: Vec<_> = loopbacks.iter().copied().chain(rlocs.map(IpNet::addr)).collect();
    let mut families: HashSet<_> = rlocs.iter().map(|own| own.is_ipv4()).collect();
    let kernel = kernel::read(root)?;
    for (core, node) in interfaces.iter().zip(root.list("interfaces")) {
        let is_named = || interface_locators.iter().any(|it| it.interface == core.name);
        if core.side == Side::Core && core.tap.is_some() && (rlocs.is_empty() || is_named()) {
            families.extend([true, false]);
            if core.addresses.is_empty() && kernel.route_table.is_none() {
                let cause =
                    format!("the routes of a DHCP client on {} would not be used", core.name);
                warnings.push(node.problem(cause, "set `host.import_routes` to `true`"));
            }
        }
    }
    let routed = routes.iter().map(|route| (route.side, route.prefix)).collect();
    let mapping_system = mapping_system::read(root, file, &families)?;
    let is_merged = mapping_system.servers.iter().any(|server| server.merge);
    for (mapping, node) in database.iter().zip(root.list("database")) {
        let mut etrs = mapping.locators.iter().filter_map(|it| it.target.etr());
        if !mapping.version.is_null()
            && interface_locators.iter().any(|it| it.mapping == mapping.key())
            && (is_merged || etrs.any(|etr| !rlocs.contains(&etr.0)))
        {
            let cause = "a new address would raise the version here alone, and not on the site's other ETRs";
            warnings.push(node.problem(cause, "remove `version`, on all of them"));
        }
    }
    let has_resolvers = !mapping_system.resolvers.is_empty();
    let map_cache = root.section("map_cache", &["static", "capacity", "recheck_interval"])?;
    let static_mappings =
        mappings::read(map_cache.list("static"), Owner::Remote, |mapping, node| {
            let is_reachable = |locator: &Locator| {
                locator.target.hops().any(|hop| families.contains(&hop.rloc.0.is_ipv4()))
            };
            if !mapping.locators.is_empty() && !mapping.locators.iter().any(is_reachable) {
                warnings.push(node.problem(
                    "the router has no RLOC of the family of these locators",
                    "add one to a core interface",
                ));
            }
            check_version(mapping, node)?;
            node.locate_violation(check_resolvable(mapping, has_resolvers))?;
            check_native(mapping, node, &routed)
        })?;
    if let Some(section) = root
        .get("mapping_system")
        .filter(|_| !mapping_system.servers.is_empty() && !roles.contains(&Role::Etr))
    {
        warnings
            .push(section.problem("only an ETR registers", "remove `servers`, or add the role"));
    }

    let proxy = proxy::read(root, &roles)?;
    if roles.contains(&Role::Pitr) && proxy.destinations.is_empty() && static_mappings.is_empty() {
        let cause = "a PITR without destinations tunnels nothing";
        warnings.push(roles_node.problem(cause, "list prefixes under `proxy.destinations`"));
    }

    let reachability = root.section(
        "reachability",
        &[mapping_system::PROBING_KEYS, versioning::REACHABILITY_KEYS].concat(),
    )?;
    let probing = mapping_system::read_probing(reachability, trusted_underlay, warnings)?;
    Ok(Config {
        dpdk: dpdk::read(root, warnings)?,
        neighbors: routes::read_neighbors(root, &interfaces)?,
        map_cache_capacity: map_cache
            .or("capacity", 1_000_000, |count| count.number(1..=100_000_000))?,
        recheck_interval: map_cache.optional("recheck_interval", |node| {
            node.duration(Duration::from_secs(1)..=Duration::from_hours(24))
        })?,
        native_inbound: root.section("native", &["inbound"])?.or("inbound", false, Node::flag)?,
        hides_underlay: root.or("hide_underlay", false, Node::flag)?,
        loopbacks,
        probing,
        traffic_engineering: traffic_engineering::read(root, &rlocs, probing.is_some())?,
        services: services::read(root, &roles, &interfaces)?,
        multicast: multicast::read(root, &interfaces, &static_mappings)?,
        reachability: versioning::read_reachability(
            reachability,
            trusted_underlay,
            &roles,
            has_resolvers,
        )?,
        versioning: versioning::read(root, trusted_underlay)?,
        proxy,
        kernel,
        interface_ids: interfaces.len(),
        interface_locators,
        management: management::read(root, file)?,
        trusted_underlay,
        mapping_system,
        roles,
        devices,
        interfaces,
        routes,
        database,
        static_mappings,
    })
}

fn roles(list: Node<'_>) -> Result<'_, Vec<Role>> {
    let words = [
        ("itr", Role::Itr),
        ("etr", Role::Etr),
        ("rtr", Role::Rtr),
        ("pitr", Role::Pitr),
        ("petr", Role::Petr),
    ];
    if list.items().len() == 0 {
        return list
            .fail("the router has no role", "use one or more of itr, etr, rtr, pitr and petr");
    }
    list.items().map(|item| item.word(&words)).collect()
}

/// Only instance 0 shares its addresses with the underlay. Others forward natively inside the site.
fn check_native<'a>(
    mapping: &Mapping,
    node: Node<'a>,
    routed: &HashSet<(Side, IpNet)>,
) -> Result<'a, ()> {
    let eid = mapping.eid;
    let mut covers = std::iter::successors(Some(eid.prefix), IpNet::supernet);
    if mapping.action == NegativeAction::Native
        && eid.instance != InstanceId::DEFAULT
        && !covers.any(|cover| routed.contains(&(Side::Site(eid.instance), cover)))
    {
        let cause = format!(
            "instance {} has no route that covers {}, and may not use the underlay's",
            eid.instance, eid.prefix
        );
        return node.fail(cause, format!("add a default route with `instance: {}`", eid.instance));
    }
    Ok(())
}
