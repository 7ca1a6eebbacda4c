//! The second loop: from a mapping to a frame that is ready to leave.

use locus_tables::{Address, Found, Guard};

use super::{Lane, Ready, Waiting};
use crate::headers::Outer;
use crate::{Adjacency, Buffer, CacheEntry, Handling, Operation};

impl<A: Address> Lane<'_, A> {
    #[inline(always)]
    pub(super) fn encapsulate(
        &mut self,
        burst: &mut [impl Buffer],
        guard: &Guard,
        ready: &mut Ready,
    ) {
        if !self.waiting.is_empty() {
            self.encapsulate_all(burst, guard, ready);
        }
    }

    #[inline(never)]
    fn encapsulate_all(&mut self, burst: &mut [impl Buffer], guard: &Guard, ready: &mut Ready) {
        for (packet, found) in self.waiting.finish() {
            let index = usize::from(packet.index);
            if let Found::Entry(entry) = found
                && let Some(next_hop) =
                    encapsulate::<A>(&mut burst[index], packet, entry.value, guard)
            {
                ready.set(index, next_hop.departure(packet.operation));
            }
        }
    }
}

#[inline(always)]
fn encapsulate<'g, A: Address>(
    frame: &mut impl Buffer,
    packet: &Waiting,
    entry: &'g CacheEntry,
    guard: &'g Guard,
) -> Option<&'g Adjacency> {
    let Handling::Tunnelled { locators, header } = entry.use_for_packet() else { return None };
    let path = locators.select(packet.operation == Operation::Reencap, packet.flow, guard)?;
    if packet.leaving.len > path.inner_mtu {
        return None;
    }
    let mac = path.next_hop.mac_for_use()?;
    let header = header.with_source(packet.source_version);
    packet.leaving.in_tunnel::<A>(
        frame,
        path,
        &Outer { ttl: packet.outer_ttl, flow: packet.flow, header },
        Some(mac),
    )?;
    Some(&path.next_hop)
}
