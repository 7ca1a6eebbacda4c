//! A router's file as a whole, and the checks that span its sections.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use locus_wire::{InstanceId, Mapping, NegativeAction, Target};

use crate::mappings::{self, Owner};
use crate::yaml::{self, Node, Problem, Result};
use crate::{
    Device, Diagnostic, Dpdk, Interface, Loaded, Neighbor, Route, Side, dpdk, interfaces, routes,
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
    /// Its interfaces.
    pub interfaces: Vec<Interface>,
    /// Static routes.
    pub routes: Vec<Route>,
    /// Static neighbours.
    pub neighbors: Vec<Neighbor>,
    /// The prefixes that its site owns.
    pub database: Vec<Mapping>,
    /// Static entries of the Map-Cache.
    pub static_mappings: Vec<Mapping>,
    /// Where `/metrics` and `/healthz` are served.
    pub metrics_listen: SocketAddr,
    /// The management socket.
    pub control_socket: PathBuf,
    /// Where state outlives the process.
    pub state_dir: PathBuf,
}

impl Config {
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

const KEYS: &[&str] = &[
    "roles",
    "trusted_underlay",
    "dpdk",
    "interfaces",
    "routes",
    "neighbors",
    "database",
    "map_cache",
    "mapping_system",
    "reachability",
    "metrics",
    "control_socket",
    "state_dir",
];

fn read<'a>(root: Node<'a>, file: &Path, warnings: &mut Vec<Problem<'a>>) -> Result<'a, Config> {
    let root = root.section(KEYS)?;
    let roles_node = root.required("roles", "[itr, etr]")?;
    let roles = roles(roles_node)?;
    let (devices, interfaces) = interfaces::read(root)?;
    let routes = routes::read(root, &interfaces)?;

    let database = mappings::read(root.list("database"), Owner::Local, |mapping, node| {
        let instance = mapping.eid.instance;
        if !interfaces.iter().any(|interface| interface.side == Side::Site(instance)) {
            let remedy = format!("add one with `side: site` and `instance: {instance}`");
            warnings.push(node.problem(format!("no interface leads to {}", mapping.eid), remedy));
        }
        Ok(())
    })?;
    if database.is_empty() && roles.iter().any(|role| matches!(role, Role::Itr | Role::Etr)) {
        let cause = "an ITR or ETR without a database tunnels nothing";
        warnings.push(roles_node.problem(cause, "list the site's prefixes under `database`"));
    }

    let statics = root.section("map_cache", &["static"])?.list("static");
    let static_mappings = mappings::read(statics, Owner::Remote, |mapping, node| {
        warnings.extend(unsupported(mapping, node));
        check_native(mapping, node, &interfaces, &routes)
    })?;
    for node in ["mapping_system", "reachability"].into_iter().filter_map(|key| root.get(key)) {
        warnings.push(node.problem(
            "this release has static mappings only, and ignores this section",
            "use `map_cache.static`",
        ));
    }

    let default_listen = (Ipv4Addr::LOCALHOST, 9342).into();
    let metrics = root.section("metrics", &["listen"])?;
    Ok(Config {
        trusted_underlay: root.or("trusted_underlay", true, Node::flag)?,
        dpdk: dpdk::read(root)?,
        neighbors: routes::read_neighbors(root, &interfaces)?,
        metrics_listen: metrics.or("listen", default_listen, |listen| {
            listen.parse("an address with a port", "127.0.0.1:9342")
        })?,
        control_socket: root
            .or("control_socket", "/run/locus/locus.sock".into(), |path| path.path(file))?,
        state_dir: root.or("state_dir", "/var/lib/locus".into(), |path| path.path(file))?,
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
        ("itr", Some(Role::Itr)),
        ("etr", Some(Role::Etr)),
        ("rtr", Some(Role::Rtr)),
        ("pitr", None),
        ("petr", None),
    ];
    let remedy = "use one or more of itr, etr and rtr";
    if list.items().len() == 0 {
        return list.fail("the router has no role", remedy);
    }
    list.items()
        .map(|item| {
            item.word(&words)?
                .ok_or_else(|| item.problem("this release cannot act as a proxy", remedy))
        })
        .collect()
}

fn unsupported<'a>(mapping: &Mapping, node: Node<'a>) -> Option<Problem<'a>> {
    let looks_up = mapping.locators.iter().any(|locator| {
        matches!(&locator.target, Target::Path(path) if path.hops().iter().any(|hop| hop.lookup))
    });
    if looks_up {
        let cause = "this release sends straight to a hop that has `lookup`";
        return Some(node.problem(cause, "spell out the hops that lead to it"));
    }
    let is_group = mapping.eid.prefix.addr().is_multicast();
    is_group.then(|| node.problem("this release forwards no multicast", "remove the mapping"))
}

/// Only instance 0 shares its addresses with the underlay. Others forward natively inside the site.
fn check_native<'a>(
    mapping: &Mapping,
    node: Node<'a>,
    interfaces: &[Interface],
    routes: &[Route],
) -> Result<'a, ()> {
    let eid = mapping.eid;
    let leads_out = |route: &Route| {
        interfaces[route.interface].side == Side::Site(eid.instance)
            && route.prefix.contains(&eid.prefix)
    };
    if mapping.action == NegativeAction::Native
        && eid.instance != InstanceId::DEFAULT
        && !routes.iter().any(leads_out)
    {
        let cause = format!(
            "instance {} has no route that covers {}, and may not use the underlay's",
            eid.instance, eid.prefix
        );
        return node.fail(cause, format!("add a default route with `instance: {}`", eid.instance));
    }
    Ok(())
}
