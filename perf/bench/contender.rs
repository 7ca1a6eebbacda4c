//! Running the two programs on the same replay file.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::{Metrics, Node, Process, wait_for};
use locus_sim::{Frame, pcap};
use locus_wire::control;

use crate::scenario::Scenario;

const MBUFS: u32 = 32_767;
const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const SINK: &str = "net_null0,no-rx=1";
/// Both programs are measured over their second and third second.
const WARM_UP: Duration = Duration::from_secs(1);
pub(crate) const MEASURED: Duration = Duration::from_secs(2);

pub(crate) struct Bench {
    pub(crate) node: Node,
    pub(crate) locus: PathBuf,
    pub(crate) control_core: usize,
    pub(crate) worker_core: usize,
    pub(crate) hugepages: bool,
}

impl Bench {
    fn replay(&self, is_endless: bool) -> String {
        format!(
            "net_pcap0,rx_pcap={},infinite_rx={}",
            self.node.folder.join("in.pcap").display(),
            u8::from(is_endless)
        )
    }

    fn start_locus(&self, scenario: &Scenario, input: &str, output: &str) -> Result<Process> {
        let Self { control_core, worker_core, hugepages, .. } = self;
        let dpdk = format!(
            "control_core: {control_core}, worker_cores: [{worker_core}], hugepages: {hugepages}, mbufs: {MBUFS}"
        );
        let config = (scenario.config)
            .replace("$IN", &format!("device: '{input}', mac: '02:00:00:00:00:01'"))
            .replace("$OUT", &format!("device: '{output}'"));
        // No locator here could answer a probe.
        let config = format!("dpdk: {{{dpdk}}}\nreachability: {{probing: false}}\n{config}");
        Process::locus(&self.node, &self.locus, "run", &config)
    }

    /// Writes the replay file, sends it through once, and checks every packet that comes out.
    pub(crate) fn verify(&self, scenario: &Scenario) -> Result<()> {
        let mut misses = scenario.misses.iter();
        let runs = scenario.packets.chunks(scenario.packets.len() / misses.len().max(1));
        let packets =
            runs.flat_map(|run| run.iter().map(|(packet, _)| packet).chain(misses.next()));
        let frames = packets.map(|packet| Frame::new([2; 6], ROUTER_MAC, packet).to_bytes());
        pcap::write(&self.node.folder.join("in.pcap"), frames);
        let output = self.node.folder.join("out.pcap");
        let router = self.start_locus(
            scenario,
            &self.replay(false),
            &format!("net_pcap1,tx_pcap={}", output.display()),
        )?;
        let total = scenario.packets.len();
        wait_for("the replay to end", || {
            Ok((forwarded(&router.metrics()?, scenario)? == total as u64).then_some(()))
        })?;
        router.stop()?;

        let frames = pcap::read(&output).into_iter().map(|frame| Frame::parse(&frame));
        let mut sent: Vec<_> =
            frames.filter(|frame| frame.destination[0] & 1 == 0).map(|frame| frame.ip()).collect();
        sent.retain(|packet| {
            packet.udp_parts().is_none_or(|(_, to, _)| to.port() != control::PORT)
        });
        ensure!(sent.len() == total, "{} of {total} packets came out", sent.len());
        for (sent, (_, expected)) in sent.into_iter().zip(&scenario.packets) {
            let is_right = match expected.rloc {
                Some(rloc) => sent.destination == rloc && sent.tunnelled().inner == expected.inner,
                None => sent == expected.inner,
            };
            ensure!(is_right, "a wrong packet came out: {sent:?}");
        }
        Ok(())
    }

    /// Packets a second that `locus run` forwards.
    pub(crate) fn locus_rate(&self, scenario: &Scenario) -> Result<f64> {
        let router = self.start_locus(scenario, &self.replay(true), SINK)?;
        let sample = |wait| {
            sleep(wait);
            Ok::<_, anyhow::Error>((forwarded(&router.metrics()?, scenario)?, Instant::now()))
        };
        let (first, last) = (sample(WARM_UP)?, sample(MEASURED)?);
        router.stop()?;
        Ok((last.0 - first.0) as f64 / (last.1 - first.1).as_secs_f64())
    }

    /// Packets a second that `dpdk-testpmd` forwards, changing only their MAC addresses.
    pub(crate) fn testpmd_rate(&self) -> Result<f64> {
        let memory = if self.hugepages { "--in-memory" } else { "--no-huge --no-shconf -m 1024" };
        let eal = format!(
            "--lcores 0@{},1@{} --no-pci --no-telemetry {memory}",
            self.control_core, self.worker_core
        );
        let devices = format!("--vdev {} --vdev {SINK}", self.replay(true));
        let options =
            format!("--forward-mode mac --no-flush-rx --total-num-mbufs {MBUFS} --stats-period 1");
        let mut command = self.node.command("stdbuf");
        command.args(format!("-oL dpdk-testpmd {eal} {devices} -- {options}").split(' '));
        let testpmd = Process::spawn(&self.node, &mut command)?;

        // It reports each port's rate once at the start, and then after every second.
        let (skipped, measured) = (1 + WARM_UP.as_secs() as usize, MEASURED.as_secs() as usize);
        sleep(WARM_UP + MEASURED);
        let rates = wait_for("dpdk-testpmd to report its rate", || {
            let log = testpmd.log();
            ensure!(!log.contains("Error - exiting"), "dpdk-testpmd failed:\n{log}");
            let rates = log
                .split("Tx-pps:")
                .skip(1)
                .filter_map(|rest| rest.split_whitespace().next()?.parse().ok());
            let of_sink: Vec<f64> = rates.skip(1).step_by(2).skip(skipped).take(measured).collect();
            Ok((of_sink.len() == measured).then_some(of_sink))
        })?;
        Ok(rates.iter().sum::<f64>() / measured as f64)
    }
}

/// Fails on any drop but of a miss, since a dropped packet is cheaper than a forwarded one.
fn forwarded(metrics: &Metrics, scenario: &Scenario) -> Result<u64> {
    let of_misses = ["throttled", "control_busy", "miss_overflow", "map_cache_miss"];
    let mut drops = metrics.drops();
    drops.retain(|(reason, _)| scenario.misses.is_empty() || !of_misses.contains(reason));
    ensure!(drops.is_empty(), "the router dropped packets: {drops:?}");
    Ok(metrics.get("locus_packets_total", scenario.operation))
}
