//! The control plane, on a simulated network. Where a test needs a peer that misbehaves, it plays it.

mod etr;
mod fixtures;
mod holding;
mod lifetime;
mod map_server;
mod pacing;
mod probing;
mod registration;
mod replies;
mod solicitation;
mod subscriptions;
mod weather;
