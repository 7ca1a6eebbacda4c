//! Whether DPDK has the driver that each device needs, and the files that this loads.

use locus_config::{Config, Device};

use super::devices::PCI;
use super::{Finding, Machine};

const INTEL: u16 = 0x8086;

/// Each driver with its vendor, and the ranges that the IDs of its devices lie in. The first to match counts.
#[rustfmt::skip]
const PCI_DRIVERS: &[(&str, u16, &[[u16; 2]])] = &[
    ("ixgbe", INTEL, &[
        [0x10b6, 0x10b6], [0x10c6, 0x10c8], [0x10db, 0x10e1], [0x10ec, 0x10ed], [0x10f1, 0x10f4],
        [0x10f7, 0x10fc], [0x1507, 0x1508], [0x150b, 0x150b], [0x1514, 0x1515], [0x1517, 0x1517],
        [0x151c, 0x151c], [0x1528, 0x152a], [0x152e, 0x152e], [0x1530, 0x1530], [0x154a, 0x154a],
        [0x154d, 0x1558], [0x155d, 0x1565], [0x15a8, 0x15b4], [0x15c2, 0x15ce], [0x15d1, 0x15d1],
        [0x15e4, 0x15e5],
    ]),
    ("i40e", INTEL, &[
        [0x0cf8, 0x0cf8], [0x0d58, 0x0d58], [0x101f, 0x101f], [0x104e, 0x104f], [0x1572, 0x1574],
        [0x1580, 0x158b], [0x15ff, 0x15ff], [0x374c, 0x374c], [0x37ce, 0x37d3],
    ]),
    ("iavf", INTEL, &[[0x154c, 0x154c], [0x1571, 0x1571], [0x1889, 0x1889], [0x374d, 0x37cd]]),
    ("ice", INTEL, &[
        [0x0dbd, 0x0dcd], [0x124c, 0x124f], [0x151d, 0x151d], [0x1591, 0x159b], [0x1888, 0x189a],
        [0x579c, 0x579f],
    ]),
    ("igc", INTEL, &[[0x0d9f, 0x0d9f], [0x125b, 0x125f], [0x15f2, 0x15f8], [0x3100, 0x3102], [0x5503, 0x5503]]),
    ("idpf", INTEL, &[[0x1452, 0x1452]]),
    ("fm10k", INTEL, &[[0x15a4, 0x15a5], [0x15d0, 0x15d0]]),
    ("e1000", INTEL, &[[0x0438, 0x0440], [0x100e, 0x10f6], [0x1502, 0x15e3], [0x1f40, 0x1f45]]),
    ("mlx4", 0x15b3, &[[0x1003, 0x1007]]),
    ("mlx5", 0x15b3, ALL),
    ("bnx2x", 0x14e4, &[[0x163d, 0x16af]]),
    ("bnxt", 0x14e4, ALL),
    ("virtio", 0x1af4, &[[0x1000, 0x1000], [0x1041, 0x1041]]),
    ("vmxnet3", 0x15ad, ALL),
    ("ena", 0x1d0f, ALL),
    ("gve", 0x1ae0, ALL),
    ("atlantic", 0x1d6a, ALL),
    ("cxgbe", 0x1425, ALL),
    ("enic", 0x1137, ALL),
    ("ionic", 0x1dd8, ALL),
    ("nfp", 0x19ee, ALL),
    ("qede", 0x1077, ALL),
    ("sfc", 0x1924, ALL),
];
const ALL: &[[u16; 2]] = &[[0, u16::MAX]];

/// Each with what the names of its virtual devices have in them.
const VIRTUAL_DRIVERS: [(&str, &str); 11] = [
    ("af_packet", "_af_packet"),
    ("af_xdp", "_af_xdp"),
    ("bond", "_bond"),
    ("failsafe", "_failsafe"),
    ("memif", "_memif"),
    ("null", "_null"),
    ("pcap", "_pcap"),
    ("ring", "_ring"),
    ("tap", "_tap"),
    ("vhost", "_vhost"),
    ("virtio", "virtio_user"),
];

/// Where ice looks for the program that its devices run.
const ICE_FOLDERS: [&str; 2] = ["lib/firmware/updates/intel/ice/ddp", "lib/firmware/intel/ice/ddp"];

impl Machine {
    pub(super) fn drivers(&self, config: &Config) -> Vec<Finding> {
        let folder = dpdk::driver_folder();
        let installed = self.list(folder.trim_start_matches('/'));
        // DPDK may also have its drivers built in, or be told where they are.
        let can_tell =
            !installed.is_empty() && !config.dpdk.eal_args.iter().any(|it| it.starts_with("-d"));
        let mut findings = Vec::new();
        for device in config.opened_devices() {
            let (name, driver) = (&device.name, self.driver_for(device));
            let Some(driver) = driver else {
                let is_present = device.is_pci && self.0.join(PCI).join(name).exists();
                findings.extend(is_present.then(|| {
                    let fact = format!("{name} is of a kind whose DPDK driver is not known here");
                    Finding::slow(
                        fact,
                        "find it with apt search librte-net, and see that it is installed",
                    )
                }));
                continue;
            };
            if installed.iter().any(|file| file.starts_with(&format!("librte_net_{driver}.so"))) {
                findings.push(Finding::fine(format!("{name} has its DPDK driver, {driver}")));
            } else if can_tell {
                let fact = format!("{name} needs the DPDK driver {driver}, which is not installed");
                findings
                    .push(Finding::fatal(fact, format!("apt install {}", package(driver, folder))));
            }
            if driver == "ice" && !device.arguments.contains("safe-mode-support=1") {
                findings.push(self.ice_package(name));
            }
        }
        findings
    }

    fn driver_for(&self, device: &Device) -> Option<&'static str> {
        if !device.is_pci {
            return VIRTUAL_DRIVERS
                .iter()
                .find(|(_, part)| device.name.contains(part))
                .map(|it| it.0);
        }
        let number = |file| {
            let text = self.read(format!("{PCI}/{}/{file}", device.name));
            u16::from_str_radix(text.strip_prefix("0x")?, 16).ok()
        };
        let (vendor, id) = (number("vendor")?, number("device")?);
        let has_id =
            |ranges: &[[u16; 2]]| ranges.iter().any(|&[first, last]| (first..=last).contains(&id));
        PCI_DRIVERS.iter().find(|(_, its, ranges)| *its == vendor && has_id(ranges)).map(|it| it.0)
    }

    /// It may be compressed, or be named after one device's serial number.
    fn ice_package(&self, device: &str) -> Finding {
        let is_it = |file: &String| {
            file.starts_with("ice.pkg") || file.len() == "ice-0123456789abcdef.pkg".len()
        };
        let has_it = |folder: &&str| {
            self.list(folder)
                .iter()
                .any(|file| is_it(file) && self.0.join(folder).join(file).exists())
        };
        match ICE_FOLDERS.into_iter().find(has_it) {
            Some(folder) => Finding::fine(format!("{device} has its ice.pkg in /{folder}")),
            None => Finding::fatal(
                format!("{device} needs the file /{}/ice.pkg", ICE_FOLDERS[1]),
                "apt install firmware-misc-nonfree  # from Debian's non-free-firmware",
            ),
        }
    }
}

/// Debian's name for a driver. It ends with the major version that DPDK's folder of drivers ends with.
fn package(driver: &str, folder: &str) -> String {
    let version = folder.rsplit('-').next().and_then(|it| it.split('.').next()).unwrap_or_default();
    let separator = if driver.ends_with(|last: char| last.is_ascii_digit()) { "-" } else { "" };
    format!("librte-net-{}{separator}{version}", driver.replace('_', "-"))
}
