//! The second loop for the ITR and the RTR: from a mapping to a frame that is ready to leave.

use locus_tables::{Address, Found, Guard, Lookups};
use locus_wire::lisp::{self, Source};

use super::Ready;
use crate::flow::Flow;
use crate::headers::{Leaving, Outer};
use crate::{Adjacency, Buffer, CacheEntry, Handling, Operation};

/// A packet that is to be encapsulated.
pub(super) struct Waiting<O> {
    pub(super) flow: Flow,
    pub(super) origin: O,
    pub(super) leaving: Leaving,
    pub(super) outer_ttl: u8,
    /// Its frame's place in the burst.
    pub(super) index: u8,
}

/// What a packet brings from where it came.
pub(super) trait Origin: Copy {
    const OPERATION: Operation;

    /// The source's fields for a packet that gets `header`, unless that is a case for `general`.
    fn source(self, header: lisp::Header) -> Option<Source>;
}

/// From the site, the fields of its database entry.
impl Origin for Source {
    const OPERATION: Operation = Operation::Encap;

    #[inline(always)]
    fn source(self, _: lisp::Header) -> Option<Source> {
        Some(self)
    }
}

/// From a tunnel, its old header.
impl Origin for lisp::Header {
    const OPERATION: Operation = Operation::Reencap;

    #[inline(always)]
    fn source(self, header: lisp::Header) -> Option<Source> {
        if !self.is_in_step_with(header) {
            std::hint::cold_path();
            if self.versions().is_some() && header.versions().is_some() {
                return None;
            }
        }
        Some(Source::default())
    }
}

#[inline(never)]
pub(super) fn encapsulate_all<A: Address, O: Origin>(
    waiting: &mut Lookups<'_, A, CacheEntry, Waiting<O>>,
    burst: &mut [impl Buffer],
    guard: &Guard,
    ready: &mut Ready,
) {
    for (packet, found) in waiting.finish() {
        let index = usize::from(packet.index);
        if let Found::Entry(entry) = found
            && let Some(next_hop) =
                encapsulate::<A, O>(&mut burst[index], packet, entry.value, guard)
        {
            ready.set(index, next_hop.departure(O::OPERATION));
        }
    }
}

#[inline(always)]
fn encapsulate<'g, A: Address, O: Origin>(
    frame: &mut impl Buffer,
    packet: &Waiting<O>,
    entry: &'g CacheEntry,
    guard: &'g Guard,
) -> Option<&'g Adjacency> {
    let Handling::Tunnelled { locators, header } = entry.use_for_packet() else { return None };
    let source = packet.origin.source(*header)?;
    let path = locators.select(O::OPERATION == Operation::Reencap, packet.flow, guard)?;
    if packet.leaving.len > path.inner_mtu {
        return None;
    }
    let mac = path.next_hop.mac_for_use()?;
    let outer =
        Outer { ttl: packet.outer_ttl, flow: packet.flow, header: path.complete(*header, source) };
    packet.leaving.in_tunnel::<A>(frame, path, &outer, Some(mac))?;
    Some(&path.next_hop)
}
