//! The highest rate without loss, found with Pktgen-DPDK in the manner of RFC 2544 section 26.1.

use std::fs;
use std::io::{PipeWriter, Write};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use locus_lab::{Node, Process, wait_for};

use crate::bench::Bench;
use crate::forwarders::locus;
use crate::report::{Report, Spread};
use crate::scenario::{Family, SMALLEST, Scenario, uniform};
use crate::telemetry::{self, Telemetry};
use crate::test_setup::{PORTS, TestSetup};

/// The preamble, the frame check sequence and the gap after a frame.
const WIRE_OVERHEAD: usize = 24;
/// The search ends when its bounds are this close.
const RESOLUTION: f64 = 1.03;
/// In percent of the line rate, the least that Pktgen sends.
const SLOWEST: f64 = 0.01;
/// For frames that are still on their way.
const SETTLING: Duration = Duration::from_millis(500);

#[derive(Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Find the highest loss-free rate with this Pktgen-DPDK program
    #[arg(long, value_name = "PROGRAM")]
    pktgen: Option<PathBuf>,
    /// The length of one trial; RFC 2544 asks for 60
    #[arg(long, value_name = "SECONDS", default_value_t = 2)]
    trial: u8,
    /// Test a router outside the lab, through these two PCI devices of this machine, and run nothing else
    #[arg(long, value_name = "OUT,BACK", value_delimiter = ',', num_args = 1, requires_all = ["pktgen", "role"])]
    pub(crate) nics: Vec<String>,
    /// Only this scenario of perf/pktgen; a router outside must be running its file
    #[arg(long)]
    role: Option<Role>,
}

/// The routers in `pktgen/`.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Role {
    Itr,
    Etr,
    Rtr,
}

impl Role {
    fn name(self) -> &'static str {
        ["itr", "etr", "rtr"][self as usize]
    }

    /// Its configuration, with these in the place of the two devices.
    fn config(self, [input, output]: [&str; 2]) -> String {
        let text = match self {
            Self::Itr => include_str!("../pktgen/itr.yaml"),
            Self::Etr => include_str!("../pktgen/etr.yaml"),
            Self::Rtr => include_str!("../pktgen/rtr.yaml"),
        };
        text.replace("0000:3b:00.0", input).replace("0000:3b:00.1", output)
    }

    /// Its plainest work.
    fn scenario(self) -> Scenario {
        match self {
            Self::Itr => uniform::encapsulate(Family::V4, SMALLEST),
            Self::Etr => uniform::decapsulate(Family::V4, SMALLEST),
            Self::Rtr => uniform::reencapsulate(),
        }
    }
}

pub(crate) fn write_pcaps(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    for role in Role::value_variants() {
        let file = folder.join(role.name()).with_extension("pcap");
        role.scenario().write(&file, usize::MAX);
        println!("{}", file.display());
    }
    Ok(())
}

pub(crate) fn run(bench: &Bench, options: &Options, report: &mut Report) -> Result<()> {
    let Some(program) = &options.pktgen else {
        println!("Pktgen is skipped, since --pktgen is not given.");
        return Ok(());
    };
    for &role in
        Role::value_variants().iter().filter(|&&it| options.role.is_none_or(|role| role == it))
    {
        let scenario = role.scenario();
        let TestSetup { tester, device } = TestSetup::new(bench)?;
        let (control, worker, second) = (bench.control_core, bench.worker_core, bench.second_core);
        let (arguments, _router) = match &options.nics[..] {
            [] => (
                format!(
                    "--lcores 0@{control},1@{control} --no-pci --vdev {} --vdev {} -- -m 1.[0-1]",
                    PORTS[0], PORTS[1]
                ),
                Some(locus::start(bench, &device, &role.config(PORTS), 1, "idle: poll")?),
            ),
            nics => (
                format!(
                    "--lcores 0@{control},1@{worker},2@{second} -a {} -- -m 1.0,2.1",
                    nics.join(" -a ")
                ),
                None,
            ),
        };
        let mut pktgen = Pktgen::start(&tester, program, &arguments, &scenario)?;
        let rate = search(|percent| pktgen.trial(percent, options.trial))?;
        let what = format!("Highest rate without loss as {}", role.name().to_uppercase());
        report.add(what, "packets a second", Spread::of([rate]));
    }
    Ok(())
}

/// Halves the range of rates, as ratios, since the lab's is far below a NIC's. A trial gives the rate that
/// was really sent, unless frames were lost.
fn search(mut trial: impl FnMut(f64) -> Result<Option<f64>>) -> Result<f64> {
    let (mut low, mut high, mut best) = (SLOWEST, 100.0, 0.0f64);
    let mut percent = high;
    while high / low > RESOLUTION {
        match trial(percent)? {
            Some(rate) => (low, best) = (percent, best.max(rate)),
            None => high = percent,
        }
        percent = (low * high).sqrt();
    }
    Ok(best)
}

struct Pktgen {
    _process: Process,
    commands: PipeWriter,
    counters: Telemetry,
    /// In packets a second.
    line_rate: f64,
}

impl Pktgen {
    fn start(node: &Node, program: &Path, arguments: &str, scenario: &Scenario) -> Result<Self> {
        scenario.write(&node.folder.join("in.pcap"), usize::MAX);
        fs::write(node.folder.join("replay.pkt"), include_str!("../pktgen/replay.pkt"))?;
        let ((input, commands), mut command) =
            (std::io::pipe()?, telemetry::command(node, program.canonicalize()?));
        command.args(format!("--in-memory {arguments} -P -s 0:in.pcap -f replay.pkt").split(' '));
        let process = Process::spawn(node, command.current_dir(&node.folder).stdin(input))?;
        let counters = Telemetry::connect(node).with_context(|| process.log())?;
        wait_for("Pktgen's prompt", || Ok(process.log().contains("Pktgen:/>").then_some(())))
            .with_context(|| process.log())?;
        let speed = wait_for("the link", || counters.speed(0))?;
        let bits = 8 * (scenario.frames().next().unwrap_or_default().len() + WIRE_OVERHEAD);
        Ok(Self { _process: process, commands, counters, line_rate: speed * 1e6 / bits as f64 })
    }

    fn trial(&mut self, percent: f64, seconds: u8) -> Result<Option<f64>> {
        let sent = || self.counters.count(0, "opackets");
        let received = || self.counters.count(1, "ipackets");
        let (before, time) = ((sent()?, received()?), Duration::from_secs(seconds.into()));
        // The count bounds the traffic, should the driver be killed.
        let most = (self.line_rate * percent / 100.0 * (f64::from(seconds) + 1.0))
            .min(i32::MAX.into()) as u32;
        write!(self.commands, "set 0 rate {percent:.3}\rset 0 count {most}\rstart 0\r")?;
        let first = wait_for("Pktgen to send", || {
            Ok(Some((sent()?, Instant::now())).filter(|it| it.0 > before.0))
        })?;
        sleep(time);
        let rate = (sent()? - first.0) as f64 / first.1.elapsed().as_secs_f64();
        write!(self.commands, "stop 0\r")?;
        sleep(SETTLING);
        let (sent, received) = (sent()? - before.0, received()? - before.1);
        eprintln!(
            "  {percent:7.3}% of the line: {rate:9.0} a second, {} of {sent} lost",
            sent.saturating_sub(received)
        );
        Ok((received >= sent).then_some(rate))
    }
}
