//! The checks that need no table.

use locus_tables::{Address, Query};
use locus_wire::ip::{Plain, protocol};
use locus_wire::{Envelope, InstanceId, ecn, lisp, udp};

use super::jobs::{Job, Marks};
use super::reload;
use crate::FlowHasher;
use crate::flow::Flow;
use crate::senders::SenderClass;

/// What the frames of a run hold.
#[derive(Clone, Copy)]
pub(super) enum Expecting<O> {
    /// Packets from the hosts of an instance.
    Site(InstanceId),
    /// LISP data to this RLOC of an ETR.
    Delivery(O),
    /// The same, of a router that is only an RTR.
    Relay(O),
}

#[inline(always)]
pub(super) fn from_site<A: Address>(
    bytes: &[u8],
    instance: InstanceId,
    hasher: &FlowHasher,
) -> Option<Job<A>> {
    let packet = A::plain(bytes)?;
    reload();
    if !packet.is_routable()
        || packet.ttl() <= 1
        || lisp::is_data(packet.protocol(), packet.payload())
    {
        return None;
    }
    let (flow, ttl) = (hasher.hash_plain(packet), packet.ttl() - 1);
    reload();
    Some(Job {
        remote: Query::new(instance, packet.destination()),
        local: Query::new(instance, packet.source()),
        len: packet.bytes().len() as u32,
        marks: Marks {
            ttl,
            traffic_class: packet.traffic_class(),
            outer_ttl: ttl,
            ..Marks::default()
        },
        flow,
        header: lisp::Header::default(),
    })
}

/// A data packet whose headers add up.
#[derive(Clone, Copy)]
pub(super) struct Opened<'a, O, A> {
    pub(super) outer: Plain<'a, O>,
    pub(super) inner: Plain<'a, A>,
}

impl<'a, O: Address, A: Address> Opened<'a, O, A> {
    const OVERHEAD: usize = Envelope::<O>::LEN;

    /// Accepts only a packet to `own`.
    #[inline(always)]
    pub(super) fn new(bytes: &'a [u8], own: O) -> Option<Self> {
        if bytes.len() < Self::OVERHEAD + A::SHORTEST_PLAIN || O::destination_of(bytes) != own {
            return None;
        }
        let inner = A::plain(&bytes[Self::OVERHEAD..])?;
        let len = inner.bytes().len();
        reload();
        let outer = Plain::<O>::of_len(bytes, Self::OVERHEAD + len)?;
        let udp = udp::Header::parse(outer.payload())?;
        if outer.protocol() != protocol::UDP || udp.destination_port != lisp::DATA_PORT {
            return None;
        }
        if outer.is_fragment() || usize::from(udp.len) != lisp::OVERHEAD + len {
            return None;
        }
        reload();
        let opened = Self { outer, inner };
        if opened.header().is_encrypted() || !outer.source().is_routable() || !inner.is_routable() {
            return None;
        }
        reload();
        Some(opened)
    }

    #[inline(always)]
    fn header(self) -> lisp::Header {
        lisp::Header::read(&self.outer.payload()[udp::HEADER_LEN..])
    }

    /// The inner packet with what it takes over from the outer header, if it may go on.
    #[inline(always)]
    pub(super) fn to_deliver(self) -> Option<Job<A>> {
        let (Self { outer, inner }, header) = (self, self.header());
        let traffic_class = ecn::decapsulate(outer.traffic_class(), inner.traffic_class())?;
        let ttl = inner.ttl().min(outer.ttl());
        if ttl <= 1 {
            return None;
        }
        Some(Job {
            remote: Query::new(header.instance(), inner.source()),
            local: Query::new(header.instance(), inner.destination()),
            len: inner.bytes().len() as u32,
            marks: Marks { ttl: ttl - 1, traffic_class, ..Marks::default() },
            flow: Flow::default(),
            header,
        })
    }

    /// The same, with what the next tunnel needs.
    #[inline(always)]
    pub(super) fn to_relay(self, hasher: &FlowHasher) -> Option<Job<A>> {
        let flow = hasher.hash_plain(self.inner);
        let job = self.to_deliver()?;
        let sender = SenderClass::of(self.outer.source().into());
        let marks = Marks { sender, outer_ttl: self.outer.ttl() - 1, ..job.marks };
        Some(Job { remote: job.local, local: job.remote, marks, flow, ..job })
    }
}
