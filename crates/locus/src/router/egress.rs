//! How frames leave a worker.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use dpdk::TxQueue;
use locus_forward::notice::Notice;
use locus_forward::punt::{self, Punt};
use locus_forward::{BURST, Buffer, Burst, Counters, Departure, Departures, DropReason, Output};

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

impl<'eal> Outlet<'eal> {
    /// Sends and counts, and so empties, a burst.
    #[inline(never)]
    fn send(
        &mut self,
        frames: &mut Burst<Frame<'eal>>,
        departures: &Departures,
        counters: &Counters,
    ) {
        let offered = frames.len();
        match self {
            Self::Queue(queue, _) => {
                queue.transmit(frames);
                // What a full ring refused gets one more try.
                if !frames.is_empty() {
                    queue.transmit(frames);
                }
                let sent = offered - frames.len();
                departures.count_sent(sent, counters);
                for place in sent..offered {
                    counters.unsent(departures.get(place).operation, DropReason::TxFull);
                }
                frames.clear();
            }
            Self::Proxy(inbox) => {
                for (place, frame) in frames.drain(..).enumerate() {
                    inbox.post(frame, departures.get(place), counters);
                }
            }
        }
    }
}

/// Frames that are collected for one port, to leave in one call.
struct Batch<'eal> {
    frames: Burst<Frame<'eal>>,
    departures: Departures,
    outlet: Outlet<'eal>,
}

impl<'eal> Batch<'eal> {
    #[inline(always)]
    fn push(&mut self, frame: Frame<'eal>, departure: Departure, counters: &Counters) {
        if self.frames.len() >= BURST {
            std::hint::cold_path();
            self.flush(counters);
        }
        self.departures.set(self.frames.len(), departure, frame.bytes().len());
        self.frames.push(frame);
    }

    fn flush(&mut self, counters: &Counters) {
        self.outlet.send(&mut self.frames, &self.departures, counters);
    }

    /// Takes what other threads have left, as far as there is room.
    #[inline]
    fn collect(&mut self) {
        let Outlet::Queue(_, inboxes) = &self.outlet else { return };
        for inbox in inboxes.iter().filter(|inbox| !inbox.0.is_empty()) {
            while !self.frames.is_full()
                && let Some((frame, departure)) = inbox.0.pop()
            {
                self.departures.set(self.frames.len(), departure, frame.bytes().len());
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
        let batch =
            |outlet| Batch { frames: Burst::new(), departures: Departures::default(), outlet };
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
    fn transmit_all(&mut self, burst: &mut Burst<Frame<'eal>>, departures: &Departures) {
        // Batches are empty between bursts, so nothing is overtaken.
        if let Some(port) = departures.common_port(burst.len()) {
            return self.ports[port.index()].outlet.send(burst, departures, &self.counters);
        }
        for (place, frame) in burst.drain(..).enumerate() {
            self.transmit(frame, departures.get(place));
        }
    }

    fn punt(&mut self, punt: Punt<Frame<'eal>>) -> Result<(), DropReason> {
        self.punts.send(punt)
    }

    fn notify(&mut self, notice: Notice) {
        self.punts.notify(notice);
    }
}
