//! What a running router publishes about itself.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use locus_config::Config;
use locus_control::Control;
use locus_forward::{Counters, DropReason, Forwarder, Link, Operation, PortId, Totals};
use strum::VariantArray;

use super::{Heartbeat, Scrape, Status};

pub(crate) struct WorkerStatus {
    pub(crate) core: usize,
    pub(crate) counters: Arc<Counters>,
    pub(crate) heartbeat: Arc<Heartbeat>,
}

pub(crate) struct RouterStatus {
    pub(crate) control_heartbeat: Heartbeat,
    control_counters: Arc<Counters>,
    workers: Vec<WorkerStatus>,
    forwarder: Forwarder,
    interfaces: Vec<(String, Link)>,
    links_up: Vec<AtomicBool>,
}

impl RouterStatus {
    pub(crate) fn new(config: &Config, control: &Control, workers: Vec<WorkerStatus>) -> Self {
        let names = config.interfaces.iter().map(|interface| interface.name.clone());
        Self {
            control_heartbeat: Heartbeat::default(),
            control_counters: Arc::clone(control.counters()),
            workers,
            forwarder: control.forwarder().clone(),
            interfaces: names
                .zip(control.forwarder().interfaces.all().iter().map(|interface| interface.link))
                .collect(),
            links_up: config.devices.iter().map(|_| AtomicBool::default()).collect(),
        }
    }

    pub(crate) fn set_link(&self, port: PortId, is_up: bool) {
        self.links_up[port.index()].store(is_up, Relaxed);
    }

    fn collect_packets(&self, scrape: &Scrape, totals: Totals<'_>) -> prometheus::Result<()> {
        let forwarded =
            Operation::VARIANTS.iter().map(|&op| (<&str>::from(op), totals.forwarded(op)));
        scrape.labelled(
            "locus_packets_total",
            "Received packets that were sent on.",
            "op",
            forwarded,
        )?;
        let dropped = DropReason::VARIANTS
            .iter()
            .map(|&reason| (<&str>::from(reason), totals.dropped(reason)));
        scrape.labelled(
            "locus_drops_total",
            "Received packets that were dropped.",
            "reason",
            dropped,
        )?;
        scrape.single(
            "locus_consumed_packets_total",
            "Received packets that the router took for itself.",
            totals.consumed(),
        )?;
        scrape.single(
            "locus_own_packets_unsent_total",
            "Packets that the router made and could not send.",
            totals.own_unsent(),
        )?;
        let received = self.workers.iter().map(|worker| {
            let counters = [&*worker.counters];
            let each =
                self.interfaces.iter().map(|(_, link)| Totals(&counters).received(link.interface));
            (worker.core.to_string(), each.sum())
        });
        scrape.labelled(
            "locus_worker_rx_packets_total",
            "Frames received by the worker on each core.",
            "worker",
            received,
        )
    }

    fn collect_interfaces(&self, scrape: &Scrape, totals: Totals<'_>) -> prometheus::Result<()> {
        let each = |name, help, value: &dyn Fn(&Link) -> u64| {
            scrape.labelled(
                name,
                help,
                "interface",
                self.interfaces.iter().map(|(name, link)| (name, value(link))),
            )
        };
        each("locus_interface_rx_packets_total", "Frames received.", &|link| {
            totals.received(link.interface)
        })?;
        each("locus_interface_tx_packets_total", "Frames sent.", &|link| {
            totals.sent(link.interface)
        })?;
        each("locus_interface_up", "1 while the link is up.", &|link| {
            self.links_up[link.port.index()].load(Relaxed).into()
        })?;
        each("locus_interface_mtu_bytes", "The MTU in effect.", &|link| link.mtu.into())
    }
}

impl Status for RouterStatus {
    fn collect(&self, scrape: &Scrape) -> prometheus::Result<()> {
        let workers = self.workers.iter().map(|worker| &*worker.counters);
        let counters: Vec<_> = workers.chain([&*self.control_counters]).collect();
        self.collect_packets(scrape, Totals(&counters))?;
        self.collect_interfaces(scrape, Totals(&counters))?;
        scrape.single(
            "locus_map_cache_entries",
            "Mappings in the Map-Cache.",
            self.forwarder.map_cache.len() as u64,
        )
    }

    fn heartbeats(&self) -> Vec<(String, &Heartbeat)> {
        let workers = self
            .workers
            .iter()
            .map(|worker| (format!("the worker on core {}", worker.core), &*worker.heartbeat));
        workers.chain([("the control thread".into(), &self.control_heartbeat)]).collect()
    }
}
