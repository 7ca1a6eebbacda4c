//! What the control thread's own use of the pipeline has produced, and how its packets are counted.

use std::collections::VecDeque;

use locus_forward::notice::Notice;
use locus_forward::punt::Punt;
use locus_forward::{Buffer, Departure, DropReason, Event, HeapBuffer, Output};

use super::Control;
use crate::holding::Missed;

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) frames: VecDeque<(HeapBuffer, Departure)>,
    pub(super) punts: VecDeque<Punt<HeapBuffer>>,
    pub(super) notices: VecDeque<Notice>,
    /// Copies of the frames that are dropped, while someone wants them.
    dropped: Option<Vec<(Vec<u8>, DropReason)>>,
}

impl Output<HeapBuffer> for Outbox {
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

impl Control {
    /// The frames that have been dropped here since the last call, if that said to `keep_watching`.
    pub fn take_dropped(&mut self, keep_watching: bool) -> Vec<(Vec<u8>, DropReason)> {
        std::mem::replace(&mut self.outbox.dropped, keep_watching.then(Vec::new))
            .unwrap_or_default()
    }

    /// Counts a received frame that ends here.
    pub(super) fn count(&mut self, frame: &[u8], fate: Result<(), DropReason>) {
        let Err(reason) = fate else { return self.counters.consumed(1) };
        self.counters.dropped(reason, 1);
        self.outbox.observe(Event::Dropped(frame, reason));
    }

    /// Counts a packet that cannot wait for its mapping.
    pub(super) fn give_up(&mut self, packet: &Missed, reason: DropReason) {
        match packet.is_own {
            true => self.counters.own_unsent(),
            false => self.count(packet.frame.bytes(), Err(reason)),
        }
    }
}
