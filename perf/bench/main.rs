//! Benchmarks of the real `locus run` against the ceiling of DPDK itself. `perf/run` starts this.

mod changes;
mod contender;
mod map_server;
mod scenario;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use locus_lab::{Lab, usable_cores};

use crate::contender::Bench;

/// Measures forwarding on one core, as a share of what dpdk-testpmd reaches on the same replay file,
/// the Map-Server on one core, as a share of what a UDP echo server reaches, and what a change of
/// locators costs the traffic in a lab.
#[derive(Parser)]
struct Options {
    /// The program to measure
    #[arg(long)]
    locus: PathBuf,
    /// How many times each program runs, in turns
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run only the scenarios whose name contains this
    #[arg(long, default_value = "")]
    only: String,
    /// Use ordinary pages for both programs
    #[arg(long)]
    no_huge: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let cores = usable_cores()?;
    ensure!(cores.len() >= 2, "the benchmark needs two cores");
    let lab = Lab::new(&format!("locus-perf-{}", std::process::id()))?;
    let bench = Bench {
        node: lab.node("bench")?,
        locus: options.locus.canonicalize()?,
        control_core: cores[0],
        worker_core: cores[cores.len() - 1],
        hugepages: !options.no_huge,
    };

    println!(
        "Millions of packets a second on one core; medians of {} alternating runs.\n",
        options.rounds
    );
    println!("{:<34} {:>8} {:>8} {:>6}  range of ratios", "", "locus", "ceiling", "ratio");
    for (name, build) in scenario::ALL.iter().filter(|(name, _)| name.contains(&options.only)) {
        let scenario = build();
        bench.verify(&scenario)?;
        report(name, options.rounds, || Ok((bench.locus_rate(&scenario)?, bench.testpmd_rate()?)))?;
    }
    if map_server::NAME.contains(&options.only) {
        let load = map_server::Load::start(&bench)?;
        report(map_server::NAME, options.rounds, || Ok((load.locus_rate()?, load.echo_rate()?)))?;
    }
    if changes::NAME.contains(&options.only) {
        changes::run(&bench.locus, options.rounds)?;
    }
    Ok(())
}

/// Prints a row. A round gives our rate and that of the ceiling.
fn report(name: &str, rounds: u8, round: impl Fn() -> Result<(f64, f64)>) -> Result<()> {
    let rates: Vec<_> = (0..rounds).map(|_| round()).collect::<Result<_>>()?;
    let sorted = |pick: fn(&(f64, f64)) -> f64| {
        let mut values: Vec<_> = rates.iter().map(pick).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let (locus, ceiling, ratios) =
        (sorted(|r| r.0 / 1e6), sorted(|r| r.1 / 1e6), sorted(|r| r.0 / r.1));
    let (middle, last) = (rates.len() / 2, rates.len() - 1);
    println!(
        "{name:<34} {:>8.3} {:>8.3} {:>6.2}  {:.2} to {:.2}",
        locus[middle], ceiling[middle], ratios[middle], ratios[0], ratios[last]
    );
    Ok(())
}
