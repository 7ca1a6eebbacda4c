//! What a running router publishes about itself.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use locus_config::Config;
use locus_control::{Control, Summary};
use locus_forward::{
    Counters, DropReason, Forwarder, InterfaceId, Link, Mismatch, Operation, PortId, Totals,
};
use strum::VariantArray;

use crate::management::{Heartbeat, Scrape, Status};

pub(super) struct WorkerStatus {
    pub(super) core: usize,
    pub(super) counters: Arc<Counters>,
    pub(super) heartbeat: Arc<Heartbeat>,
}

pub(super) struct RouterStatus {
    pub(super) control_heartbeat: Heartbeat,
    control_counters: Arc<Counters>,
    workers: Vec<WorkerStatus>,
    forwarder: Forwarder,
    interfaces: Vec<(String, Link)>,
    links_up: Vec<AtomicBool>,
    summary: Mutex<Summary>,
}

impl RouterStatus {
    pub(super) fn new(config: &Config, control: &Control, workers: Vec<WorkerStatus>) -> Self {
        let names = config.interfaces.iter().map(|interface| interface.name.clone());
        Self {
            control_heartbeat: Heartbeat::default(),
            control_counters: Arc::clone(control.counters()),
            workers,
            summary: Mutex::default(),
            forwarder: control.forwarder().clone(),
            interfaces: names
                .zip(control.forwarder().interfaces.all().iter().map(|interface| interface.link))
                .collect(),
            links_up: config.devices.iter().map(|_| AtomicBool::default()).collect(),
        }
    }

    pub(super) fn name_of(&self, interface: InterfaceId) -> &str {
        &self.interfaces[interface.index()].0
    }

    pub(super) fn set_link(&self, port: PortId, is_up: bool) {
        self.links_up[port.index()].store(is_up, Relaxed);
    }

    /// Never waits for a scrape; the next summary is not far off.
    pub(super) fn set_summary(&self, summary: Summary) {
        if let Ok(mut published) = self.summary.try_lock() {
            *published = summary;
        }
    }

    fn collect_control(&self, scrape: &Scrape) -> prometheus::Result<()> {
        let summary = self.summary.lock().expect("a panic aborts").clone();
        scrape.single(
            "locus_map_requests_total",
            "Map-Requests sent, probes aside.",
            summary.requests_sent,
        )?;
        scrape.single(
            "locus_map_requests_outstanding",
            "Map-Requests that await an answer.",
            summary.requests_outstanding as u64,
        )?;
        let locators = [("up", summary.locators_up as u64), ("down", summary.locators_down as u64)];
        scrape.labelled("locus_locators", "RLOCs that are probed.", "state", locators)?;
        scrape.single(
            "locus_stale_itrs",
            "Pairs of a router and a mapping that it has lately used an old version of.",
            summary.laggards as u64,
        )?;
        let services = summary.services.iter().map(|(name, is_up)| (name, u64::from(*is_up)));
        scrape.labelled(
            "locus_service_up",
            "1 while the service passes its checks.",
            "service",
            services,
        )?;
        let registered = summary
            .registrations
            .iter()
            .map(|status| (status.server.to_string(), status.registered as u64));
        scrape.labelled(
            "locus_registered_prefixes",
            "Prefixes that each Map-Server has acknowledged.",
            "server",
            registered,
        )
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
        let mismatches =
            Mismatch::VARIANTS.iter().map(|&kind| (<&str>::from(kind), totals.mismatches(kind)));
        scrape.labelled(
            "locus_version_mismatches_total",
            "Packets that went on although their Map-Versions differ from ours.",
            "kind",
            mismatches,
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
        self.collect_control(scrape)?;
        scrape.single(
            "locus_map_cache_entries",
            "Mappings in the Map-Cache.",
            (self.forwarder.map_cache.len() + self.forwarder.groups.map_cache.len()) as u64,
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
