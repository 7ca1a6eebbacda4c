//! The time through a router that is otherwise idle, with the kernel's cables on both sides.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::PacketSocket;

use crate::bench::Bench;
use crate::forwarders::{locus, testpmd};
use crate::report::{Report, Spread};
use crate::scenario::{Family, SMALLEST, uniform};
use crate::test_setup::{PORTS, TestSetup};

const FRAMES: usize = 1000;
const ROUNDS: usize = 5;
/// Long enough for an adaptive worker to be at its longest sleep.
const PAUSE: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let (scenario, mut samples) =
        (uniform::encapsulate(Family::V4, SMALLEST), [(); 3].map(|()| Vec::new()));
    let idles = [None, Some("poll"), Some("adaptive")];
    for _ in 0..ROUNDS {
        for (idle, samples) in idles.into_iter().zip(&mut samples) {
            let TestSetup { tester, device } = TestSetup::new(bench)?;
            let _running = match idle {
                None => testpmd::start(bench, &device, PORTS, 1, 32_767)?.0,
                Some(idle) => locus::start(
                    bench,
                    &device,
                    &scenario.router.to_yaml(PORTS),
                    1,
                    &format!("idle: {idle}"),
                )?,
            };
            let (input, output) =
                (PacketSocket::open(&tester, "in")?, PacketSocket::open(&tester, "out")?);
            let times = scenario.frames().take(FRAMES).map(|frame| time(&input, &output, &frame));
            let mut times: Vec<_> = times.collect::<Result<_>>()?;
            times.sort_by(f64::total_cmp);
            samples.push([times[FRAMES / 2], times[FRAMES * 99 / 100]]);
        }
    }
    for (name, samples) in
        ["testpmd", "Locus with idle: poll", "Locus with idle: adaptive"].into_iter().zip(samples)
    {
        for (at, which) in ["median", "99th percentile"].into_iter().enumerate() {
            report.add(
                format!("Latency of {name}, {which}"),
                "µs",
                Spread::of(samples.iter().map(|it| it[at])),
            );
        }
    }
    Ok(())
}

/// In microseconds.
fn time(input: &PacketSocket, output: &PacketSocket, frame: &[u8]) -> Result<f64> {
    sleep(PAUSE);
    let sent = Instant::now();
    input.send(frame)?;
    // Its payload tells it from the router's own frames.
    while !output.receive().is_some_and(|it| it.ends_with(&frame[frame.len() - 26..])) {
        ensure!(sent.elapsed() < TIMEOUT, "a frame was lost");
    }
    Ok(sent.elapsed().as_secs_f64() * 1e6)
}
