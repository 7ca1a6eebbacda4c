//! What workers tell the control thread about packets that they finish themselves.
//!
//! A worker leaves out a notice that it has lately given. Whatever still holds is noticed again with a
//! later packet, so nothing depends on any one notice getting through.

use std::hash::{BuildHasher, Hash};
use std::mem::discriminant;

use crossbeam::queue::ArrayQueue;
use foldhash::quality::FixedState;
use locus_wire::lisp::{StatusBits, Versions};
use locus_wire::{EidPrefix, MapVersion, Rloc};
use strum::EnumCount;

use crate::DropReason;

/// How many notices of one kind may wait, from each worker.
const DEPTH: usize = 256;
/// How many different notices a worker remembers having given.
const REMEMBERED: usize = 4096;

/// Something that a packet's LISP header has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// The previous hop uses an old version of a mapping.
    Stale(Stale),
    /// The previous hop has sent a packet that this router is not, or no longer, the way for.
    Misdirected(Misdirected),
    /// The mapping of this prefix seems to have changed from that which is cached, at this version.
    Outdated(EidPrefix, MapVersion),
    /// The site of this cached prefix sends other status bits than before, under this version.
    Status(EidPrefix, MapVersion, StatusBits),
    /// A host that the Map-Cache knows nothing of sends to one of ours from behind this RLOC.
    Unmapped {
        /// The host.
        source: EidPrefix,
        /// Ours.
        destination: EidPrefix,
        /// The RLOC.
        sender: Rloc,
    },
    /// The RLOC wants this nonce echoed.
    EchoRequest(Rloc, u32),
    /// It has echoed ours.
    Echo(Rloc),
    /// It has sent a packet without an echo.
    NoEcho(Rloc),
    /// A packet has been dropped for its versions.
    Dropped {
        /// Which rule it broke.
        reason: DropReason,
        /// The previous hop.
        sender: Rloc,
        /// The mapping that it was held against, and that mapping's version.
        held: (EidPrefix, MapVersion),
        /// The packet's.
        versions: Versions,
    },
}

/// The evidence that a router's Map-Cache is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stale {
    /// The router.
    pub sender: Rloc,
    /// The mapping.
    pub eid: EidPrefix,
    /// The packet's destination, by which the router finds its own entry.
    pub host: EidPrefix,
    /// The version that it uses.
    pub used: MapVersion,
    /// The one that it should use.
    pub current: MapVersion,
}

/// The evidence that a router sends to the wrong locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Misdirected {
    /// The router.
    pub sender: Rloc,
    /// The packet's source.
    pub source: EidPrefix,
    /// Its destination.
    pub destination: EidPrefix,
    /// Whether it has gone no further.
    pub is_dropped: bool,
}

impl Misdirected {
    /// The destinations that are taken to share its mapping, where nothing better is known.
    pub fn block(&self) -> EidPrefix {
        self.destination.widened(if self.destination.prefix.addr().is_ipv4() { 24 } else { 64 })
    }
}

/// Each has a queue of its own. Anyone can cause the first three in any number.
#[derive(Clone, Copy, EnumCount)]
enum Class {
    Stale,
    Misdirected,
    Unasked,
    Expected,
}

impl Notice {
    /// Its queue, and a hash of what makes it the same as another.
    fn identify(&self, hasher: &FixedState) -> (Class, u64) {
        fn hash(notice: &Notice, hasher: &FixedState, key: impl Hash) -> u64 {
            hasher.hash_one((discriminant(notice), key))
        }
        match *self {
            Self::Stale(Stale { sender, eid, current, .. }) => {
                (Class::Stale, hash(self, hasher, (sender, eid, current)))
            }
            Self::Misdirected(packet) => {
                (Class::Misdirected, hash(self, hasher, (packet.sender, packet.block())))
            }
            Self::Outdated(eid, held) => (Class::Unasked, hash(self, hasher, (eid, held))),
            Self::Status(eid, ..) | Self::Unmapped { source: eid, .. } => {
                (Class::Unasked, hash(self, hasher, eid))
            }
            Self::EchoRequest(rloc, _) => (Class::Unasked, hash(self, hasher, rloc)),
            Self::Echo(rloc) | Self::NoEcho(rloc) => (Class::Expected, hash(self, hasher, rloc)),
            Self::Dropped { reason, .. } => (Class::Expected, hash(self, hasher, reason as u8)),
        }
    }
}

/// The notices on their way from one worker.
pub(crate) struct Queues([ArrayQueue<Notice>; Class::COUNT]);

impl Queues {
    pub(crate) fn new() -> Self {
        Self(std::array::from_fn(|_| ArrayQueue::new(DEPTH)))
    }

    pub(crate) fn drain(&self) -> impl Iterator<Item = Notice> {
        self.0.iter().flat_map(|queue| std::iter::from_fn(|| queue.pop()).take(DEPTH / 4))
    }
}

/// The notices that a worker has given. Two that share a place are repeated, not lost.
pub(crate) struct Given {
    marks: Box<[u32]>,
    hasher: FixedState,
}

impl Given {
    pub(crate) fn new(seed: u64) -> Self {
        Self { marks: vec![0; REMEMBERED].into(), hasher: FixedState::with_seed(seed) }
    }

    /// Queues a notice, unless it has been queued in this period.
    pub(crate) fn give(&mut self, notice: Notice, period: u32, queues: &Queues) {
        let (class, hash) = notice.identify(&self.hasher);
        let (place, mark) = (hash as usize % REMEMBERED, (hash >> 32) as u32 ^ period);
        if self.marks[place] != mark && queues.0[class as usize].push(notice).is_ok() {
            self.marks[place] = mark;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_notice_is_given_once_a_period_and_a_flood_leaves_room_for_other_kinds() {
        let (mut given, queues) = (Given::new(1), Queues::new());
        let rloc = |bits| Rloc(std::net::Ipv4Addr::from_bits(bits).into());
        for period in [0, 0, 0, 1, 1] {
            given.give(Notice::Echo(rloc(1)), period, &queues);
        }
        assert_eq!(queues.drain().count(), 2);

        (0..10_000).for_each(|bits| given.give(Notice::EchoRequest(rloc(bits), 0), 2, &queues));
        given.give(Notice::Echo(rloc(1)), 2, &queues);
        assert!(queues.drain().any(|notice| notice == Notice::Echo(rloc(1))));
    }
}
