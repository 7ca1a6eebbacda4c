//! Packet formats and the nouns of LISP. No I/O and no `unsafe`.
//!
//! There is one module per header. `parse` checks lengths once and returns a plain value, so no
//! input can make it panic; `emit` writes into a slice that the caller has sized.

pub mod arp;
pub mod checksum;
pub mod control;
pub mod dhcp;
pub mod ecn;
mod envelope;
pub mod ethernet;
pub mod fragment;
pub mod icmp;
pub mod ip;
mod ipv4;
mod ipv6;
pub mod lisp;
mod mapping;
pub mod membership;
pub mod ndp;
pub mod tcp;
pub mod udp;
mod version;
mod word;

pub use envelope::{Envelope, Stamp};
pub use ethernet::MacAddr;
pub use ip::Family;
pub use mapping::{
    EidPrefix, Elp, ElpError, Hop, InstanceId, Locator, Mapping, MappingKey, NegativeAction,
    Replica, Rloc, Target,
};
pub use tcp::TcpMss;
pub use version::{Age, MapVersion};
pub use word::Word;

/// The `N` bytes at `at`. Callers have checked the length.
#[inline(always)]
fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

#[inline(always)]
fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(array(bytes, at))
}

#[inline(always)]
fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(array(bytes, at))
}

#[inline(always)]
fn put<const N: usize>(bytes: &mut [u8], at: usize, field: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&field);
}
