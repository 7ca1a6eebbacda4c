//! A worker's output while a capture runs.

use locus_forward::notice::Notice;
use locus_forward::punt::Punt;
use locus_forward::{Buffer, Departure, DropReason, Event, Interfaces, Output, PortId};

use crate::management::protocol::Direction;
use crate::management::{Point, Recorder};

pub(super) struct Recording<'a, O> {
    output: &'a mut O,
    recorder: &'a Recorder,
}

impl<'a, O> Recording<'a, O> {
    pub(super) fn new(output: &'a mut O, recorder: &'a Recorder) -> Self {
        Self { output, recorder }
    }

    #[cold]
    pub(super) fn record_arrivals(
        &self,
        interfaces: &Interfaces,
        port: PortId,
        frames: &[impl Buffer],
    ) {
        for frame in frames.iter().map(Buffer::bytes) {
            let interface = interfaces.of_frame(port, frame).link.interface;
            self.recorder.record(Point::Link(interface, Direction::In), frame);
        }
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
