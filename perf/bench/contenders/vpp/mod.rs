//! VPP with its LISP plugin. Its own packet generator replays the file, since it need not have DPDK.

mod setup;

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result};
use locus_lab::{Process, wait_for};

pub(crate) use self::setup::can_be;
use super::{Contender, Replay, SAMPLE};
use crate::bench::Bench;
use crate::scenario::{Scenario, Sent, Ttl, check};

/// Sends a sample through once and checks what comes out, and then starts the endless replay.
pub(crate) fn contender<'a>(
    bench: &Bench,
    program: &Path,
    scenario: &Scenario,
    replay: &Replay,
) -> Result<Contender<'a>> {
    let node = bench.node()?;
    let (folder, name, core) = (node.folder.display(), &node.namespace, bench.worker_core);
    let output = node.folder.join("out.pcap");
    let commands = [setup::commands(&scenario.router), traffic(&replay.file, &output)].concat();
    fs::write(node.folder.join("setup"), commands.join("\n") + "\n")?;
    let config = format!(
        "unix {{ nodaemon nosyslog cli-line-mode cli-no-banner cli-no-pager cli-listen {folder}/cli runtime-dir {folder} exec {folder}/setup }}
        api-segment {{ prefix {name} }} statseg {{ socket-name {folder}/stats size 1G }} cpu {{ main-core {core} }}
        memory {{ main-heap-size 12G }} buffers {{ buffers-per-numa 32768 }}
        plugins {{ plugin default {{ disable }} plugin lisp_plugin.so {{ enable }} }}"
    );
    let vpp = Process::spawn(&node, node.command(program).args(config.split_whitespace()))?;
    let started =
        wait_for("VPP to forward", || Ok(forwarded(&vpp).ok().filter(|&count| count > 100_000)));
    // It has mapped these by now, and would leave them behind.
    for file in ["global_vm", "vpe-api"] {
        let _ = fs::remove_file(format!("/dev/shm/{name}-{file}"));
    }
    started.with_context(|| vpp.log())?;
    check(&scenario.expected(SAMPLE), &Sent::read(&output), Ttl::Any).context("VPP failed")?;
    Contender::new(bench, vpp, forwarded)
}

/// The commands that send the sample into a capture file, and then the replay.
fn traffic(input: &Path, output: &Path) -> Vec<String> {
    let (input, output) = (input.display(), output.display());
    let stream = |name, limit: u64| {
        format!(
            "packet-generator new {{ name {name} node ethernet-input source pg0 pcap {input} limit {limit} }}"
        )
    };
    vec![
        "wait 1".into(),
        format!("packet-generator capture pg1 pcap {output}"),
        stream("sample", SAMPLE as u64),
        "packet-generator enable-stream sample".into(),
        "wait 1".into(),
        "packet-generator capture pg1 disable".into(),
        stream("endless", 1 << 50),
        "packet-generator enable-stream endless".into(),
    ]
}

fn forwarded(vpp: &Process) -> Result<u64> {
    let (mut cli, mut answer) = (UnixStream::connect(vpp.node.folder.join("cli"))?, Vec::new());
    cli.write_all(b"show interface pg1\nquit\n")?;
    cli.read_to_end(&mut answer)?;
    let answer = String::from_utf8_lossy(&answer);
    let count = answer
        .split("tx packets")
        .nth(1)
        .and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    count.with_context(|| format!("VPP has sent nothing:\n{answer}"))
}
