//! Ports, and the interfaces that share them.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use ipnet::IpNet;
use locus_tables::{Guard, Key, RcuCell};
use locus_wire::ethernet::{self, VlanId};
use locus_wire::{Family, InstanceId, MacAddr, TcpMss, ndp};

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

/// An interface, by a number that it keeps for as long as it exists.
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
}

impl Link {
    /// The Ethernet header of a frame sent here.
    #[inline(always)]
    pub fn header(&self, destination: MacAddr, ether_type: u16) -> ethernet::Header {
        ethernet::Header { destination, source: self.mac, vlan: self.vlan, ether_type }
    }

    pub(crate) fn template(&self) -> ethernet::Template {
        ethernet::Template::new(self.mac, self.vlan)
    }

    /// How a frame sent here is counted.
    #[inline(always)]
    pub fn departure(&self, operation: Option<Operation>) -> Departure {
        Departure { interface: self.interface, port: self.port, operation }
    }
}

/// A device, or one VLAN on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// What the operator calls it.
    pub name: Arc<str>,
    /// How to send on it.
    pub link: Link,
    /// The address space of its packets.
    pub scope: Scope,
    /// Its addresses with their subnets, the IPv6 link-local one included.
    pub addresses: Vec<IpNet>,
    /// The TAP on which the kernel gets what the router has no use for.
    pub tap: Option<Arc<str>>,
    /// Whether its packets come back from a service.
    pub is_service_exit: bool,
    /// The highest MSS of the TCP connections that cross it.
    pub tcp_mss: TcpMss,
}

impl Interface {
    /// Whether the kernel is on its link too.
    pub fn has_tap(&self) -> bool {
        self.tap.is_some()
    }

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
#[derive(Debug, Default)]
pub struct Interfaces {
    /// Those that exist come first. One that has been removed stays, since frames of it may be under way.
    known: Vec<Interface>,
    existing: usize,
    /// The place there of each ID.
    places: Vec<u16>,
    /// By port and VLAN, of which 0 stands for none.
    ports: Vec<[Ingress; VLANS]>,
    /// Whether any has a `tcp_mss`.
    pub(crate) clamps_mss: bool,
}

/// One more than the highest VLAN.
pub(crate) const VLANS: usize = 4096;

/// What the frames of one VLAN on one port have in common, as four words that vector code reads.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(16))]
pub(crate) struct Ingress {
    mac: [u8; 6],
    flags: u16,
    /// The first word of their IPv4 keys.
    space: u32,
    /// The interface that counts them. If none has the VLAN, that is the port's untagged or first one.
    interface: u32,
}

impl Ingress {
    /// The flag for a VLAN that an interface has.
    pub(crate) const IS_KNOWN: u16 = 1;
    pub(crate) const IS_CORE: u16 = 2;
    pub(crate) const IS_SERVICE_EXIT: u16 = 4;

    fn of(Interface { link, scope, is_service_exit, .. }: &Interface) -> Self {
        let flags = Self::IS_KNOWN
            | (Self::IS_CORE * u16::from(*scope == Scope::Underlay))
            | (Self::IS_SERVICE_EXIT * u16::from(*is_service_exit));
        let (space, interface) = (Key::space(scope.instance()), link.interface.0.into());
        Self { mac: link.mac.octets(), flags, space, interface }
    }

    #[inline(always)]
    pub(crate) fn interface(&self) -> InterfaceId {
        InterfaceId(self.interface as u16)
    }
}

impl Interfaces {
    /// What takes the place of these when just `all` exist, which are in order of their IDs. IDs and ports
    /// are given out without gaps.
    pub fn replaced_by(&self, all: Vec<Interface>) -> Self {
        let is_gone = |old: &&Interface| {
            all.binary_search_by_key(&old.link.interface, |it| it.link.interface).is_err()
        };
        let emptied =
            |old: &Interface| Interface { addresses: Vec::new(), tap: None, ..old.clone() };
        let gone = Vec::from_iter(self.known.iter().filter(is_gone).map(emptied));
        let (existing, known) = (all.len(), [all, gone].concat());
        let mut places = vec![0; known.len()];
        known.iter().zip(0..).for_each(|(it, place)| places[it.link.interface.index()] = place);

        let count =
            known.iter().map(|it| it.link.port.index() + 1).fold(self.ports.len(), usize::max);
        let port = |port| {
            let is_on_port = |it: &&Interface| it.link.port.index() == port;
            let own = || known[..existing].iter().filter(is_on_port);
            let main = own().min_by_key(|it| it.link.vlan.is_some());
            let main = main.or_else(|| known.iter().find(is_on_port));
            let unknown = Ingress { flags: 0, ..main.map_or_else(Ingress::zeroed, Ingress::of) };
            let mut vlans = [unknown; VLANS];
            own().for_each(|it| vlans[number(it.link.vlan)] = Ingress::of(it));
            vlans
        };
        let clamps_mss = known[..existing].iter().any(|it| it.tcp_mss != TcpMss::Off);
        Self { ports: (0..count).map(port).collect(), clamps_mss, known, existing, places }
    }

    /// All interfaces, in order of their IDs.
    pub fn all(&self) -> &[Interface] {
        &self.known[..self.existing]
    }

    /// An interface, unless it has been removed.
    pub fn get(&self, id: InterfaceId) -> Option<&Interface> {
        self.all().get(usize::from(*self.places.get(id.index())?))
    }

    /// Every ID that an interface has had.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = InterfaceId> + use<> {
        (0..self.places.len() as u16).map(InterfaceId)
    }

    #[inline(always)]
    pub(crate) fn vlans(&self, port: PortId) -> &[Ingress; VLANS] {
        &self.ports[port.index()]
    }

    /// The interface that counts a frame from a port.
    pub fn of_frame(&self, port: PortId, frame: &[u8]) -> &Interface {
        let vlan = ethernet::Header::parse(frame).and_then(|(header, _)| header.vlan);
        &self[self.vlans(port)[number(vlan)].interface()]
    }

    pub(crate) fn find(&self, port: PortId, vlan: Option<VlanId>) -> Option<&Interface> {
        let ingress = &self.vlans(port)[number(vlan)];
        (ingress.flags & Ingress::IS_KNOWN != 0).then(|| &self[ingress.interface()])
    }
}

fn number(vlan: Option<VlanId>) -> usize {
    vlan.map_or(0, |vlan| usize::from(vlan.get()) % VLANS)
}

impl std::ops::Index<InterfaceId> for Interfaces {
    type Output = Interface;

    #[inline(always)]
    fn index(&self, id: InterfaceId) -> &Interface {
        &self.known[usize::from(self.places[id.index()])]
    }
}

/// The interfaces as they are now, for all threads. They are replaced before any table names a new one, so
/// whoever has found an ID in a table and looks here afterwards finds its interface.
#[derive(Clone)]
pub struct SharedInterfaces(Arc<RcuCell<Arc<Interfaces>>>);

impl Default for SharedInterfaces {
    fn default() -> Self {
        let shared = Self(Arc::default());
        shared.set(Arc::default());
        shared
    }
}

impl SharedInterfaces {
    /// For a worker.
    #[inline(always)]
    pub fn get<'g>(&'g self, guard: &'g Guard) -> &'g Arc<Interfaces> {
        self.0.get(guard).expect("it is never emptied")
    }

    /// For any other thread.
    pub fn snapshot(&self) -> Arc<Interfaces> {
        Arc::clone(self.get(&Guard::pin()))
    }

    /// Replaces them.
    pub fn set(&self, interfaces: Arc<Interfaces>) {
        self.0.set(Some(interfaces));
    }
}
