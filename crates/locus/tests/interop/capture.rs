//! The LISP data packets on one link of an IPv4 underlay.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use locus_lab::{Node, PacketSocket};

/// Offsets in a frame whose outer header has no options.
const OUTER_DESTINATION: usize = 30;
const UDP_DESTINATION: usize = 36;
const INNER: usize = 50;

pub(crate) struct Capture(PacketSocket);

impl Capture {
    pub(crate) fn open(node: &Node, interface: &str) -> Result<Self> {
        PacketSocket::open(node, interface).map(Self)
    }

    /// Whether a packet for `destination` has been sent to `rloc` since the last call.
    pub(crate) fn has_tunnelled(&self, rloc: Ipv4Addr, destination: IpAddr) -> bool {
        let (offset, address) = match destination {
            IpAddr::V4(address) => (INNER + 16, address.octets().to_vec()),
            IpAddr::V6(address) => (INNER + 24, address.octets().to_vec()),
        };
        let fields: [(usize, &[u8]); 3] = [
            (OUTER_DESTINATION, &rloc.octets()),
            (UDP_DESTINATION, &4341_u16.to_be_bytes()),
            (offset, &address),
        ];
        std::iter::from_fn(|| self.0.receive()).any(|frame| {
            fields.iter().all(|&(at, value)| frame.get(at..at + value.len()) == Some(value))
        })
    }
}
