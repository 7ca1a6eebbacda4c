//! Whether the cores exist, are left to the workers, and are near the devices.

use locus_config::Config;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::{Finding, Machine, at_boot};

const CPUS: &str = "sys/devices/system/cpu";

impl Machine {
    pub(super) fn cores(&self, config: &Config) -> Vec<Finding> {
        let (control, workers) = (config.dpdk.control_core, &config.dpdk.worker_cores);
        let online = self.read(format!("{CPUS}/online"));
        let unavailable = [control]
            .into_iter()
            .chain(workers.iter().copied())
            .filter(|&core| !is_available(core));
        let mut findings = Vec::from_iter(unavailable.map(|core| {
            let fix = format!("set `dpdk.control_core` and `dpdk.worker_cores` from {online}, or run chcpu --enable {core}");
            Finding::fatal(format!("core {core} is not available"), fix)
        }));

        let isolated = cores_in(&self.read(format!("{CPUS}/isolated")));
        let own = join(workers.iter().filter(|&&core| core != control));
        if workers.contains(&control) {
            let fact = format!("the control thread shares core {control} with a worker");
            findings.push(Finding::slow(
                fact,
                format!("set `dpdk.control_core` to another of {online}"),
            ));
        }
        if workers.iter().all(|core| isolated.contains(core)) {
            findings
                .push(Finding::fine(format!("the workers' cores are isolated: {}", join(workers))));
        } else if !own.is_empty() {
            let fix = at_boot("cores", &format!("isolcpus={own} nohz_full={own} rcu_nocbs={own}"));
            findings.push(Finding::slow(
                format!("other programs can run on the workers' cores: {own}"),
                fix,
            ));
        }
        for &core in workers {
            let siblings =
                cores_in(&self.read(format!("{CPUS}/cpu{core}/topology/thread_siblings_list")));
            if let Some(twin) =
                siblings.iter().find(|&&twin| twin > core && workers.contains(&twin))
            {
                let fact = format!("the workers on {core} and {twin} share one physical core");
                findings.push(Finding::slow(
                    fact,
                    "set `dpdk.worker_cores` to one CPU for each CORE of lscpu --extended",
                ));
            }
        }
        findings.extend(
            config.opened_devices().filter_map(|device| self.placement(&device.name, workers)),
        );
        findings
    }

    fn placement(&self, device: &str, workers: &[usize]) -> Option<Finding> {
        let node = self.numa_node(device)?;
        let near = self.read(format!("sys/devices/system/node/node{node}/cpulist"));
        Some(match join(workers.iter().filter(|core| !cores_in(&near).contains(core))) {
            far if far.is_empty() => {
                Finding::fine(format!("{device} and the workers are on NUMA node {node}"))
            }
            far => Finding::slow(
                format!("{device} is on NUMA node {node}, and these workers are not: {far}"),
                format!("set `dpdk.worker_cores` from {near}"),
            ),
        })
    }
}

/// An isolated core is outside the default affinity, so the only sure test is to move there.
fn is_available(core: usize) -> bool {
    let (this_thread, mut wanted) = (Pid::from_raw(0), CpuSet::new());
    let Ok(before) = sched_getaffinity(this_thread) else { return true };
    let moved = wanted.set(core).and_then(|()| sched_setaffinity(this_thread, &wanted));
    moved.and(sched_setaffinity(this_thread, &before)).is_ok()
}

/// Reads a list such as `0-3,8`.
fn cores_in(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    list.split(',').filter_map(range).flatten().collect()
}

fn join<'a>(cores: impl IntoIterator<Item = &'a usize>) -> String {
    Vec::from_iter(cores.into_iter().map(ToString::to_string)).join(",")
}
