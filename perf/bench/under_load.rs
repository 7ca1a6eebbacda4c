//! Forwarding while something else goes on, against the same router when nothing does.

use std::cell::RefCell;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::Process;

use crate::bench::Bench;
use crate::forwarders::{Replay, locus, measure_in_turns, testpmd};
use crate::report::{Report, Spread};
use crate::scenario::Family::V4;
use crate::scenario::{Mapping, PACKETS, SMALLEST, uniform};

/// 100,000 updates a second come in such batches, with a scrape after every tenth.
const BATCH: usize = 1000;
const BATCH_TIME: Duration = Duration::from_millis(10);

/// The updates move the very mappings that the traffic uses to other RLOCs, and back.
pub(crate) fn updates(bench: &Bench, report: &mut Report) -> Result<()> {
    let scenario = uniform::spread(V4, SMALLEST, 10_000, PACKETS);
    let mappings = &scenario.router.mappings;
    let moved = mappings
        .array_windows()
        .map(|[it, next]| Mapping { locators: next.locators.clone(), ..it.clone() });
    let entries = Vec::from_iter(moved.chain(mappings.iter().cloned()).map(|it| it.to_json()));
    let requests = Vec::from_iter(
        entries.chunks_exact(BATCH).map(|batch| format!("{{\"add\":[{}]}}\n", batch.join(","))),
    );
    let (requests, achieved) = (RefCell::new(requests.iter().cycle()), RefCell::new(Vec::new()));
    let replay = Replay::of(bench, &scenario)?;
    let mut busy = locus::forwarder(bench, &scenario, &replay)?;
    busy.meanwhile = Box::new(|router: &Process| {
        let (started, batches) = (Instant::now(), bench.turn.div_duration_f64(BATCH_TIME) as u32);
        for (request, number) in requests.borrow_mut().by_ref().zip(1..=batches) {
            let (mut socket, mut answer) = (UnixStream::connect(router.socket())?, String::new());
            socket
                .write_all(request.as_bytes())
                .and_then(|()| socket.read_to_string(&mut answer))?;
            ensure!(answer.contains("done"), "{answer}");
            (number % 10 == 0).then(|| router.metrics()).transpose()?;
            sleep((started + BATCH_TIME * number).saturating_duration_since(Instant::now()));
        }
        achieved
            .borrow_mut()
            .push(f64::from(batches) * BATCH as f64 / started.elapsed().as_secs_f64());
        Ok(())
    });
    let rates =
        measure_in_turns(bench.rounds, &[busy, locus::forwarder(bench, &scenario, &replay)?])?;
    report.add(
        "Forwarding during updates and 10 scrapes a second",
        "of the quiet rate",
        Spread::of_ratios(&rates[0], &rates[1]),
    );
    report.add("Those updates", "a second", Spread::of(achieved.take()));
    Ok(())
}

pub(crate) fn misses(bench: &Bench, report: &mut Report) -> Result<()> {
    let quiet = uniform::encapsulate(V4, SMALLEST);
    let forwarder = |scenario| locus::forwarder(bench, scenario, &Replay::of(bench, scenario)?);
    let rates = measure_in_turns(
        bench.rounds,
        &[forwarder(&quiet.clone().with_misses())?, forwarder(&quiet)?],
    )?;
    let ratio = Spread::of_ratios(&rates[0], &rates[1]);
    report.add("Hits while a tenth of all packets miss", "of the quiet rate", ratio);
    Ok(())
}

pub(crate) fn two_workers(bench: &Bench, report: &mut Report) -> Result<()> {
    let scenario = uniform::encapsulate(V4, SMALLEST);
    let one = Replay::of(bench, &scenario)?;
    let mut two = one.clone();
    two.queues = 2;
    let forwarders = [
        locus::forwarder(bench, &scenario, &two)?,
        locus::forwarder(bench, &scenario, &one)?,
        testpmd::forwarder(bench, &two)?,
        testpmd::forwarder(bench, &one)?,
    ];
    for (rates, name) in
        measure_in_turns(bench.rounds, &forwarders)?.chunks(2).zip(["Locus", "testpmd"])
    {
        report.add(
            format!("Two workers against one, {name}"),
            "times",
            Spread::of_ratios(&rates[0], &rates[1]),
        );
    }
    Ok(())
}
