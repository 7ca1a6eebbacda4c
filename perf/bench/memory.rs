//! What mappings take to load and to keep.

use std::fs;

use anyhow::Result;
use locus_lab::wait_for;

use crate::bench::Bench;
use crate::forwarders::{SINK, locus};
use crate::report::{Report, Spread};
use crate::scenario::{Family, Mapping, uniform};

const ROUNDS: usize = 3;

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let (config, mut empties) = (uniform::bare_itr().to_yaml([locus::SILENT, SINK]), Vec::new());
    for (what, instances, each) in
        [("1,000,000 mappings", 1, 1_000_000), ("4,096 instances of 10 mappings", 4096, 10)]
    {
        let mapping = |n| Mapping::numbered(Family::V4, n / each, n);
        let mappings = Vec::from_iter((0..instances * each).map(mapping));
        let (mut sizes, mut times) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            let router = locus::start(bench, &bench.node()?, &config, 1, "")?;
            let empty = router.memory("VmRSS")?;
            times.push(locus::load(bench, &router, &mappings)?.as_secs_f64());
            let saved = router.node.folder.join("state/map-cache.json");
            wait_for("the first save", || Ok(saved.exists().then_some(())))?;
            sizes.push(router.memory("VmRSS")? - empty);
            empties.push(empty);
            drop(router);
            fs::remove_file(saved)?;
        }
        report.add(format!("Memory for {what}"), "MiB", Spread::of(sizes));
        report.add("Loading them", "s", Spread::of(times));
    }
    report.add("Memory without mappings, hugepages aside", "MiB", Spread::of(empties));
    Ok(())
}
