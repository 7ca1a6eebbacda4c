//! The `interfaces` section.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_wire::ethernet::VlanId;
use locus_wire::{Family, InstanceId, MacAddr};

use crate::yaml::{Node, Problem, Result, Section};

const DEFAULT_MTU: u16 = 1500;
const MAX_MTU: u16 = 9000;
/// As many as DPDK's default build allows.
const MAX_DEVICES: usize = 32;
const MAX_INTERFACES: usize = 16_384;
const MAX_TAP_NAME: usize = 15;

/// A DPDK device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// A PCI address in full, or the name of a virtual device.
    pub name: String,
    /// What follows the first comma.
    pub arguments: String,
    /// Whether `name` is a PCI address.
    pub is_pci: bool,
}

impl Device {
    pub(crate) fn is_af_packet(&self) -> bool {
        self.name.contains("_af_packet")
    }

    /// Whether its driver is `net_af_xdp`.
    pub fn is_af_xdp(&self) -> bool {
        self.name.contains("_af_xdp")
    }

    /// The kernel's interface, for a driver that takes one.
    fn kernel_interface(&self) -> Option<&str> {
        self.arguments.split(',').find_map(|pair| pair.strip_prefix("iface="))
    }
}

/// What an interface faces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    /// Hosts with EIDs of this instance.
    Site(InstanceId),
    /// The underlay.
    Core,
}

/// A device, or one VLAN on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Its name in metrics and messages.
    pub name: String,
    /// What it faces.
    pub side: Side,
    /// Its position in [`Config::devices`](crate::Config::devices).
    pub device: usize,
    /// Its 802.1Q tag.
    pub vlan: Option<VlanId>,
    /// Its address, if not the device's.
    pub mac: Option<MacAddr>,
    /// The longest IP packet that it carries.
    pub mtu: u16,
    /// Its addresses with their subnets.
    pub addresses: Vec<IpNet>,
    /// The name of the Linux interface that stands for it in the kernel, if it has one.
    pub tap: Option<String>,
}

impl Interface {
    /// The subnets that its neighbours are in.
    pub(crate) fn subnets(&self) -> impl Iterator<Item = IpNet> {
        let link_local = IpNet::new_assert(Ipv6Addr::from_bits(0xfe80 << 112).into(), 10);
        let has_ipv6 = self.addresses.iter().any(|own| own.addr().is_ipv6());
        self.addresses.iter().map(IpNet::trunc).chain(has_ipv6.then_some(link_local))
    }

    /// Whether another station on the link can have `address`.
    pub(crate) fn is_on_link(&self, address: IpAddr) -> bool {
        self.subnets().any(|subnet| subnet.contains(&address))
            && self.addresses.iter().all(|own| own.addr() != address)
    }
}

pub(crate) fn read<'a>(
    root: Section<'a>,
    warnings: &mut Vec<Problem<'a>>,
) -> Result<'a, (Vec<Device>, Vec<Interface>)> {
    let example = "[{name: core, side: core, device: \"0000:3b:00.1\", addresses: [192.0.2.1/24]}]";
    let list = root.required("interfaces", example)?;
    if list.items().len() > MAX_INTERFACES {
        return list.fail("there are too many interfaces", format!("keep to {MAX_INTERFACES}"));
    }
    let mut seen = Seen::default();
    let interfaces: Vec<_> =
        list.items().map(|item| seen.interface(item)).collect::<Result<_>>()?;
    if !interfaces
        .iter()
        .any(|interface| interface.side == Side::Core && !interface.addresses.is_empty())
    {
        return list
            .fail("the router has no RLOC", "add an interface with `side: core` and an address");
    }
    let on_af_packet =
        interfaces.iter().filter(|interface| seen.devices[interface.device].is_af_packet());
    if on_af_packet
        .map(|interface| interface.side)
        .filter(|&side| side != Side::Core)
        .collect::<HashSet<_>>()
        .len()
        > 1
    {
        let cause = "net_af_packet has the kernel reassemble IPv4 fragments, which can mix those of instances whose addresses overlap";
        warnings.push(
            list.problem(cause, "use another kind of device for tenants that must be kept apart"),
        );
    }
    let mut users = HashMap::new();
    for (interface, node) in interfaces.iter().zip(list.items()) {
        if let Some(name) = seen.devices[interface.device].kernel_interface()
            && *users.entry(name.to_owned()).or_insert(interface.device) != interface.device
        {
            let cause = format!("an earlier device also uses {name}, so both get its frames");
            warnings
                .push(node.problem(cause, "use another `iface`, or share one device with `vlan`"));
        }
    }
    Ok((seen.devices, interfaces))
}

/// What earlier interfaces have taken.
#[derive(Default)]
struct Seen {
    devices: Vec<Device>,
    names: HashSet<String>,
    taps: HashSet<String>,
    vlans: HashSet<(usize, Option<VlanId>)>,
    addresses: HashSet<(Side, IpAddr)>,
}

impl Seen {
    fn interface<'a>(&mut self, node: Node<'a>) -> Result<'a, Interface> {
        let section = node.section(&[
            "name",
            "side",
            "device",
            "vlan",
            "mac",
            "mtu",
            "instance",
            "addresses",
            "tap",
        ])?;
        let name = section.required("name", "core")?.unique_name(&mut self.names)?;
        let side = side(section)?;
        let device_node = section.required("device", "net_af_packet0,iface=eth1")?;
        let device = self.device(device_node)?;
        let vlan = section.optional("vlan", |vlan| vlan.number(1..=4094))?.and_then(VlanId::new);
        if !self.vlans.insert((device, vlan)) {
            let cause = format!("an earlier interface already uses {}", self.devices[device].name);
            return device_node
                .fail(cause, "use another device, or give each interface on it its own `vlan`");
        }
        let addresses: Vec<_> = section
            .list("addresses")
            .map(|item| self.address(item, side))
            .collect::<Result<_>>()?;
        let has_ipv6 = addresses.iter().any(|address| address.addr().is_ipv6());
        let min_mtu = if has_ipv6 { Ipv6Addr::MIN_MTU } else { Ipv4Addr::MIN_MTU };
        let mtu = section.or("mtu", DEFAULT_MTU, |mtu| mtu.number(min_mtu as u16..=MAX_MTU))?;
        Ok(Interface {
            name,
            side,
            device,
            vlan,
            mac: section.optional("mac", Node::mac)?,
            mtu,
            addresses,
            tap: section.optional("tap", |node| self.tap(node, side))?,
        })
    }

    fn tap<'a>(&mut self, node: Node<'a>, side: Side) -> Result<'a, String> {
        match node.unique_name(&mut self.taps)? {
            _ if side != Side::Core => node.fail("only a core interface has a TAP", "remove it"),
            name if name.len() > MAX_TAP_NAME || !name.bytes().all(is_plain) => node.fail(
                "Linux would not take that name",
                format!("use up to {MAX_TAP_NAME} letters, digits and hyphens, such as locus0"),
            ),
            name => Ok(name),
        }
    }

    /// Interfaces that share a device may leave its arguments to the first.
    fn device<'a>(&mut self, node: Node<'a>) -> Result<'a, usize> {
        let text = node.text()?;
        let (name, arguments) = text.split_once(',').unwrap_or((text, ""));
        let pci = pci_address(name);
        if pci.is_none()
            && !["net_", "eth_", "virtio_user"].iter().any(|prefix| name.starts_with(prefix))
        {
            let remedy = "write a PCI address like \"0000:3b:00.1\", or a virtual device like net_af_packet0,iface=eth1";
            return node.fail(format!("{name:?} is not a DPDK device"), remedy);
        }
        let device = Device {
            is_pci: pci.is_some(),
            name: pci.unwrap_or(name.into()),
            arguments: arguments.into(),
        };
        match self.devices.iter().position(|known| known.name == device.name) {
            Some(index) if arguments.is_empty() || self.devices[index] == device => Ok(index),
            Some(_) => node.fail(
                format!("an earlier interface gives {name} other arguments"),
                "number each virtual device differently, as in net_af_packet0 and net_af_packet1",
            ),
            None if self.devices.len() == MAX_DEVICES => node.fail(
                "there are too many devices",
                format!("keep to {MAX_DEVICES}, and share them with `vlan`"),
            ),
            None if device.is_af_packet() && device.kernel_interface().is_none() => {
                node.fail(format!("{name} names no interface"), format!("write {name},iface=eth1"))
            }
            None => {
                self.devices.push(device);
                Ok(self.devices.len() - 1)
            }
        }
    }

    fn address<'a>(&mut self, node: Node<'a>, side: Side) -> Result<'a, IpNet> {
        let own: IpNet =
            node.parse("an address with its prefix length", "192.0.2.1/24 or \"2001:db8::1/64\"")?;
        let address = own.addr();
        let is_edge = address.is_ipv4()
            && own.prefix_len() < 31
            && [own.network(), own.broadcast()].contains(&address);
        if is_edge || address.is_multicast() || address.is_loopback() || address.is_unspecified() {
            return node.fail(
                format!("{own} is not the address of a host"),
                "use the router's own unicast address on this link",
            );
        }
        let is_link_local = !locus_wire::ip::is_routable(address);
        if !is_link_local && !self.addresses.insert((side, address)) {
            return node
                .fail(format!("{address} is already in use"), "give it to one interface only");
        }
        Ok(own)
    }
}

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(&byte)
}

fn side(section: Section<'_>) -> Result<'_, Side> {
    let is_site = section.required("side", "core")?.word(&[("site", true), ("core", false)])?;
    match section.get("instance") {
        Some(instance) if !is_site => {
            instance.fail("the underlay has no instances", "remove it, or set `side: site`")
        }
        Some(instance) => instance.instance().map(Side::Site),
        None => Ok(if is_site { Side::Site(InstanceId::DEFAULT) } else { Side::Core }),
    }
}

/// `text` as the kernel and DPDK write a PCI address, if it is one. The domain may be left out.
fn pci_address(text: &str) -> Option<String> {
    let (slot, function) = text.split_once('.')?;
    let hex = |field| u32::from_str_radix(field, 16).ok();
    let fields: Vec<_> = slot.split(':').chain([function]).map(hex).collect::<Option<_>>()?;
    let (domain, bus, device, function) = match fields[..] {
        [bus, device, function] => (0, bus, device, function),
        [domain, bus, device, function] => (domain, bus, device, function),
        _ => return None,
    };
    (bus < 256 && device < 32 && function < 8)
        .then(|| format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}
