//! Programs that forward a replay file, measured in turns.
//!
//! All of them stay alive, and take turns at running for a moment while the others are stopped. A
//! machine whose speed drifts so treats them alike.

pub(crate) mod locus;
pub(crate) mod testpmd;
pub(crate) mod vpp;

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_lab::Process;
use nix::sys::signal::Signal;

use crate::bench::Bench;
use crate::scenario::Scenario;

const WARM_UP: Duration = Duration::from_millis(100);
/// How many packets are checked on their way out.
const SAMPLE: usize = 16_384;
pub(crate) const SINK: &str = "net_null0,no-rx=1";

/// A file that is replayed from memory without end, on each of some queues.
#[derive(Clone)]
pub(crate) struct Replay {
    file: PathBuf,
    packets: usize,
    pub(crate) queues: usize,
}

impl Replay {
    pub(crate) fn of(bench: &Bench, scenario: &Scenario) -> Result<Self> {
        Ok(Self::write(bench.node()?.folder.join("in.pcap"), scenario))
    }

    pub(crate) fn write(file: PathBuf, scenario: &Scenario) -> Self {
        scenario.write(&file, usize::MAX);
        Self { file, packets: scenario.len(), queues: 1 }
    }

    pub(crate) fn device(&self) -> String {
        let queue = format!(",rx_pcap={}", self.file.display());
        format!("net_pcap0{},infinite_rx=1", queue.repeat(self.queues))
    }

    /// The device keeps the file in buffers of the program's pool.
    pub(crate) fn mbufs(&self) -> usize {
        32_767.max(self.queues * self.packets + 16_383)
    }
}

/// Reads how many packets a program has forwarded.
type Count = Box<dyn Fn(&Process) -> Result<u64>>;
/// Passes the time of a turn.
type Meanwhile<'a> = Box<dyn Fn(&Process) -> Result<()> + 'a>;

pub(crate) struct Forwarder<'a> {
    process: Process,
    count: Count,
    pub(crate) meanwhile: Meanwhile<'a>,
}

impl Forwarder<'_> {
    /// Takes a program that is forwarding, and stops it until its turn.
    fn new(
        bench: &Bench,
        process: Process,
        count: impl Fn(&Process) -> Result<u64> + 'static,
    ) -> Result<Self> {
        process.signal(Signal::SIGSTOP)?;
        let turn = bench.turn;
        let meanwhile = Box::new(move |_: &Process| {
            sleep(turn);
            Ok(())
        });
        Ok(Self { process, count: Box::new(count), meanwhile })
    }

    /// Its packets a second.
    fn take_turn(&self) -> Result<f64> {
        let sample = || anyhow::Ok((Instant::now(), (self.count)(&self.process)?));
        self.process.signal(Signal::SIGCONT)?;
        sleep(WARM_UP);
        let first = sample()?;
        (self.meanwhile)(&self.process)?;
        let last = sample()?;
        self.process.signal(Signal::SIGSTOP)?;
        Ok((last.1 - first.1) as f64 / (last.0 - first.0).as_secs_f64())
    }
}

/// For each forwarder, its rate in each round.
pub(crate) fn measure_in_turns(
    rounds: usize,
    forwarders: &[Forwarder<'_>],
) -> Result<Vec<Vec<f64>>> {
    let mut rates = vec![Vec::new(); forwarders.len()];
    for _ in 0..rounds {
        for (forwarder, rates) in forwarders.iter().zip(&mut rates) {
            rates.push(forwarder.take_turn()?);
        }
    }
    Ok(rates)
}
