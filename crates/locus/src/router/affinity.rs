//! Where the threads run that neither forward nor control.

use anyhow::Result;
use locus_config::Dpdk;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// The cores that this thread may use and no worker has. The control thread's is one only for want of others.
pub(super) fn spare(config: &Dpdk) -> Result<Vec<usize>> {
    let mut cores = locus_lab::usable_cores()?;
    cores.retain(|core| *core != config.control_core && !config.worker_cores.contains(core));
    Ok(if cores.is_empty() { vec![config.control_core] } else { cores })
}

pub(super) fn move_to(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}
