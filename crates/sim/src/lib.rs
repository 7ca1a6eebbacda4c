//! Routers on simulated links and simulated time, for tests.
//!
//! A [`Router`] is the real pipeline and the real control logic on heap buffers, and a [`Network`]
//! joins several to Map-Servers. Packets are built
//! and read with `etherparse`, so that a mistake in `locus-wire` cannot cancel itself out. Everything
//! here panics on what it does not expect.

mod flood;
mod frame;
mod ip;
pub mod membership;
pub mod neighbor;
mod network;
pub mod pcap;
mod router;

pub use flood::Flood;
pub use frame::{Frame, Mac, mend_checksum, mend_checksums};
pub use ip::{Icmp, Ip, Tunnelled, address};
pub use network::{Carried, Impairment, LATENCY, Network, OnLink, Rewrite, server_config};
pub use router::{Router, router_config};
