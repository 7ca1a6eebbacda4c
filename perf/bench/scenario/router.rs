//! The router under test as plain data, from which each program's set-up is derived.

use std::net::IpAddr;

use locus_sim::Mac;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::addresses::{Family, Prefix};
use super::mapping::{Locator, Locators, Mapping, OWN_VERSION};

/// That of the input port.
pub(crate) const ROUTER_MAC: Mac = [2, 0, 0, 0, 0, 1];
/// The last bytes of the gateways' addresses. The first has the default routes.
const GATEWAYS: [u8; 4] = [254, 253, 252, 251];
const ROUTES: u32 = 300;

#[derive(Clone, Default)]
pub(crate) struct Router {
    pub(crate) roles: Vec<Role>,
    /// The first faces the core, and has the gateways.
    pub(crate) interfaces: Vec<Interface>,
    pub(crate) routes: Vec<Route>,
    pub(crate) neighbors: Vec<Neighbor>,
    pub(crate) database: Vec<Mapping>,
    pub(crate) mappings: Vec<Mapping>,
    /// Whether Locus has `tcp_mss: auto` on every interface.
    pub(crate) clamps_mss: bool,
    /// Further sections of Locus's configuration.
    pub(crate) settings: Map<String, Value>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Itr,
    Etr,
    Rtr,
    Pitr,
    Petr,
}

/// All packets come in on one port and leave on the other, as they do in testpmd.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    In,
    Out,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Side {
    Site,
    Core,
}

#[derive(Clone)]
pub(crate) struct Interface {
    pub(crate) port: Port,
    pub(crate) vlan: Option<u16>,
    pub(crate) side: Side,
    pub(crate) instance: u32,
    /// One of each family.
    pub(crate) addresses: [Prefix; 2],
}

impl Interface {
    pub(crate) fn name(&self) -> String {
        let port = if self.port == Port::In { "in" } else { "out" };
        self.vlan.map_or(port.into(), |vlan| format!("{port}-{vlan}"))
    }

    pub(super) fn subnet(&self, family: Family) -> Prefix {
        self.addresses[family as usize]
    }
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Route {
    pub(crate) prefix: Prefix,
    pub(crate) via: IpAddr,
}

#[derive(Clone)]
pub(crate) struct Neighbor {
    pub(crate) interface: Interface,
    pub(crate) address: IpAddr,
}

/// A neighbour's MAC address, which tells it from the others on its link.
pub(super) fn mac_of(neighbor: IpAddr) -> Mac {
    match neighbor {
        IpAddr::V4(it) => [2, 0, 0, 0, 4, it.octets()[3]],
        IpAddr::V6(it) => [2, 0, 0, 0, 6, it.octets()[15]],
    }
}

pub(crate) fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

impl Neighbor {
    pub(crate) fn mac(&self) -> Mac {
        mac_of(self.address)
    }
}

/// A link with hosts that have EIDs.
pub(super) struct Site {
    pub(super) interface: Interface,
    /// The last bytes of their addresses.
    pub(super) hosts: Vec<u8>,
}

impl Router {
    /// One with a link to the core on this port, and default routes there.
    pub(super) fn new(roles: &[Role], port: Port) -> Self {
        let mut router = Self { roles: roles.into(), ..Self::default() };
        router.add_core(port, ["192.0.2.1/24", "2001:db8::1/64"]);
        for family in Family::BOTH {
            router.add_route(family.everything(), router.gateway(family, 0));
        }
        router
    }

    /// One with links to the core on both ports.
    pub(super) fn in_core(roles: &[Role]) -> Self {
        let mut router = Self::new(roles, Port::Out);
        router.add_core(Port::In, ["203.0.113.10/24", "2001:db8:3::10/64"]);
        router
    }

    pub(super) fn set(&mut self, section: &str, value: Value) {
        self.settings.insert(section.into(), value);
    }

    pub(crate) fn cores(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.iter().filter(|it| it.side == Side::Core)
    }

    pub(super) fn rlocs(&self) -> impl Iterator<Item = IpAddr> {
        self.cores().flat_map(|core| core.addresses.map(|it| it.address))
    }

    /// The RLOC at which tunnels arrive.
    pub(super) fn input_rloc(&self, family: Family) -> IpAddr {
        let core = self.cores().find(|core| core.port == Port::In);
        core.expect("the input port faces the core").subnet(family).address
    }

    /// Number 0 is the default gateway.
    pub(super) fn gateway(&self, family: Family, n: usize) -> IpAddr {
        self.interfaces[0].subnet(family).host(GATEWAYS[n % GATEWAYS.len()])
    }

    fn add_core(&mut self, port: Port, addresses: [&str; 2]) {
        let addresses = addresses.map(Prefix::parse);
        let core = Interface { port, vlan: None, side: Side::Core, instance: 0, addresses };
        self.interfaces.push(core);
    }

    fn add_route(&mut self, prefix: Prefix, via: IpAddr) {
        self.routes.push(Route { prefix, via });
        if self.neighbors.iter().all(|neighbor| neighbor.address != via) {
            self.neighbors.push(Neighbor { interface: self.interfaces[0].clone(), address: via });
        }
    }

    /// Adds a few hundred routes over a few gateways.
    pub(super) fn add_routes(&mut self, family: Family) -> Vec<Route> {
        let routes =
            Vec::from_iter((0..ROUTES).map(|n| Route {
                prefix: family.routed(n),
                via: self.gateway(family, n as usize),
            }));
        routes.iter().for_each(|route| self.add_route(route.prefix, route.via));
        routes
    }

    /// Adds an interface on the side of the sites, with the next subnets. All instances use the same ones.
    fn add_link(&mut self, port: Port, vlan: Option<u16>, instance: u32) -> Interface {
        let others = self.interfaces.iter().filter(|it| it.side == Side::Site);
        let number = others.filter(|it| it.instance == instance).count();
        let addresses = Family::BOTH.map(|family| family.site(number).with_host(1));
        let interface = Interface { port, vlan, side: Side::Site, instance, addresses };
        self.interfaces.push(interface.clone());
        interface
    }

    /// Adds a link with up to 16 hosts, spread over its subnets, and its entries in the database. It has
    /// a VLAN unless it is in instance 0 and the first on its port.
    pub(super) fn add_site(&mut self, port: Port, instance: u32, hosts: u8) -> Site {
        let others = self.interfaces.iter().filter(|it| it.port == port).count();
        let vlan = (instance > 0 || others > 0).then_some(100 + others as u16);
        let interface = self.add_link(port, vlan, instance);
        let hosts = Vec::from_iter((0..hosts).map(|n| 2 + 16 * n));
        for eid in interface.addresses.map(|subnet| subnet.with_host(0)) {
            let locators = self.rlocs().map(Locator::to).collect();
            let version = OWN_VERSION;
            self.database.push(Mapping { eid, source: None, instance, version, locators });
            let neighbor = |&n| Neighbor { interface: interface.clone(), address: eid.host(n) };
            self.neighbors.extend(hosts.iter().map(neighbor));
        }
        Site { interface, hosts }
    }

    /// Adds mappings of scattered prefixes that no other has. The families are those of EIDs and RLOCs.
    pub(super) fn add_mappings(
        &mut self,
        count: usize,
        instance: u32,
        (inner, outer): (Family, Family),
        locators: Locators,
    ) -> Vec<Mapping> {
        let first = self.mappings.len();
        let mapping = |n| Mapping::remote(inner.eid(n), instance, locators.numbered(outer, n));
        self.mappings.extend((first as u32..).take(count).map(mapping));
        self.mappings[first..].into()
    }

    /// Only an RTR can have services.
    pub(super) fn allow_services(&mut self) {
        if !self.roles.contains(&Role::Rtr) {
            self.roles.push(Role::Rtr);
        }
    }

    /// Adds a service and a multicast group, for addresses that no packet has.
    pub(super) fn add_service_and_group(&mut self) {
        let [to, from] = [2, 3].map(|vlan| self.add_link(Port::Out, Some(vlan), 0));
        let service = json!({
            "name": "scrubber",
            "to": to.name(),
            "via": to.subnet(Family::V4).host(2),
            "from": from.name(),
            "destinations": ["10.9.0.0/24"],
        });
        self.set("services", json!([service]));
        let receivers = Vec::from_iter((0..2).map(|n| Locator::to(Family::V4.rloc(n))));
        self.mappings.push(Mapping::remote(Prefix::parse("239.1.1.1/32"), 0, receivers));
    }
}
