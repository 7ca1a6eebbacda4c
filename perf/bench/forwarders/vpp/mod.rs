//! VPP with its LISP plugin. Its own packet generator replays the file, since it need not have DPDK.

mod setup;

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use locus_lab::{Process, wait_for};

pub(crate) use self::setup::unsupported_feature;
use super::{Forwarder, Replay, SAMPLE};
use crate::bench::Bench;
use crate::scenario::{Scenario, Sent, Ttl, check};

/// For the longest command, which adds all mappings.
const TIMEOUT: Duration = Duration::from_secs(300);
/// More than can be between its input and its output.
const IN_FLIGHT: u64 = 1024;
/// More than a run has time for. It stops a program that the benchmark has left behind.
const MOST_PACKETS: u64 = 50_000_000_000;

/// Sends a sample through once and checks what comes out, and then starts the replay.
pub(crate) fn forwarder<'a>(
    bench: &Bench,
    program: &Path,
    scenario: &Scenario,
    replay: &Replay,
) -> Result<Forwarder<'a>> {
    let vpp = start(bench, program)?;
    prepare(&vpp, scenario, replay).with_context(|| format!("VPP failed:\n{}", vpp.log()))?;
    Forwarder::new(bench, vpp, forwarded)
}

fn start(bench: &Bench, program: &Path) -> Result<Process> {
    let node = bench.node()?;
    let (folder, name, core) = (node.folder.display(), &node.namespace, bench.worker_core);
    let config = format!(
        "unix {{ nodaemon nosyslog cli-line-mode cli-no-banner cli-no-pager cli-listen {folder}/cli runtime-dir {folder} }}
        api-segment {{ prefix {name} }} statseg {{ socket-name {folder}/stats size 1G }} cpu {{ main-core {core} }}
        memory {{ main-heap-size 12G }} buffers {{ buffers-per-numa 32768 }}
        plugins {{ plugin default {{ disable }} plugin lisp_plugin.so {{ enable }} }}"
    );
    let vpp = Process::spawn(&node, node.command(program).args(config.split_whitespace()))?;
    let started = wait_for("VPP to start", || Ok(tell(&vpp, "show version").ok()));
    // It has mapped these by now, and would leave them behind.
    for file in ["global_vm", "vpe-api"] {
        let _ = fs::remove_file(format!("/dev/shm/{name}-{file}"));
    }
    started.with_context(|| vpp.log())?;
    Ok(vpp)
}

fn prepare(vpp: &Process, scenario: &Scenario, replay: &Replay) -> Result<()> {
    let [script, output] = ["setup", "out.pcap"].map(|name| vpp.node.folder.join(name));
    fs::write(&script, setup::commands(&scenario.router).join("\n") + "\n")?;
    let answer = tell(vpp, &format!("exec {}", script.display()))?;
    ensure!(!answer.contains("CLI line error"), "its set-up stopped short:\n{answer}");

    tell(vpp, &format!("packet-generator capture pg1 pcap {}", output.display()))?;
    send(vpp, "sample", &replay.file, SAMPLE as u64)?;
    wait_for("the sample", || Ok((counters(vpp)?.received >= SAMPLE as u64).then_some(())))?;
    tell(vpp, "packet-generator capture pg1 disable")?;
    let sent = if output.exists() { Sent::read(&output) } else { Vec::new() };
    check(&scenario.expected(SAMPLE), &sent, Ttl::Any)
        .with_context(|| tell(vpp, "show errors").unwrap_or_default())?;
    send(vpp, "replay", &replay.file, MOST_PACKETS)
}

/// Starts a stream of so many packets from a file, which it repeats.
fn send(vpp: &Process, name: &str, file: &Path, count: u64) -> Result<()> {
    let file = file.display();
    let stream = format!("name {name} node ethernet-input source pg0 pcap {file} limit {count}");
    tell(vpp, &format!("packet-generator new {{ {stream} }}"))?;
    tell(vpp, &format!("packet-generator enable-stream {name}")).map(drop)
}

/// Fails on drops, since a dropped packet is cheaper than a forwarded one.
fn forwarded(vpp: &Process) -> Result<u64> {
    let Counters { received, sent } = counters(vpp)?;
    ensure!(sent + IN_FLIGHT >= received, "VPP sent only {sent} of {received} packets");
    Ok(sent)
}

struct Counters {
    received: u64,
    sent: u64,
}

fn counters(vpp: &Process) -> Result<Counters> {
    let answer = tell(vpp, "show interface pg0 pg1")?;
    let (input, output) = answer.rsplit_once("pg1").with_context(|| answer.clone())?;
    // It leaves out a counter that is zero.
    let count = |text: &str, name| {
        let value = text.split_once(name).and_then(|(_, rest)| rest.split_whitespace().next());
        value.map_or(Ok(0), str::parse)
    };
    Ok(Counters { received: count(input, "rx packets")?, sent: count(output, "tx packets")? })
}

/// What it answers to a command.
fn tell(vpp: &Process, command: &str) -> Result<String> {
    let (mut cli, mut answer) = (UnixStream::connect(vpp.node.folder.join("cli"))?, Vec::new());
    cli.set_read_timeout(Some(TIMEOUT))?;
    cli.write_all(format!("{command}\nquit\n").as_bytes())?;
    cli.read_to_end(&mut answer)?;
    Ok(String::from_utf8_lossy(&answer).into())
}
