//! What a running router publishes about itself, for any thread to read.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dpdk::Report;
use locus_config::Config;
use locus_control::{Control, LocatorStatus, Summary};
use locus_forward::{Counter, Counters, Forwarder, Interfaces, PortId, Totals};
use locus_wire::MacAddr;
use prometheus::{Histogram, HistogramOpts};

use crate::management::{Heartbeat, Recorder, Reloads};

/// In seconds. A request is repeated after 1.
const RESOLUTION_BUCKETS: [f64; 11] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 3.0, 10.0];

/// What one worker writes.
pub(super) struct WorkerStatus {
    pub(super) core: usize,
    pub(super) counters: Arc<Counters>,
    pub(super) heartbeat: Heartbeat,
    /// Those of its rounds that had work.
    pub(super) busy_cycles: Counter,
}

/// A device or a bond.
#[derive(Clone)]
pub(super) struct DeviceStatus {
    pub(super) name: String,
    pub(super) report: Report,
    pub(super) is_removed: bool,
    pub(super) membership: Option<Membership>,
}

impl DeviceStatus {
    pub(super) fn new(name: String, report: Report) -> Self {
        Self { name, report, is_removed: false, membership: None }
    }
}

/// A device's place in a bond.
#[derive(Clone)]
pub(super) struct Membership {
    pub(super) bond: String,
    /// Whether frames are sent on it. DPDK's own bonding driver does not say.
    pub(super) is_in_use: Option<bool>,
    /// The switch, if LACP has heard from one.
    pub(super) partner: Option<MacAddr>,
}

/// What only the control thread can find out.
#[derive(Clone, Default)]
pub(super) struct Figures {
    pub(super) summary: Summary,
    pub(super) locators: Vec<LocatorStatus>,
    pub(super) devices: Vec<DeviceStatus>,
    /// For each pool, the buffers in use and all of them.
    pub(super) pools: Vec<(u32, u32)>,
}

pub(super) struct RouterStatus {
    /// As it was at the start, for what a reload cannot change.
    pub(super) config: Arc<Config>,
    pub(super) forwarder: Forwarder,
    pub(super) workers: Vec<Arc<WorkerStatus>>,
    pub(super) control_heartbeat: Heartbeat,
    pub(super) recorder: Arc<Recorder>,
    pub(super) reloads: Reloads,
    pub(super) database_changes: Counter,
    pub(super) resolution_times: Histogram,
    control_counters: Arc<Counters>,
    cycles_per_second: u64,
    links_up: Vec<AtomicBool>,
    figures: Mutex<Figures>,
}

impl RouterStatus {
    pub(super) fn new(
        config: Arc<Config>,
        control: &Control,
        workers: Vec<Arc<WorkerStatus>>,
        recorder: Arc<Recorder>,
        cycles_per_second: u64,
    ) -> Self {
        let times = HistogramOpts::new(
            "locus_map_resolution_seconds",
            "From the first Map-Request for a mapping to its answer.",
        );
        Self {
            forwarder: control.forwarder().clone(),
            control_heartbeat: Heartbeat::default(),
            reloads: Reloads::default(),
            database_changes: Counter::default(),
            resolution_times: Histogram::with_opts(times.buckets(RESOLUTION_BUCKETS.into()))
                .expect("they are valid"),
            control_counters: Arc::clone(control.counters()),
            links_up: config.devices.iter().map(|_| AtomicBool::default()).collect(),
            figures: Mutex::default(),
            config,
            workers,
            recorder,
            cycles_per_second,
        }
    }

    pub(super) fn interfaces(&self) -> Arc<Interfaces> {
        self.forwarder.interfaces.snapshot()
    }

    pub(super) fn is_up(&self, port: PortId) -> bool {
        self.links_up[port.index()].load(Relaxed)
    }

    pub(super) fn set_link(&self, port: PortId, is_up: bool) {
        self.links_up[port.index()].store(is_up, Relaxed);
    }

    pub(super) fn figures(&self) -> Figures {
        self.figures.lock().expect("a panic aborts").clone()
    }

    /// Never waits. If a scrape is reading the figures, the next call will do.
    pub(super) fn update_figures(&self, update: impl FnOnce(&mut Figures)) {
        if let Ok(mut figures) = self.figures.try_lock() {
            update(&mut figures);
        }
    }

    /// Reads the sum of all threads' counters.
    pub(super) fn totals<T>(&self, read: impl FnOnce(Totals<'_>) -> T) -> T {
        let workers = self.workers.iter().map(|worker| &*worker.counters);
        read(Totals(&Vec::from_iter(workers.chain([&*self.control_counters]))))
    }

    pub(super) fn received_by(&self, worker: &WorkerStatus) -> u64 {
        let counters = [&*worker.counters];
        self.interfaces().ids().map(|id| Totals(&counters).received(id).packets).sum()
    }

    pub(super) fn busy_time(&self, worker: &WorkerStatus) -> Duration {
        Duration::from_secs_f64(worker.busy_cycles.get() as f64 / self.cycles_per_second as f64)
    }
}
