//! Network namespaces and links, for `locus demo`, the end-to-end tests and the benchmarks.
//!
//! A lab has no link to the outside, and is removed when it is dropped.

mod chain;
mod flood;
mod lab;
mod lacp_switch;
mod metrics;
mod node;
mod packet_socket;
mod process;
mod stream;
mod traffic;

pub use chain::Chain;
pub use flood::FloodedSites;
pub use lab::Lab;
pub use lacp_switch::LacpSwitch;
pub use metrics::Metrics;
pub use node::Node;
pub use packet_socket::PacketSocket;
pub use process::{Process, dpdk_section, usable_cores, wait_for};
pub use stream::Stream;
pub use traffic::{Ping, Transfer};
