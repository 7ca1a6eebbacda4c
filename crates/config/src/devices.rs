//! The `device` or `bond` of an interface.

use crate::yaml::{Node, Result, Section};

/// As many as DPDK's default build allows. Each member of a bond is one.
const MAX_DEVICES: usize = 32;
/// As many as switches commonly put in one group.
const MAX_MEMBERS: usize = 16;

/// A DPDK device, or a bond of several.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// A PCI address in full, or the name of a virtual device. Bonds are `bond0`, `bond1` and so on.
    pub name: String,
    /// What follows the first comma.
    pub arguments: String,
    /// Whether `name` is a PCI address.
    pub is_pci: bool,
    /// What it is made of, if it is a bond.
    pub bond: Option<Bond>,
}

/// Several devices that act as one link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bond {
    /// Which of them carry traffic.
    pub mode: BondMode,
    /// At least one. None is a bond.
    pub members: Vec<Device>,
}

/// Which members of a bond carry traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BondMode {
    /// All that the switch has agreed to (IEEE 802.1AX).
    Lacp,
    /// One whose link is up.
    ActiveBackup,
}

impl Device {
    /// The devices that DPDK opens for it: its members, or else itself.
    pub fn parts(&self) -> &[Self] {
        self.bond.as_ref().map_or(std::slice::from_ref(self), |bond| &bond.members)
    }

    pub(crate) fn is_af_packet(&self) -> bool {
        self.name.contains("_af_packet")
    }

    /// Whether its driver is `net_af_xdp`.
    pub fn is_af_xdp(&self) -> bool {
        self.name.contains("_af_xdp")
    }

    /// The devices that it names for DPDK's own bonding driver to drive.
    pub fn bonded_by_driver(&self) -> impl Iterator<Item = String> {
        let names = self.values("slave").chain(self.values("member"));
        names.filter(|_| self.name.contains("_bond")).map(|it| pci_address(it).unwrap_or(it.into()))
    }

    /// The kernel's interface, for a driver that takes one.
    pub(crate) fn kernel_interface(&self) -> Option<&str> {
        self.values("iface").next()
    }

    fn values(&self, key: &'static str) -> impl Iterator<Item = &str> {
        self.arguments.split(',').filter_map(move |pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    fn read(node: Node<'_>) -> Result<'_, Self> {
        let text = node.text()?;
        let (name, arguments) = text.split_once(',').unwrap_or((text, ""));
        let pci = pci_address(name);
        if pci.is_none()
            && !["net_", "eth_", "virtio_user"].iter().any(|prefix| name.starts_with(prefix))
        {
            let remedy = "write a PCI address like \"0000:3b:00.1\", or a virtual device like net_af_packet0,iface=eth1";
            return node.fail(format!("{name:?} is not a DPDK device"), remedy);
        }
        let is_pci = pci.is_some();
        Ok(Self {
            name: pci.unwrap_or(name.into()),
            arguments: arguments.into(),
            is_pci,
            bond: None,
        })
    }

    /// Interfaces that share a device may leave its arguments to the first.
    fn means(&self, known: &Self) -> bool {
        self.name == known.name && (self.arguments.is_empty() || self.arguments == known.arguments)
    }
}

/// The devices that earlier interfaces have named.
#[derive(Default)]
pub(crate) struct Devices(Vec<Device>);

impl Devices {
    /// Returns the key that names an interface's device, and the device's position.
    pub(crate) fn read<'a>(&mut self, interface: Section<'a>) -> Result<'a, (Node<'a>, usize)> {
        match (interface.get("bond"), interface.get("device")) {
            (Some(_), Some(device)) => device.fail(
                "the interface also has a `bond`",
                "remove it, or list it among the `members`",
            ),
            (Some(bond), None) => Ok((bond, self.bond(bond)?)),
            (None, _) => {
                let node = interface.required("device", "net_af_packet0,iface=eth1")?;
                Ok((node, self.device(node)?))
            }
        }
    }

    pub(crate) fn name(&self, position: usize) -> &str {
        &self.0[position].name
    }

    pub(crate) fn into_list(self) -> Vec<Device> {
        self.0
    }

    fn device<'a>(&mut self, node: Node<'a>) -> Result<'a, usize> {
        let device = Device::read(node)?;
        if let Some(position) = self.0.iter().position(|known| device.means(known)) {
            return Ok(position);
        }
        self.check_new(node, &device, &[])?;
        self.0.push(device);
        Ok(self.0.len() - 1)
    }

    /// Interfaces share a bond by each stating it.
    fn bond<'a>(&mut self, node: Node<'a>) -> Result<'a, usize> {
        let section = node.section(&["mode", "members"])?;
        let modes = [("lacp", BondMode::Lacp), ("active-backup", BondMode::ActiveBackup)];
        let mode = section.required("mode", "lacp")?.word(&modes)?;
        let list = section.required("members", "[\"0000:3b:00.0\", \"0000:3b:00.1\"]")?;
        if !(1..=MAX_MEMBERS).contains(&list.items().len()) {
            return list
                .fail(format!("a bond has 1 to {MAX_MEMBERS} members"), "list a device for each");
        }
        let members: Vec<_> = list.items().map(Device::read).collect::<Result<_>>()?;
        let is_same = |known: &Bond| {
            (known.mode, known.members.len()) == (mode, members.len())
                && members.iter().all(|it| known.members.iter().any(|known| it.means(known)))
                && known.members.iter().all(|known| members.iter().any(|it| it.means(known)))
        };
        if let Some(position) = self.0.iter().position(|it| it.bond.as_ref().is_some_and(is_same)) {
            return Ok(position);
        }
        for (at, item) in list.items().enumerate() {
            if members[..at].iter().any(|other| other.name == members[at].name) {
                return item.fail(
                    format!("{} is listed twice", members[at].name),
                    "list each device once",
                );
            }
            if self.0.iter().any(|other| other.name == members[at].name) {
                let cause =
                    format!("an earlier interface uses {} outside the bond", members[at].name);
                return item.fail(cause, "give that interface the same `bond`, or another device");
            }
            self.check_new(item, &members[at], &members[..at])?;
        }
        let name = format!("bond{}", self.0.iter().filter(|it| it.bond.is_some()).count());
        let bond = Some(Bond { mode, members });
        self.0.push(Device { name, arguments: String::new(), is_pci: false, bond });
        Ok(self.0.len() - 1)
    }

    /// Checks a device that is to be opened, after these `others` of its bond.
    fn check_new<'a>(&self, node: Node<'a>, device: &Device, others: &[Device]) -> Result<'a, ()> {
        let name = &device.name;
        let owner = self.0.iter().find(|it| it.parts().iter().any(|part| part.name == *name));
        let count = self.0.iter().flat_map(Device::parts).count() + others.len();
        match owner {
            Some(Device { bond: Some(_), .. }) => node.fail(
                format!("an earlier interface has {name} in a bond"),
                "state that bond with the same `mode` and `members`, or use another device",
            ),
            Some(_) => node.fail(
                format!("an earlier interface gives {name} other arguments"),
                "number each virtual device differently, as in net_af_packet0 and net_af_packet1",
            ),
            None if count == MAX_DEVICES => node.fail(
                "there are too many devices",
                format!("keep to {MAX_DEVICES}, and share them with `vlan`"),
            ),
            None if device.is_af_packet() && device.kernel_interface().is_none() => {
                node.fail(format!("{name} names no interface"), format!("write {name},iface=eth1"))
            }
            None => Ok(()),
        }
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
