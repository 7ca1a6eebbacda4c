//! As much of DHCP (RFC 2131) as it takes to have a client in the kernel hear its server.

use std::net::Ipv4Addr;

use crate::ip::protocol;
use crate::{Family, udp};

/// Where servers and relays send to a client.
pub const CLIENT_PORT: u16 = 68;
const SERVER_PORT: u16 = 67;
const FLAGS_AT: usize = 10;
const BROADCAST: u8 = 0x80;

/// The packet of a client that has no address yet, with the flag that asks for the answer by broadcast.
pub fn with_broadcast_flag(packet: &[u8]) -> Option<Vec<u8>> {
    let header = Ipv4Addr::parse(packet).ok()?;
    if header.protocol != protocol::UDP || header.is_fragment || !header.source.is_unspecified() {
        return None;
    }
    let (ports, message) = udp::open(&header, packet)?;
    if (ports.source_port, ports.destination_port) != (CLIENT_PORT, SERVER_PORT) {
        return None;
    }
    let mut message = message.to_vec();
    *message.get_mut(FLAGS_AT)? |= BROADCAST;
    Some(udp::packet((header.source, CLIENT_PORT), (header.destination, SERVER_PORT), &message))
}
