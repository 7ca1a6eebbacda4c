//! Packets that a worker hands to the control thread, and the bounded queues that carry them.
//!
//! Each kind of packet has a queue of its own, so a flood of one kind cannot delay another. Within a
//! kind each address has a quota, so a flood for one address cannot crowd out the others. A flood from
//! forged addresses does fill its queue, so what established traffic depends on is set apart: the answers
//! that the router waits for, the probes of its peers, and the ARP of neighbours that know it.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytemuck::{Zeroable, zeroed_slice_box};
use crossbeam::queue::ArrayQueue;
use foldhash::quality::FixedState;
use locus_wire::control::Purpose;
use locus_wire::{InstanceId, icmp};
use strum::EnumCount;

use crate::notice::{self, Notice};
use crate::{Departure, DropReason, InterfaceId, Scope};

/// How many packets of one kind may wait, from each worker.
const DEPTH: usize = 256;
/// The most packets that one worker's queues can hold.
pub const CAPACITY: usize = DEPTH * Class::COUNT;
/// Quotas are renewed this often.
const PERIOD: Duration = Duration::from_millis(100);
/// How many misses a worker passes on in a period. Each costs it far more than a drop does, and the
/// control thread could not ask about more.
const MISSES: u16 = 10_000;
/// How much ARP and Neighbor Discovery of each kind it passes on from one link, which leaves room for others.
const DISCOVERIES: u16 = 1000;
/// Addresses are hashed to this many quotas.
const QUOTAS: usize = 4096;

/// A frame that needs the control thread.
#[derive(Debug)]
pub struct Punt<B> {
    /// The frame.
    pub frame: B,
    /// What it needs.
    pub cause: Cause,
    /// The address whose quota it counts against.
    pub peer: IpAddr,
}

/// Where in a frame an IP packet is, and how it got there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// The interface that received the frame.
    pub interface: InterfaceId,
    /// The address space of the packet.
    pub scope: Scope,
    /// Where it starts.
    pub at: u16,
    /// Where the outer header starts, if it came through a tunnel.
    pub outer_at: Option<u16>,
}

/// Why a frame was punted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It is ARP or Neighbor Discovery.
    Discovery {
        /// Where it came in.
        interface: InterfaceId,
        /// Whether it is to the router alone, as between neighbours that know each other.
        is_unicast: bool,
    },
    /// It is for the kernel, if anyone.
    ForKernel(InterfaceId),
    /// It is IGMP or MLD.
    Membership(Arrival),
    /// It is a packet for the router.
    Local(Arrival),
    /// It is a LISP control message for the router.
    Control {
        /// Where the packet is.
        arrival: Arrival,
        /// What it claims to be.
        purpose: Purpose,
        /// Whether it comes from an RLOC that the router probes.
        is_from_peer: bool,
    },
    /// The Map-Cache has nothing for the punt's `peer`, which is usually its destination.
    Miss {
        /// Where the packet is.
        arrival: Arrival,
        /// The source that the lookup was for, in its instance.
        source: (InstanceId, IpAddr),
        /// Whether the router made it.
        is_own: bool,
    },
    /// It has been counted as dropped, because the learned mapping of its destination, the punt's
    /// `peer`, has no locator that works.
    NoLocator(Arrival),
    /// It is a fragment of a packet for the router.
    Fragment(Arrival),
    /// It has been counted as dropped, and its sender should be told why.
    Rejected(Arrival, icmp::Error),
    /// It is ready to leave, but for the link-layer address of its next hop, the punt's `peer`.
    Unresolved {
        /// Where it leaves.
        departure: Departure,
        /// Where the packet in the frame came from, unless the router made it or wrapped it.
        arrival: Option<Arrival>,
    },
}

#[derive(Clone, Copy, EnumCount)]
enum Class {
    Discovery,
    UnicastDiscovery,
    ForKernel,
    Membership,
    Local,
    Request,
    Answer,
    Probe,
    PeersProbe,
    Miss,
    Fragment,
    Rejected,
    Unresolved,
}

impl Cause {
    /// Whether the frame has been counted as dropped already.
    pub fn is_dropped(&self) -> bool {
        matches!(self, Self::Rejected(..) | Self::NoLocator(_))
    }

    /// Its queue, and how many such punts one address may cause in a [`PERIOD`].
    fn class(&self) -> (Class, u16) {
        match self {
            Self::Discovery { is_unicast: false, .. } => (Class::Discovery, 20),
            Self::Discovery { is_unicast: true, .. } => (Class::UnicastDiscovery, 20),
            Self::ForKernel(_) => (Class::ForKernel, 100),
            Self::Membership(_) => (Class::Membership, 100),
            Self::Local(_) => (Class::Local, 1000),
            Self::Fragment(_) => (Class::Fragment, 20_000),
            Self::Rejected(..) | Self::NoLocator(_) => (Class::Rejected, 20),
            Self::Control { purpose: Purpose::Request, .. } => (Class::Request, 10_000),
            Self::Control { purpose: Purpose::Answer, .. } => (Class::Answer, 10_000),
            Self::Control { is_from_peer: false, .. } => (Class::Probe, 200),
            Self::Control { is_from_peer: true, .. } => (Class::PeersProbe, 200),
            Self::Miss { .. } => (Class::Miss, 256),
            Self::Unresolved { .. } => (Class::Unresolved, 64),
        }
    }

    /// Tells apart the places where one address can mean different stations.
    fn place(&self) -> (InterfaceId, Option<Scope>) {
        match *self {
            Self::Discovery { interface, .. }
            | Self::ForKernel(interface)
            | Self::Unresolved { departure: Departure { interface, .. }, .. } => (interface, None),
            Self::Local(arrival)
            | Self::Membership(arrival)
            | Self::Control { arrival, .. }
            | Self::Miss { arrival, .. }
            | Self::NoLocator(arrival)
            | Self::Fragment(arrival)
            | Self::Rejected(arrival, _) => (arrival.interface, Some(arrival.scope)),
        }
    }
}

struct Shared<B> {
    queues: [ArrayQueue<Punt<B>>; Class::COUNT],
    notices: notice::Queues,
    /// Counts periods. The control thread keeps it, so that workers need no clock.
    period: AtomicU32,
}

/// The queues between one worker and the control thread. `seed` decides which addresses share a quota,
/// and so is a secret.
pub fn channel<B>(seed: u64) -> (Sender<B>, Receiver<B>) {
    let queues = std::array::from_fn(|_| ArrayQueue::new(DEPTH));
    let shared =
        Arc::new(Shared { queues, notices: notice::Queues::new(), period: AtomicU32::new(0) });
    let quotas = zeroed_slice_box(QUOTAS * Class::COUNT);
    let (hasher, given) = (FixedState::with_seed(seed), notice::Given::new(seed));
    (
        Sender {
            shared: Arc::clone(&shared),
            quotas,
            misses: Quota::default(),
            links: zeroed_slice_box(2 * QUOTAS),
            hasher,
            given,
        },
        Receiver { shared },
    )
}

#[derive(Clone, Copy, Default, Zeroable)]
struct Quota {
    period: u32,
    used: u16,
}

impl Quota {
    /// How much is used in this period.
    fn used_in(&mut self, period: u32) -> &mut u16 {
        if self.period != period {
            *self = Self { period, used: 0 };
        }
        &mut self.used
    }
}

/// The worker's end.
pub struct Sender<B> {
    shared: Arc<Shared<B>>,
    quotas: Box<[Quota]>,
    misses: Quota,
    /// For discoveries, by the number of their interface and their kind.
    links: Box<[Quota]>,
    hasher: FixedState,
    given: notice::Given,
}

impl<B> Sender<B> {
    /// Queues a punt, or frees it and says why.
    pub fn send(&mut self, punt: Punt<B>) -> Result<(), DropReason> {
        let (class, limit) = punt.cause.class();
        let period = self.shared.period.load(Relaxed);
        let overall = match punt.cause {
            Cause::Miss { .. } => Some((self.misses.used_in(period), MISSES)),
            Cause::Discovery { interface, is_unicast } => {
                let link =
                    &mut self.links[interface.index() % QUOTAS * 2 + usize::from(is_unicast)];
                Some((link.used_in(period), DISCOVERIES))
            }
            _ => None,
        };
        if overall.as_ref().is_some_and(|(used, most)| **used == *most) {
            return Err(DropReason::ControlBusy);
        }
        let hash = self.hasher.hash_one((punt.peer, punt.cause.place()));
        let used = self.quotas[class as usize * QUOTAS + hash as usize % QUOTAS].used_in(period);
        if *used == limit {
            return Err(DropReason::Throttled);
        }
        *used += 1;
        self.shared.queues[class as usize].push(punt).map_err(|_| DropReason::ControlBusy)?;
        overall.into_iter().for_each(|(used, _)| *used += 1);
        Ok(())
    }

    /// Queues a notice, unless it is a repetition or there is no room.
    pub fn notify(&mut self, notice: Notice) {
        self.given.give(notice, self.shared.period.load(Relaxed), &self.shared.notices);
    }
}

/// The control thread's end.
pub struct Receiver<B> {
    shared: Arc<Shared<B>>,
}

impl<B> Receiver<B> {
    /// Tells the worker how long the router has been running, which renews its quotas.
    pub fn set_uptime(&self, uptime: Duration) {
        let period = (uptime.as_millis() / PERIOD.as_millis()) as u32;
        if self.shared.period.load(Relaxed) != period {
            self.shared.period.store(period, Relaxed);
        }
    }

    /// Takes a bounded number of punts of each kind.
    pub fn drain(&self) -> impl Iterator<Item = Punt<B>> {
        self.shared
            .queues
            .iter()
            .flat_map(|queue| std::iter::from_fn(|| queue.pop()).take(DEPTH / 4))
    }

    /// The same for notices.
    pub fn notices(&self) -> impl Iterator<Item = Notice> {
        self.shared.notices.drain()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn question(interface: u16) -> Cause {
        Cause::Discovery { interface: InterfaceId(interface), is_unicast: false }
    }

    fn discovery(host: u32) -> Punt<()> {
        let peer = std::net::Ipv4Addr::from_bits(host).into();
        Punt { frame: (), cause: question(0), peer }
    }

    #[test]
    fn a_flood_from_one_address_leaves_room_for_others() {
        let (mut sender, receiver) = channel(1);
        let accepted = (0..10_000).filter(|_| sender.send(discovery(1)).is_ok()).count();
        assert_eq!(accepted, 20);
        assert_eq!(sender.send(discovery(1)), Err(DropReason::Throttled));
        // Now and then two share a quota.
        assert!((2..102).filter(|&host| sender.send(discovery(host)).is_ok()).count() > 90);
        let elsewhere = |id| Punt { cause: question(id), ..discovery(1) };
        assert!((1..101).filter(|&id| sender.send(elsewhere(id)).is_ok()).count() > 90);
        receiver.set_uptime(PERIOD);
        assert_eq!(sender.send(discovery(1)), Ok(()));
    }

    #[test]
    fn a_scan_has_only_so_many_misses_passed_on_in_a_period() {
        let (mut sender, receiver) = channel(1);
        let arrival =
            Arrival { interface: InterfaceId(0), scope: Scope::Underlay, at: 14, outer_at: None };
        let cause = Cause::Miss {
            arrival,
            source: (InstanceId::DEFAULT, discovery(0).peer),
            is_own: false,
        };
        let mut is_passed_on = |host| {
            sender.send(Punt { cause, ..discovery(host) }).is_ok() && receiver.drain().count() == 1
        };
        assert_eq!((0..20_000).filter(|&host| is_passed_on(host)).count(), usize::from(MISSES));
        receiver.set_uptime(PERIOD);
        assert!(is_passed_on(0));
    }

    #[test]
    fn arp_from_a_whole_subnet_leaves_room_for_other_links_and_for_known_neighbors() {
        let (mut sender, receiver) = channel(1);
        let mut is_passed_on = |cause, host| {
            sender.send(Punt { cause, ..discovery(host) }).is_ok() && receiver.drain().count() == 1
        };
        assert_eq!(
            (0..20_000).filter(|&host| is_passed_on(question(0), host)).count(),
            usize::from(DISCOVERIES)
        );
        assert!(is_passed_on(question(1), 1));
        assert!(is_passed_on(Cause::Discovery { interface: InterfaceId(0), is_unicast: true }, 1));
    }

    #[test]
    fn a_flood_of_one_kind_leaves_room_for_others() {
        let (mut sender, receiver) = channel(1);
        let arrival =
            Arrival { interface: InterfaceId(0), scope: Scope::Underlay, at: 14, outer_at: None };
        let local = |host| Punt { cause: Cause::Local(arrival), ..discovery(host) };
        assert_eq!((0..10_000).filter(|&host| sender.send(local(host)).is_ok()).count(), DEPTH);
        assert_eq!(sender.send(local(0)), Err(DropReason::ControlBusy));
        assert_eq!(sender.send(discovery(1)), Ok(()));
        assert!(receiver.drain().any(|punt| punt.cause == discovery(1).cause));
    }
}
