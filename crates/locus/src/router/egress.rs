//! How frames leave a worker.

use std::sync::Arc;

use locus_forward::notice::Notice;
use locus_forward::punt::{self, Punt};
use locus_forward::{Burst, Counters, Departure, Departures, DropReason, Output};

use super::frame::Frame;
use super::outlet::{Batch, Outlet, flush_all, relay_all};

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
        Self { ports: outlets.into_iter().map(Batch::new).collect(), punts, counters }
    }

    /// Sends everything that has been collected.
    #[inline]
    pub(super) fn flush(&mut self) {
        flush_all(&mut self.ports, &self.counters);
    }

    /// Sends a burst of what other threads have left. Returns whether there was anything.
    #[inline]
    pub(super) fn relay(&mut self) -> bool {
        relay_all(&mut self.ports, &self.counters)
    }

    pub(super) fn drop_removed_queues(&mut self) {
        self.ports.iter_mut().for_each(Batch::drop_removed_queues);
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
            return self.ports[port.index()].send(burst, departures, &self.counters);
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
