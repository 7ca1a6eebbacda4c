//! Routers on simulated links and simulated time, for tests.
//!
//! A [`Router`] is the real pipeline and the real control logic on heap buffers. Packets are built
//! and read with `etherparse`, so that a mistake in `locus-wire` cannot cancel itself out. Everything
//! here panics on what it does not expect.

mod frame;
mod ip;
pub mod neighbor;
pub mod pcap;
mod router;

pub use frame::{Frame, Mac};
pub use ip::{Icmp, Ip, Tunnelled, address};
pub use router::Router;
