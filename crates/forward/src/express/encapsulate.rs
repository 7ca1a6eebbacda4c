//! What the ITR and the RTR have in common: from a mapping to a frame that is ready to leave.

use locus_tables::{Address, Guard};
use locus_wire::lisp::{self, Source};

use crate::flow::Flow;
use crate::headers::{Leaving, Outer};
use crate::{Buffer, CacheEntry, Departure, Handling, LocatorSet, Operation};

/// A packet that is to be encapsulated.
pub(super) struct Waiting<O> {
    pub(super) flow: Flow,
    pub(super) origin: O,
    pub(super) leaving: Leaving,
    pub(super) outer_ttl: u8,
}

/// What a packet brings from where it came.
pub(super) trait Origin: Copy {
    const OPERATION: Operation;

    /// The source's fields for a packet that gets `header`, unless that is a case for `general`.
    fn source(self, header: lisp::Header, locators: &LocatorSet) -> Option<Source>;
}

/// From the site, the fields of its database entry.
impl Origin for Source {
    const OPERATION: Operation = Operation::Encap;

    #[inline(always)]
    fn source(self, _: lisp::Header, _: &LocatorSet) -> Option<Source> {
        Some(self)
    }
}

/// From a tunnel, its old header and its outer source.
impl<O: Address> Origin for (lisp::Header, O) {
    const OPERATION: Operation = Operation::Reencap;

    #[inline(always)]
    fn source(self, header: lisp::Header, locators: &LocatorSet) -> Option<Source> {
        let (old, sender) = self;
        if !locators.senders.accept(sender.into()) {
            return None;
        }
        if !old.is_in_step_with(header) {
            std::hint::cold_path();
            if old.versions().is_some() && header.versions().is_some() {
                return None;
            }
        }
        Some(Source::default())
    }
}

impl<O: Origin> Waiting<O> {
    #[inline(always)]
    pub(super) fn encapsulate<'g, A: Address>(
        self,
        frame: &mut impl Buffer,
        entry: &'g CacheEntry,
        guard: &'g Guard,
    ) -> Option<&'g Departure> {
        let Self { flow, origin, leaving, outer_ttl } = self;
        let Handling::Tunnelled { locators, header } = entry.use_for_packet() else { return None };
        let source = origin.source(*header, locators)?;
        let path = locators.select(O::OPERATION == Operation::Reencap, flow, guard)?;
        if leaving.len > path.inner_mtu.into() {
            return None;
        }
        let mac = path.next_hop.mac_for_use()?;
        let outer = Outer { ttl: outer_ttl, flow, header: path.complete(*header, source) };
        leaving.in_tunnel::<A>(frame, path, &outer, Some(mac))?;
        Some(path.next_hop.departure(O::OPERATION))
    }
}
