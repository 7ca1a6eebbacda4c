//! From a YAML file to validated types. This is the only crate that touches `serde_yaml`.
//!
//! A module per section holds its types, its defaults and its checks. Every complaint names a file,
//! a line, a cause and a remedy.

mod diagnostic;
mod dpdk;
mod interfaces;
mod mappings;
mod router;
mod routes;
mod yaml;

pub use diagnostic::{Diagnostic, Loaded};
pub use dpdk::{Dpdk, Hugepages, Idle};
pub use interfaces::{Device, Interface, Side};
pub use router::{Config, Role};
pub use routes::{Neighbor, Route};
