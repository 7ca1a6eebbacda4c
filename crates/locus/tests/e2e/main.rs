//! The real program, on real DPDK, in network namespaces. These tests need root.

mod bonds;
mod cli;
mod compatibility;
mod control;
mod demo;
mod devices;
mod faults;
mod floods;
mod install;
mod kernel;
mod kernel_routes;
mod limits;
mod mesh;
mod monitoring;
mod observing;
mod operating;
mod path;
mod recovery;
mod support;
mod traffic_engineering;
mod tutorial;
mod two_servers;
mod versions;
mod wire;
mod workers;
