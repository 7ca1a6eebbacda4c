//! What the stages know about the packets of a burst.

use std::net::IpAddr;
use std::ops::{Index, Range};

use bytemuck::{Pod, Zeroable};
use locus_tables::{Key, Places};
use locus_wire::ip::{self, Head};
use locus_wire::{InstanceId, Rloc, Stamp, lisp};

use super::exception::Exception;
use crate::flow::Flow;
use crate::notice::{Misdirected, Notice};
use crate::punt::Arrival;
use crate::{BURST, DropReason, InterfaceId, Scope};

/// An IP packet somewhere in a frame. It is 16 words, which vector code writes in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Packet {
    pub(super) destination: Key,
    pub(super) source: Key,
    /// The start of its header, with the TTL and traffic class that it will leave with.
    pub(super) head: Head,
    pub(super) flow: Flow,
    /// Without any padding.
    pub(super) len: u16,
    pub(super) at: u16,
    /// The TTL of an outer header that is put on it.
    pub(super) outer_ttl: u8,
    /// The same as in `head`.
    pub(super) traffic_class: u8,
    /// The interface that received the frame.
    pub(super) interface: u16,
}

impl Packet {
    #[inline(always)]
    pub(super) fn is_ipv6(&self) -> bool {
        self.destination.is_ipv6()
    }

    /// Where it is in its frame.
    #[inline(always)]
    pub(super) fn extent(&self) -> Range<usize> {
        self.at.into()..usize::from(self.at) + usize::from(self.len)
    }

    /// That of a tunnel around it, or around it and so many bytes `between`.
    #[inline(always)]
    pub(super) fn stamp(&self, between: usize) -> Stamp<u32> {
        let len = u32::from(self.len) + between as u32;
        Stamp::new(len, self.outer_ttl.into(), self.traffic_class.into(), self.flow.0)
    }

    /// The TTL that it will leave with.
    pub(super) fn ttl(&self) -> u8 {
        self.head[if self.is_ipv6() { 7 } else { 8 }]
    }
}

/// The [`Stamp`] of each place, with an array for each word, so that vector code stores them as they are.
#[derive(Clone, Copy, Zeroable)]
#[repr(align(64))]
pub(super) struct Stamps([[u32; BURST]; 6]);

impl Stamps {
    #[inline(always)]
    pub(super) fn get(&self, place: usize) -> Stamp<u32> {
        let [a, b, c, d, e, f] = &self.0;
        Stamp { ipv4: [a[place], b[place]], ipv6: [c[place], d[place]], udp: [e[place], f[place]] }
    }

    /// Has `store` put each word into its array, from a place on.
    #[inline(always)]
    pub(super) fn set<W: Copy>(
        &mut self,
        place: usize,
        stamp: Stamp<W>,
        store: impl Fn(W, &mut [u32]),
    ) {
        let [a, b, c, d, e, f] = &mut self.0;
        store(stamp.ipv4[0], &mut a[place..]);
        store(stamp.ipv4[1], &mut b[place..]);
        store(stamp.ipv6[0], &mut c[place..]);
        store(stamp.ipv6[1], &mut d[place..]);
        store(stamp.udp[0], &mut e[place..]);
        store(stamp.udp[1], &mut f[place..]);
    }
}

/// The tunnel that a packet came out of. It is 8 words, which vector code writes in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(32))]
pub(super) struct Via {
    /// The outer source.
    pub(super) sender: Key,
    /// Where the outermost header starts.
    pub(super) outer_at: u16,
    /// How many headers have been taken off, this one included.
    pub(super) depth: u16,
    pub(super) header: lisp::Header,
}

impl Via {
    pub(super) fn rloc(&self) -> Rloc {
        Rloc(self.sender.address())
    }

    /// The outermost destination: one of the router's RLOCs, or a delivery group.
    pub(super) fn receiver(&self, frame: &[u8]) -> IpAddr {
        ip::destination(&frame[self.outer_at.into()..])
    }
}

/// The places whose packets have some property.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Lanes {
    /// It has been read, and is for the rules to decide.
    pub(super) readable: Places,
    /// Its addresses are those of the underlay.
    pub(super) underlay: Places,
    /// It came in from a service.
    pub(super) from_service: Places,
    /// It may be for one of the router's RLOCs.
    pub(super) may_be_own: Places,
    pub(super) ipv6: Places,
    /// It has come out of a tunnel, and so has a [`Via`].
    pub(super) tunnelled: Places,
    /// That tunnel's header has no versions, and has yet to be looked at for a nonce.
    pub(super) may_echo: Places,
    /// It looks like LISP data itself, which a later fragment may do by chance.
    pub(super) lisp: Places,
    pub(super) fragment: Places,
    /// It looks like a TCP SYN. Vector code does not look unless an interface has a `tcp_mss`.
    pub(super) syn: Places,
    /// It is LISP data for a group that the router has joined.
    pub(super) to_delivery_group: Places,
    /// Its TTL has run out, or its source may not leave its link.
    pub(super) unforwardable: Places,
}

/// The packets of a burst, by their places.
pub(super) struct Packets {
    pub(super) all: [Packet; BURST],
    pub(super) vias: [Via; BURST],
    /// For a tunnel straight around each. Those that are sure to enter none may be left out.
    pub(super) stamps: Stamps,
    /// The source of the outermost header, for packets that have come out of several.
    pub(super) outermost_senders: [Key; BURST],
    pub(super) lanes: Lanes,
    /// If the router made the packet, what tells its fragments from those of others.
    pub(super) own_fragment_id: Option<u32>,
}

impl Default for Packets {
    fn default() -> Self {
        let (all, vias, stamps, outermost_senders) = Zeroable::zeroed();
        Self {
            all,
            vias,
            stamps,
            outermost_senders,
            lanes: Lanes::default(),
            own_fragment_id: None,
        }
    }
}

impl Packets {
    #[inline(always)]
    pub(super) fn scope(&self, place: usize) -> Scope {
        match self.lanes.underlay.contains(place) {
            true => Scope::Underlay,
            false => Scope::Site(self.instance(place)),
        }
    }

    #[inline(always)]
    pub(super) fn instance(&self, place: usize) -> InstanceId {
        self[place].destination.instance()
    }

    #[inline(always)]
    pub(super) fn via(&self, place: usize) -> Option<&Via> {
        self.lanes.tunnelled.contains(place).then(|| &self.vias[place])
    }

    /// The source of a tunnelled packet's outermost header, which alone no sender can choose freely.
    #[inline(always)]
    pub(super) fn previous_hop(&self, place: usize) -> &Key {
        let via = &self.vias[place];
        if via.depth == 1 { &via.sender } else { &self.outermost_senders[place] }
    }

    #[inline(always)]
    pub(super) fn arrival(&self, place: usize) -> Arrival {
        let (Packet { interface, at, .. }, scope) = (self[place], self.scope(place));
        let outer_at = self.via(place).map(|via| via.outer_at);
        Arrival { interface: InterfaceId(interface), scope, at, outer_at }
    }

    /// The notice that a packet should have been sent elsewhere, if it came in a tunnel.
    pub(super) fn misdirected(&self, place: usize, is_dropped: bool) -> Option<Notice> {
        let (source, destination) = (self[place].source.host(), self[place].destination.host());
        let sender = self.via(place)?.rloc();
        Some(Notice::Misdirected(Misdirected { sender, source, destination, is_dropped }))
    }

    /// Stops a packet that may not go on to another hop.
    #[inline(always)]
    pub(super) fn forward(&self, place: usize) -> Result<(), Exception> {
        #[cold]
        fn why(packet: &Packet) -> Exception {
            match ip::is_routable(packet.source.address()) {
                true => Exception::Reject(DropReason::TtlExpired),
                false => DropReason::MartianSource.into(),
            }
        }
        if self.lanes.unforwardable.contains(place) { Err(why(&self[place])) } else { Ok(()) }
    }

    /// The places whose packets are whole datagrams of LISP data.
    #[inline(always)]
    pub(super) fn lisp_data(&self) -> Places {
        self.lanes.lisp - self.lanes.fragment
    }
}

impl Index<usize> for Packets {
    type Output = Packet;

    #[inline(always)]
    fn index(&self, place: usize) -> &Packet {
        &self.all[place]
    }
}
