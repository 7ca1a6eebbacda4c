//! The real `locus run`.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::{Metrics, Node, Process, wait_for};
use locus_sim::{Frame, pcap};
use locus_wire::control;
use nix::unistd::Pid;

use super::{Contender, Replay, SINK};
use crate::bench::{Bench, pin};
use crate::scenario::Scenario;

/// How many packets are checked on their way out.
const SAMPLE: usize = 16_384;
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

/// Adds these entries with `locus map-cache load`, and returns how long that took.
pub(crate) fn load(
    bench: &Bench,
    router: &Process,
    entries: impl Iterator<Item = String>,
) -> Result<Duration> {
    let file = router.node.folder.join("entries.jsonl");
    fs::write(&file, entries.map(|line| line + "\n").collect::<String>())?;
    // The command has the cores that a shell would give it.
    pin(Pid::from_raw(0), &[bench.control_core, bench.worker_core])?;
    let started = Instant::now();
    router.tell(&bench.locus, &["map-cache", "load", &file.to_string_lossy()])?;
    let time = started.elapsed();
    pin(Pid::from_raw(0), &[bench.control_core])?;
    Ok(fs::remove_file(file).map(|()| time)?)
}

/// Sends a sample through once and checks what comes out, and then starts the endless replay.
pub(crate) fn contender<'a>(
    bench: &Bench,
    scenario: &Scenario,
    replay: &Replay,
) -> Result<Contender<'a>> {
    let (node, mbufs) = (bench.node()?, format!("mbufs: {}", replay.mbufs()));
    // The resolver never answers.
    let resolver =
        if scenario.has_misses() { "mapping_system: {resolvers: [198.51.100.100]}" } else { "" };
    let start = |input: &str, output: &str, workers| {
        start(bench, &node, &(scenario.role.config(input, output) + resolver), workers, &mbufs)
    };
    // The later routers find these in their `state_dir`, before the first packet.
    let first = start(SILENT, SINK, 1)?;
    load(bench, &first, scenario.mappings.iter().map(|mapping| mapping.to_json(0)))?;
    first.stop()?;

    let [input, output] = ["sample.pcap", "out.pcap"].map(|name| node.folder.join(name));
    scenario.write(&input, SAMPLE);
    let expected =
        Vec::from_iter(scenario.packets.iter().take(SAMPLE).filter_map(|(_, it)| it.as_ref()));
    let (operation, has_misses) = (scenario.role.operation(), scenario.has_misses());
    let count = move |router: &Process| forwarded(&router.metrics()?, operation, has_misses);
    let router = start(
        &format!("net_pcap0,rx_pcap={}", input.display()),
        &format!("net_pcap1,tx_pcap={}", output.display()),
        1,
    )?;
    wait_for("the sample", || Ok((count(&router)? == expected.len() as u64).then_some(())))?;
    router.stop()?;
    let frames = pcap::read(&output).into_iter().map(|frame| Frame::parse(&frame));
    let mut sent =
        Vec::from_iter(frames.filter(|frame| frame.destination[0] & 1 == 0).map(|it| it.ip()));
    sent.retain(|packet| packet.udp_parts().is_none_or(|(_, to, _)| to.port() != control::PORT));
    ensure!(sent.len() == expected.len(), "{} of {} packets came out", sent.len(), expected.len());
    for (sent, expected) in sent.iter().zip(expected) {
        ensure!(expected.is(sent), "a wrong packet came out: {sent:?}");
    }
    Contender::new(start(&replay.device(), SINK, replay.queues)?, count)
}

/// Fails on any drop but of a miss, since a dropped packet is cheaper than a forwarded one.
fn forwarded(metrics: &Metrics, operation: &str, has_misses: bool) -> Result<u64> {
    let of_misses = ["throttled", "control_busy", "miss_overflow", "map_cache_miss"];
    let mut drops = metrics.drops();
    drops.retain(|(reason, _)| !has_misses || !of_misses.contains(reason));
    ensure!(drops.is_empty(), "the router dropped packets: {drops:?}");
    Ok(metrics.get("locus_packets_total", operation))
}
