//! The control thread's logic: the one writer of the tables that the workers read.
//!
//! It does no I/O and reads no clock. [`Control`] takes the time with every event, and gives back
//! frames to send and its next deadline. Each state machine is a module of its own, and the modules
//! under `router` connect them.

mod cache;
mod database;
mod drains;
mod echoes;
mod groups;
mod holding;
mod hops;
mod interfaces;
mod interner;
mod neighbors;
mod nonces;
mod paths;
mod probing;
mod reassembly;
mod registration;
mod requests;
mod resolvers;
mod router;
mod routing;
mod services;
mod settings;
mod solicitation;
mod staleness;
mod tunnels;
pub mod versions;

pub use cache::{CachedMapping, Origin, Selection};
pub use drains::DrainStatus;
pub use groups::ReceiverStatus;
pub use interfaces::PortFacts;
pub use neighbors::NeighborStatus;
pub use nonces::Seeds;
pub use paths::PathStatus;
pub use probing::LocatorStatus;
pub use registration::RegistrationStatus;
pub use router::{
    Control, Explanation, Fate, Hypothesis, OwnMapping, Sending, Summary, Unprovisioned,
};
pub use routing::{RouteChange, RouteOrigin, RouteStatus, Station};
