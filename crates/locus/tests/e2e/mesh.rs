//! A switch with a Map-Server, to which a test adds the routers that it needs.
//!
//! Router `n` is at 192.0.2.n. Those below 10 are xTRs, each with a host at 10.n.0.2.

use std::fs;

use anyhow::Result;
use locus_lab::{Lab, Node, Process};

use crate::support::{examples, lab, locus, start};

pub(crate) const FAST_PROBES: &str = "reachability: {probe_interval: 1s}\n";

pub(crate) struct Mesh {
    pub(crate) server: Process,
    pub(crate) switch: Node,
    pub(crate) lab: Lab,
}

/// An xTR and its host.
pub(crate) struct Site {
    pub(crate) router: Process,
    pub(crate) host: Node,
}

impl Mesh {
    /// The Map-Server has these static mappings.
    pub(crate) fn new(mappings: &str) -> Result<Self> {
        let lab = lab()?;
        let (switch, node) = (lab.switch("underlay")?, lab.node("map-server")?);
        node.plug("eth0", &switch)?;
        node.configure("eth0", &["192.0.2.100/24"], &[])?;
        let site = |n| {
            format!(
                "{{name: s{n}, key: change-me-{n}, prefixes: [10.{n}.0.0/24, 'fd00:{n}::/64'],
                  groups: [224.0.0.0/4, 'ff00::/8']}}"
            )
        };
        let config = format!(
            "listen: [192.0.2.100]\nsites: [{}]\nstatic: [{mappings}]
subscribers: [{{rlocs: [192.0.2.8/29], key: news}}]",
            [1, 2, 3, 4].map(site).join(", ")
        );
        Ok(Self { server: Process::locus(&node, locus(), "map-server", &config)?, switch, lab })
    }

    /// The namespace of a router, with its link to the switch.
    pub(crate) fn node(&self, number: u8) -> Result<Node> {
        let node = self.lab.node(&format!("r{number}"))?;
        node.silence()?;
        node.plug("core", &self.switch)?;
        Ok(node)
    }

    /// Starts an RTR with these lines after its `mapping_system`.
    pub(crate) fn rtr(&self, number: u8, more: &str) -> Result<Process> {
        start(&self.node(number)?, 1, &rtr(number, more))
    }

    /// Starts an xTR with this configuration, and waits until it has registered.
    pub(crate) fn site(&self, number: u8, config: &str) -> Result<Site> {
        let (node, host) = (self.node(number)?, self.lab.node(&format!("host{number}"))?);
        node.connect("site", &host, "eth0")?;
        host.configure(
            "eth0",
            &[format!("10.{number}.0.2/24"), format!("fd00:{number}::2/64")],
            &[format!("10.{number}.0.1"), format!("fd00:{number}::1")],
        )?;
        let router = start(&node, 1, config)?;
        router.await_row("registrations", |row| row["registered"] == row["prefixes"])?;
        Ok(Site { router, host })
    }

    /// Site 1 with these lines after its `mapping_system`, and a plain site 2.
    pub(crate) fn sites(&self, more: &str) -> Result<(Site, Site)> {
        Ok((self.site(1, &xtr(1, more))?, self.site(2, &xtr(2, ""))?))
    }

    /// Takes a router's link to the switch `up` or `down`.
    pub(crate) fn set_link(&self, router: &Process, state: &str) -> Result<()> {
        self.switch.ip(&format!("link set dev {} {state}", router.node.name)).map(drop)
    }
}

pub(crate) fn rtr(number: u8, more: &str) -> String {
    format!(
        "roles: [rtr]
interfaces:
  - {{name: core, side: core, device: 'net_af_packet0,iface=core', addresses: 192.0.2.{number}/24}}
mapping_system:
  resolvers: [192.0.2.100]
{more}"
    )
}

pub(crate) fn xtr(n: u8, more: &str) -> String {
    format!(
        "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: 'net_af_packet0,iface=site', addresses: [10.{n}.0.1/24, 'fd00:{n}::1/64']}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: 192.0.2.{n}/24}}
database:
  - {{eid: 10.{n}.0.0/24, locators: [{{rloc: 192.0.2.{n}}}]}}
  - {{eid: 'fd00:{n}::/64', locators: [{{rloc: 192.0.2.{n}}}]}}
mapping_system:
  resolvers: [192.0.2.100]
  servers: [{{address: 192.0.2.100, key: change-me-{n}}}]
{more}"
    )
}

/// An example from `configs/`, with kernel interfaces of these names in place of its PCI devices.
pub(crate) fn example(name: &str, interfaces: &[&str]) -> Result<String> {
    let text = fs::read_to_string(examples().join(format!("{name}.yaml")))?;
    Ok(interfaces.iter().enumerate().fold(text, |text, (index, interface)| {
        let device = format!("net_af_packet{index},iface={interface}");
        text.replace(&format!("0000:3b:00.{index}"), &device)
    }))
}
