//! UDP datagrams to the router, and the control messages that it sends.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use locus_forward::punt::Arrival;
use locus_forward::{Buffer, HeapBuffer, Scope};
use locus_wire::control::PORT;
use locus_wire::udp;

use super::IpStack;

/// Who sent a datagram, and to which of our addresses.
#[derive(Clone, Copy)]
pub(crate) struct Envelope {
    pub(crate) sender: SocketAddr,
    pub(crate) own: IpAddr,
}

/// A received datagram whose length and checksum are right.
pub(crate) struct Datagram {
    frame: HeapBuffer,
    arrival: Arrival,
    data: Range<usize>,
    envelope: Envelope,
}

impl Datagram {
    pub(super) fn new(
        frame: HeapBuffer,
        arrival: Arrival,
        data: Range<usize>,
        envelope: Envelope,
    ) -> Self {
        Self { frame, arrival, data, envelope }
    }

    pub(crate) fn frame(&self) -> &[u8] {
        self.frame.bytes()
    }

    pub(crate) fn data(&self) -> &[u8] {
        &self.frame()[self.data.clone()]
    }

    pub(crate) fn arrival(&self) -> Arrival {
        self.arrival
    }

    pub(crate) fn envelope(&self) -> Envelope {
        self.envelope
    }
}

impl IpStack {
    /// Counts records of a received message that were stepped over.
    pub(crate) fn count_unknown_records(&mut self, count: usize) {
        self.unknown_records += count as u64;
    }

    pub(crate) fn unknown_records(&self) -> u64 {
        self.unknown_records
    }

    /// Sends a message to port 4342, from the address that faces its destination.
    pub(crate) fn send_message(&mut self, destination: IpAddr, message: &[u8]) {
        match self.routing.source_toward(destination) {
            Some(source) => self.send_message_from(source, (destination, PORT).into(), message),
            None => self.counters().own_unsent(),
        }
    }

    /// Every message is from port 4342, which suits all deployed routers.
    pub(crate) fn send_message_from(&mut self, source: IpAddr, to: SocketAddr, message: &[u8]) {
        let packet = match (source, to.ip()) {
            _ if message.len() > udp::MAX_PAYLOAD => return self.counters().own_unsent(),
            (IpAddr::V4(own), IpAddr::V4(peer)) => {
                udp::packet((own, PORT), (peer, to.port()), message)
            }
            (IpAddr::V6(own), IpAddr::V6(peer)) => {
                udp::packet((own, PORT), (peer, to.port()), message)
            }
            _ => return self.counters().own_unsent(),
        };
        self.pipeline.originate(Scope::Underlay, &packet);
    }
}
