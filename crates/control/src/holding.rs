//! Copies of packets that wait for a mapping.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use locus_forward::punt::Arrival;
use locus_forward::{Buffer, HeapBuffer};
use locus_tables::PrefixMap;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;

pub(crate) const HOLD_TIME: Duration = Duration::from_secs(3);
const MAX_EACH: usize = 64;
const MAX_PACKETS: usize = 16_384;
const MAX_BYTES: usize = 32 << 20;

/// A packet that missed the Map-Cache.
pub(crate) struct Missed {
    pub(crate) frame: HeapBuffer,
    pub(crate) arrival: Arrival,
    pub(crate) is_own: bool,
}

/// Packets by their destination, oldest first, each with the time at which it is given up.
#[derive(Default)]
pub(crate) struct Holding {
    queues: PrefixMap<VecDeque<(Instant, Missed)>>,
    deadlines: Deadlines<EidPrefix>,
    packets: usize,
    bytes: usize,
}

impl Holding {
    /// Keeps a packet, if there is room.
    pub(crate) fn hold(&mut self, now: Instant, host: EidPrefix, packet: Missed) -> bool {
        let (waiting, len) =
            (self.queues.get(&host).map_or(0, VecDeque::len), packet.frame.bytes().len());
        if waiting == MAX_EACH || self.packets == MAX_PACKETS || self.bytes + len > MAX_BYTES {
            return false;
        }
        if waiting == 0 {
            self.deadlines.set(host, now + HOLD_TIME);
        }
        self.queues.entry(host).or_default().push_back((now + HOLD_TIME, packet));
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + len);
        true
    }

    /// The destinations inside `eid` that have packets waiting.
    pub(crate) fn hosts(&self, eid: EidPrefix) -> impl Iterator<Item = EidPrefix> {
        self.queues.inside(eid).map(|(host, _)| host)
    }

    /// Takes the oldest packet for `host`.
    pub(crate) fn pop(&mut self, host: EidPrefix) -> Option<Missed> {
        let queue = self.queues.get_mut(&host)?;
        let (_, packet) = queue.pop_front()?;
        if let Some(&(deadline, _)) = queue.front() {
            self.deadlines.set(host, deadline);
        } else {
            self.deadlines.cancel(host);
            self.queues.remove(&host);
        }
        (self.packets, self.bytes) = (self.packets - 1, self.bytes - packet.frame.bytes().len());
        Some(packet)
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// Takes a packet that has waited long enough.
    pub(crate) fn pop_expired(&mut self, now: Instant) -> Option<Missed> {
        self.deadlines.pop_due(now).and_then(|host| self.pop(host))
    }
}
