//! Benchmarks of the real `locus`. `perf/run` starts this.

mod bench;
mod changes;
mod chart;
mod files;
mod floods;
mod forwarders;
mod forwarding;
mod latency;
mod limits;
mod map_server;
mod memory;
mod pktgen;
mod report;
mod routes;
mod scenario;
mod soak;
mod telemetry;
mod test_setup;
mod under_load;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use locus_lab::{Lab, usable_cores};
use nix::unistd::Pid;

use crate::bench::Bench;
use crate::report::Report;
use crate::scenario::list::{FORWARDING, PAIRS};

/// Measures forwarding on one core as a share of what dpdk-testpmd reaches on the same replay file, and
/// then what unused features and shuffles cost, updates, misses, workers, memory, latency, the map-server,
/// changes and pktgen. Four more run only when they are named: floods, limits, routes and soak.
#[derive(Parser)]
#[command(name = "perf/run")]
struct Options {
    /// The program to measure, instead of a fresh build
    #[arg(long, value_name = "PROGRAM")]
    locus: Option<PathBuf>,
    /// Also run this VPP program, which must have its LISP plugin
    #[arg(long, value_name = "PROGRAM")]
    vpp: Option<PathBuf>,
    /// How many turns each program gets
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long a program forwards in each turn
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 400, value_parser = clap::value_parser!(u16).range(10..))]
    turn: u16,
    /// Run only what has this in its name, or in that of its files; repeat it for several
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    /// Take each --only as a whole name
    #[arg(long, requires = "only")]
    exact: bool,
    /// Print the names of the scenarios, and measure nothing
    #[arg(long)]
    list: bool,
    /// Use ordinary pages for Locus and testpmd
    #[arg(long)]
    no_huge: bool,
    /// Where results.json and forwarding.svg go
    #[arg(long, value_name = "FOLDER", default_value = "target/perf")]
    output: PathBuf,
    /// Write the capture files of the Pktgen scenarios there, and measure nothing
    #[arg(long)]
    pcaps: bool,
    /// Write each scenario's replay file and configuration here, and measure nothing. Mappings that are
    /// too many for the configuration go in a file for `locus map-cache load`
    #[arg(long, value_name = "FOLDER")]
    files: Option<PathBuf>,
    #[command(flatten)]
    pktgen: pktgen::Options,
}

type Measure = fn(&Bench, &mut Report) -> Result<()>;

const OTHERS: [(&str, Measure); 6] = [
    ("updates", under_load::updates),
    ("misses", under_load::misses),
    ("workers", under_load::two_workers),
    ("memory", memory::run),
    ("latency", latency::run),
    ("map-server", map_server::run),
];

const ON_REQUEST: [(&str, Measure); 4] = [
    ("floods", floods::run),
    ("limits", limits::run),
    ("routes", routes::run),
    ("soak", soak::run),
];

fn main() -> Result<()> {
    let options = Options::parse();
    if options.pcaps {
        return pktgen::write_pcaps(&options.output);
    }
    let only = if options.pktgen.nics.is_empty() { options.only } else { vec!["pktgen".into()] };
    let is_wanted = |name: &str| {
        let names = [name.to_lowercase(), files::stem(name)];
        let matches = |it: String| match options.exact {
            true => names.contains(&it),
            false => names.iter().any(|name| name.contains(&it)),
        };
        only.is_empty() || only.iter().map(|it| it.to_lowercase()).any(matches)
    };
    let scenarios = FORWARDING.iter().filter(|(name, ..)| is_wanted(name));
    let pairs = PAIRS.iter().filter(|(name, ..)| is_wanted(name));
    if options.list {
        let names = scenarios.map(|row| row.0).chain(pairs.map(|pair| pair.0));
        names.for_each(|name| println!("{:<42} {name}", files::stem(name)));
        return Ok(());
    }
    if let Some(folder) = &options.files {
        for (name, _, build) in scenarios {
            files::write(folder, name, &build().shuffled())?;
        }
        for (name, _, build) in pairs {
            let [measured, baseline] = build();
            files::write(folder, name, &measured)?;
            files::write(folder, &format!("{name} baseline"), &baseline)?;
        }
        return Ok(());
    }
    let cores = usable_cores()?;
    ensure!(cores.len() >= 2, "the benchmark needs two cores");
    let bench = Bench {
        lab: Lab::new(&format!("locus-perf-{}", std::process::id()))?,
        locus: options.locus.context("--locus is missing")?.canonicalize()?,
        control_core: cores[0],
        worker_core: cores[cores.len() - 1],
        second_core: cores[cores.len() - 2],
        hugepages: !options.no_huge,
        rounds: options.rounds.into(),
        turn: Duration::from_millis(options.turn.into()),
        nodes: 0.into(),
    };
    let mut report = Report::default();
    bench::pin(Pid::from_raw(0), &[bench.control_core])?;
    for row in scenarios {
        report.add_share(forwarding::share(&bench, options.vpp.as_deref(), row).context(row.0)?);
    }
    for pair in pairs {
        forwarding::ratio(&bench, pair, &mut report).context(pair.0)?;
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
