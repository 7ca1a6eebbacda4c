//! The control thread's own use of the workers' pipeline, what comes out of it, and how that is counted.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use locus_config::MAX_INTERFACES;
use locus_forward::notice::Notice;
use locus_forward::punt::{Arrival, Punt};
use locus_forward::{
    Buffer, Counters, Departure, DropReason, Event, Forwarder, HeapBuffer, Link, Output, Scope,
};
use locus_wire::Family;
use locus_wire::ip::Fragment;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// A packet that missed the Map-Cache.
pub(crate) struct Missed {
    frame: HeapBuffer,
    arrival: Arrival,
    source: IpAddr,
    is_own: bool,
}

impl Missed {
    pub(super) fn new(frame: HeapBuffer, arrival: Arrival, source: IpAddr, is_own: bool) -> Self {
        Self { frame, arrival, source, is_own }
    }

    /// The source that the lookup was for.
    pub(crate) fn source(&self) -> IpAddr {
        self.source
    }

    pub(crate) fn size(&self) -> usize {
        self.frame.bytes().len()
    }
}

#[derive(Default)]
struct Queues {
    frames: VecDeque<(HeapBuffer, Departure)>,
    punts: VecDeque<Punt<HeapBuffer>>,
    notices: VecDeque<Notice>,
    /// Copies of the frames that are dropped, while someone wants them.
    dropped: Option<Vec<(Vec<u8>, DropReason)>>,
}

impl Output<HeapBuffer> for Queues {
    fn transmit(&mut self, frame: HeapBuffer, departure: Departure) {
        self.frames.push_back((frame, departure));
    }

    fn punt(&mut self, punt: Punt<HeapBuffer>) -> Result<(), DropReason> {
        self.punts.push_back(punt);
        Ok(())
    }

    fn notify(&mut self, notice: Notice) {
        self.notices.push_back(notice);
    }

    fn observe(&mut self, event: Event<'_>) {
        if let (Event::Dropped(frame, reason), Some(dropped)) = (event, &mut self.dropped) {
            dropped.push((frame.into(), reason));
        }
    }
}

pub(super) struct Pipeline {
    forwarder: Forwarder,
    counters: Arc<Counters>,
    queues: Queues,
    random: StdRng,
}

impl Pipeline {
    pub(super) fn new(forwarder: Forwarder, seed: u64) -> Self {
        Self {
            counters: Arc::new(Counters::new(MAX_INTERFACES)),
            forwarder,
            queues: Queues::default(),
            random: StdRng::seed_from_u64(seed),
        }
    }

    pub(super) fn forwarder(&self) -> &Forwarder {
        &self.forwarder
    }

    pub(super) fn counters(&self) -> &Arc<Counters> {
        &self.counters
    }

    /// An identifier for a packet, which nobody can guess.
    pub(super) fn random_id(&mut self) -> u16 {
        self.random.random()
    }

    /// Any time up to `longest`, so that the stations of a link do not all send at once.
    pub(super) fn random_delay(&mut self, longest: Duration) -> Duration {
        longest.mul_f64(self.random.random())
    }

    /// Sends a packet of the router's own by the routes and mappings of `scope`.
    pub(super) fn originate(&mut self, scope: Scope, packet: &[u8]) {
        let (id, mut frame) = (self.random.random(), HeapBuffer::new(packet));
        if let Ok(header) = Ipv4Addr::parse(packet) {
            // The router keeps no path MTUs for its own packets, so others must be free to fragment.
            let fragment = Fragment { id, ..header.fragment };
            Ipv4Addr::emit_fragment(packet, &header, fragment, frame.bytes_mut());
        }
        self.forwarder.originate(scope, frame, id, &self.counters, &mut self.queues);
    }

    /// Forwards a received packet from its IP header on.
    pub(super) fn resume(&mut self, arrival: Arrival, frame: HeapBuffer) {
        self.forwarder.resume(arrival, frame, &self.counters, &mut self.queues);
    }

    /// Starts again with a packet, from its outermost header.
    pub(super) fn retry(&mut self, Missed { frame, arrival, is_own, .. }: Missed) {
        match is_own {
            true => self.originate(arrival.scope, frame.bytes()),
            false => self.resume(outer_packet(arrival).unwrap_or(arrival), frame),
        }
    }

    /// Sends a frame that the router has made.
    pub(super) fn send_frame(&mut self, link: &Link, frame: &[u8]) {
        self.transmit(HeapBuffer::new(frame), link.departure(None));
    }

    pub(super) fn transmit(&mut self, frame: HeapBuffer, departure: Departure) {
        self.queues.transmit(frame, departure);
    }

    pub(super) fn queue_punt(&mut self, punt: Punt<HeapBuffer>) {
        self.queues.punts.push_back(punt);
    }

    pub(super) fn count(&mut self, frame: &[u8], fate: Result<(), DropReason>) {
        let Err(reason) = fate else { return self.counters.consumed(1) };
        self.counters.dropped(reason, 1);
        self.queues.observe(Event::Dropped(frame, reason));
    }

    pub(super) fn give_up(&mut self, packet: &Missed, reason: DropReason) {
        match packet.is_own {
            true => self.counters.own_unsent(),
            false => self.count(packet.frame.bytes(), Err(reason)),
        }
    }

    pub(super) fn take_dropped(&mut self, keep_watching: bool) -> Vec<(Vec<u8>, DropReason)> {
        std::mem::replace(&mut self.queues.dropped, keep_watching.then(Vec::new))
            .unwrap_or_default()
    }

    pub(super) fn poll_transmit(&mut self) -> Option<(HeapBuffer, Departure)> {
        let (mut frame, departure) = self.queues.frames.pop_front()?;
        frame.pad();
        Some((frame, departure))
    }

    pub(super) fn poll_notice(&mut self) -> Option<Notice> {
        self.queues.notices.pop_front()
    }

    pub(super) fn poll_punt(&mut self) -> Option<Punt<HeapBuffer>> {
        self.queues.punts.pop_front()
    }
}

/// The tunnel packet around one that came in a tunnel.
pub(super) fn outer_packet(inner: Arrival) -> Option<Arrival> {
    inner.outer_at.map(|at| Arrival { scope: Scope::Underlay, at, outer_at: None, ..inner })
}
