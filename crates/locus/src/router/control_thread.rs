//! The control thread: gives the control logic the time, the workers' punts and the links' states,
//! and sends what it produces.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use dpdk::{Eal, Mempool};
use locus_control::Control;
use locus_control::versions::Change;
use locus_forward::{Buffer, Interfaces, PortId, punt};

use super::changes::Task;
use super::device::Removed;
use super::frame::Frame;
use super::idle::Backoff;
use super::kernel::Taps;
use super::ports::RunningPort;
use super::remote::Job;
use super::status::RouterStatus;
use super::{answers, exit_at_once};
use crate::management::protocol::{Direction, Request};
use crate::management::{Point, Queries};
use crate::signals::Flag;

/// Workers cannot wake this thread, since that takes a system call. So it polls.
const LONGEST_SLEEP: Duration = Duration::from_millis(1);
const HOUSEKEEPING: Duration = Duration::from_millis(100);
/// Figures that take longer to get are taken in one round of housekeeping in so many.
const SLOW_ROUNDS: u64 = 10;
/// The operator's changes wait long before this; the network's cannot.
const MAX_BACKLOG: usize = 256 << 20;
/// The most RLOCs that have metrics of their own.
const MAX_LOCATOR_SERIES: usize = 256;

pub(super) struct ControlThread<'eal> {
    pub(super) eal: &'eal Eal,
    pub(super) control: Control,
    /// Those that the ports and the database were last set up for.
    pub(super) interfaces: Arc<Interfaces>,
    pub(super) ports: Vec<RunningPort<'eal>>,
    /// Each with its size.
    pub(super) pools: Vec<(Mempool<'eal>, u32)>,
    /// From each worker.
    pub(super) punts: Vec<punt::Receiver<Frame<'eal>>>,
    pub(super) closer: Sender<Removed<'eal>>,
    pub(super) taps: Taps,
    pub(super) jobs: Receiver<Job>,
    pub(super) changes: Sender<Task>,
    pub(super) status: Arc<RouterStatus>,
    pub(super) clock: Clock,
}

pub(super) struct Clock {
    started: Instant,
    next_housekeeping: Instant,
    rounds: u64,
    /// Whether the devices are to be asked for their figures.
    are_devices_due: bool,
}

impl Clock {
    pub(super) fn start() -> Self {
        let now = Instant::now();
        Self { started: now, next_housekeeping: now, rounds: 0, are_devices_due: true }
    }
}

impl ControlThread<'_> {
    pub(super) fn run(
        &mut self,
        queries: &mut Queries,
        hang_up: &Flag,
        should_stop: impl Fn() -> bool,
    ) {
        let mut backoff = Backoff::new(Some(0), LONGEST_SLEEP);
        while !should_stop() {
            if hang_up.take() {
                let _ = self
                    .changes
                    .send(Task::Request(Request::Reload { dry_run: false }.into(), None));
            }
            let now = Instant::now();
            let serve =
                |query| answers::serve(&mut self.control, &self.status, &self.changes, now, query);
            let was_asked = queries.take().map(serve).is_some();
            backoff.pace(self.poll(now) || was_asked);
        }
    }

    /// Does one round of work. Returns whether there was any.
    pub(super) fn poll(&mut self, now: Instant) -> bool {
        if now >= self.clock.next_housekeeping {
            self.eal.run_timers();
            self.poll_links(now);
            self.publish_figures(now);
            (self.clock.next_housekeeping, self.clock.rounds) =
                (now + HOUSEKEEPING, self.clock.rounds + 1);
        }
        self.record_drops();
        let mut was_busy = self.jobs.try_recv().map(|job| job(&mut self.control, now)).is_ok();
        if !Arc::ptr_eq(&self.interfaces, self.control.interfaces()) {
            self.follow_interfaces();
        }
        for worker in &self.punts {
            worker.set_uptime(now - self.clock.started);
            for punt in worker.drain() {
                self.control.handle_punt(now, punt);
                was_busy = true;
            }
            for notice in worker.notices() {
                self.control.handle_notice(now, notice);
                was_busy = true;
            }
        }
        if self.control.next_deadline().is_some_and(|deadline| deadline <= now) {
            self.control.handle_timeout(now);
        }
        was_busy |= self.taps.exchange(&mut self.control, now);
        self.transmit();
        locus_tables::reclaim();
        if locus_tables::backlog() > MAX_BACKLOG {
            exit_at_once(&anyhow!(
                "a stalled worker keeps {} MiB of old table entries from being freed",
                MAX_BACKLOG >> 20
            ));
        }
        self.status.control_heartbeat.beat();
        was_busy
    }

    fn follow_interfaces(&mut self) {
        self.interfaces = Arc::clone(self.control.interfaces());
        let _ = self.changes.send(Task::Follow(Change::Addresses(self.control.added_rlocs())));
        for (port, id) in self.ports.iter_mut().zip((0..).map(PortId)) {
            port.set_interfaces(&self.interfaces);
            let rlocs = self.control.inspect().rlocs_on(id);
            let _ = self.changes.send(Task::Follow(Change::Link(rlocs, self.status.is_up(id))));
        }
    }

    fn poll_links(&mut self, now: Instant) {
        for (port, id) in self.ports.iter_mut().zip((0..).map(PortId)) {
            let change = port.poll(now, &self.closer, self.control.counters());
            self.clock.are_devices_due |= change.of_devices;
            let is_up = port.is_up();
            if self.clock.rounds == 0 || is_up != self.status.is_up(id) {
                tracing::info!(
                    device = port.name(),
                    "link is {}",
                    if is_up { "up" } else { "down" }
                );
                self.control.handle_link(now, id, is_up);
                let _ = self
                    .changes
                    .send(Task::Follow(Change::Link(self.control.inspect().rlocs_on(id), is_up)));
                self.status.set_link(id, is_up);
            } else if change.has_moved {
                self.control.handle_link(now, id, is_up);
            }
        }
    }

    fn publish_figures(&mut self, now: Instant) {
        for time in self.control.take_resolution_times() {
            self.status.resolution_times.observe(time.as_secs_f64());
        }
        self.clock.are_devices_due |= self.clock.rounds.is_multiple_of(SLOW_ROUNDS);
        let devices = (self.clock.are_devices_due)
            .then(|| self.ports.iter_mut().flat_map(RunningPort::statuses).collect());
        self.status.update_figures(|figures| {
            figures.summary = self.control.inspect().summary(now);
            figures.locators =
                self.control.inspect().locators(None).take(MAX_LOCATOR_SERIES).collect();
            figures.pools = self.pools.iter().map(|&(pool, size)| (pool.in_use(), size)).collect();
            if let Some(devices) = devices {
                (figures.devices, self.clock.are_devices_due) = (devices, false);
            }
        });
    }

    fn record_drops(&mut self) {
        let recorder = &self.status.recorder;
        for (frame, reason) in self.control.take_dropped(recorder.is_on()) {
            recorder.record(Point::Drop(reason), &frame);
        }
    }

    fn transmit(&mut self) {
        while let Some((frame, departure)) = self.control.poll_transmit() {
            let (port, counters) = (departure.port.index(), self.control.counters());
            self.status
                .recorder
                .record(Point::Link(departure.interface, Direction::Out), frame.bytes());
            self.ports[port].send(frame.bytes(), departure, counters);
        }
    }
}
