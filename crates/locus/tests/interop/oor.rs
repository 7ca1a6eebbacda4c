//! The parts that the Open Overlay Router plays.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};

use crate::network::enable_forwarding;
use crate::setup::{Implementation, KEY, MAP_SERVER, RTR, Setup, Xtr, prefixes};

/// Holds the path of its program.
pub(crate) struct Oor(pub(crate) PathBuf);

impl Implementation for Oor {
    fn uses_kernel(&self) -> bool {
        true
    }

    fn xtr(&self, node: &Node, xtr: Xtr, setup: Setup) -> Result<Process> {
        enable_forwarding(node)?;
        let Setup { instance, proxy_reply, .. } = setup;
        let [server, rtr, rloc] = [MAP_SERVER, RTR, xtr.number].map(|number| setup.rloc(number));
        let mut config = format!(
            "operating-mode = xTR
nat_traversal_support = off
map-server {{ address = {server} key-type = 1 key = {KEY} proxy-reply = {proxy_reply} }}
explicit-locator-path {{
  elp-name = path
  elp-node {{ address = {rtr} strict = true probe = true lookup = false }}
  elp-node {{ address = {rloc} strict = true probe = true lookup = false }}
}}"
        );
        let locator = if setup.rtr.is_some() { "path" } else { &rloc };
        for prefix in xtr.prefixes() {
            config += &format!(
                "\ndatabase-mapping {{ eid-prefix = {prefix} iid = {instance} rloc-address {{ address = {locator} priority = 1 weight = 100 }} }}"
            );
        }
        self.start(node, &(config + &tunnel_router(setup)))
    }

    fn map_server(&self, node: &Node, Setup { instance, .. }: Setup) -> Result<Process> {
        let mut config = "operating-mode = MS\ncontrol-iface = core\n".to_owned();
        for prefix in [1, 2].map(prefixes).concat() {
            config += &format!(
                "lisp-site {{ eid-prefix = {prefix} iid = {instance} key-type = 1 key = {KEY} }}\n"
            );
        }
        self.start(node, &config)
    }

    fn rtr(&self, node: &Node, setup: Setup) -> Result<Process> {
        let version = if setup.ipv6_underlay { 6 } else { 4 };
        let interface = format!("iface = core ip_version = {version} priority = 1 weight = 100");
        let config = format!("operating-mode = RTR\nrtr-ifaces {{ rtr-iface {{ {interface} }} }}");
        self.start(node, &(config + &tunnel_router(setup)))
    }

    /// It names an ELP by all its hops.
    fn await_probe_answer(&self, router: &Process, rloc: &str) -> Result<()> {
        let is_answer =
            |line: &str| line.contains("Successfully probed RLOC") && line.contains(rloc);
        wait_for("OOR to take an answer to its probe", || {
            Ok(router.log().lines().any(is_answer).then_some(()))
        })
    }
}

impl Oor {
    /// It keeps files at fixed places in `/run` and `/tmp`, so each run gets empty ones of its own.
    fn start(&self, node: &Node, config: &str) -> Result<Process> {
        let config = format!("debug = 1\nlog-file = /dev/null\n{config}");
        fs::write(node.folder.join("oor.conf"), config)?;
        let script = "exec 3<\"$0\" && mount -t tmpfs none /run && mount -t tmpfs none /tmp \
            && cp oor.conf /tmp && exec stdbuf -oL /proc/self/fd/3 -f /tmp/oor.conf";
        let mut command = node.command("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(&self.0).current_dir(&node.folder);
        let process = Process::spawn(node, &mut command)?;
        let is_listening = || Ok(node.run("ss -Hlnu sport 4342")?.contains("4342").then_some(()));
        wait_for("OOR to listen", is_listening)?;
        Ok(process)
    }
}

fn tunnel_router(setup: Setup) -> String {
    format!(
        "
encapsulation = LISP
map-resolver = {{{}}}
rloc-probing {{
  rloc-probe-interval = 3
  rloc-probe-retries = 2
  rloc-probe-retries-interval = 1
}}
",
        setup.rloc(MAP_SERVER)
    )
}
