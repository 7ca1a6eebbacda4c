//! The control plane, on a simulated network. Where a test needs a peer that misbehaves, it plays it.

mod drain;
mod echo_nonce;
mod etr;
mod faults;
mod fixtures;
mod gleaning;
mod holding;
mod lifetime;
mod limits;
mod lossy_underlay;
mod map_server;
mod operation;
mod pacing;
mod probing;
mod proxies;
mod registration;
mod replies;
mod several_records;
mod solicitation;
mod status_bits;
mod subscriptions;
mod traffic_engineering;
mod unknown_records;
mod version_checks;
mod version_history;
mod version_spread;
