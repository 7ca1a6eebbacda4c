//! The one pipeline that every frame takes, whatever its family, instance and role.
//!
//! ```text
//! burst -> read -> choose -> rewrite -> finish -> output, in the order of arrival
//!            \--------\---------\------> exceptions
//! ```
//!
//! - [`read`] checks each frame's headers and describes its packet in one record, which is the same for
//!   both families. [`vector`] does that for the usual shapes, several frames at a time.
//! - [`choose`] holds the rules that say where a packet goes, and gives each a way.
//! - [`rewrite`] writes the headers of that way.
//! - [`finish`] hands the frames over, and deals with the exceptions among them.
//!
//! Frames never move. A stage works through *lanes*, which are sets of places in the burst, so that the
//! branches of each loop go the same way however the packets are shuffled. Nothing writes to a frame
//! before `rewrite`, so a packet that is punted or rejected is as it arrived.

/// Makes a closure part of the function that calls it, so that it is compiled with that function's
/// [`Instructions`](crate::Instructions).
macro_rules! inlined {
    ($closure:expr) => {{
        #[inline(always)]
        $closure
    }};
}

mod choose;
mod exception;
mod finish;
mod packet;
mod read;
mod rewrite;
#[cfg(target_arch = "x86_64")]
mod vector;
mod ways;

use locus_tables::{Guard, Places};

use self::choose::{Chooser, Decisions};
use self::exception::Exceptions;
use self::finish::Finisher;
use self::packet::Packets;
use self::read::Reader;
use self::ways::Details;
use crate::punt::Arrival;
use crate::{Buffer, Burst, Counters, Departures, Event, Forwarder, Output, PortId, Scope};

/// What the stages note about a burst. Each thread keeps one, and little of it is cleared between bursts.
#[derive(Default)]
pub struct Scratch {
    packets: Packets,
    exceptions: Exceptions,
    details: Details,
    departures: Departures,
}

/// What all stages read.
#[derive(Clone, Copy)]
struct Context<'g> {
    router: &'g Forwarder,
    guard: &'g Guard,
    counters: &'g Counters,
}

impl Forwarder {
    /// Counts and handles, and so empties, a burst that came in on `port`. Frames leave in the order
    /// in which they came.
    #[inline]
    pub fn receive<B: Buffer>(
        &self,
        scratch: &mut Scratch,
        port: PortId,
        burst: &mut Burst<B>,
        guard: &Guard,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        let context = Context { router: self, guard, counters };
        scratch.reader(context).burst(port, burst);
        scratch.forward(context, burst, output);
    }

    /// Sends a packet that the router made, from a buffer that holds nothing else.
    pub fn originate<B: Buffer>(
        &self,
        scope: Scope,
        buffer: B,
        fragment_id: u32,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        let context = Context { router: self, guard: &Guard::pin(), counters };
        let mut scratch = Scratch::default();
        scratch.reader(context).own(buffer.bytes(), scope, fragment_id);
        scratch.forward(context, &mut Burst::from_iter([buffer]), output);
    }

    /// Handles a packet that the control thread has kept or put together, as if it arrived now.
    /// `arrival` points to the outermost header, and says where that came from.
    pub fn resume<B: Buffer>(
        &self,
        arrival: Arrival,
        buffer: B,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        let context = Context { router: self, guard: &Guard::pin(), counters };
        let mut scratch = Scratch::default();
        scratch.reader(context).resumed(buffer.bytes(), arrival);
        scratch.forward(context, &mut Burst::from_iter([buffer]), output);
    }
}

impl Scratch {
    #[inline(always)]
    fn reader<'a>(&'a mut self, context: Context<'a>) -> Reader<'a> {
        Reader::new(context, &mut self.packets, &mut self.exceptions)
    }

    /// Takes a burst that has been read through the other stages.
    #[inline(always)]
    fn forward<B: Buffer>(
        &mut self,
        context: Context<'_>,
        burst: &mut Burst<B>,
        output: &mut impl Output<B>,
    ) {
        let Self { packets, exceptions, details, departures } = self;
        // Only the last stage knows how to show a packet's steps, or to split one of the router's own.
        let is_watched = output.observes_all() || packets.own_fragment_id.is_some();
        let frames = |place: usize| burst[place].bytes();
        let mut notify = |notice| output.notify(notice);
        let mut decisions = Decisions::new(details);
        Chooser::new(context, packets, exceptions, &mut decisions, &mut notify, is_watched)
            .run(&frames);
        for (place, limit) in decisions.ways.mss_limits() {
            rewrite::clamp_mss(&mut burst[place], &packets[place], limit);
        }
        let ready = match is_watched {
            true => Places::NONE,
            false => rewrite::burst(context.router, packets, &decisions.ways, burst, departures),
        };
        if ready == Places::first(burst.len()) {
            return output.transmit_all(burst, departures);
        }
        for (place, frame) in burst.drain(..).enumerate() {
            if ready.contains(place) {
                output.transmit(frame, departures.get(place));
                continue;
            }
            decisions.choice(place).inspect(|choice| output.observe(Event::Chose(choice)));
            Finisher::new(context, packets, place, output).run(frame, exceptions, &decisions.ways);
        }
    }
}
