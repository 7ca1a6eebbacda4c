//! Packet counters. Each thread writes its own set, and a scrape adds the sets up.
//!
//! They keep one law: a received packet ends under exactly one [`Operation`], as consumed, or under
//! exactly one [`DropReason`].

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use strum::{EnumCount, IntoStaticStr, VariantArray};

use crate::{Departure, DropReason, InterfaceId};

/// How a packet was forwarded. In snake case, the `op` label of `locus_packets_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Operation {
    /// Into a tunnel.
    Encap,
    /// Out of a tunnel.
    Decap,
    /// From one tunnel into the next.
    Reencap,
    /// With no tunnel on either side.
    Native,
}

/// A difference in versions that a packet was not dropped for. In snake case, the `kind` label of
/// `locus_version_mismatches_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Mismatch {
    /// The destination version is older than the ETR's.
    OlderDestination,
    /// The same, from an ITR that has not heeded its SMRs.
    Unheeded,
    /// The source version is older than the Map-Cache's.
    OlderSource,
    /// It is newer.
    NewerSource,
    /// The destination version is older than the RTR's.
    OlderInTransit,
    /// It is newer.
    NewerInTransit,
}

/// A count that one thread raises and any may read.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds `count`. With one writer this needs no locked instruction.
    #[inline(always)]
    pub fn add(&self, count: usize) {
        self.0.store(self.get() + count as u64, Relaxed);
    }

    /// The count so far.
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Frames in one direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    /// How many.
    pub packets: u64,
    /// Their lengths, from the Ethernet header to the end of the payload.
    pub bytes: u64,
}

#[derive(Debug, Default)]
struct TrafficCounters {
    packets: Counter,
    bytes: Counter,
}

impl TrafficCounters {
    #[inline(always)]
    fn add(&self, packets: usize, bytes: usize) {
        self.packets.add(packets);
        self.bytes.add(bytes);
    }
}

#[derive(Debug, Default)]
struct InterfaceCounters {
    received: TrafficCounters,
    sent: TrafficCounters,
}

/// The counters of one thread, on cache lines of their own.
#[derive(Debug)]
#[repr(align(128))]
pub struct Counters {
    forwarded: [Counter; Operation::COUNT],
    dropped: [Counter; DropReason::COUNT],
    mismatches: [Counter; Mismatch::COUNT],
    missed: Counter,
    consumed: Counter,
    own_unsent: Counter,
    interfaces: Box<[InterfaceCounters]>,
}

impl Counters {
    /// Zeroed counters for this many IDs of interfaces.
    pub fn new(interfaces: usize) -> Self {
        Self {
            forwarded: Default::default(),
            dropped: std::array::from_fn(|_| Counter::default()),
            mismatches: Default::default(),
            missed: Counter::default(),
            consumed: Counter::default(),
            own_unsent: Counter::default(),
            interfaces: (0..interfaces).map(|_| InterfaceCounters::default()).collect(),
        }
    }

    /// Counts frames that a device delivered.
    #[inline(always)]
    pub fn received(&self, interface: InterfaceId, count: usize, bytes: usize) {
        self.interfaces[interface.index()].received.add(count, bytes);
    }

    /// The same for frames of these lengths on different interfaces.
    #[inline(always)]
    pub(crate) fn received_each(&self, frames: impl Iterator<Item = (InterfaceId, u32)>) {
        let interfaces = &*self.interfaces;
        frames.for_each(|(id, len)| interfaces[id.index()].received.add(1, len as usize));
    }

    /// Counts frames that a device accepted.
    #[inline(always)]
    pub fn sent(&self, departure: Departure, count: usize, bytes: usize) {
        self.interfaces[departure.interface.index()].sent.add(count, bytes);
        if let Some(operation) = departure.operation {
            self.forwarded[operation as usize].add(count);
        }
    }

    /// The same for frames of these lengths that went different ways. There are fewer than 256.
    #[inline(always)]
    pub(crate) fn sent_each(&self, departures: &[Departure], lens: &[u16]) {
        let (interfaces, mut operations) = (&*self.interfaces, 0u64);
        for (departure, &len) in departures.iter().zip(lens) {
            interfaces[departure.interface.index()].sent.add(1, len.into());
            operations += 1 << (8 * departure.operation.map_or(Operation::COUNT, |it| it as usize));
        }
        let counts = operations.to_le_bytes().map(usize::from);
        self.forwarded.iter().zip(counts).for_each(|(counter, count)| counter.add(count));
    }

    /// Counts received packets that the router took for itself.
    pub fn consumed(&self, count: usize) {
        self.consumed.add(count);
    }

    /// Counts received packets that go no further.
    #[inline]
    pub fn dropped(&self, reason: DropReason, count: usize) {
        self.dropped[reason as usize].add(count);
    }

    pub(crate) fn missed(&self) {
        self.missed.add(1);
    }

    pub(crate) fn mismatch(&self, kind: Mismatch) {
        self.mismatches[kind as usize].add(1);
    }

    /// Counts a packet that was on its way out. One that has no operation was made by the router,
    /// not received, and so is no drop.
    pub fn unsent(&self, operation: Option<Operation>, reason: DropReason) {
        match operation {
            Some(_) => self.dropped(reason, 1),
            None => self.own_unsent(),
        }
    }

    /// Counts a packet that the router made and could not send.
    pub fn own_unsent(&self) {
        self.own_unsent.add(1);
    }
}

/// The sum of several threads' [`Counters`].
#[derive(Clone, Copy, Debug)]
pub struct Totals<'a>(pub &'a [&'a Counters]);

impl Totals<'_> {
    fn sum(self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        self.0.iter().map(|counters| pick(counters).get()).sum()
    }

    fn traffic(self, pick: impl Fn(&Counters) -> &TrafficCounters) -> Traffic {
        Traffic { packets: self.sum(|it| &pick(it).packets), bytes: self.sum(|it| &pick(it).bytes) }
    }

    /// Frames received on an interface.
    pub fn received(self, interface: InterfaceId) -> Traffic {
        self.traffic(|counters| &counters.interfaces[interface.index()].received)
    }

    /// Frames sent on an interface.
    pub fn sent(self, interface: InterfaceId) -> Traffic {
        self.traffic(|counters| &counters.interfaces[interface.index()].sent)
    }

    /// Lookups that found no mapping.
    pub fn missed(self) -> u64 {
        self.sum(|counters| &counters.missed)
    }

    /// Received packets that were sent on.
    pub fn forwarded(self, operation: Operation) -> u64 {
        self.sum(|counters| &counters.forwarded[operation as usize])
    }

    /// Received packets that the router took for itself.
    pub fn consumed(self) -> u64 {
        self.sum(|counters| &counters.consumed)
    }

    /// Received packets that were dropped.
    pub fn dropped(self, reason: DropReason) -> u64 {
        self.sum(|counters| &counters.dropped[reason as usize])
    }

    /// Packets that went on despite their versions.
    pub fn mismatches(self, kind: Mismatch) -> u64 {
        self.sum(|counters| &counters.mismatches[kind as usize])
    }

    /// Packets that the router made and could not send.
    pub fn own_unsent(self) -> u64 {
        self.sum(|counters| &counters.own_unsent)
    }
}
