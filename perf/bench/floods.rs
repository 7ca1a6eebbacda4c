//! Memory and losses under each flood, with a million different frames replayed as fast as a worker goes.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::{FloodedSites, Lab};
use locus_sim::{Flood, pcap};
use strum::VariantArray;

use crate::bench::Bench;
use crate::report::{Report, Spread};

const FRAMES: u32 = 1_000_000;
/// The record of unanswered requests is the slowest table to fill, in 33 seconds.
const WARM_UP: Duration = Duration::from_secs(35);
const WATCH: Duration = Duration::from_secs(15);

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for &flood in Flood::VARIANTS {
        let lab = Lab::new(&format!("locus-floods-{}", std::process::id()))?;
        let file = lab.node("files")?.folder.join("flood.pcap");
        pcap::write(&file, flood.frames(FRAMES, FloodedSites::MAC, FloodedSites::VLAN));
        let sites =
            FloodedSites::build(&lab, &bench.locus, (&file, FRAMES), flood != Flood::Misses)?;
        fs::remove_file(file)?;
        ensure!(sites.host_a.ping(1, "10.2.0.2")?.answered == 1, "the sites cannot talk");
        let answered_on = if matches!(flood, Flood::Arp | Flood::Scan) { "lan" } else { "wan" };
        let sample = |after| {
            sleep(after);
            let (metrics, now) = (sites.flooded.metrics()?, Instant::now());
            let (received, sent) = (
                metrics.sum("locus_interface_rx_packets_total"),
                metrics.get("locus_interface_tx_packets_total", answered_on),
            );
            anyhow::Ok((now, [received as f64, sent as f64, sites.flooded.memory("VmRSS")?]))
        };
        let (((began, before), (ended, after)), stream) =
            sites.host_a.stream(&sites.host_b, "10.2.0.2".parse()?, || {
                Ok((sample(WARM_UP)?, sample(WATCH)?))
            })?;
        let (seconds, [probes, lost]) = ((ended - began).as_secs_f64(), sites.probes()?);
        for (what, unit, value) in [
            ("come in".into(), "Mpps", (after[0] - before[0]) / seconds / 1e6),
            ("go back".into(), "packets/s", ((after[1] - before[1]) / seconds).round()),
            ("memory grows by".into(), "MiB", after[2] - before[2]),
            (format!("lost of {} packets", stream.sent), "", stream.lost.into()),
            (format!("lost of {probes} probes"), "", lost as f64),
        ] {
            report.add(format!("{flood:?}: {what}"), unit, Spread::of([value]));
        }
        sites.flooded.stop_router()?;
    }
    Ok(())
}
