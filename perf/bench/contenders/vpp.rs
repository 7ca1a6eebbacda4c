//! VPP with its LISP plugin. Its own packet generator replays the file, since it need not have DPDK.

use std::fmt::Write as _;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use locus_lab::{Process, wait_for};
use locus_sim::{Frame, address, pcap};

use super::{Contender, Replay};
use crate::bench::Bench;
use crate::scenario::{Remote, Role, Scenario};

/// It takes about 5 GiB for this many.
const MOST_MAPPINGS: usize = 10_000;
const SAMPLE: usize = 256;

/// Returns `None` for work that it cannot do: it follows no paths.
pub(crate) fn contender<'a>(
    bench: &Bench,
    program: &Path,
    scenario: &Scenario,
    replay: &Replay,
) -> Result<Option<Contender<'a>>> {
    if scenario.role == Role::Rtr || scenario.mappings.len() > MOST_MAPPINGS {
        return Ok(None);
    }
    let node = bench.node()?;
    let (folder, name, core) = (node.folder.display(), &node.namespace, bench.worker_core);
    fs::write(node.folder.join("setup"), setup(scenario, replay, &node.folder)?)?;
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
    let sent = pcap::read(&node.folder.join("out.pcap"));
    ensure!(sent.len() >= SAMPLE, "VPP sent {} packets of the sample", sent.len());
    for (frame, (_, expected)) in sent.iter().zip(&scenario.packets).take(SAMPLE) {
        let sent = Frame::parse(frame).ip();
        ensure!(
            expected.as_ref().is_some_and(|it| it.is_like(&sent)),
            "VPP sent a wrong packet: {sent:?}"
        );
    }
    Contender::new(vpp, forwarded).map(Some)
}

/// The same router as `pktgen/itr.yaml` or `etr.yaml`, with pg0 as `in` and pg1 as `out`.
fn setup(scenario: &Scenario, replay: &Replay, folder: &Path) -> Result<String> {
    let (site, core) = if scenario.role == Role::Itr { ("pg0", "pg1") } else { ("pg1", "pg0") };
    let mut text = format!(
        "create packet-generator interface pg0 hw-addr 02:00:00:00:00:01
create packet-generator interface pg1
set interface state pg0 up
set interface state pg1 up
one enable
one locator-set add own iface {core} p 1 w 1\n"
    );
    let (own, host, rloc, gateway, underlay, remote) = match scenario.packets[0].0.source.is_ipv4()
    {
        true => (
            "10.1.0.1/24",
            "10.1.0.2",
            "192.0.2.1/24",
            "192.0.2.254",
            "198.18.0.0/15",
            ("32.0.0.0", 24, "198.18.0.1"),
        ),
        false => (
            "fd00:1::1/64",
            "fd00:1::2",
            "2001:db8::1/64",
            "2001:db8::fe",
            "2001:db8:1::/48",
            ("fd00:2::", 64, "2001:db8:1::1"),
        ),
    };
    let eid = own.replace("1/", "0/");
    writeln!(
        text,
        "set interface ip address {site} {own}\nset interface ip address {core} {rloc}"
    )?;
    for (interface, neighbor) in [(site, host), (core, gateway)] {
        writeln!(text, "set ip neighbor {interface} {neighbor} 02:00:00:00:00:fe static")?;
    }
    writeln!(
        text,
        "ip route add {underlay} via {gateway} {core}\none eid-table add eid {eid} locator-set own"
    )?;
    let first = Remote { start: address(remote.0), len: remote.1, rloc: address(remote.2) };
    for Remote { start, len, rloc } in [&first].into_iter().chain(&scenario.mappings) {
        writeln!(text, "one remote-mapping add vni 0 eid {start}/{len} rloc {rloc} p 1 w 1")?;
        writeln!(text, "one adjacency add vni 0 reid {start}/{len} leid {eid}")?;
    }
    let (input, output) = (replay.file.display(), folder.join("out.pcap"));
    let stream = |name, limit| {
        format!(
            "packet-generator new {{ name {name} node ethernet-input source pg0 pcap {input} limit {limit} }}"
        )
    };
    writeln!(text, "wait 1\npacket-generator capture pg1 pcap {}", output.display())?;
    writeln!(
        text,
        "{}\npacket-generator enable-stream sample\nwait 1\npacket-generator capture pg1 disable",
        stream("sample", SAMPLE as u64)
    )?;
    writeln!(text, "{}\npacket-generator enable-stream endless", stream("endless", 1 << 50))?;
    Ok(text)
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
