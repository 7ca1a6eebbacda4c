//! Interfaces as configured, completed by what their devices turned out to be.

use std::net::IpAddr;

use ipnet::IpNet;
use locus_config::{Config, Side};
use locus_forward::{Interface, InterfaceId, Interfaces, Link, PortId, Scope};
use locus_wire::{MacAddr, ip};

/// What is known about a device only once it is running.
#[derive(Clone, Copy, Debug)]
pub struct PortFacts {
    /// Its own address.
    pub mac: MacAddr,
    /// The longest IP packet that it carries.
    pub mtu: u16,
}

pub(super) fn build(config: &Config, ports: &[PortFacts]) -> Interfaces {
    let build = |(interface, id): (&locus_config::Interface, u16)| {
        let port = ports[interface.device];
        let link = Link {
            interface: InterfaceId(id),
            port: PortId(interface.device as u8),
            mac: interface.mac.unwrap_or(port.mac),
            vlan: interface.vlan,
            mtu: interface.mtu.min(port.mtu),
        };
        let mut addresses = interface.addresses.clone();
        if addresses.iter().any(|own| own.addr().is_ipv6()) {
            addresses.push(IpNet::new_assert(link.mac.link_local().into(), 64));
        }
        Interface {
            name: interface.name.clone(),
            link,
            scope: scope_of(interface.side),
            addresses,
            has_tap: interface.tap.is_some(),
            tcp_mss: interface.tcp_mss,
            is_service_exit: config.services.iter().any(|service| service.from == usize::from(id)),
        }
    };
    Interfaces::new(config.interfaces.iter().zip(0..).map(build).collect())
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
