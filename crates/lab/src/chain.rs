//! The lab of `locus demo`: two sites, and a path through two RTRs between them.

use std::path::Path;

use anyhow::Result;

use crate::{Lab, Node, Process, usable_cores};

/// Both directions visit both RTRs, and the hop between those is IPv6.
const MAPPINGS: &str = r#"
map_cache:
  static:
    - {eid: 10.1.0.0/24, locators: &to-a [{path: [192.0.2.12, "2001:db8::11", 192.0.2.1]}]}
    - {eid: "fd00:1::/64", locators: *to-a}
    - {eid: 10.2.0.0/24, locators: &to-b [{path: [192.0.2.11, "2001:db8::12", 192.0.2.2]}]}
    - {eid: "fd00:2::/64", locators: *to-b}
"#;

/// Host A, xTR, RTR, RTR, xTR and host B. The routers meet on one switch.
pub struct Chain {
    /// Has 10.1.0.2 and fd00:1::2.
    pub host_a: Node,
    /// Has 10.2.0.2 and fd00:2::2.
    pub host_b: Node,
    /// The underlay.
    pub switch: Node,
    /// In the order in which packets from A visit them.
    pub routers: Vec<Process>,
}

impl Chain {
    /// A picture of it.
    pub const DIAGRAM: &str = "\
host-a ------- xtr-a ==IPv4== rtr-1 ==IPv6== rtr-2 ==IPv4== xtr-b ------- host-b
10.1.0.2       192.0.2.1      192.0.2.11     192.0.2.12     192.0.2.2     10.2.0.2
fd00:1::2                     2001:db8::11   2001:db8::12                 fd00:2::2";

    /// Builds it in `lab`, with each router a run of `program`. `proceed` is asked before each one.
    pub fn build(lab: &Lab, program: &Path, proceed: impl Fn() -> Result<()>) -> Result<Self> {
        let (host_a, host_b, switch) =
            (lab.node("host-a")?, lab.node("host-b")?, lab.switch("underlay")?);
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
                let gateways = [format!("10.{number}.0.1"), format!("fd00:{number}::1")];
                host.configure(
                    "eth0",
                    &addresses.each_ref().map(|a| &**a),
                    &gateways.each_ref().map(|g| &**g),
                )?;
            }
            let role = if host.is_some() { xtr(number) } else { rtr(number) };
            let dpdk =
                format!("dpdk: {{control_core: {core}, worker_cores: [{core}], hugepages: false}}");
            routers.push(Process::locus(
                &node,
                program,
                "run",
                &format!("{dpdk}{role}{MAPPINGS}"),
            )?);
        }
        Ok(Self { host_a, host_b, switch, routers })
    }
}

fn xtr(site: u8) -> String {
    format!(
        r#"
roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: "net_af_packet0,iface=site", addresses: [10.{site}.0.1/24, "fd00:{site}::1/64"]}}
  - {{name: core, side: core, device: "net_af_packet1,iface=core", addresses: [192.0.2.{site}/24]}}
database:
  - {{eid: 10.{site}.0.0/24, locators: [{{rloc: 192.0.2.{site}}}]}}
  - {{eid: "fd00:{site}::/64", locators: [{{rloc: 192.0.2.{site}}}]}}"#
    )
}

fn rtr(host: u8) -> String {
    format!(
        r#"
roles: [rtr]
interfaces:
  - {{name: core, side: core, device: "net_af_packet0,iface=core", addresses: [192.0.2.{host}/24, "2001:db8::{host}/64"]}}"#
    )
}
