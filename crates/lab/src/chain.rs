//! The lab of `locus demo`: two sites, a path through two RTRs between them, and a Map-Server.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::process::TIMEOUT;
use crate::{Lab, Node, Process, dpdk_section, usable_cores, wait_for};

/// Each site registers a path to itself, by way of both RTRs. The hop between those is IPv6.
const RTRS: [&str; 2] = [r#"192.0.2.12, "2001:db8::11""#, r#"192.0.2.11, "2001:db8::12""#];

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
    /// The version that both sites' mappings start at.
    pub const FIRST_VERSION: u16 = 69;
    /// The RLOC that xtr-b starts with.
    pub const MAIN: &str = "192.0.2.2";
    /// The RLOC of its second link, whose other end is the switch's port `spare`.
    pub const SPARE: &str = "192.0.2.22";

    /// A picture of it.
    pub const DIAGRAM: &str = "\
host-a ------- xtr-a ==IPv4== rtr-1 ==IPv6== rtr-2 ==IPv4== xtr-b ------- host-b
10.1.0.2       192.0.2.1      192.0.2.11     192.0.2.12     192.0.2.2     10.2.0.2
fd00:1::2          :          2001:db8::11   2001:db8::12       :         fd00:2::2
                   :.......... map-server 192.0.2.100 ..........:";

    /// Builds it in `lab`, with each router a run of `program` with `more` in its configuration.
    /// `proceed` is asked before each one. When this returns both sites are registered, and every
    /// Map-Cache is empty.
    pub fn build(
        lab: &Lab,
        program: &Path,
        more: &str,
        proceed: impl Fn() -> Result<()>,
    ) -> Result<Self> {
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
            let has_spare = name == "xtr-b";
            if has_spare {
                node.connect("spare", &switch, "spare")?;
                switch.ip("link set dev spare master bridge")?;
            }
            let role = if host.is_some() { xtr(number, has_spare) } else { rtr(number) };
            let dpdk = dpdk_section(*core, &[*core]);
            routers.push(Process::locus(&node, program, "run", &format!("{dpdk}{role}\n{more}"))?);
        }
        wait_for("both sites to register", || {
            Ok((map_server.metrics()?.sum("locus_map_server_prefixes") == PREFIXES).then_some(()))
        })?;
        Ok(Self { host_a, host_b, switch, routers, map_server })
    }

    /// The router of site B.
    pub fn xtr_b(&self) -> &Process {
        &self.routers[3]
    }

    /// Writes another version of site B's mappings into its file. The paths end at `etrs`, the best
    /// first.
    pub fn restate_b(&self, version: u16, etrs: &[&str]) -> Result<()> {
        self.xtr_b().edit(|config| {
            let old = config.lines().find(|line| line.starts_with("database:")).unwrap_or_default();
            config.replacen(old, &database(2, version, etrs), 1)
        })
    }

    /// Waits for a version of site B's IPv4 mapping to reach the other routers. Gives each one's name
    /// and the time since `start` at which it was seen to have it, the nearest to B first.
    pub fn follow(&self, version: u16, start: Instant) -> Result<Vec<(&str, Duration)>> {
        let follow = |router: &Process| {
            let has_it =
                |row: &serde_json::Value| row["eid"] == "10.2.0.0/24" && row["version"] == version;
            while !router.table("map-cache")?.iter().any(has_it) {
                ensure!(
                    start.elapsed() < TIMEOUT,
                    "{} did not get version {version}",
                    router.node.name
                );
                std::thread::sleep(Duration::from_micros(500));
            }
            Ok(start.elapsed())
        };
        self.routers[..3]
            .iter()
            .rev()
            .map(|router| Ok((&*router.node.name, follow(router)?)))
            .collect()
    }

    /// The routers and the Map-Server.
    pub fn into_processes(self) -> impl Iterator<Item = Process> {
        self.routers.into_iter().chain([self.map_server])
    }
}

/// The `database` section of a site, on one line. Its paths end at `etrs`, the best first.
fn database(site: u8, version: u16, etrs: &[&str]) -> String {
    let rtrs = RTRS[usize::from(site) - 1];
    let paths = etrs
        .iter()
        .zip(1..)
        .map(|(etr, rank)| format!("{{path: [{rtrs}, {etr}], priority: {rank}}}"));
    let rest = format!(
        "version: {version}, ttl: 24h, locators: [{}]",
        paths.collect::<Vec<_>>().join(", ")
    );
    format!(r#"database: [{{eid: 10.{site}.0.0/24, {rest}}}, {{eid: "fd00:{site}::/64", {rest}}}]"#)
}

fn xtr(site: u8, has_spare: bool) -> String {
    let database = database(site, Chain::FIRST_VERSION, &[&format!("192.0.2.{site}")]);
    let spare = format!(
        r#"  - {{name: spare, side: core, device: "net_af_packet2,iface=spare", addresses: [{}/32]}}"#,
        Chain::SPARE
    );
    let spare = if has_spare { &*spare } else { "" };
    format!(
        r#"
roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: "net_af_packet0,iface=site", addresses: [10.{site}.0.1/24, "fd00:{site}::1/64"]}}
  - {{name: core, side: core, device: "net_af_packet1,iface=core", addresses: [192.0.2.{site}/24]}}
{spare}
{database}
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
