//! A worker's output while a capture runs.

use locus_forward::notice::Notice;
use locus_forward::punt::Punt;
use locus_forward::{
    Buffer, Burst, Counters, Departure, DropReason, Event, Forwarder, Output, PortId,
};
use locus_tables::Guard;

use crate::management::protocol::Direction;
use crate::management::{Point, Recorder};

pub(super) struct Recording<'a, O> {
    pub(super) output: &'a mut O,
    pub(super) recorder: &'a Recorder,
}

impl<O> Recording<'_, O> {
    #[cold]
    #[inline(never)]
    pub(super) fn receive<B: Buffer>(
        &mut self,
        forwarder: &Forwarder,
        port: PortId,
        burst: &mut Burst<B>,
        guard: &Guard,
        counters: &Counters,
    ) where
        O: Output<B>,
    {
        for frame in burst.iter().map(B::bytes) {
            let interface = forwarder.interfaces.of_frame(port, frame).link.interface;
            self.recorder.record(Point::Link(interface, Direction::In), frame);
        }
        forwarder.receive(port, burst, guard, counters, self);
    }
}

impl<B: Buffer, O: Output<B>> Output<B> for Recording<'_, O> {
    fn transmit(&mut self, frame: B, departure: Departure) {
        self.recorder.record(Point::Link(departure.interface, Direction::Out), frame.bytes());
        self.output.transmit(frame, departure);
    }

    fn punt(&mut self, punt: Punt<B>) -> Result<(), DropReason> {
        let is_wanted = |reason: &DropReason| self.recorder.wants(Point::Drop(*reason));
        let may_be_wanted = !punt.cause.is_dropped()
            && [DropReason::Throttled, DropReason::ControlBusy].iter().any(is_wanted);
        let snapshot = may_be_wanted.then(|| self.recorder.snapshot(punt.frame.bytes())).flatten();
        let fate = self.output.punt(punt);
        if let Some(snapshot) = snapshot {
            self.recorder.file(snapshot, fate.err().filter(is_wanted).map(Point::Drop));
        }
        fate
    }

    fn notify(&mut self, notice: Notice) {
        self.output.notify(notice);
    }

    fn observe(&mut self, event: Event<'_>) {
        if let Event::Dropped(frame, reason) = event {
            self.recorder.record(Point::Drop(reason), frame);
        }
    }
}
