//! The `interfaces` section.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_wire::ethernet::VlanId;
use locus_wire::{Family, InstanceId, MacAddr, TcpMss};

use crate::devices::{Device, Devices};
use crate::yaml::{Node, Problem, Result, Section};

const DEFAULT_MTU: u16 = 1500;
const MAX_MTU: u16 = 9000;
/// The most interfaces that a router has, and one more than the highest ID.
pub const MAX_INTERFACES: usize = 16_384;
const MAX_TAP_NAME: usize = 15;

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
    /// What the rest of the configuration knows it by. It is its position in the file, until a reload
    /// [carries over](crate::Config::carry_over) the IDs in force.
    pub id: usize,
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
    /// The highest MSS of the TCP connections that cross it.
    pub tcp_mss: TcpMss,
}

impl Interface {
    /// The subnets that its neighbours are in.
    pub(crate) fn subnets(&self) -> impl Iterator<Item = IpNet> {
        let link_local = IpNet::new_assert(Ipv6Addr::from_bits(0xfe80 << 112).into(), 10);
        let has_ipv6 = self.addresses.iter().any(|own| own.addr().is_ipv6());
        self.addresses.iter().map(IpNet::trunc).chain(has_ipv6.then_some(link_local))
    }

    /// Whether another station on the link can have `address`.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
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
    let may_have_address = |it: &Interface| !it.addresses.is_empty() || it.tap.is_some();
    if !interfaces.iter().any(|it| it.side == Side::Core && may_have_address(it)) {
        return list
            .fail("the router has no RLOC", "add an interface with `side: core` and an address");
    }
    let devices = seen.devices.into_list();
    let on_af_packet =
        interfaces.iter().filter(|it| devices[it.device].parts().iter().any(Device::is_af_packet));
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
        for part in devices[interface.device].parts() {
            let Some(name) = part.kernel_interface() else { continue };
            if *users.entry(name).or_insert(part) == part {
                continue;
            }
            let cause = format!("an earlier device also uses {name}, so both get its frames");
            warnings
                .push(node.problem(cause, "use another `iface`, or share one device with `vlan`"));
        }
    }
    drop(users);
    Ok((devices, interfaces))
}

/// What earlier interfaces have taken.
#[derive(Default)]
struct Seen {
    devices: Devices,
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
            "bond",
            "vlan",
            "mac",
            "mtu",
            "instance",
            "addresses",
            "tap",
            "tcp_mss",
        ])?;
        let name = section.required("name", "core")?.unique_name(&mut self.names)?;
        let side = side(section)?;
        let (device_node, device) = self.devices.read(section)?;
        let vlan = section.optional("vlan", |vlan| vlan.number(1..=4094))?.and_then(VlanId::new);
        if !self.vlans.insert((device, vlan)) {
            let cause = format!("an earlier interface already uses {}", self.devices.name(device));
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
            id: self.names.len() - 1,
            name,
            side,
            device,
            vlan,
            mac: section.optional("mac", Node::mac)?,
            mtu,
            addresses,
            tcp_mss: section.or("tcp_mss", TcpMss::Off, tcp_mss)?,
            tap: section.optional("tap", |node| self.tap(node))?,
        })
    }

    fn tap<'a>(&mut self, node: Node<'a>) -> Result<'a, String> {
        match node.unique_name(&mut self.taps)? {
            name if name.len() > MAX_TAP_NAME || !name.bytes().all(is_plain) => node.fail(
                "Linux would not take that name",
                format!("use up to {MAX_TAP_NAME} letters, digits and hyphens, such as locus0"),
            ),
            name => Ok(name),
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

fn tcp_mss(node: Node<'_>) -> Result<'_, TcpMss> {
    // From the least that Linux takes to what the longest IPv4 packet holds.
    let number = node.number(88..=65_495).map(TcpMss::Fixed);
    number.or_else(|_| node.word(&[("auto", TcpMss::Auto), ("off", TcpMss::Off)])).or_else(|_| {
        let cause = format!("{:?} is not an MSS", node.text()?);
        node.fail(cause, "use auto, off or a number of bytes from 88 to 65495")
    })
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
