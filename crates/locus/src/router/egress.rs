//! How frames leave a worker.

use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use dpdk::TxQueue;
use locus_forward::notice::Notice;
use locus_forward::punt::{self, Punt};
use locus_forward::{BURST, Buffer, Burst, Counters, Departure, DropReason, Output, total_len};

use super::frame::Frame;

pub(super) const INBOX_DEPTH: usize = 1024;

/// Frames for a transmit queue from a thread that does not own it.
pub(super) struct Inbox<'eal>(ArrayQueue<(Frame<'eal>, Departure)>);

impl<'eal> Inbox<'eal> {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(ArrayQueue::new(INBOX_DEPTH)))
    }

    /// Leaves a frame for the owner, or frees and counts it.
    pub(super) fn post(&self, frame: Frame<'eal>, departure: Departure, counters: &Counters) {
        if self.0.push((frame, departure)).is_err() {
            counters.unsent(departure.operation, DropReason::TxFull);
        }
    }
}

/// One worker's way to one port.
pub(super) enum Outlet<'eal> {
    /// It owns a queue, and also sends what others leave in these inboxes.
    Queue(TxQueue<'eal>, Vec<Arc<Inbox<'eal>>>),
    /// The device has too few queues, so another worker sends for it.
    Proxy(Arc<Inbox<'eal>>),
}

/// Frames that are collected for one port, to leave in one call.
struct Batch<'eal> {
    frames: Burst<Frame<'eal>>,
    departures: [Departure; BURST],
    outlet: Outlet<'eal>,
}

impl<'eal> Batch<'eal> {
    #[inline(always)]
    fn push(&mut self, frame: Frame<'eal>, departure: Departure, counters: &Counters) {
        if self.frames.len() >= BURST {
            std::hint::cold_path();
            self.flush(counters);
        }
        self.departures[self.frames.len()] = departure;
        self.frames.push(frame);
    }

    #[inline(never)]
    fn flush(&mut self, counters: &Counters) {
        let departures = &self.departures[..self.frames.len()];
        match &mut self.outlet {
            Outlet::Queue(queue, _) => {
                // The device owns the frames once it has them.
                let lens: ArrayVec<_, BURST> =
                    self.frames.iter().map(|it| it.bytes().len()).collect();
                queue.transmit(&mut self.frames);
                let (sent, unsent) = departures.split_at(departures.len() - self.frames.len());
                let mut lens = lens.iter();
                for run in sent.chunk_by(PartialEq::eq) {
                    counters.sent(run[0], run.len(), lens.by_ref().take(run.len()).sum());
                }
                unsent
                    .iter()
                    .for_each(|departure| counters.unsent(departure.operation, DropReason::TxFull));
                self.frames.clear();
            }
            Outlet::Proxy(inbox) => {
                self.frames
                    .drain(..)
                    .zip(departures)
                    .for_each(|(frame, &departure)| inbox.post(frame, departure, counters));
            }
        }
    }

    /// Takes what other threads have left, as far as there is room.
    #[inline]
    fn collect(&mut self) {
        let Outlet::Queue(_, inboxes) = &self.outlet else { return };
        for inbox in inboxes.iter().filter(|inbox| !inbox.0.is_empty()) {
            while !self.frames.is_full()
                && let Some((frame, departure)) = inbox.0.pop()
            {
                self.departures[self.frames.len()] = departure;
                self.frames.push(frame);
            }
        }
    }
}

/// All the ways out of one worker.
pub(super) struct Egress<'eal> {
    ports: Box<[Batch<'eal>]>,
    punts: punt::Sender<Frame<'eal>>,
    counters: Arc<Counters>,
}

impl<'eal> Egress<'eal> {
    pub(super) fn new(
        outlets: Vec<Outlet<'eal>>,
        punts: punt::Sender<Frame<'eal>>,
        counters: Arc<Counters>,
    ) -> Self {
        let batch = |outlet| Batch {
            frames: Burst::new(),
            departures: [Departure::default(); BURST],
            outlet,
        };
        Self { ports: outlets.into_iter().map(batch).collect(), punts, counters }
    }

    /// Sends everything that has been collected. Returns whether there was anything.
    #[inline]
    pub(super) fn flush(&mut self) -> bool {
        let mut was_busy = false;
        for batch in self.ports.iter_mut().filter(|batch| !batch.frames.is_empty()) {
            batch.flush(&self.counters);
            was_busy = true;
        }
        was_busy
    }

    /// Sends a burst of what other threads have left. Returns whether there was anything.
    #[inline]
    pub(super) fn relay(&mut self) -> bool {
        self.ports.iter_mut().for_each(Batch::collect);
        self.flush()
    }
}

impl<'eal> Output<Frame<'eal>> for Egress<'eal> {
    #[inline(always)]
    fn transmit(&mut self, frame: Frame<'eal>, departure: Departure) {
        self.ports[departure.port.index()].push(frame, departure, &self.counters);
    }

    #[inline]
    fn transmit_all(&mut self, burst: &mut Burst<Frame<'eal>>, departure: Departure) {
        // Batches are empty between bursts, so nothing is overtaken.
        if let Outlet::Queue(queue, _) = &mut self.ports[departure.port.index()].outlet {
            let (offered, bytes) = (burst.len(), total_len(burst));
            queue.transmit(burst);
            self.counters.sent(departure, offered - burst.len(), bytes - total_len(burst));
        }
        // What a full ring refused gets one more try.
        burst.drain(..).for_each(|frame| self.transmit(frame, departure));
    }

    fn punt(&mut self, punt: Punt<Frame<'eal>>) -> Result<(), DropReason> {
        self.punts.send(punt)
    }

    fn notify(&mut self, notice: Notice) {
        self.punts.notify(notice);
    }
}
