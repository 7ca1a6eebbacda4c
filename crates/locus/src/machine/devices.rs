//! Whether the devices exist, and DPDK can have them.

use dpdk::AfPacket;
use locus_config::{Config, Device};

use super::{Finding, Machine, at_boot};

pub(super) const PCI: &str = "sys/bus/pci/devices";
const VFIO: &str = "vfio-pci";
/// Kernel drivers that share a device with DPDK.
const SHARING_DRIVERS: [&str; 3] = ["mlx5_core", "mlx4_core", "mana"];
/// Those that hand it over without an IOMMU.
const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];
const UNCONFINED: &str = "so it can write to any memory, which the systemd unit does not allow";
/// Drivers that leave an IOMMU group to VFIO.
const HARMLESS_DRIVERS: [&str; 3] = [VFIO, "pci-stub", "pcieport"];

impl Machine {
    pub(super) fn devices(&self, config: &Config) -> Vec<Finding> {
        let each = |device: &Device| match device.is_pci {
            true => self.pci_device(&device.name),
            false => Vec::from_iter(kernel_interface(device)),
        };
        let mut findings: Vec<_> = config.opened_devices().flat_map(each).collect();
        if config.interfaces.iter().any(|it| it.tap.is_some())
            && !self.0.join("dev/net/tun").exists()
        {
            findings.push(Finding::fatal("the kernel offers no TAP interfaces", "modprobe tun"));
        }
        findings
    }

    pub(super) fn numa_node(&self, device: &str) -> Option<u32> {
        self.read(format!("{PCI}/{device}/numa_node")).parse().ok()
    }

    /// The IOMMU group of a device that VFIO has.
    pub(super) fn vfio_group(&self, device: &str) -> Option<String> {
        self.driver(device)
            .filter(|driver| driver == VFIO)
            .and(self.link(format!("{PCI}/{device}/iommu_group")))
    }

    fn driver(&self, device: &str) -> Option<String> {
        self.link(format!("{PCI}/{device}/driver"))
    }

    fn pci_device(&self, name: &str) -> Vec<Finding> {
        if !self.0.join(PCI).join(name).exists() {
            let fix = "use an address that dpdk-devbind.py --status lists";
            return vec![Finding::fatal(format!("there is no PCI device {name}"), fix)];
        }
        let driver = self.driver(name).unwrap_or("no driver".into());
        let binding = format!("{name} is bound to {driver}");
        let bind = |device: &str| format!("driverctl set-override {device} {VFIO}");
        if SHARING_DRIVERS.contains(&&*driver) {
            return vec![Finding::fine(binding)];
        } else if UIO_DRIVERS.contains(&&*driver) {
            return vec![Finding::slow(format!("{binding}, {UNCONFINED}"), bind(name))];
        }
        let mut findings = vec![self.iommu(name)];
        findings.push(if driver == VFIO {
            Finding::fine(binding)
        } else {
            Finding::fatal(binding, bind(name))
        });
        for other in
            self.list(format!("{PCI}/{name}/iommu_group/devices")).iter().filter(|it| *it != name)
        {
            if let Some(driver) = self.driver(other).filter(|it| !HARMLESS_DRIVERS.contains(&&**it))
            {
                let fact =
                    format!("{name} shares its IOMMU group with {other}, which {driver} drives");
                findings.push(Finding::fatal(fact, bind(other)));
            }
        }
        findings
    }

    fn iommu(&self, device: &str) -> Finding {
        let is_amd = self.read("proc/cpuinfo").contains("AuthenticAMD");
        let fix = at_boot("iommu", if is_amd { "iommu=pt" } else { "intel_iommu=on iommu=pt" });
        let fix = format!(
            "{fix}  # and turn on {} in the firmware",
            if is_amd { "AMD-Vi" } else { "VT-d" }
        );
        match self.link(format!("{PCI}/{device}/iommu_group")) {
            None => Finding::fatal(format!("no IOMMU serves {device}"), fix),
            Some(group)
                if self.read(format!("{PCI}/{device}/iommu_group/name")) == "vfio-noiommu" =>
            {
                Finding::slow(
                    format!("{device} is in group {group} without an IOMMU, {UNCONFINED}"),
                    fix,
                )
            }
            Some(group) => Finding::fine(format!("{device} is in IOMMU group {group}")),
        }
    }
}

fn kernel_interface(Device { name, arguments, .. }: &Device) -> Option<Finding> {
    let interface = AfPacket::parse(name, arguments)?.interface?;
    Some(match nix::net::if_::if_nametoindex(interface.as_str()) {
        Ok(_) => Finding::fine(format!("{name} has its interface {interface}")),
        Err(_) => Finding::fatal(
            format!("{name}: there is no network interface {interface}"),
            "use one that ip link lists",
        ),
    })
}
