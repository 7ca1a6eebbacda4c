//! The lab of `locus demo`: two sites, a path through two RTRs between them, and a Map-Server.

use std::path::Path;

use anyhow::Result;

use crate::{Lab, Node, Process, dpdk_section, usable_cores, wait_for};

/// Each site registers a path to itself, by way of both RTRs. The hop between those is IPv6.
const PATHS: [&str; 2] =
    [r#"[192.0.2.12, "2001:db8::11", 192.0.2.1]"#, r#"[192.0.2.11, "2001:db8::12", 192.0.2.2]"#];

const MAP_SERVER: &str = r#"
listen: [192.0.2.100]
sites:
  - {name: a, key: secret-1, prefixes: [10.1.0.0/24, "fd00:1::/64"]}
  - {name: b, key: secret-2, prefixes: [10.2.0.0/24, "fd00:2::/64"]}
"#;
const PREFIXES: u64 = 4;

/// Host A, xTR, RTR, RTR, xTR and host B. The routers and the Map-Server meet on one switch.
pub struct Chain {
    /// Has 10.1.0.2 and fd00:1::2.
    pub host_a: Node,
    /// Has 10.2.0.2 and fd00:2::2.
    pub host_b: Node,
    /// The underlay.
    pub switch: Node,
    /// In the order in which packets from A visit them.
    pub routers: Vec<Process>,
    /// Has 192.0.2.100.
    pub map_server: Process,
}

impl Chain {
    /// A picture of it.
    pub const DIAGRAM: &str = "\
host-a ------- xtr-a ==IPv4== rtr-1 ==IPv6== rtr-2 ==IPv4== xtr-b ------- host-b
10.1.0.2       192.0.2.1      192.0.2.11     192.0.2.12     192.0.2.2     10.2.0.2
fd00:1::2          :          2001:db8::11   2001:db8::12       :         fd00:2::2
                   :.......... map-server 192.0.2.100 ..........:";

    /// Builds it in `lab`, with each router a run of `program`. `proceed` is asked before each one.
    /// When this returns both sites are registered, and every Map-Cache is empty.
    pub fn build(lab: &Lab, program: &Path, proceed: impl Fn() -> Result<()>) -> Result<Self> {
        let (host_a, host_b, switch) =
            (lab.node("host-a")?, lab.node("host-b")?, lab.switch("underlay")?);
        let server = lab.node("map-server")?;
        server.plug("eth0", &switch)?;
        server.configure("eth0", &["192.0.2.100/24"], &[])?;
        let map_server = Process::locus(&server, program, "map-server", MAP_SERVER)?;

        let plan = [
            ("xtr-a", 1, Some(&host_a)),
            ("rtr-1", 11, None),
            ("rtr-2", 12, None),
            ("xtr-b", 2, Some(&host_b)),
        ];
        let cores = usable_cores()?;
        let mut routers = Vec::new();
        for ((name, number, host), core) in plan.into_iter().zip(cores.iter().cycle()) {
            proceed()?;
            let node = lab.node(name)?;
            node.silence()?;
            node.plug("core", &switch)?;
            if let Some(host) = host {
                node.connect("site", host, "eth0")?;
                let addresses = [format!("10.{number}.0.2/24"), format!("fd00:{number}::2/64")];
                host.configure(
                    "eth0",
                    &addresses,
                    &[format!("10.{number}.0.1"), format!("fd00:{number}::1")],
                )?;
            }
            let role = if host.is_some() { xtr(number) } else { rtr(number) };
            let dpdk = dpdk_section(*core, &[*core]);
            routers.push(Process::locus(&node, program, "run", &format!("{dpdk}{role}"))?);
        }
        wait_for("both sites to register", || {
            Ok((map_server.metrics()?.sum("locus_map_server_prefixes") == PREFIXES).then_some(()))
        })?;
        Ok(Self { host_a, host_b, switch, routers, map_server })
    }

    /// The routers and the Map-Server.
    pub fn into_processes(self) -> impl Iterator<Item = Process> {
        self.routers.into_iter().chain([self.map_server])
    }
}

fn xtr(site: u8) -> String {
    let path = PATHS[usize::from(site) - 1];
    format!(
        r#"
roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: "net_af_packet0,iface=site", addresses: [10.{site}.0.1/24, "fd00:{site}::1/64"]}}
  - {{name: core, side: core, device: "net_af_packet1,iface=core", addresses: [192.0.2.{site}/24]}}
database:
  - {{eid: 10.{site}.0.0/24, locators: &path [{{path: {path}}}]}}
  - {{eid: "fd00:{site}::/64", locators: *path}}
mapping_system:
  resolvers: [192.0.2.100]
  servers: [{{address: 192.0.2.100, key: secret-{site}}}]"#
    )
}

fn rtr(host: u8) -> String {
    format!(
        r#"
roles: [rtr]
interfaces:
  - {{name: core, side: core, device: "net_af_packet0,iface=core", addresses: [192.0.2.{host}/24, "2001:db8::{host}/64"]}}
mapping_system:
  resolvers: [192.0.2.100]"#
    )
}
