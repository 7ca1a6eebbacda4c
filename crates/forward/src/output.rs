//! Where frames go when the pipeline is done with them.

use std::net::IpAddr;

use arrayvec::ArrayVec;

use crate::notice::Notice;
use crate::punt::Punt;
use crate::{Choice, Counters, Departure, DropReason, Link, PortId};

/// The most frames that are handled together.
pub const BURST: usize = locus_tables::BATCH;

/// Frames from one receive queue. A frame's position in it is called its place.
pub type Burst<B> = ArrayVec<B, BURST>;

/// What takes frames and news from the pipeline.
pub trait Output<B> {
    /// Sends a frame, and counts it once its fate is known.
    fn transmit(&mut self, frame: B, departure: Departure);

    /// Sends, and so empties, a whole burst.
    fn transmit_all(&mut self, burst: &mut Burst<B>, departures: &Departures) {
        let frames = burst.drain(..).enumerate();
        frames.for_each(|(place, frame)| self.transmit(frame, departures.get(place)));
    }

    /// Hands a frame to the control thread, or frees it and says why.
    fn punt(&mut self, punt: Punt<B>) -> Result<(), DropReason>;

    /// Tells the control thread something, if it has not been told lately.
    fn notify(&mut self, notice: Notice);

    /// Whether it is to observe every step of every packet. Otherwise it is sure to see only the drops.
    fn observes_all(&self) -> bool {
        false
    }

    /// Sees a step, for whoever wants to show what happens.
    fn observe(&mut self, _event: Event<'_>) {}
}

/// A step that a packet takes.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// Its flow has fallen on this locator.
    Chose(&'a Choice),
    /// It is to go to this neighbour, if it is no longer than the MTU.
    Leaves {
        /// The neighbour's link.
        link: &'a Link,
        /// The neighbour.
        next_hop: IpAddr,
        /// The longest packet that fits, before any headers that it gets.
        mtu: u16,
    },
    /// This frame is dropped.
    Dropped(&'a [u8], DropReason),
}

/// Where each frame of a burst leaves, and how long it is. They are kept apart from the frames, which
/// belong to the device by the time that they are counted.
pub struct Departures {
    each: [Departure; BURST],
    lens: [u16; BURST],
}

impl Default for Departures {
    fn default() -> Self {
        Self { each: [Departure::default(); BURST], lens: [0; BURST] }
    }
}

impl Departures {
    /// Notes the frame in a place.
    #[inline(always)]
    pub fn set(&mut self, place: usize, departure: Departure, len: usize) {
        (self.each[place], self.lens[place]) = (departure, len as u16);
    }

    /// Where the frame in a place leaves.
    #[inline(always)]
    pub fn get(&self, place: usize) -> Departure {
        self.each[place]
    }

    /// The port of the first `count` frames, if all have the same.
    #[inline]
    pub fn common_port(&self, count: usize) -> Option<PortId> {
        let ports = Departure { port: PortId(u8::MAX), ..Departure::default() };
        let port_bits = ports.bits() ^ Departure::default().bits();
        (self.differences(count) & port_bits == 0).then_some(self.each[0].port)
    }

    /// Counts the first `count` frames as sent.
    #[inline]
    pub fn count_sent(&self, count: usize, counters: &Counters) {
        let lens = &self.lens[..count];
        if self.differences(count) == 0 {
            let bytes: u32 = lens.iter().copied().map(u32::from).sum();
            counters.sent(self.each[0], count, bytes as usize);
        } else {
            counters.sent_each(&self.each[..count], lens);
        }
    }

    /// The bits in which the first `count` differ.
    #[inline(always)]
    fn differences(&self, count: usize) -> u32 {
        let first = self.each[0].bits();
        self.each[..count].iter().fold(0, |bits, other| bits | other.bits() ^ first)
    }
}
