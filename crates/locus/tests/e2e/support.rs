//! What the tests share.

use std::fs;
use std::path::Path;
use std::process::Output;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Result, ensure};
use locus_lab::{Lab, Metrics, Node, Process, dpdk_section, usable_cores, wait_for};
use nix::sys::{ptrace, wait};
use nix::unistd::Pid;

pub(crate) fn locus() -> &'static Path {
    env!("CARGO_BIN_EXE_locus").as_ref()
}

/// The folder of example configurations.
pub(crate) fn examples() -> &'static Path {
    concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs").as_ref()
}

/// A name that no other lab has.
pub(crate) fn lab_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("test{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}

pub(crate) fn lab() -> Result<Lab> {
    Lab::new(&lab_name())
}

/// Everything that a command printed.
pub(crate) fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
}

/// What a command that must fail has printed.
pub(crate) fn refusal(router: &Process, arguments: &[&str]) -> String {
    router.tell(locus(), arguments).unwrap_err().to_string()
}

/// A `dpdk` section for this many workers.
pub(crate) fn dpdk(workers: usize) -> String {
    let cores = usable_cores().unwrap();
    assert!(cores.len() >= workers, "this test needs {workers} cores");
    dpdk_section(cores[0], &cores[cores.len() - workers..])
}

pub(crate) fn start(node: &Node, workers: usize, config: &str) -> Result<Process> {
    Process::locus(node, locus(), "run", &(dpdk(workers) + config))
}

/// Starts a router whose wall clock is what the file `clock` says, in the notation of `libfaketime`. Its
/// monotonic clock is left alone.
pub(crate) fn start_with_clock(node: &Node, clock: &Path, config: &str) -> Result<Process> {
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    ensure!(Path::new(&library).exists(), "libfaketime is not installed");
    let mut command = node.command("env");
    command.args([
        format!("LD_PRELOAD={library}"),
        format!("FAKETIME_TIMESTAMP_FILE={}", clock.display()),
    ]);
    command
        .args(["FAKETIME_CACHE_DURATION=1", "FAKETIME_DONT_FAKE_MONOTONIC=1"])
        .arg(locus())
        .arg("run");
    Process::locus_as(node, &mut command, &(dpdk(1) + config))
}

/// Waits for a scrape that satisfies `condition`.
pub(crate) fn scrape_until(
    router: &Process,
    what: &str,
    condition: impl Fn(&Metrics) -> bool,
) -> Result<Metrics> {
    wait_for(what, || Ok(Some(router.metrics()?).filter(&condition)))
}

/// Waits for every received packet to be accounted for, and then for a clean exit.
pub(crate) fn stop(router: Process) -> Result<()> {
    router.settled()?;
    router.stop_router()
}

/// The ID and `/proc` status of each of its threads whose name starts so.
pub(crate) fn threads(router: &Process, name: &str) -> Result<Vec<(Pid, String)>> {
    let mut threads = Vec::new();
    for task in fs::read_dir(format!("/proc/{}/task", router.id()))? {
        let (id, status) = task.and_then(|task| {
            Ok((task.file_name(), fs::read_to_string(task.path().join("status"))?))
        })?;
        if status.starts_with(&format!("Name:\t{name}")) {
            threads.push((Pid::from_raw(id.to_string_lossy().parse()?), status));
        }
    }
    Ok(threads)
}

/// Stops one thread of a router until it is detached, and waits for `/healthz` to say so.
pub(crate) fn stall(router: &Process, thread: Pid) -> Result<()> {
    ptrace::seize(thread, ptrace::Options::empty())?;
    ptrace::interrupt(thread)?;
    wait::waitpid(thread, Some(wait::WaitPidFlag::__WALL))?;
    wait_for("the stall to show", || Ok((router.health()? == 503).then_some(())))
}

/// Two hosts, each behind an xTR, with a cable between the xTRs.
pub(crate) struct Sites {
    pub(crate) hosts: [Node; 2],
    pub(crate) xtrs: [Node; 2],
}

impl Sites {
    pub(crate) fn new(lab: &Lab) -> Result<Self> {
        let (hosts, xtrs) =
            ([lab.node("host1")?, lab.node("host2")?], [lab.node("xtr1")?, lab.node("xtr2")?]);
        for ((host, xtr), site) in hosts.iter().zip(&xtrs).zip(1..) {
            xtr.silence()?;
            xtr.connect("site", host, "eth0")?;
            host.configure("eth0", &[format!("10.{site}.0.2/24")], &[format!("10.{site}.0.1")])?;
        }
        xtrs[0].connect("core", &xtrs[1], "core")?;
        Ok(Self { hosts, xtrs })
    }

    /// The configuration of the xTR of site 1 or 2.
    pub(crate) fn config(site: u8) -> String {
        let other = 3 - site;
        format!(
            "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: 'net_af_packet0,iface=site', addresses: 10.{site}.0.1/24}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: 192.0.2.{site}/24}}
database: [{{eid: 10.{site}.0.0/24, locators: [{{rloc: 192.0.2.{site}}}]}}]
map_cache: {{static: [{{eid: 10.{other}.0.0/24, locators: [{{rloc: 192.0.2.{other}}}]}}]}}
"
        )
    }

    /// Starts both xTRs, with their configurations changed by `edit`.
    pub(crate) fn start(
        &self,
        workers: usize,
        edit: impl Fn(String) -> String,
    ) -> Result<[Process; 2]> {
        Ok([
            start(&self.xtrs[0], workers, &edit(Self::config(1)))?,
            start(&self.xtrs[1], workers, &edit(Self::config(2)))?,
        ])
    }
}
