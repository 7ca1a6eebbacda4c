//! Ports, and the interfaces that share them.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use locus_wire::ethernet::{self, VlanId};
use locus_wire::{Family, InstanceId, MacAddr, ndp};

use strum::EnumCount;

use crate::Operation;

/// A device, by its position among those that the configuration names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u8);

impl PortId {
    /// The position.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// An interface, by its position in the configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u16);

impl InterfaceId {
    /// The position.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// An address space. No lookup crosses from one to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scope {
    /// RLOCs.
    Underlay,
    /// The EIDs of one instance.
    Site(InstanceId),
}

impl Scope {
    /// The instance under which its routes are kept. The underlay's table has only one.
    #[inline(always)]
    pub fn instance(self) -> InstanceId {
        match self {
            Self::Underlay => InstanceId::DEFAULT,
            Self::Site(instance) => instance,
        }
    }
}

/// Where a frame leaves, and how it is counted once the device has taken it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(4))]
pub struct Departure {
    /// The interface.
    pub interface: InterfaceId,
    /// The interface's device.
    pub port: PortId,
    /// `None` for a packet that the router made, which includes all but the first fragment of one
    /// that it split.
    pub operation: Option<Operation>,
}

impl Departure {
    /// All fields in one word, which vector instructions can compare.
    #[inline(always)]
    pub(crate) fn bits(self) -> u32 {
        let operation = self.operation.map_or(Operation::COUNT as u8, |operation| operation as u8);
        u32::from(self.interface.0) | u32::from(self.port.0) << 16 | u32::from(operation) << 24
    }
}

/// All that it takes to send on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The interface.
    pub interface: InterfaceId,
    /// Its device.
    pub port: PortId,
    /// Its address.
    pub mac: MacAddr,
    /// Its 802.1Q tag.
    pub vlan: Option<VlanId>,
    /// The longest IP packet that it carries.
    pub mtu: u16,
    /// Whether the device can compute IPv4 header checksums.
    pub offloads_checksum: bool,
}

impl Link {
    /// The Ethernet header of a frame sent here.
    #[inline(always)]
    pub fn header(&self, destination: MacAddr, ether_type: u16) -> ethernet::Header {
        ethernet::Header { destination, source: self.mac, vlan: self.vlan, ether_type }
    }

    #[inline(always)]
    pub(crate) fn header_len(&self) -> usize {
        self.header(MacAddr::default(), 0).size()
    }

    /// How a frame sent here is counted.
    #[inline(always)]
    pub fn departure(&self, operation: Option<Operation>) -> Departure {
        Departure { interface: self.interface, port: self.port, operation }
    }
}

/// A device, or one VLAN on it.
#[derive(Clone, Debug)]
pub struct Interface {
    /// How to send on it.
    pub link: Link,
    /// The address space of its packets.
    pub scope: Scope,
    /// Its addresses with their subnets, the IPv6 link-local one included.
    pub addresses: Vec<IpNet>,
    /// Whether the host's own stack gets what the router has no use for.
    pub has_tap: bool,
}

impl Interface {
    /// Whether `address` is one of the interface's own.
    pub fn owns(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    /// Whether Neighbor Discovery for this interface is sent to `group`.
    pub(crate) fn has_joined(&self, group: Ipv6Addr) -> bool {
        self.groups().any(|joined| joined == group)
    }

    /// The groups that Neighbor Discovery reaches it by.
    pub fn groups(&self) -> impl Iterator<Item = Ipv6Addr> {
        let own = self.addresses.iter().filter_map(|own| Ipv6Addr::of(own.addr()));
        own.flat_map(|own| [ndp::ALL_NODES, ndp::solicited_node(own)])
    }
}

/// Every interface, arranged for finding the one that a frame came in on.
#[derive(Debug)]
pub struct Interfaces {
    all: Vec<Interface>,
    ports: Vec<Port>,
}

#[derive(Debug)]
struct Port {
    /// The untagged interface if there is one, or else the first.
    main: InterfaceId,
    /// Indexed by VLAN.
    tagged: Vec<Option<InterfaceId>>,
}

impl Interfaces {
    /// Arranges interfaces that are listed in order of their IDs, with ports numbered as they first
    /// appear.
    pub fn new(all: Vec<Interface>) -> Self {
        let mut ports = Vec::new();
        for Interface { link, .. } in &all {
            if link.port.index() == ports.len() {
                ports.push(Port { main: link.interface, tagged: Vec::new() });
            }
            let port = &mut ports[link.port.index()];
            match link.vlan.map(|vlan| usize::from(vlan.get())) {
                None => port.main = link.interface,
                Some(vlan) => {
                    port.tagged.resize(port.tagged.len().max(vlan + 1), None);
                    port.tagged[vlan] = Some(link.interface);
                }
            }
        }
        Self { all, ports }
    }

    /// All interfaces, in order of their IDs.
    pub fn all(&self) -> &[Interface] {
        &self.all
    }

    /// The interface that counts a port's frames unless their tag names another.
    #[inline(always)]
    pub fn main(&self, port: PortId) -> &Interface {
        &self[self.ports[port.index()].main]
    }

    /// The interface that counts a frame from a port.
    pub fn of_frame(&self, port: PortId, frame: &[u8]) -> &Interface {
        let header = ethernet::Header::parse(frame);
        header.and_then(|(header, _)| self.find(port, header.vlan)).unwrap_or(self.main(port))
    }

    #[inline(always)]
    pub(crate) fn find(&self, port: PortId, vlan: Option<VlanId>) -> Option<&Interface> {
        let Some(vlan) = vlan else {
            return Some(self.main(port)).filter(|main| main.link.vlan.is_none());
        };
        let id = self.ports[port.index()].tagged.get(usize::from(vlan.get()))?;
        id.map(|id| &self[id])
    }
}

impl std::ops::Index<InterfaceId> for Interfaces {
    type Output = Interface;

    #[inline(always)]
    fn index(&self, id: InterfaceId) -> &Interface {
        &self.all[id.index()]
    }
}
