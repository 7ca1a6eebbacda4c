//! Copies of packets that wait for a mapping.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use locus_tables::PrefixMap;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;

use crate::ip::Missed;

pub(super) const HOLD_TIME: Duration = Duration::from_secs(3);
const MAX_EACH: usize = 64;
const MAX_PACKETS: usize = 16_384;
const MAX_BYTES: usize = 32 << 20;

/// Packets by their destination, oldest first, each with the time at which it is given up.
#[derive(Default)]
pub(super) struct HeldPackets {
    queues: PrefixMap<Vec<(Instant, Missed)>>,
    deadlines: Deadlines<EidPrefix>,
    packets: usize,
    bytes: usize,
}

impl HeldPackets {
    /// Keeps a packet, or gives it back if there is no room.
    pub(super) fn hold(&mut self, now: Instant, host: EidPrefix, packet: Missed) -> Option<Missed> {
        let (waiting, len) = (self.queues.get(&host).map_or(0, Vec::len), packet.size());
        if waiting == MAX_EACH || self.packets == MAX_PACKETS || self.bytes + len > MAX_BYTES {
            return Some(packet);
        }
        if waiting == 0 {
            self.deadlines.set(host, now + HOLD_TIME);
        }
        self.queues.entry(host).or_default().push((now + HOLD_TIME, packet));
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + len);
        None
    }

    pub(super) fn len(&self) -> usize {
        self.packets
    }

    /// The destinations inside `eid` that have packets waiting.
    pub(super) fn hosts(&self, eid: EidPrefix) -> impl Iterator<Item = EidPrefix> {
        self.queues.inside(eid).map(|(host, _)| host)
    }

    /// The source of the packet that has waited longest for `host`, and when the last one is given up.
    pub(super) fn waiting(&self, host: EidPrefix) -> Option<(IpAddr, Instant)> {
        let queue = self.queues.get(&host)?;
        Some((queue.first()?.1.source(), queue.last()?.0))
    }

    /// Takes the packets for `host` that can go on, oldest first.
    pub(super) fn take(
        &mut self,
        host: EidPrefix,
        can_go: impl Fn(&Missed) -> bool,
    ) -> Vec<Missed> {
        self.take_where(host, |_, packet| can_go(packet))
    }

    fn take_where(
        &mut self,
        host: EidPrefix,
        is_taken: impl Fn(Instant, &Missed) -> bool,
    ) -> Vec<Missed> {
        let Some(queue) = self.queues.get_mut(&host) else { return Vec::new() };
        let taken = queue.extract_if(.., |(deadline, packet)| is_taken(*deadline, packet));
        let taken: Vec<_> = taken.map(|(_, packet)| packet).collect();
        if let Some(&(deadline, _)) = queue.first() {
            self.deadlines.set(host, deadline);
        } else {
            self.deadlines.cancel(host);
            self.queues.remove(&host);
        }
        self.packets -= taken.len();
        self.bytes -= taken.iter().map(Missed::size).sum::<usize>();
        taken
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// Takes the packets for one destination that have waited long enough.
    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<Vec<Missed>> {
        self.deadlines.pop_due(now).map(|host| self.take_where(host, |deadline, _| deadline <= now))
    }
}
