//! The way to one remote RLOC.

use std::hint::cold_path;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use locus_tables::RcuCell;
use locus_wire::{Envelope, Rloc, lisp};

use crate::flow::Flow;
use crate::{Adjacency, OutgoingNonce};

/// A remote RLOC. Every mapping that leads there shares this, so its failure is one write.
pub struct Tunnel {
    /// How to get there. Empty while the RLOC cannot be used.
    pub path: RcuCell<TunnelPath>,
    /// Whether it gets packets only if they have no better way, since it may well be dead.
    pub is_last_resort: AtomicBool,
    /// The far end.
    pub rloc: Rloc,
}

/// What the control thread has worked out about a [`Tunnel`].
// It fills one cache line.
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct TunnelPath {
    /// The first router on the way.
    pub next_hop: Arc<Adjacency>,
    /// If the route has several next hops, the path through each, this one's included.
    pub spread: Option<Arc<Vec<TunnelPath>>>,
    /// What packets without versions carry.
    pub nonce: Option<Arc<OutgoingNonce>>,
    /// The longest inner packet that fits.
    pub inner_mtu: u16,
    /// The outer addresses.
    pub endpoints: Endpoints,
}

impl TunnelPath {
    #[inline(always)]
    pub(crate) fn for_flow(&self, flow: &Flow) -> &Self {
        let Some(paths) = &self.spread else { return self };
        cold_path();
        flow.one_of(paths)
    }

    /// Adds its nonce to a header that has no versions.
    #[inline(always)]
    pub(crate) fn complete(&self, header: lisp::Header) -> lisp::Header {
        let Some(nonce) = &self.nonce else { return header };
        cold_path();
        header.with(lisp::Source::default(), || Some(nonce.use_for_packet()))
    }
}

/// The source and destination of an outer header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Endpoints {
    /// Over IPv4.
    V4(Envelope<Ipv4Addr>),
    /// Over IPv6.
    V6(Envelope<Ipv6Addr>),
}

impl Endpoints {
    /// The pair, if both are of one family.
    pub fn new(source: IpAddr, destination: IpAddr) -> Option<Self> {
        match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                Some(Self::V4(Envelope::new(source, destination)))
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                Some(Self::V6(Envelope::new(source, destination)))
            }
            _ => None,
        }
    }

    /// The near end.
    #[inline(always)]
    pub fn source(&self) -> IpAddr {
        match self {
            Self::V4(envelope) => envelope.source().into(),
            Self::V6(envelope) => envelope.source().into(),
        }
    }

    #[inline(always)]
    pub(crate) fn destination(&self) -> IpAddr {
        match self {
            Self::V4(envelope) => envelope.destination().into(),
            Self::V6(envelope) => envelope.destination().into(),
        }
    }

    /// Whether this is the far end.
    #[inline(always)]
    pub(crate) fn ends_at(&self, rloc: &Rloc) -> bool {
        match (self, &rloc.0) {
            (Self::V4(ends), &IpAddr::V4(address)) => ends.destination() == address,
            (Self::V6(ends), &IpAddr::V6(address)) => ends.destination() == address,
            _ => false,
        }
    }

    /// Becomes the near end of `other` with another far one, if that is of its family. Returns whether it is.
    #[inline(always)]
    pub(crate) fn set(&mut self, other: &Self, far: &Rloc) -> bool {
        match (other, &far.0) {
            (Self::V4(ends), &IpAddr::V4(far)) => {
                *self = Self::V4(Envelope::new(ends.source(), far))
            }
            (Self::V6(ends), &IpAddr::V6(far)) => {
                *self = Self::V6(Envelope::new(ends.source(), far))
            }
            _ => return false,
        }
        true
    }

    #[inline(always)]
    pub(crate) fn is_ipv6(&self) -> bool {
        matches!(self, Self::V6(_))
    }

    /// How much longer encapsulation makes a packet.
    #[inline(always)]
    pub fn overhead(&self) -> usize {
        match self {
            Self::V4(..) => Envelope::<Ipv4Addr>::LEN,
            Self::V6(..) => Envelope::<Ipv6Addr>::LEN,
        }
    }
}
