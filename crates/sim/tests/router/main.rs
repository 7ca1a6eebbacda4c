//! The rules of forwarding, on one router with static mappings.

mod etr;
mod explain;
mod express;
mod fixtures;
mod host;
mod instances;
mod itr;
mod link;
mod locators;
mod malformed;
mod mtu;
mod neighbors;
mod reassembly;
mod routes;
mod rtr;
mod taps;
