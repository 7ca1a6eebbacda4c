//! A worker: one pinned thread that runs each burst to completion.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use dpdk::{Mempool, Queues, RxQueue, ThreadRegistration};
use locus_config::{Config, Idle, MAX_INTERFACES};
use locus_forward::{Burst, Counter, Counters, Forwarder, PortId, Scratch, punt};
use locus_tables::Guard;

use super::bond::SharedBond;
use super::egress::Egress;
use super::frame::Frame;
use super::idle::Backoff;
use super::outlet::{Inbox, Outlet};
use super::ports::PortQueues;
use super::recording::Recording;
use super::status::WorkerStatus;
use crate::management::{Heartbeat, Recorder};

/// Some tens of microseconds.
const EMPTY_POLLS_BEFORE_SLEEP: u32 = 1024;
/// Less than a receive ring takes to fill with the smallest frames at 25 Gbit/s.
const LONGEST_SLEEP_WITH_NICS: Duration = Duration::from_micros(20);
/// Virtual devices are slower, and their routers often share cores.
const LONGEST_SLEEP: Duration = Duration::from_micros(200);

/// A receive queue, and where its frames are from.
struct Inlet<'eal> {
    port: PortId,
    queue: RxQueue<'eal>,
    /// The bond that its device is in, and its position there.
    member_of: Option<(Arc<SharedBond>, usize)>,
}

pub(super) struct Worker<'eal> {
    pub(super) status: Arc<WorkerStatus>,
    forwarder: Forwarder,
    scratch: Box<Scratch>,
    inlets: Vec<Inlet<'eal>>,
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
        let (mut began, mut removals) = (dpdk::cycles(), 0);
        while !stop.load(Relaxed) {
            if dpdk::removals() != removals {
                removals = dpdk::removals();
                self.drop_removed_queues();
            }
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

    #[cold]
    fn drop_removed_queues(&mut self) {
        self.inlets.retain(|inlet| !inlet.queue.is_removed());
        self.egress.drop_removed_queues();
    }

    /// Handles one burst from each queue. Returns whether there was any work.
    #[inline]
    pub(super) fn poll(&mut self, guard: &mut Guard) -> bool {
        guard.refresh();
        self.status.heartbeat.beat();
        let Self { forwarder, scratch, inlets, egress, counters, recorder, .. } = self;
        let mut was_busy = egress.relay();
        let mut burst = Burst::<Frame<'_>>::new();
        for Inlet { port, queue, member_of } in inlets {
            queue.receive(&mut burst);
            if let Some((bond, member)) = member_of {
                bond.filter(*member, &mut burst);
            }
            if burst.is_empty() {
                continue;
            }
            if recorder.is_on() {
                let mut output = Recording::new(egress, recorder);
                output.record_arrivals(forwarder.interfaces.get(guard), *port, &burst);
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

/// One worker's part of the ports.
#[derive(Default)]
struct Share<'eal> {
    inlets: Vec<Inlet<'eal>>,
    outlets: Vec<Outlet<'eal>>,
}

/// Deals the ports' queues out to workers. Also returns the control thread's end of each one's punts.
pub(super) fn connect<'eal>(
    config: &Config,
    forwarder: &Forwarder,
    recorder: &Arc<Recorder>,
    ports: Vec<PortQueues<'eal>>,
    pool: Mempool<'eal>,
) -> (Vec<Worker<'eal>>, Vec<punt::Receiver<Frame<'eal>>>) {
    let has_nics = config.opened_devices().any(|device| device.is_pci);
    let patience = (config.dpdk.idle == Idle::Adaptive).then_some(EMPTY_POLLS_BEFORE_SLEEP);
    let backoff =
        Backoff::new(patience, if has_nics { LONGEST_SLEEP_WITH_NICS } else { LONGEST_SLEEP });
    let cores = &config.dpdk.worker_cores;
    let worker = |(Share { inlets, outlets }, &core)| {
        let (sender, receiver) = punt::channel(rand::random());
        let counters = Arc::new(Counters::new(MAX_INTERFACES));
        let worker = Worker {
            status: Arc::new(WorkerStatus {
                core,
                counters: Arc::clone(&counters),
                heartbeat: Heartbeat::default(),
                busy_cycles: Counter::default(),
            }),
            forwarder: forwarder.clone(),
            scratch: Box::default(),
            inlets,
            egress: Egress::new(outlets, sender, Arc::clone(&counters)),
            counters,
            recorder: Arc::clone(recorder),
            backoff,
            pool,
        };
        (worker, receiver)
    };
    share_out(ports, cores.len()).into_iter().zip(cores).map(worker).unzip()
}

fn share_out(ports: Vec<PortQueues<'_>>, workers: usize) -> Vec<Share<'_>> {
    let mut shares = Vec::from_iter((0..workers).map(|_| Share::default()));
    // Each device starts where the one before ended, so that those with a single queue spread out too.
    let mut first = 0;
    for (PortQueues { devices, bond }, port) in ports.into_iter().zip((0..).map(PortId)) {
        let mut by_worker = Vec::from_iter((0..workers).map(|_| Vec::new()));
        for (member, (Queues { rx, tx, .. }, from_control)) in devices.into_iter().enumerate() {
            for (outlet, offset) in outlets(tx, workers, &from_control).into_iter().zip(0..) {
                by_worker[(first + offset) % workers].push(outlet);
            }
            for queue in rx {
                let member_of = bond.clone().map(|bond| (bond, member));
                shares[first % workers].inlets.push(Inlet { port, queue, member_of });
                first += 1;
            }
        }
        for (share, outlets) in shares.iter_mut().zip(by_worker) {
            match &bond {
                Some(bond) => share.outlets.push(Outlet::bond(Arc::clone(bond), outlets)),
                None => share.outlets.extend(outlets),
            }
        }
    }
    shares
}

/// An outlet to one device for each of `workers`. The first also serves the control thread.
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
