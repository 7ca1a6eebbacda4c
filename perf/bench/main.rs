//! Benchmarks of the real `locus`. `perf/run` starts this.

mod bench;
mod changes;
mod chart;
mod contenders;
mod floods;
mod latency;
mod limits;
mod map_server;
mod memory;
mod pktgen;
mod report;
mod rig;
mod scenario;
mod soak;
mod strain;
mod telemetry;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Parser;
use locus_lab::{Lab, usable_cores};
use nix::unistd::Pid;

use crate::bench::Bench;
use crate::contenders::{Replay, locus, race, testpmd, vpp};
use crate::report::{Report, Share, Spread};
use crate::scenario::Scenario;

/// Measures forwarding on one core as a share of what dpdk-testpmd reaches on the same replay file, and
/// then updates, misses, workers, memory, latency, the map-server, changes and pktgen. Three more run only when they
/// are named: floods, limits and soak.
#[derive(Parser)]
#[command(name = "perf/run")]
struct Options {
    /// The program to measure
    #[arg(long)]
    locus: PathBuf,
    /// Also run this VPP program, which must have its LISP plugin
    #[arg(long, value_name = "PROGRAM")]
    vpp: Option<PathBuf>,
    /// How many turns each program gets
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run only what has this in its name; repeat it for several
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    /// Use ordinary pages for Locus and testpmd
    #[arg(long)]
    no_huge: bool,
    /// Where results.json and forwarding.svg go
    #[arg(long, value_name = "FOLDER", default_value = "target/perf")]
    output: PathBuf,
    /// Write the capture files of the Pktgen scenarios there, and measure nothing
    #[arg(long)]
    pcaps: bool,
    #[command(flatten)]
    pktgen: pktgen::Options,
}

type Measure = fn(&Bench, &mut Report) -> Result<()>;

const OTHERS: [(&str, Measure); 6] = [
    ("updates", strain::updates),
    ("misses", strain::misses),
    ("workers", strain::two_workers),
    ("memory", memory::run),
    ("latency", latency::run),
    ("map-server", map_server::run),
];

const ON_REQUEST: [(&str, Measure); 3] =
    [("floods", floods::run), ("limits", limits::run), ("soak", soak::run)];

fn main() -> Result<()> {
    let options = Options::parse();
    if options.pcaps {
        return pktgen::write_pcaps(&options.output);
    }
    let cores = usable_cores()?;
    ensure!(cores.len() >= 2, "the benchmark needs two cores");
    let bench = Bench {
        lab: Lab::new(&format!("locus-perf-{}", std::process::id()))?,
        locus: options.locus.canonicalize()?,
        control_core: cores[0],
        worker_core: cores[cores.len() - 1],
        second_core: cores[cores.len() - 2],
        hugepages: !options.no_huge,
        rounds: options.rounds.into(),
        nodes: 0.into(),
    };
    let only = if options.pktgen.nics.is_empty() { options.only } else { vec!["pktgen".into()] };
    let is_wanted = |name: &str| {
        only.is_empty() || only.iter().any(|it| name.to_lowercase().contains(&it.to_lowercase()))
    };
    let mut report = Report::default();
    bench::pin(Pid::from_raw(0), &[bench.control_core])?;
    for &(work, target, build) in scenario::ALL.iter().filter(|(name, ..)| is_wanted(name)) {
        report.add_share(forward(&bench, options.vpp.as_deref(), &build(), work, target)?);
    }
    for (_, measure) in OTHERS.into_iter().filter(|(name, _)| is_wanted(name)) {
        measure(&bench, &mut report)?;
    }
    if is_wanted("pktgen") {
        pktgen::run(&bench, &options.pktgen, &mut report)?;
    }
    // The labs of the rest spread several programs over all cores.
    bench::pin(Pid::from_raw(0), &cores)?;
    if is_wanted("changes") {
        changes::run(&bench.locus, &mut report)?;
    }
    for (_, measure) in ON_REQUEST.into_iter().filter(|(name, _)| only.iter().any(|it| it == name))
    {
        measure(&bench, &mut report)?;
    }
    report.write(&options.output)
}

fn forward(
    bench: &Bench,
    vpp: Option<&Path>,
    scenario: &Scenario,
    work: &'static str,
    target: Option<f64>,
) -> Result<Share> {
    let replay = Replay::of(bench, scenario)?;
    let mut contenders =
        vec![locus::contender(bench, scenario, &replay)?, testpmd::contender(bench, &replay)?];
    contenders.extend(
        vpp.map(|vpp| vpp::contender(bench, vpp, scenario, &replay)).transpose()?.flatten(),
    );
    let rates = race(bench.rounds, &contenders)?;
    let [locus_mpps, testpmd_mpps] =
        [0, 1].map(|at| Spread::of(rates[at].iter().copied()).median / 1e6);
    let share = |of: &Vec<f64>| Spread::of_ratios(of, &rates[1]);
    Ok(Share {
        work,
        locus_mpps,
        testpmd_mpps,
        locus: share(&rates[0]),
        vpp: rates.get(2).map(share),
        target,
    })
}
