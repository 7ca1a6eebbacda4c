//! The rules of forwarding, on one router with static mappings.

mod conflicts;
mod etr;
mod explain;
mod fixtures;
mod gateways;
mod icmp;
mod instances;
mod instructions;
mod interface_changes;
mod itr;
mod link;
mod locators;
mod loopbacks;
mod malformed;
mod mtu;
mod native;
mod neighbors;
mod order;
mod ping;
mod reassembly;
mod routes;
mod rtr;
mod solicited_nodes;
mod taps;
mod tcp_mss;
mod traceroute;
