//! Checks of the machine that give a plainer message than DPDK would.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use dpdk::AfPacket;
use locus_config::{Config, Device};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const CAP_NET_ADMIN: u32 = 12;
const CAP_NET_RAW: u32 = 13;

/// Kernel drivers that hand a device to DPDK, or share it.
const DPDK_DRIVERS: [&str; 6] =
    ["vfio-pci", "igb_uio", "uio_pci_generic", "mlx5_core", "mlx4_core", "mana"];

pub(super) fn check(config: &Config) -> Result<()> {
    check_core("dpdk.control_core", config.dpdk.control_core)?;
    for &core in &config.dpdk.worker_cores {
        check_core("dpdk.worker_cores", core)?;
    }
    config.devices.iter().try_for_each(check_device)
}

/// An isolated core is outside the default affinity, so the only sure test is to move there.
fn check_core(key: &str, core: usize) -> Result<()> {
    let (this_thread, mut wanted) = (Pid::from_raw(0), CpuSet::new());
    let before = sched_getaffinity(this_thread)?;
    if wanted.set(core).and_then(|()| sched_setaffinity(this_thread, &wanted)).is_err() {
        let online = fs::read_to_string("/sys/devices/system/cpu/online").unwrap_or_default();
        bail!(
            "core {core} is not available\n  fix: set {key} from the cores that this process may use; {} are online",
            online.trim()
        );
    }
    Ok(sched_setaffinity(this_thread, &before)?)
}

fn check_device(device: &Device) -> Result<()> {
    let name = &device.name;
    if device.is_pci {
        return check_pci_device(&Path::new("/sys/bus/pci/devices").join(name), name);
    }
    let af_packet = AfPacket::parse(name, &device.arguments);
    if let Some(AfPacket { interface: Some(interface), .. }) = &af_packet {
        let exists = nix::net::if_::if_nametoindex(interface.as_str()).is_ok();
        ensure!(
            exists,
            "{name}: there is no network interface {interface}\n  fix: use one that `ip link` lists"
        );
    }
    let needed = if af_packet.is_some() {
        Some((CAP_NET_RAW, "CAP_NET_RAW"))
    } else {
        (name.starts_with("net_tap") || name.starts_with("net_af_xdp"))
            .then_some((CAP_NET_ADMIN, "CAP_NET_ADMIN"))
    };
    match needed {
        Some((bit, capability)) if !has_capability(bit) => {
            bail!(
                "{name} needs privileges that this process lacks\n  fix: run as root, or with {capability}"
            )
        }
        _ => Ok(()),
    }
}

fn check_pci_device(folder: &Path, name: &str) -> Result<()> {
    ensure!(
        folder.exists(),
        "there is no PCI device {name}\n  fix: use an address that `dpdk-devbind.py --status` lists"
    );
    let link_name = |link| {
        Some(fs::read_link(folder.join(link)).ok()?.file_name()?.to_string_lossy().into_owned())
    };
    let driver = link_name("driver").unwrap_or("no driver".into());
    ensure!(
        DPDK_DRIVERS.contains(&&*driver),
        "{name} is bound to {driver}\n  fix: run `dpdk-devbind.py --bind=vfio-pci {name}`"
    );
    if let Some(group) = link_name("iommu_group").filter(|_| driver == "vfio-pci") {
        let file = Path::new("/dev/vfio").join(group);
        if let Err(error) = fs::File::options().read(true).write(true).open(&file)
            && error.kind() == std::io::ErrorKind::PermissionDenied
        {
            bail!(
                "{name} needs privileges that this process lacks\n  fix: run as root, or grant access to {}",
                file.display()
            );
        }
    }
    Ok(())
}

/// Says yes if it cannot tell, and leaves the verdict to DPDK.
fn has_capability(bit: u32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    effective.is_none_or(|effective| effective >> bit & 1 == 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pci_device_that_the_kernel_still_drives_gets_the_command_that_frees_it() {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("../../drivers/ice", folder.path().join("driver")).unwrap();
        let message = check_pci_device(folder.path(), "0000:3b:00.1").unwrap_err().to_string();
        assert!(
            message.contains("bound to ice") && message.contains("--bind=vfio-pci 0000:3b:00.1")
        );
    }
}
