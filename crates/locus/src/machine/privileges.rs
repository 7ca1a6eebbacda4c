//! Whether this process may do what the router has to.

use locus_config::Config;
use nix::errno::Errno;
use nix::unistd::{AccessFlags, eaccess};

use super::{Finding, Machine};

/// A capability's bit and name.
type Capability = (u32, &'static str);

const NET_ADMIN: Capability = (12, "CAP_NET_ADMIN");
const NET_RAW: Capability = (13, "CAP_NET_RAW");
const IPC_LOCK: Capability = (14, "CAP_IPC_LOCK");

impl Machine {
    pub(super) fn privileges(&self, config: &Config) -> Vec<Finding> {
        let mut findings = Vec::new();
        let taps = config.interfaces.iter().filter_map(|it| Some((it.tap.as_ref()?, NET_ADMIN)));
        let devices =
            config.opened_devices().filter_map(|it| Some((&it.name, self.needed_by(&it.name)?)));
        for (user, (_, name)) in devices.chain(taps).filter(|&(_, needed)| !self.has(needed)) {
            let fix = format!("run as root, or with {name}, as systemctl start locus does");
            findings.push(Finding::fatal(
                format!("{user} needs privileges that this process lacks"),
                fix,
            ));
        }
        for group in config.opened_devices().filter_map(|device| self.vfio_group(&device.name)) {
            let file = format!("dev/vfio/{group}");
            if eaccess(&self.0.join(&file), AccessFlags::R_OK | AccessFlags::W_OK)
                == Err(Errno::EACCES)
            {
                let fix = format!("run as root, or run chown $USER /{file}");
                findings.push(Finding::fatal(format!("this process may not open /{file}"), fix));
            }
        }
        if findings.is_empty() {
            findings.push(Finding::fine("this process has the privileges that the devices need"));
        }
        findings
    }

    fn needed_by(&self, device: &str) -> Option<Capability> {
        let may_lock = || {
            self.read("proc/self/limits")
                .lines()
                .any(|it| it.contains("locked memory") && it.contains("unlimited"))
        };
        if device.contains("_af_packet") {
            Some(NET_RAW)
        } else if device.starts_with("net_tap") || device.starts_with("net_af_xdp") {
            Some(NET_ADMIN)
        } else {
            // What a device can reach counts as locked memory.
            (self.vfio_group(device).is_some() && !may_lock()).then_some(IPC_LOCK)
        }
    }

    /// Says yes if it cannot tell, and leaves the verdict to DPDK.
    fn has(&self, (bit, _): Capability) -> bool {
        let status = self.read("proc/self/status");
        let effective = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
        effective.is_none_or(|effective| effective >> bit & 1 == 1)
    }
}
