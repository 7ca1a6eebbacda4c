//! What the steps know about the packet in a frame.

use std::ops::Range;

use locus_wire::ip::Header;
use locus_wire::{EidPrefix, Family, Rloc, control, icmp, lisp, udp};

use super::Exception;
use crate::flow::Flow;
use crate::headers::Leaving;
use crate::punt::{Arrival, Cause};
use crate::{DropReason, FlowHasher, InterfaceId, Scope};

/// An IP packet somewhere in a frame. The frame keeps the old TTL and traffic class until it leaves.
#[derive(Clone, Copy)]
pub(super) struct Packet<A> {
    pub(super) header: Header<A>,
    pub(super) arrival: Arrival,
    /// The TTL that it will leave with.
    pub(super) ttl: u8,
    /// The TTL of an outer header that is put on it.
    pub(super) outer_ttl: u8,
    /// The traffic class that it will leave with.
    pub(super) traffic_class: u8,
    /// Whether the router made it.
    pub(super) is_own: bool,
    /// Whether another packet is counted for the one that was received.
    pub(super) is_extra: bool,
}

/// The tunnel that a packet came out of.
#[derive(Clone, Copy)]
pub(super) struct Via {
    pub(super) sender: Rloc,
    /// The same for the outermost header, which alone no sender can choose freely.
    pub(super) previous_hop: Rloc,
    /// Whether that has passed the ETR's check.
    pub(super) is_checked: bool,
    /// The outer destination: one of the router's RLOCs, or a delivery group.
    pub(super) receiver: Rloc,
    pub(super) header: lisp::Header,
    /// How many headers have been taken off, this one included.
    pub(super) depth: u8,
}

impl<A: Family> Packet<A> {
    /// Reads and checks the packet that `arrival` points to.
    pub(super) fn received(
        frame: &[u8],
        arrival: Arrival,
        is_verified: bool,
    ) -> Result<Self, Exception> {
        let bytes = frame.get(usize::from(arrival.at)..).unwrap_or_default();
        let header = A::parse(bytes).map_err(DropReason::from)?;
        if !is_verified && !A::is_intact(bytes) {
            return Err(DropReason::BadChecksum.into());
        }
        let Header { ttl, traffic_class, .. } = header;
        Ok(Self {
            header,
            arrival,
            ttl,
            outer_ttl: ttl,
            traffic_class,
            is_own: false,
            is_extra: false,
        })
    }

    /// A packet that the router made, and so may fragment.
    pub(super) fn own(bytes: &[u8], scope: Scope, fragment_id: u32) -> Result<Self, Exception> {
        let arrival = Arrival { interface: InterfaceId(0), scope, at: 0, outer_at: None };
        let mut packet = Self::received(bytes, arrival, true)?;
        packet.header.may_fragment = true;
        packet.header.fragment.id = fragment_id;
        Ok(Self { is_own: true, is_extra: true, ..packet })
    }

    /// Where it is in its frame, without any padding.
    pub(super) fn extent(&self) -> Range<usize> {
        let at = usize::from(self.arrival.at);
        at..at + self.header.len
    }

    pub(super) fn bytes<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        &frame[self.extent()]
    }

    pub(super) fn source(&self) -> EidPrefix {
        EidPrefix::host(self.arrival.scope.instance(), self.header.source.into())
    }

    pub(super) fn destination(&self) -> EidPrefix {
        EidPrefix::host(self.arrival.scope.instance(), self.header.destination.into())
    }

    pub(super) fn flow(&self, frame: &[u8], hasher: &FlowHasher) -> Flow {
        let Header { source, destination, protocol, is_fragment, .. } = self.header;
        hasher.hash(
            source,
            destination,
            protocol,
            is_fragment,
            self.header.payload(self.bytes(frame)),
        )
    }

    /// Whether it is itself LISP data, and whole.
    pub(super) fn is_lisp(&self, frame: &[u8]) -> bool {
        !self.header.is_fragment
            && lisp::is_data(self.header.protocol, self.header.payload(self.bytes(frame)))
    }

    pub(super) fn leaving(&self) -> Leaving {
        Leaving {
            at: self.arrival.at.into(),
            len: self.header.len,
            ttl: self.ttl,
            traffic_class: self.traffic_class,
        }
    }

    pub(super) fn is_in_transit(&self) -> bool {
        self.arrival.outer_at.is_some()
    }

    /// The packet after this hop, if it may go on.
    pub(super) fn forwarded(self) -> Result<Self, Exception> {
        if !self.header.source.is_routable() {
            return Err(DropReason::MartianSource.into());
        }
        if self.ttl <= 1 {
            return Err(self.reject(DropReason::TtlExpired, icmp::Error::TimeExceeded));
        }
        Ok(Self { ttl: self.ttl - 1, outer_ttl: self.outer_ttl - 1, ..self })
    }

    /// Drops it, and has its sender told.
    pub(super) fn reject(&self, reason: DropReason, error: icmp::Error) -> Exception {
        if self.is_extra || !self.header.destination.is_routable() {
            return reason.into();
        }
        Exception::Reject(reason, Cause::Rejected(self.arrival, error), self.header.source.into())
    }

    /// Hands it to the router's own stack.
    pub(super) fn deliver(&self, frame: &[u8], is_from_peer: bool) -> Exception {
        let (header, arrival) = (&self.header, self.arrival);
        let bytes = self.bytes(frame);
        let cause = if header.is_fragment {
            Cause::Fragment(arrival)
        } else if arrival.scope == Scope::Underlay && control::is_in(header, bytes) {
            let purpose = control::Purpose::of(&header.payload(bytes)[udp::HEADER_LEN..]);
            Cause::Control { arrival, purpose, is_from_peer }
        } else {
            Cause::Local(arrival)
        };
        Exception::Punt(cause, header.source.into())
    }
}
