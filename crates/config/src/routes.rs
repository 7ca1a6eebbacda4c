//! The `routes` and `neighbors` sections.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_wire::{MacAddr, ip};

use crate::yaml::{Node, Result, Section};
use crate::{Interface, Side};

/// As many as one route may have.
const MAX_GATEWAYS: usize = 64;

/// A static route.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The underlay, or a site.
    pub side: Side,
    /// The destinations.
    pub prefix: IpNet,
    /// Flows are spread over these.
    pub gateways: Vec<Gateway>,
}

/// A next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gateway {
    /// The ID of the interface that it is on.
    pub interface: usize,
    /// Its address.
    pub address: IpAddr,
}

/// A neighbour that needs no ARP or Neighbor Discovery.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Neighbor {
    /// The ID of the interface that it is on.
    pub interface: usize,
    /// Its IP address.
    pub address: IpAddr,
    /// Its link-layer address.
    pub mac: MacAddr,
}

/// The interfaces, arranged so that no route has to go through them all.
struct Links<'i> {
    all: &'i [Interface],
    by_name: HashMap<&'i str, usize>,
    by_subnet: HashMap<(Side, IpNet), Vec<usize>>,
}

impl<'i> Links<'i> {
    fn new(all: &'i [Interface]) -> Self {
        let mut by_subnet = HashMap::<_, Vec<_>>::new();
        for (index, interface) in all.iter().enumerate() {
            for subnet in interface.subnets().collect::<HashSet<_>>() {
                by_subnet.entry((interface.side, subnet)).or_default().push(index);
            }
        }
        Self { all, by_name: all.iter().map(|it| &*it.name).zip(0..).collect(), by_subnet }
    }

    fn named<'a>(&self, node: Node<'a>) -> Result<'a, usize> {
        self.by_name.get(node.text()?).map_or_else(|| named(node, self.all), |&index| Ok(index))
    }

    /// Those of a side that have `address` in a subnet, in order.
    fn around(&self, side: Side, address: IpAddr) -> BTreeSet<usize> {
        let subnets = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        subnets
            .filter_map(|subnet| self.by_subnet.get(&(side, subnet)))
            .flatten()
            .copied()
            .collect()
    }
}

pub(crate) fn read<'a>(root: Section<'a>, interfaces: &[Interface]) -> Result<'a, Vec<Route>> {
    let (mut seen, links) = (HashSet::new(), Links::new(interfaces));
    let read = |node: Node<'a>| {
        let route = route(node, &links)?;
        if !seen.insert((route.side, route.prefix)) {
            return node.fail(
                format!("there is already a route to {}", route.prefix),
                "keep one, which may have a list in `via`",
            );
        }
        Ok(route)
    };
    root.list("routes").map(read).collect()
}

fn route<'a>(node: Node<'a>, links: &Links<'_>) -> Result<'a, Route> {
    let section = node.section(&["prefix", "via", "instance", "interface"])?;
    let prefix = section.required("prefix", "0.0.0.0/0")?.prefix()?;
    let side = section.optional("instance", Node::instance)?.map_or(Side::Core, Side::Site);
    let named = section.optional("interface", |name| links.named(name))?;
    let via = section.required("via", "192.0.2.254")?;
    if !(1..=MAX_GATEWAYS).contains(&via.items().len()) {
        return via
            .fail(format!("a route has 1 to {MAX_GATEWAYS} gateways"), "list their addresses");
    }
    let gateways = via.items().map(|node| gateway(node, (side, prefix), named, links));
    Ok(Route { side, prefix, gateways: gateways.collect::<Result<_>>()? })
}

fn gateway<'a>(
    via_node: Node<'a>,
    (side, prefix): (Side, IpNet),
    named: Option<usize>,
    links: &Links<'_>,
) -> Result<'a, Gateway> {
    let via = via_node.address()?;
    if via.is_ipv4() != prefix.addr().is_ipv4() {
        return via_node.fail(
            format!("{via} and {prefix} are of different families"),
            "use a gateway of the prefix's family",
        );
    }

    let nearby = named.map_or_else(|| links.around(side, via), |named| [named].into());
    let mut candidates = nearby
        .into_iter()
        .filter(|&it| links.all[it].side == side && links.all[it].is_on_link(via));
    let Some(interface) = candidates.next() else {
        let place = match side {
            Side::Core => "any core interface".into(),
            Side::Site(instance) => format!("any interface of instance {instance}"),
        };
        let remedy = "use a gateway in a connected subnet; a route inside a site needs `instance`";
        return via_node.fail(format!("{via} is not a neighbour on {place}"), remedy);
    };
    if !ip::is_routable(via) && candidates.next().is_some() {
        return via_node
            .fail(format!("{via} could be on several links"), "add `interface` to the route");
    }
    Ok(Gateway { interface, address: via })
}

pub(crate) fn read_neighbors<'a>(
    root: Section<'a>,
    interfaces: &[Interface],
) -> Result<'a, Vec<Neighbor>> {
    let (mut seen, links) = (HashSet::new(), Links::new(interfaces));
    let read = |node: Node<'a>| {
        let section = node.section(&["interface", "address", "mac"])?;
        let interface = links.named(section.required("interface", "core")?)?;
        let address_node = section.required("address", "192.0.2.2")?;
        let address = address_node.address()?;
        if !interfaces[interface].is_on_link(address) {
            let cause = format!("{address} is not a neighbour on {}", interfaces[interface].name);
            return address_node
                .fail(cause, "use another station's address in one of the interface's subnets");
        }
        if !seen.insert((interface, address)) {
            return address_node.fail(format!("{address} is listed twice"), "keep one");
        }
        Ok(Neighbor {
            interface,
            address,
            mac: section.required("mac", "\"02:00:00:00:00:22\"")?.mac()?,
        })
    };
    root.list("neighbors").map(read).collect()
}

pub(crate) fn named<'a>(node: Node<'a>, interfaces: &[Interface]) -> Result<'a, usize> {
    let names: Vec<_> = interfaces.iter().map(|interface| &*interface.name).zip(0..).collect();
    let name = node.text()?;
    names.iter().position(|(known, _)| *known == name).map_or_else(|| node.word(&names), Ok)
}
