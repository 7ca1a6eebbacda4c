//! The ceiling: `dpdk-testpmd`, changing only the MAC addresses.

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};

use super::{Forwarder, Replay, SINK};
use crate::bench::Bench;
use crate::telemetry::{self, Telemetry};

/// Starts it between two devices, and waits until it polls them.
pub(crate) fn start(
    bench: &Bench,
    node: &Node,
    [input, output]: [&str; 2],
    workers: usize,
    mbufs: usize,
) -> Result<(Process, Telemetry)> {
    let memory = if bench.hugepages { "--in-memory" } else { "--no-huge --no-shconf -m 2048" };
    let cores = [bench.control_core].into_iter().chain(bench.worker_cores(workers)).zip(0..);
    let cores = Vec::from_iter(cores.map(|(core, lcore)| format!("{lcore}@{core}"))).join(",");
    let eal = format!("--lcores {cores} --no-pci {memory} --vdev {input} --vdev {output}");
    let queues =
        format!("--nb-cores {workers} --rxq {workers} --txq {workers} --total-num-mbufs {mbufs}");
    // Without a period for its statistics it would wait for a key.
    let options = "--forward-mode mac --no-flush-rx --stats-period 3600";
    let mut command = telemetry::command(node, "stdbuf");
    command.args(format!("-oL dpdk-testpmd {eal} -- {queues} {options}").split(' '));
    let testpmd = Process::spawn(node, &mut command)?;
    wait_for("dpdk-testpmd to start", || {
        let log = testpmd.log();
        anyhow::ensure!(!log.contains("Error - exiting"), "dpdk-testpmd failed:\n{log}");
        // It prints this line as it launches its workers.
        Ok(log.contains("packet forwarding - ports=").then_some(()))
    })?;
    Ok((testpmd, Telemetry::connect(node)?))
}

pub(crate) fn forwarder<'a>(bench: &Bench, replay: &Replay) -> Result<Forwarder<'a>> {
    let (testpmd, telemetry) =
        start(bench, &bench.node()?, [&replay.device(), SINK], replay.queues, replay.mbufs())?;
    wait_for(
        "dpdk-testpmd to forward",
        || Ok((telemetry.count(1, "opackets")? > 0).then_some(())),
    )?;
    Forwarder::new(bench, testpmd, move |_| telemetry.count(1, "opackets"))
}
