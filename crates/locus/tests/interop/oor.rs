//! The parts that the Open Overlay Router plays.

use std::fs;
use std::path::Path;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};

use crate::Setup;

const TUNNEL_ROUTER: &str = "
encapsulation = LISP
map-resolver = {192.0.2.100}
rloc-probing {
  rloc-probe-interval = 3
  rloc-probe-retries = 2
  rloc-probe-retries-interval = 1
}
";

pub(crate) fn map_server(
    node: &Node,
    program: &Path,
    Setup { instance, .. }: Setup,
) -> Result<Process> {
    let mut config = "operating-mode = MS\ncontrol-iface = core\n".to_owned();
    for (site, prefix) in [1, 2].into_iter().flat_map(|site| prefixes(site).map(|it| (site, it))) {
        config += &format!(
            "lisp-site {{ eid-prefix = {prefix} iid = {instance} key-type = 1 key = key{site} }}\n"
        );
    }
    start(node, program, &config)
}

pub(crate) fn xtr(node: &Node, program: &Path, site: u8, setup: Setup) -> Result<Process> {
    node.configure("site", &[format!("10.{site}.0.1/24"), format!("fd00:{site}::1/64")], &[])?;
    node.sysctl("ipv4/ip_forward", "1")?;
    node.sysctl("ipv6/conf/all/forwarding", "1")?;
    let Setup { instance, proxy_reply, .. } = setup;
    let mut config = format!(
        "operating-mode = xTR
nat_traversal_support = off
map-server {{ address = 192.0.2.100 key-type = 1 key = key{site} proxy-reply = {proxy_reply} }}
explicit-locator-path {{
  elp-name = path
  elp-node {{ address = 192.0.2.10 strict = true probe = true lookup = false }}
  elp-node {{ address = 192.0.2.{site} strict = true probe = true lookup = false }}
}}{TUNNEL_ROUTER}"
    );
    let locator = setup.rtr.map_or(format!("192.0.2.{site}"), |_| "path".into());
    for prefix in prefixes(site) {
        config += &format!(
            "database-mapping {{ eid-prefix = {prefix} iid = {instance} rloc-address {{ address = {locator} priority = 1 weight = 100 }} }}\n"
        );
    }
    start(node, program, &config)
}

pub(crate) fn rtr(node: &Node, program: &Path) -> Result<Process> {
    let interface = "rtr-iface { iface = core ip_version = 4 priority = 1 weight = 100 }";
    start(
        node,
        program,
        &format!("operating-mode = RTR\nrtr-ifaces {{ {interface} }}{TUNNEL_ROUTER}"),
    )
}

/// Whether it has had a good answer to a probe.
pub(crate) fn has_probed(router: &Process) -> bool {
    router.log().contains("Successfully probed RLOC")
}

fn prefixes(site: u8) -> [String; 2] {
    [format!("10.{site}.0.0/24"), format!("fd00:{site}::/64")]
}

/// It keeps files at fixed places in `/run` and `/tmp`, so each run gets empty ones of its own.
fn start(node: &Node, program: &Path, config: &str) -> Result<Process> {
    fs::write(node.folder.join("oor.conf"), format!("debug = 1\nlog-file = /dev/null\n{config}"))?;
    let script = "exec 3<\"$0\" && mount -t tmpfs none /run && mount -t tmpfs none /tmp \
        && cp oor.conf /tmp && exec stdbuf -oL /proc/self/fd/3 -f /tmp/oor.conf";
    let mut command = node.command("unshare");
    command.args(["--mount", "sh", "-c", script]).arg(program).current_dir(&node.folder);
    let process = Process::spawn(node, &mut command)?;
    let is_listening = || Ok(node.run("ss -Hlnu sport 4342")?.contains("4342").then_some(()));
    wait_for("the peer to listen", is_listening).map_err(|error| error.context(process.log()))?;
    Ok(process)
}
