//! The second loop for the ETR: from the mapping of a packet's source to a frame for the site.

use locus_tables::{Address, Found};
use locus_wire::lisp;

use super::{Lane, Ready};
use crate::headers::Leaving;
use crate::{Adjacency, Buffer, Operation};

/// A packet that is to be delivered.
pub(super) struct Arriving<'g> {
    pub(super) neighbor: &'g Adjacency,
    pub(super) header: lisp::Header,
    pub(super) leaving: Leaving,
    /// Its frame's place in the burst.
    pub(super) index: u8,
}

impl Arriving<'_> {
    #[inline(always)]
    pub(super) fn deliver<A: Address>(
        &self,
        frame: &mut impl Buffer,
        ready: &mut Ready,
    ) -> Option<()> {
        let neighbor = self.neighbor;
        self.leaving.on_link::<A>(frame, &neighbor.link, Some(neighbor.mac_for_use()?))?;
        ready.set(self.index.into(), neighbor.departure(Operation::Decap));
        Some(())
    }
}

impl<A: Address> Lane<'_, A> {
    #[inline(never)]
    pub(super) fn deliver_all(&mut self, burst: &mut [impl Buffer], ready: &mut Ready) {
        let trust = &self.router.trust;
        for (packet, found) in self.arriving.finish() {
            let is_no_news = match (found, packet.header.versions()) {
                (Found::Entry(found), Some(lisp::Versions { source, .. })) => {
                    let (entry, status) = (found.value, || packet.header.status_bits());
                    if source == entry.version {
                        status().is_none_or(|bits| bits.up == entry.status) || !trust.status_bits
                    } else {
                        source.is_null() || entry.version.is_null()
                    }
                }
                (Found::Entry(_), None) => true,
                (Found::Nothing, _) => !trust.gleans,
                (Found::DependsOnSource, _) => false,
            };
            if is_no_news {
                packet.deliver::<A>(&mut burst[usize::from(packet.index)], ready);
            }
        }
    }
}
