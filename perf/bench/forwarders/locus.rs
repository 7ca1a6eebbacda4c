//! The real `locus run`.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::{Metrics, Node, Process, wait_for};
use nix::unistd::Pid;

use super::{Forwarder, Replay, SAMPLE, SINK};
use crate::bench::{Bench, pin};
use crate::scenario::{Mapping, Scenario, Sent, Ttl, check};

pub(crate) const SILENT: &str = "net_null1,no-rx=1";

/// Starts a router with this configuration, which has no `dpdk` section.
pub(crate) fn start(
    bench: &Bench,
    node: &Node,
    config: &str,
    workers: usize,
    more: &str,
) -> Result<Process> {
    let Bench { control_core, hugepages, .. } = bench;
    let cores = bench.worker_cores(workers);
    let dpdk = format!(
        "control_core: {control_core}, worker_cores: {cores:?}, hugepages: {hugepages}, {more}"
    );
    Process::locus(node, &bench.locus, "run", &format!("dpdk: {{{dpdk}}}\n{config}"))
}

/// Writes a file for `locus map-cache load`.
pub(crate) fn write_mappings(file: &Path, mappings: &[Mapping]) -> Result<()> {
    Ok(fs::write(file, String::from_iter(mappings.iter().map(|it| it.to_json() + "\n")))?)
}

/// Adds these with `locus map-cache load`, and returns how long that took.
pub(crate) fn load(bench: &Bench, router: &Process, mappings: &[Mapping]) -> Result<Duration> {
    let file = router.node.folder.join("entries.jsonl");
    write_mappings(&file, mappings)?;
    // The command has the cores that a shell would give it.
    pin(Pid::from_raw(0), &[bench.control_core, bench.worker_core])?;
    let started = Instant::now();
    router.tell(&bench.locus, &["map-cache", "load", &file.to_string_lossy()])?;
    let time = started.elapsed();
    pin(Pid::from_raw(0), &[bench.control_core])?;
    Ok(fs::remove_file(file).map(|()| time)?)
}

/// Sends a sample through once and checks what comes out, and then starts the endless replay.
pub(crate) fn forwarder<'a>(
    bench: &Bench,
    scenario: &Scenario,
    replay: &Replay,
) -> Result<Forwarder<'a>> {
    let (node, mbufs) = (bench.node()?, format!("mbufs: {}", replay.mbufs()));
    let start = |input: &str, output: &str, workers| {
        start(bench, &node, &scenario.router.to_yaml([input, output]), workers, &mbufs)
    };
    // The later routers find these in their `state_dir`, before the first packet.
    let first = start(SILENT, SINK, 1)?;
    load(bench, &first, scenario.router.mappings_to_load())?;
    first.stop()?;

    let [input, output] = ["sample.pcap", "out.pcap"].map(|name| node.folder.join(name));
    scenario.write(&input, SAMPLE);
    let (expected, has_misses) = (scenario.expected(SAMPLE), scenario.has_misses());
    let count = move |router: &Process| forwarded(&router.metrics()?, has_misses);
    let router = start(
        &format!("net_pcap0,rx_pcap={}", input.display()),
        &format!("net_pcap1,tx_pcap={}", output.display()),
        1,
    )?;
    wait_for("the sample", || Ok((count(&router)? == expected.len() as u64).then_some(())))?;
    router.stop()?;
    check(&expected, &Sent::read(&output), Ttl::Exact)?;
    let router = start(&replay.device(), SINK, replay.queues)?;
    wait_for("the router to forward", || Ok((count(&router)? > 0).then_some(())))?;
    Forwarder::new(bench, router, count)
}

/// Fails on any drop but of a miss, since a dropped packet is cheaper than a forwarded one.
fn forwarded(metrics: &Metrics, has_misses: bool) -> Result<u64> {
    let of_misses = ["throttled", "control_busy", "miss_overflow", "map_cache_miss"];
    let mut drops = metrics.drops();
    drops.retain(|(reason, _)| !has_misses || !of_misses.contains(reason));
    ensure!(drops.is_empty(), "the router dropped packets: {drops:?}");
    Ok(metrics.sum("locus_packets_total"))
}
