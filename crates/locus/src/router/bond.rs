//! A running bond: the control thread decides which members carry traffic, and the workers follow that.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Instant;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use locus_bond::{Bond, FRAME_LEN, Members};
use locus_config::BondMode;
use locus_forward::{Buffer, Burst, PortId};
use locus_wire::MacAddr;

/// A switch sends at most 10 frames of the slow protocols a second.
const QUEUE_DEPTH: usize = 16;

/// What the workers see of a bond.
pub(super) struct SharedBond {
    collecting: AtomicU32,
    distributing: AtomicU32,
    members: Box<[Member]>,
}

struct Member {
    /// Frames of the slow protocols, on their way to the control thread.
    frames: ArrayQueue<ArrayVec<u8, FRAME_LEN>>,
    lacp_received: AtomicU64,
    /// Those that were malformed, or found the queue full.
    lacp_dropped: AtomicU64,
    /// Other frames, which came while the member was not in use.
    standby_dropped: AtomicU64,
}

impl SharedBond {
    /// Leaves in a member's burst only what is for the pipeline.
    #[inline(never)]
    pub(super) fn filter(&self, member: usize, burst: &mut Burst<impl Buffer>) {
        let is_in_use = Members(self.collecting.load(Relaxed)).contains(member);
        let member = &self.members[member];
        burst.retain(|frame| {
            let is_slow = locus_bond::is_slow_protocol(frame.bytes());
            if is_slow {
                member.lacp_received.fetch_add(1, Relaxed);
                let copy = frame.bytes().iter().copied().take(FRAME_LEN).collect();
                member.lacp_dropped.fetch_add(member.frames.push(copy).is_err().into(), Relaxed);
            } else if !is_in_use {
                member.standby_dropped.fetch_add(1, Relaxed);
            }
            is_in_use && !is_slow
        });
    }

    /// The members that frames are sent on.
    #[inline]
    pub(super) fn distributing(&self) -> Members {
        Members(self.distributing.load(Relaxed))
    }
}

/// The control thread's side of a bond.
pub(super) struct RunningBond {
    mode: BondMode,
    bond: Bond,
    shared: Arc<SharedBond>,
}

impl RunningBond {
    pub(super) fn new(mode: BondMode, port: PortId, macs: &[MacAddr]) -> Self {
        let bond = match mode {
            BondMode::Lacp => Bond::lacp(u16::from(port.0) + 1, macs),
            BondMode::ActiveBackup => Bond::active_backup(),
        };
        let member = |_| Member {
            frames: ArrayQueue::new(QUEUE_DEPTH),
            lacp_received: 0.into(),
            lacp_dropped: 0.into(),
            standby_dropped: 0.into(),
        };
        let members = macs.iter().map(member).collect();
        let shared = SharedBond { collecting: 0.into(), distributing: 0.into(), members };
        Self { mode, bond, shared: Arc::new(shared) }
    }

    pub(super) fn mode(&self) -> BondMode {
        self.mode
    }

    pub(super) fn shared(&self) -> &Arc<SharedBond> {
        &self.shared
    }

    /// Takes the members' links and what the workers have heard, and returns the frames to send.
    pub(super) fn update(
        &mut self,
        now: Instant,
        links_up: Members,
    ) -> Vec<(usize, locus_bond::Frame)> {
        self.bond.handle_links(now, links_up);
        for (position, member) in self.shared.members.iter().enumerate() {
            for frame in std::iter::from_fn(|| member.frames.pop()).take(QUEUE_DEPTH) {
                let is_bad = self.bond.handle_frame(now, position, &frame).is_err();
                member.lacp_dropped.fetch_add(is_bad.into(), Relaxed);
            }
        }
        let frames = std::iter::from_fn(|| self.bond.poll(now)).collect();
        self.shared.collecting.store(self.bond.collecting().0, Relaxed);
        self.shared.distributing.store(self.bond.distributing().0, Relaxed);
        frames
    }

    pub(super) fn partner(&self, member: usize) -> Option<MacAddr> {
        self.bond.partner(member)
    }

    /// The frames of a member that no interface counts, under names like a driver's.
    pub(super) fn counters(&self, member: usize) -> [(String, u64); 3] {
        let member = &self.shared.members[member];
        [
            ("bond_rx_lacp_packets", &member.lacp_received),
            ("bond_rx_lacp_dropped", &member.lacp_dropped),
            ("bond_rx_standby_dropped", &member.standby_dropped),
        ]
        .map(|(name, count)| (name.into(), count.load(Relaxed)))
    }
}
