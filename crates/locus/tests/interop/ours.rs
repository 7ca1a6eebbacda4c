//! The parts that Locus plays.

use std::path::Path;

use anyhow::Result;
use locus_lab::{Node, Process, dpdk_section, usable_cores};

use crate::Setup;

pub(crate) fn program() -> &'static Path {
    env!("CARGO_BIN_EXE_locus").as_ref()
}

pub(crate) fn map_server(node: &Node, Setup { instance, .. }: Setup) -> Result<Process> {
    let site = |n| {
        format!(
            "{{name: s{n}, key: key{n}, algorithm: hmac-sha1, instance: {instance}, prefixes: [10.{n}.0.0/24, 'fd00:{n}::/64']}}"
        )
    };
    Process::locus(node, program(), "map-server", &format!("sites: [{}, {}]", site(1), site(2)))
}

pub(crate) fn xtr(
    node: &Node,
    site: u8,
    Setup { instance, proxy_reply, rtr, .. }: Setup,
) -> Result<Process> {
    let locator = match rtr {
        Some(_) => format!("path: [192.0.2.10, 192.0.2.{site}]"),
        None => format!("rloc: 192.0.2.{site}"),
    };
    let config = format!(
        "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, instance: {instance}, device: 'net_af_packet0,iface=site', addresses: [10.{site}.0.1/24, 'fd00:{site}::1/64']}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: 192.0.2.{site}/24}}
database:
  - {{eid: 10.{site}.0.0/24, instance: {instance}, locators: [{{{locator}}}]}}
  - {{eid: 'fd00:{site}::/64', instance: {instance}, locators: [{{{locator}}}]}}
mapping_system:
  resolvers: [192.0.2.100]
  servers: [{{address: 192.0.2.100, key: key{site}, algorithm: hmac-sha1, proxy_reply: {proxy_reply}}}]"
    );
    router(node, &config)
}

pub(crate) fn rtr(node: &Node) -> Result<Process> {
    let config = "roles: [rtr]
interfaces: [{name: core, side: core, device: 'net_af_packet0,iface=core', addresses: 192.0.2.10/24}]
mapping_system: {resolvers: [192.0.2.100]}";
    router(node, config)
}

fn router(node: &Node, config: &str) -> Result<Process> {
    let core = usable_cores()?[0];
    let dpdk = dpdk_section(core, &[core]);
    Process::locus(
        node,
        program(),
        "run",
        &format!("{dpdk}reachability: {{probe_interval: 1s}}\n{config}"),
    )
}
