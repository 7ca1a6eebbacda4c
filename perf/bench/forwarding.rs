//! Forwarding on one core: against testpmd and VPP, and against Locus with other work.

use std::path::Path;

use anyhow::Result;

use crate::bench::Bench;
use crate::forwarders::{Replay, locus, measure_in_turns, testpmd, vpp};
use crate::report::{Report, Share, Spread};
use crate::scenario::list::{Difference, Pair, Row};

pub(crate) fn share(bench: &Bench, vpp: Option<&Path>, row: &Row) -> Result<Share> {
    let &(work, targets, build) = row;
    let scenario = build().shuffled();
    let replay = Replay::of(bench, &scenario)?;
    let mut forwarders =
        vec![locus::forwarder(bench, &scenario, &replay)?, testpmd::forwarder(bench, &replay)?];
    let without_vpp = vpp.and_then(|_| vpp::unsupported_feature(&scenario.router));
    if let Some(program) = vpp.filter(|_| without_vpp.is_none()) {
        forwarders.push(vpp::forwarder(bench, program, &scenario, &replay)?);
    }
    let rates = measure_in_turns(bench.rounds, &forwarders)?;
    let (locus, testpmd, vpp) = (&rates[0], &rates[1], rates.get(2));
    let mpps = |rates: &[f64]| Spread::of(rates.iter().copied()).median / 1e6;
    Ok(Share {
        work,
        locus_mpps: mpps(locus),
        testpmd_mpps: mpps(testpmd),
        locus: Spread::of_ratios(locus, testpmd),
        vpp: vpp.map(|vpp| Spread::of_ratios(vpp, testpmd)),
        locus_over_vpp: vpp.map(|vpp| Spread::of_ratios(locus, vpp)),
        target: targets.of_testpmd,
        target_over_vpp: vpp.and(targets.of_vpp),
        without_vpp,
    })
}

/// Locus's rate in the first scenario of a pair over its rate in the second. A shuffle also slows the
/// replay device, so for that it adds the same ratio of Locus's shares of testpmd.
pub(crate) fn ratio(
    bench: &Bench,
    &(name, difference, build): &Pair,
    report: &mut Report,
) -> Result<()> {
    let (scenarios, mut forwarders) = (build(), Vec::new());
    for scenario in &scenarios {
        let replay = Replay::of(bench, scenario)?;
        forwarders.push(locus::forwarder(bench, scenario, &replay)?);
        if difference == Difference::Shuffle {
            forwarders.push(testpmd::forwarder(bench, &replay)?);
        }
    }
    let rates = measure_in_turns(bench.rounds, &forwarders)?;
    let (first, second) = rates.split_at(rates.len() / 2);
    let target = Some(difference.target());
    report.add_with_target(name, "times", Spread::of_ratios(&first[0], &second[0]), target);
    if let ([locus, testpmd], [sorted, sorted_testpmd]) = (first, second) {
        let shares = |locus: &[f64], testpmd: &[f64]| {
            Vec::from_iter(locus.iter().zip(testpmd).map(|(a, b)| a / b))
        };
        let ratio = Spread::of_ratios(&shares(locus, testpmd), &shares(sorted, sorted_testpmd));
        report.add(format!("{name}, as shares"), "times", ratio);
    }
    Ok(())
}
