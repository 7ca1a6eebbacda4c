//! The control thread's logic: the one writer of the tables that the workers read.
//!
//! It does no I/O and reads no clock. [`Control`] takes the time with every event, and gives back
//! frames to send and its next deadline. Each state machine is a module of its own, and the modules
//! under `router` connect them.

mod deadlines;
mod interfaces;
mod interner;
mod map_cache;
mod neighbors;
mod rate;
mod reassembly;
mod router;
mod routing;
mod tunnels;

pub use interfaces::PortFacts;
pub use router::Control;
