//! The forwarding pipeline, and the state that it reads.
//!
//! [`Forwarder::receive`] takes a burst of frames and, for each, transmits it, punts it to the
//! control thread or counts a drop. It never locks, allocates or reads a clock. It knows nothing of
//! DPDK: the code that runs on mbufs is the code that tests run on [`HeapBuffer`]s.

mod buffer;
mod choice;
mod counters;
mod database;
mod drop_reason;
mod echo;
mod flow;
mod forwarder;
mod instructions;
mod interface;
mod locators;
pub mod notice;
mod output;
mod pipeline;
mod policy;
pub mod punt;
mod route;
mod senders;
mod tunnel;
mod usage;

pub use buffer::{Buffer, HeapBuffer, WINDOW};
pub use choice::{Choice, Onward};
pub use counters::{Counter, Counters, Mismatch, Operation, Totals, Traffic};
pub use database::DatabaseEntry;
pub use drop_reason::DropReason;
pub use echo::{Listen, OutgoingNonce};
pub use flow::FlowHasher;
pub use forwarder::Forwarder;
pub use instructions::Instructions;
pub use interface::{
    Departure, Interface, InterfaceId, Interfaces, Link, PortId, Scope, SharedInterfaces,
};
pub use locators::{CacheEntry, Handling, LocatorSet, Locators, MAX_REPLICAS, Place, Provenance};
pub use output::{BURST, Burst, Departures, Event, Output};
pub use pipeline::Scratch;
pub use policy::{Groups, OwnRloc, Proxy, Recursion, Roles, Service, Trust};
pub use route::{Adjacency, Route, RouteEntry};
pub use senders::Senders;
pub use tunnel::{Endpoints, Tunnel, TunnelPath};
