//! Two sites and a Map-Server, where one xTR has a further device that replays a file as fast as it can.

use std::path::Path;

use anyhow::Result;

use crate::{Lab, Node, Process, usable_cores};

const MAP_SERVER: &str = "
listen: 192.0.2.100
sites:
  - {name: a, key: secret, prefixes: [10.1.0.0/16, 10.3.0.0/24]}
  - {name: b, key: secret, prefixes: 10.2.0.0/24}";

/// The flood's untagged frames come from the underlay, on `wan`. Those with the tag [`FloodedSites::VLAN`] come
/// from 10.1.0.0/16, on `lan`. What the flooded xTR sends on those two goes nowhere.
pub struct FloodedSites {
    /// Has 10.3.0.2.
    pub host_a: Node,
    /// Has 10.2.0.2.
    pub host_b: Node,
    /// The xTR of host A, at 192.0.2.1.
    pub flooded: Process,
    /// That of host B.
    pub peer: Process,
    /// Has 192.0.2.100.
    pub map_server: Process,
}

impl FloodedSites {
    /// The flooded xTR's address on both flooded links.
    pub const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
    /// The tag of `lan`.
    pub const VLAN: u16 = 9;

    /// The flood is on from the flooded xTR's start. Unless that `gets_answers`, its resolver is beyond `wan`
    /// and its mapping of site B is static.
    pub fn build(
        lab: &Lab,
        program: &Path,
        (file, frames): (&Path, u32),
        gets_answers: bool,
    ) -> Result<Self> {
        let (switch, server) = (lab.switch("underlay")?, lab.node("map-server")?);
        server.plug("eth0", &switch)?;
        server.configure("eth0", &["192.0.2.100/24"], &[])?;
        let map_server = Process::locus(&server, program, "map-server", MAP_SERVER)?;
        let site = |name: &str, site: u8, config: &str| {
            let (host, node) =
                (lab.node(&format!("host-{name}"))?, lab.node(&format!("xtr-{name}"))?);
            node.silence()?;
            node.plug("core", &switch)?;
            node.connect("site", &host, "eth0")?;
            host.configure("eth0", &[format!("10.{site}.0.2/24")], &[format!("10.{site}.0.1")])?;
            let router = Process::locus(&node, program, "run", config)?;
            router.await_row("registrations", |row| row["registered"] == row["prefixes"])?;
            anyhow::Ok((host, router))
        };
        let cores = usable_cores()?;
        let (host_b, peer) = site("b", 2, &xtr(2, 2, [cores[0]; 2], 8191, "192.0.2.100", ""))?;
        let (resolver, mappings) = match gets_answers {
            true => ("192.0.2.100", ""),
            false => ("100.64.0.1", "{eid: 10.2.0.0/24, locators: {rloc: 192.0.2.2}}"),
        };
        let flooded_links = format!(
            "  - {{name: wan, side: core, device: 'net_pcap0,rx_pcap={},infinite_rx=1', mac: &mac '02:00:00:00:00:01', addresses: 198.51.100.1/24}}
  - {{name: lan, side: site, device: net_pcap0, vlan: {}, mac: *mac, addresses: 10.1.0.1/16}}
routes: {{prefix: 100.64.0.0/10, via: 198.51.100.254}}
neighbors: [{{interface: wan, address: 198.51.100.254, mac: *mac}}, {{interface: lan, address: 10.1.0.2, mac: *mac}}]
map_cache: {{static: [{mappings}]}}",
            file.display(), Self::VLAN
        );
        let own = "database: [{eid: 10.1.0.0/16, version: 69, locators: {rloc: 192.0.2.1}}, ";
        let config =
            xtr(1, 3, [cores[0], cores[cores.len() - 1]], frames + 8191, resolver, &flooded_links);
        let (host_a, flooded) = site("a", 3, &config.replace("database: [", own))?;
        Ok(Self { host_a, host_b, flooded, peer, map_server })
    }

    /// How many probes the two routers have sent each other, and how many of those were lost.
    pub fn probes(&self) -> Result<[u64; 2]> {
        let rows = [self.flooded.table("locators")?, self.peer.table("locators")?].concat();
        Ok(["probes", "lost"].map(|field| rows.iter().filter_map(|row| row[field].as_u64()).sum()))
    }
}

fn xtr(
    rloc: u8,
    site: u8,
    [control, worker]: [usize; 2],
    mbufs: u32,
    resolver: &str,
    more: &str,
) -> String {
    format!(
        "roles: [itr, etr]
dpdk: {{control_core: {control}, worker_cores: {worker}, hugepages: false, mbufs: {mbufs}}}
database: [{{eid: 10.{site}.0.0/24, locators: {{rloc: 192.0.2.{rloc}}}}}]
reachability: {{probe_interval: 1s}}
mapping_system: {{resolvers: {resolver}, servers: {{address: 192.0.2.100, key: secret, proxy_reply: true}}}}
interfaces:
  - {{name: site, side: site, device: 'net_af_packet0,iface=site,framesz=2048,framecnt=2048', addresses: 10.{site}.0.1/24}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core,framesz=2048,framecnt=2048', addresses: 192.0.2.{rloc}/24}}
{more}"
    )
}
