//! A worker: one pinned thread that runs each burst to completion.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use dpdk::{Mempool, Queues, RxQueue, ThreadRegistration};
use locus_config::{Config, Idle};
use locus_forward::{Burst, Counter, Counters, Forwarder, PortId, Scratch, punt};
use locus_tables::Guard;

use super::egress::{Egress, Inbox, Outlet};
use super::frame::Frame;
use super::idle::Backoff;
use super::recording::Recording;
use super::status::WorkerStatus;
use crate::management::{Heartbeat, Recorder};

/// Some tens of microseconds.
const EMPTY_POLLS_BEFORE_SLEEP: u32 = 1024;
/// Less than a receive ring takes to fill with the smallest frames at 25 Gbit/s.
const LONGEST_SLEEP_WITH_NICS: Duration = Duration::from_micros(20);
/// Virtual devices are slower, and their routers often share cores.
const LONGEST_SLEEP: Duration = Duration::from_micros(200);

pub(super) struct Worker<'eal> {
    pub(super) status: Arc<WorkerStatus>,
    forwarder: Forwarder,
    scratch: Box<Scratch>,
    queues: Vec<(PortId, RxQueue<'eal>)>,
    egress: Egress<'eal>,
    counters: Arc<Counters>,
    recorder: Arc<Recorder>,
    backoff: Backoff,
    pool: Mempool<'eal>,
}

impl Worker<'_> {
    pub(super) fn run(mut self, stop: &AtomicBool) -> Result<()> {
        let is_pinned =
            core_affinity::set_for_current(core_affinity::CoreId { id: self.status.core });
        ensure!(is_pinned, "cannot pin a worker to core {}", self.status.core);
        // The kernel would otherwise stretch each sleep by 50 microseconds.
        nix::sys::prctl::set_timerslack(1000)?;
        let _registration = ThreadRegistration::new(self.pool)?;
        let mut guard = Guard::pin();
        let mut began = dpdk::cycles();
        while !stop.load(Relaxed) {
            let was_busy = self.poll(&mut guard);
            self.backoff.pace(was_busy);
            let now = dpdk::cycles();
            if was_busy {
                self.status.busy_cycles.add(now.saturating_sub(began) as usize);
            }
            began = now;
        }
        Ok(())
    }

    /// Handles one burst from each queue. Returns whether there was any work.
    #[inline]
    pub(super) fn poll(&mut self, guard: &mut Guard) -> bool {
        guard.refresh();
        self.status.heartbeat.beat();
        let Self { forwarder, scratch, queues, egress, counters, recorder, .. } = self;
        let mut was_busy = egress.relay();
        let mut burst = Burst::<Frame<'_>>::new();
        for (port, queue) in queues {
            queue.receive(&mut burst);
            if burst.is_empty() {
                continue;
            }
            if recorder.is_on() {
                let mut output = Recording::new(egress, recorder);
                output.record_arrivals(&forwarder.interfaces, *port, &burst);
                forwarder.receive(scratch, *port, &mut burst, guard, counters, &mut output);
            } else {
                forwarder.receive(scratch, *port, &mut burst, guard, counters, egress);
            }
            egress.flush();
            was_busy = true;
        }
        was_busy
    }
}

/// The control thread's ends of the queues to and from the workers.
pub(super) struct WorkerQueues<'eal> {
    /// From each worker.
    pub(super) punts: Vec<punt::Receiver<Frame<'eal>>>,
    /// To each port.
    pub(super) inboxes: Vec<Arc<Inbox<'eal>>>,
}

/// Deals the ports' queues out to workers.
pub(super) fn connect<'eal>(
    config: &Config,
    forwarder: &Forwarder,
    recorder: &Arc<Recorder>,
    ports: Vec<Queues<'eal>>,
    pool: Mempool<'eal>,
) -> (Vec<Worker<'eal>>, WorkerQueues<'eal>) {
    let count = config.dpdk.worker_cores.len();
    let mut shares: Vec<(Vec<_>, Vec<_>)> = (0..count).map(|_| Default::default()).collect();
    let mut worker_queues = WorkerQueues { punts: Vec::new(), inboxes: Vec::new() };
    // Each port starts where the one before ended, so that single-queue devices spread out too.
    let mut first = 0;
    for (Queues { rx, tx }, port) in ports.into_iter().zip((0..).map(PortId)) {
        let from_control = Inbox::new();
        for (outlet, offset) in outlets(tx, count, &from_control).into_iter().zip(0..) {
            shares[(first + offset) % count].1.push(outlet);
        }
        for queue in rx {
            shares[first % count].0.push((port, queue));
            first += 1;
        }
        worker_queues.inboxes.push(from_control);
    }

    let has_nics = config.devices.iter().any(|device| device.is_pci);
    let polls_before_sleep =
        (config.dpdk.idle == Idle::Adaptive).then_some(EMPTY_POLLS_BEFORE_SLEEP);
    let backoff = Backoff::new(
        polls_before_sleep,
        if has_nics { LONGEST_SLEEP_WITH_NICS } else { LONGEST_SLEEP },
    );
    let workers =
        shares.into_iter().zip(&config.dpdk.worker_cores).map(|((queues, outlets), &core)| {
            let (sender, receiver) = punt::channel(rand::random());
            worker_queues.punts.push(receiver);
            let counters = Arc::new(Counters::new(config.interfaces.len()));
            let egress = Egress::new(outlets, sender, Arc::clone(&counters));
            Worker {
                status: Arc::new(WorkerStatus {
                    core,
                    counters: Arc::clone(&counters),
                    heartbeat: Heartbeat::default(),
                    busy_cycles: Counter::default(),
                }),
                forwarder: forwarder.clone(),
                scratch: Box::default(),
                queues,
                egress,
                counters,
                recorder: Arc::clone(recorder),
                backoff,
                pool,
            }
        });
    (workers.collect(), worker_queues)
}

/// An outlet to one port for each of `workers`. The first also serves the control thread, through an
/// inbox of its own, so that no amount of data delays ARP.
fn outlets<'eal>(
    queues: Vec<dpdk::TxQueue<'eal>>,
    workers: usize,
    from_control: &Arc<Inbox<'eal>>,
) -> Vec<Outlet<'eal>> {
    let owners = queues.len();
    let shared: Vec<_> = (0..owners.min(workers - owners)).map(|_| Inbox::new()).collect();
    let owned = queues.into_iter().enumerate().map(|(index, queue)| {
        let inboxes = (index == 0).then_some(from_control).into_iter().chain(shared.get(index));
        Outlet::Queue(queue, inboxes.cloned().collect())
    });
    owned.chain(shared.iter().cycle().cloned().map(Outlet::Proxy)).take(workers).collect()
}
