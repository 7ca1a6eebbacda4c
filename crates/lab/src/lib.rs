//! Network namespaces and links, for `locus demo`, the end-to-end tests and the benchmarks.
//!
//! A lab has no link to the outside, and is removed when it is dropped.

mod chain;
mod flood;
mod lab;
mod metrics;
mod node;
mod open_vswitch;
mod packet_socket;
mod process;
mod stream;
mod traffic;

pub use chain::Chain;
pub use flood::FloodedSites;
pub use lab::Lab;
pub use metrics::Metrics;
pub use node::Node;
pub use open_vswitch::OpenVswitch;
pub use packet_socket::PacketSocket;
pub use process::{Process, dpdk_section, usable_cores, wait_for};
pub use stream::Stream;
pub use traffic::{Ping, Transfer};
