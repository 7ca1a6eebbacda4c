//! What a change at the ETR costs one-way traffic along a path through two RTRs.

use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_lab::{Chain, Lab, Stream};

use crate::report::{Report, Spread};

const ROUNDS: u8 = 5;
/// A router follows one SMR for a prefix in 3 seconds, so changes are further apart than that.
const PAUSE: Duration = Duration::from_secs(4);
const FAST_PROBES: &str = "reachability: {probe_interval: 50ms}";

pub(crate) fn run(locus: &Path, report: &mut Report) -> Result<()> {
    with_chain(locus, "", |chain| {
        let (mut times, mut losses) = (Vec::new(), Vec::new());
        for round in 1..=ROUNDS {
            let (hops, stream) = stream(chain, || converge(chain, locus, round))?;
            times.extend(hops);
            losses.push(stream.lost.into());
        }
        report.add("A new version reaches the next hop", "ms", Spread::of(times));
        report.add("Lost meanwhile", "packets", Spread::of(losses));
        Ok(())
    })?;
    with_chain(locus, "", |chain| {
        prefer_spare(chain, locus)?;
        let losses = (0..ROUNDS).map(|_| Ok(stream(chain, || drain(chain, locus))?.1.lost.into()));
        report.add(
            "Lost in a drain, unplugging and undrain",
            "packets",
            Spread::of(losses.collect::<Result<Vec<_>>>()?),
        );
        Ok(())
    })?;
    with_chain(locus, FAST_PROBES, |chain| {
        prefer_spare(chain, locus)?;
        let outages = (0..ROUNDS).map(|_| Ok(millis(stream(chain, || cut(chain))?.1.outage)));
        report.add(
            "Outage of a dead locator with 50 ms probes",
            "ms",
            Spread::of(outages.collect::<Result<Vec<_>>>()?),
        );
        Ok(())
    })
}

fn with_chain(locus: &Path, more: &str, work: impl FnOnce(&Chain) -> Result<()>) -> Result<()> {
    let lab = Lab::new(&format!("locus-changes-{}", std::process::id()))?;
    work(&Chain::build(&lab, locus, more, || Ok(()))?)
}

fn stream<T>(chain: &Chain, work: impl FnOnce() -> Result<T>) -> Result<(T, Stream)> {
    chain.host_a.stream(&chain.host_b, "10.2.0.2".parse()?, || {
        sleep(PAUSE);
        work()
    })
}

fn prefer_spare(chain: &Chain, locus: &Path) -> Result<()> {
    chain.restate_b(Chain::FIRST_VERSION + 1, &[Chain::SPARE, Chain::MAIN])?;
    chain.xtr_b().tell(locus, &["reload"]).map(drop)
}

/// The time that each hop takes. The first counts from the start of `locus reload`.
fn converge(chain: &Chain, locus: &Path, round: u8) -> Result<Vec<f64>> {
    let version = Chain::FIRST_VERSION + u16::from(round);
    chain.restate_b(version, &[[Chain::MAIN, Chain::SPARE][usize::from(round % 2)]])?;
    let start = Instant::now();
    let hops = std::thread::scope(|scope| {
        let reload = scope.spawn(|| chain.xtr_b().tell(locus, &["reload"]));
        let hops = chain.follow(version, start);
        reload.join().expect("it does not panic").and(hops)
    })?;
    let mut before = Duration::ZERO;
    Ok(hops.into_iter().map(|(_, at)| millis(at - std::mem::replace(&mut before, at))).collect())
}

fn drain(chain: &Chain, locus: &Path) -> Result<()> {
    chain.xtr_b().tell(locus, &["drain", Chain::SPARE])?;
    for state in ["nomaster", "master bridge"] {
        chain.switch.ip(&format!("link set dev spare {state}"))?;
        sleep(Duration::from_millis(500));
    }
    chain.xtr_b().tell(locus, &["undrain", Chain::SPARE]).map(drop)
}

/// The link stays up, so only the probes of the last RTR can tell.
fn cut(chain: &Chain) -> Result<()> {
    for (attachment, state) in [("nomaster", "down"), ("master bridge", "up")] {
        chain.switch.ip(&format!("link set dev spare {attachment}"))?;
        chain.routers[2]
            .await_row("locators", |row| row["rloc"] == Chain::SPARE && row["state"] == state)?;
    }
    Ok(())
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}
