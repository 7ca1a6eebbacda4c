//! Interfaces as configured, completed by what their devices turned out to be and by the addresses that
//! Linux has added to their TAPs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use locus_config::{Config, Side};
use locus_forward::{Interface, InterfaceId, Interfaces, Link, PortId, Scope};
use locus_wire::{MacAddr, ip};

/// The RLOCs that Linux has given each core interface, best first, by the name of that.
pub type AddedRlocs = BTreeMap<String, Vec<IpAddr>>;

/// What is known about a device only once it is running.
#[derive(Clone, Copy, Debug)]
pub struct PortFacts {
    /// Its own address.
    pub mac: MacAddr,
    /// The longest IP packet that it carries.
    pub mtu: u16,
}

impl PortFacts {
    fn link(self, interface: &locus_config::Interface) -> Link {
        Link {
            interface: InterfaceId(interface.id as u16),
            port: PortId(interface.device as u8),
            mac: interface.mac.unwrap_or(self.mac),
            vlan: interface.vlan,
            mtu: interface.mtu.min(self.mtu),
        }
    }
}

/// All that the interfaces are made from.
pub(crate) struct InterfaceSource {
    ports: Vec<PortFacts>,
    configured: Vec<Interface>,
    /// What Linux has put on each TAP, best first.
    added: BTreeMap<InterfaceId, Vec<IpNet>>,
}

impl InterfaceSource {
    pub(crate) fn new(config: &Config, ports: &[PortFacts]) -> Self {
        let mut source =
            Self { ports: ports.into(), configured: Vec::new(), added: BTreeMap::new() };
        source.configure(config);
        source
    }

    pub(super) fn configure(&mut self, config: &Config) {
        let build = |interface: &locus_config::Interface| {
            let link = self.ports[interface.device].link(interface);
            let mut addresses = interface.addresses.clone();
            if addresses.iter().any(|own| own.addr().is_ipv6()) {
                addresses.push(IpNet::new_assert(link.mac.link_local().into(), 64));
            }
            Interface {
                name: interface.name.as_str().into(),
                link,
                scope: scope_of(interface.side),
                addresses,
                tap: interface.tap.as_deref().map(Into::into),
                tcp_mss: interface.tcp_mss,
                is_service_exit: config.services.iter().any(|service| service.from == interface.id),
            }
        };
        self.configured = config.interfaces.iter().map(build).collect();
        self.added.retain(|id, _| config.interface(id.index()).is_some_and(|it| it.tap.is_some()));
    }

    pub(super) fn configured(&self) -> &[Interface] {
        &self.configured
    }

    pub(super) fn set_added(&mut self, id: InterfaceId, addresses: Vec<IpNet>) {
        self.added.insert(id, addresses);
    }

    /// What Linux has added to an interface and it does not have anyway.
    fn added_to(&self, interface: &Interface) -> impl Iterator<Item = IpNet> {
        let added = self.added.get(&interface.link.interface).filter(|_| interface.has_tap());
        added.into_iter().flatten().copied().filter(|it| !interface.owns(it.addr()))
    }

    /// The RLOCs among those, by the name of their interface.
    pub(super) fn added_rlocs(&self) -> AddedRlocs {
        let cores = self.configured.iter().filter(|it| it.scope == Scope::Underlay);
        let rlocs =
            |core| self.added_to(core).map(|it| it.addr()).filter(|&it| ip::is_routable(it));
        cores.map(|core| (core.name.to_string(), rlocs(core).collect())).collect()
    }

    pub(crate) fn build(&self) -> Vec<Interface> {
        let complete = |configured: &Interface| {
            let mut interface = configured.clone();
            interface.addresses.extend(self.added_to(configured));
            interface
        };
        self.configured.iter().map(complete).collect()
    }
}

pub(super) fn scope_of(side: Side) -> Scope {
    match side {
        Side::Core => Scope::Underlay,
        Side::Site(instance) => Scope::Site(instance),
    }
}

/// The address to use on `interface` when talking to `peer`: one in its subnet if there is one, or
/// else the first of its family that can be routed.
pub(super) fn address_toward(interface: &Interface, peer: IpAddr) -> Option<IpAddr> {
    let in_subnet = interface.addresses.iter().find(|own| own.contains(&peer));
    in_subnet
        .map(IpNet::addr)
        .or_else(|| routable_addresses(interface).find(|own| own.is_ipv4() == peer.is_ipv4()))
}

pub(crate) fn routable_addresses(interface: &Interface) -> impl Iterator<Item = IpAddr> {
    interface.addresses.iter().map(IpNet::addr).filter(|&address| ip::is_routable(address))
}

/// The addresses of all interfaces in a scope. Those of the underlay are the router's RLOCs.
pub(super) fn addresses_in(interfaces: &Interfaces, scope: Scope) -> impl Iterator<Item = IpAddr> {
    interfaces
        .all()
        .iter()
        .filter(move |interface| interface.scope == scope)
        .flat_map(routable_addresses)
}
