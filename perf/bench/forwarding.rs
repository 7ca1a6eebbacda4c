//! Forwarding on one core: against testpmd and VPP, and against Locus with other work.

use std::path::Path;

use anyhow::Result;

use crate::bench::Bench;
use crate::contenders::{Replay, locus, race, testpmd, vpp};
use crate::report::{Share, Spread};
use crate::scenario::Scenario;
use crate::scenario::list::Row;

pub(crate) fn share(bench: &Bench, vpp: Option<&Path>, row: &Row) -> Result<Share> {
    let &(work, targets, build) = row;
    let scenario = build().shuffled();
    let replay = Replay::of(bench, &scenario)?;
    let mut contenders =
        vec![locus::contender(bench, &scenario, &replay)?, testpmd::contender(bench, &replay)?];
    let without_vpp = vpp.and_then(|_| vpp::obstacle(&scenario.router));
    if let Some(program) = vpp.filter(|_| without_vpp.is_none()) {
        contenders.push(vpp::contender(bench, program, &scenario, &replay)?);
    }
    let rates = race(bench.rounds, &contenders)?;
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

/// Locus's rate in the first scenario over its rate in the second.
pub(crate) fn ratio(bench: &Bench, [first, second]: &[Scenario; 2]) -> Result<Spread> {
    let contender = |scenario| locus::contender(bench, scenario, &Replay::of(bench, scenario)?);
    let rates = race(bench.rounds, &[contender(first)?, contender(second)?])?;
    Ok(Spread::of_ratios(&rates[0], &rates[1]))
}
