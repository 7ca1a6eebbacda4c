//! One worker's way to one port: a queue of its own, another worker, or the members of a bond.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use dpdk::TxQueue;
use locus_bond::Members;
use locus_forward::{BURST, Buffer, Burst, Counters, Departure, Departures, DropReason};

use super::bond::SharedBond;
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
    /// It owned a queue of a device that has been removed.
    Removed(Vec<Arc<Inbox<'eal>>>),
    /// Each frame goes to one of these members.
    Bond(Arc<SharedBond>, Box<[Batch<'eal>]>),
}

impl<'eal> Outlet<'eal> {
    pub(super) fn bond(bond: Arc<SharedBond>, members: Vec<Self>) -> Self {
        Self::Bond(bond, members.into_iter().map(Batch::new).collect())
    }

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
            Self::Removed(_) => distribute(frames, departures, Members::NONE, &mut [], counters),
            Self::Bond(bond, members) => {
                distribute(frames, departures, bond.distributing(), members, counters)
            }
        }
    }
}

/// Sends each frame on one of the members that are `in_use`, or drops it if none is.
#[inline(never)]
fn distribute<'eal>(
    frames: &mut Burst<Frame<'eal>>,
    departures: &Departures,
    in_use: Members,
    members: &mut [Batch<'eal>],
    counters: &Counters,
) {
    for (place, frame) in frames.drain(..).enumerate() {
        match in_use.choose(frame.bytes()) {
            Some(member) => members[member].push(frame, departures.get(place), counters),
            None => counters.unsent(departures.get(place).operation, DropReason::NoRoute),
        }
    }
    flush_all(members, counters);
}

/// Returns whether there was anything to send.
#[inline]
pub(super) fn flush_all(batches: &mut [Batch<'_>], counters: &Counters) -> bool {
    let mut was_busy = false;
    for batch in batches.iter_mut().filter(|batch| !batch.frames.is_empty()) {
        batch.flush(counters);
        was_busy = true;
    }
    was_busy
}

/// Frames that are collected for one device or bond, to leave in one call.
pub(super) struct Batch<'eal> {
    frames: Burst<Frame<'eal>>,
    departures: Departures,
    outlet: Outlet<'eal>,
}

impl<'eal> Batch<'eal> {
    pub(super) fn new(outlet: Outlet<'eal>) -> Self {
        Self { frames: Burst::new(), departures: Departures::default(), outlet }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, frame: Frame<'eal>, departure: Departure, counters: &Counters) {
        if self.frames.len() >= BURST {
            std::hint::cold_path();
            self.flush(counters);
        }
        self.departures.set(self.frames.len(), departure, frame.bytes().len());
        self.frames.push(frame);
    }

    /// Sends a whole burst. Nothing may have been collected, or it would be overtaken.
    #[inline(always)]
    pub(super) fn send(
        &mut self,
        burst: &mut Burst<Frame<'eal>>,
        departures: &Departures,
        counters: &Counters,
    ) {
        self.outlet.send(burst, departures, counters);
    }

    pub(super) fn drop_removed_queues(&mut self) {
        match &mut self.outlet {
            Outlet::Queue(queue, inboxes) if queue.is_removed() => {
                self.outlet = Outlet::Removed(std::mem::take(inboxes))
            }
            Outlet::Bond(_, members) => members.iter_mut().for_each(Self::drop_removed_queues),
            _ => {}
        }
    }

    fn flush(&mut self, counters: &Counters) {
        self.outlet.send(&mut self.frames, &self.departures, counters);
    }

    /// Sends a burst of what other threads have left. Returns whether there was anything.
    #[inline]
    fn relay(&mut self, counters: &Counters) -> bool {
        let inboxes = match &mut self.outlet {
            Outlet::Queue(queue, inboxes) => {
                queue.send_drivers_frames();
                inboxes
            }
            Outlet::Removed(inboxes) => inboxes,
            Outlet::Bond(_, members) => return relay_all(members, counters),
            Outlet::Proxy(_) => return false,
        };
        for inbox in inboxes.iter().filter(|inbox| !inbox.0.is_empty()) {
            while !self.frames.is_full()
                && let Some((frame, departure)) = inbox.0.pop()
            {
                self.departures.set(self.frames.len(), departure, frame.bytes().len());
                self.frames.push(frame);
            }
        }
        flush_all(std::slice::from_mut(self), counters)
    }
}

pub(super) fn relay_all(batches: &mut [Batch<'_>], counters: &Counters) -> bool {
    batches.iter_mut().fold(false, |was_busy, batch| batch.relay(counters) | was_busy)
}
