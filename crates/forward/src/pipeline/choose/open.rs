//! LISP data for the router whose headers the first stage has left on, and what any header tells.

use std::sync::atomic::Ordering::Relaxed;

use locus_tables::Places;

use super::{Chooser, Frames, Outcome};
use crate::OwnRloc;

impl Chooser<'_, '_> {
    /// Takes off every header that is for the router, one layer at a time.
    pub(super) fn open_all(&mut self, frames: Frames<'_>) {
        let lanes = self.packets.lanes;
        self.stage(
            lanes.may_echo.when(self.router.trust.echoes),
            inlined!(|it, lane| { lane.for_each(inlined!(|place| it.listen(place, frames)),) }),
        );
        let mut opened = lanes.tunnelled;
        loop {
            let lane = std::mem::take(&mut self.to_open);
            self.each(lane, |it, place| it.open(place, frames));
            opened |= lane - self.exceptions.places();
            let candidates = std::mem::take(&mut opened) & self.packets.lisp_data();
            self.each(candidates, Self::look_for_middle);
            if self.to_open == Places::NONE {
                return;
            }
        }
    }

    #[inline(never)]
    fn open(&mut self, place: usize, frames: Frames<'_>) -> Outcome {
        let outer = self.packets.open(place, frames(place))?;
        let own = self.router.rlocs.find(&outer.receiver, self.guard);
        if let Some(OwnRloc::Draining(packets)) = own.map(|found| found.value) {
            packets.fetch_add(1, Relaxed);
        }
        let via = &self.packets.vias[place];
        if self.router.trust.echoes && via.depth == 1 && via.header.versions().is_none() {
            self.listen(place, frames);
        }
        self.packets.decapsulate(place, frames(place), outer, &self.router.hasher)
    }

    /// Passes on what an outermost header without versions shows about the path to its sender.
    #[inline(always)]
    fn listen(&mut self, place: usize, frames: Frames<'_>) {
        let via = &self.packets.vias[place];
        let receiver = || via.receiver(frames(place));
        if let Some(notice) = self.router.hear(via.header, &via.sender, receiver, self.guard) {
            (self.notify)(notice);
        }
    }
}
