//! The way to one remote RLOC.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use locus_tables::RcuCell;
use locus_wire::ip::AddressSum;
use locus_wire::{Family, Rloc, lisp};

use crate::flow::Flow;
use crate::{Adjacency, OutgoingNonce};

/// A remote RLOC. Every mapping that leads there shares this, so its failure is one write.
pub struct Tunnel {
    /// How to get there. Empty while the RLOC cannot be used.
    pub path: RcuCell<TunnelPath>,
    /// The far end.
    pub rloc: Rloc,
}

/// What the control thread has worked out about a [`Tunnel`].
#[derive(Clone, Debug)]
pub struct TunnelPath {
    /// The first router on the way.
    pub next_hop: Arc<Adjacency>,
    /// The outer addresses.
    pub endpoints: Endpoints,
    /// The longest inner packet that fits.
    pub inner_mtu: u16,
    /// What packets without versions carry.
    pub nonce: Option<Arc<OutgoingNonce>>,
    /// If the route has several next hops, the path through each, this one's included.
    pub spread: Box<[TunnelPath]>,
}

impl TunnelPath {
    #[inline(always)]
    pub(crate) fn for_flow(&self, flow: Flow) -> &Self {
        if self.spread.is_empty() { self } else { flow.one_of(&self.spread) }
    }

    /// The LISP header of a packet, from that of its destination's mapping.
    #[inline(always)]
    pub(crate) fn complete(&self, header: lisp::Header, source: lisp::Source) -> lisp::Header {
        header.with(source, || self.nonce.as_deref().map(OutgoingNonce::use_for_packet))
    }
}

/// The source and destination of an outer header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Endpoints {
    /// Over IPv4.
    V4(Ipv4Addr, Ipv4Addr, AddressSum),
    /// Over IPv6.
    V6(Ipv6Addr, Ipv6Addr),
}

impl Endpoints {
    /// The pair, if both are of one family.
    pub fn new(source: IpAddr, destination: IpAddr) -> Option<Self> {
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                Some(Self::V4(source, destination, AddressSum::new(source, destination)))
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => Some(Self::V6(source, destination)),
            _ => None,
        }
    }

    /// The near end.
    pub fn source(&self) -> IpAddr {
        match *self {
            Self::V4(source, ..) => source.into(),
            Self::V6(source, _) => source.into(),
        }
    }

    /// How much longer encapsulation makes a packet.
    pub fn overhead(&self) -> usize {
        match self {
            Self::V4(..) => Ipv4Addr::HEADER_LEN + lisp::OVERHEAD,
            Self::V6(..) => Ipv6Addr::HEADER_LEN + lisp::OVERHEAD,
        }
    }
}
