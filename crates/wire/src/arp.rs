//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use crate::{MacAddr, array, put};

const LEN: usize = 28;
/// Hardware type, protocol type, their lengths, and the high byte of the operation.
const PREAMBLE: [u8; 7] = [0, 1, 8, 0, 6, 4, 0];

/// What an ARP packet does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Asks who has the target address.
    Request = 1,
    /// Answers a request.
    Reply = 2,
}

/// An ARP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// What it does.
    pub operation: Operation,
    /// The sender's link-layer address.
    pub sender_mac: MacAddr,
    /// The sender's address, or 0.0.0.0 in a probe (RFC 5227).
    pub sender: Ipv4Addr,
    /// The target's link-layer address, in a reply.
    pub target_mac: MacAddr,
    /// The address asked for, or answered to.
    pub target: Ipv4Addr,
}

impl Packet {
    /// Reads the packet at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.first_chunk::<LEN>().filter(|bytes| bytes.starts_with(&PREAMBLE))?;
        let operation = match bytes[7] {
            1 => Operation::Request,
            2 => Operation::Reply,
            _ => return None,
        };
        Some(Self {
            operation,
            sender_mac: array(bytes, 8).into(),
            sender: array(bytes, 14).into(),
            target_mac: array(bytes, 18).into(),
            target: array(bytes, 24).into(),
        })
    }

    /// The packet as it goes on the wire.
    pub fn to_bytes(&self) -> [u8; LEN] {
        let mut bytes = [0; LEN];
        put(&mut bytes, 0, PREAMBLE);
        bytes[7] = self.operation as u8;
        put(&mut bytes, 8, self.sender_mac.octets());
        put(&mut bytes, 14, self.sender.octets());
        put(&mut bytes, 18, self.target_mac.octets());
        put(&mut bytes, 24, self.target.octets());
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: [u8; LEN] =
        [0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0, 9, 10, 0, 0, 9, 0, 0, 0, 0, 0, 0, 10, 0, 0, 1];

    #[test]
    fn a_request_survives_parse_and_emit() {
        let packet = Packet::parse(&REQUEST).unwrap();
        assert_eq!((packet.operation, packet.sender_mac.octets()[5]), (Operation::Request, 9));
        assert_eq!(
            (packet.sender.octets(), packet.target.octets()),
            ([10, 0, 0, 9], [10, 0, 0, 1])
        );
        assert_eq!(packet.to_bytes(), REQUEST);
    }

    #[test]
    fn other_hardware_and_operations_are_refused() {
        for at in 0..8 {
            let mut bytes = REQUEST;
            bytes[at] ^= 0x10;
            assert_eq!(Packet::parse(&bytes), None);
        }
    }
}
