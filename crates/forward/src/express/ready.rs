//! What the express path has made of a burst.

use crate::{BURST, Burst, Departure};

const _: () = assert!(BURST <= u64::BITS as usize);

pub(crate) struct Ready {
    /// Where each frame leaves. One without an operation is not ready.
    pub(super) departures: [Departure; BURST],
    /// A bit for each packet from a site that lacks only a mapping.
    pub(super) missed: u64,
}

impl Default for Ready {
    #[inline(always)]
    fn default() -> Self {
        Self { departures: [Departure::default(); BURST], missed: 0 }
    }
}

impl Ready {
    #[inline(always)]
    pub(crate) fn get(&self, index: usize) -> Option<Departure> {
        Some(self.departures[index % BURST]).filter(|departure| departure.operation.is_some())
    }

    /// The departure of the first `len` frames, if all are ready and have the same.
    #[inline(always)]
    pub(crate) fn common(&self, len: usize) -> Option<Departure> {
        let first = self.get(0)?;
        let differences = self.departures[..len]
            .iter()
            .fold(0, |differences, other| differences | other.bits() ^ first.bits());
        (differences == 0).then_some(first)
    }

    /// Takes the misses out of the burst, and hands them over in their order.
    #[inline(always)]
    pub(crate) fn remove_misses<B>(&mut self, burst: &mut Burst<B>, take: impl FnMut(B)) {
        if self.missed == 0 {
            return;
        }
        let mut misses = Burst::new();
        while let Some(index) = self.missed.checked_ilog2().map(|index| index as usize) {
            self.missed ^= 1 << index;
            self.departures.copy_within(index + 1..burst.len(), index);
            misses.push(burst.remove(index));
        }
        misses.into_iter().rev().for_each(take);
    }
}
