//! The parts that lispers.net plays.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};

use crate::setup::{GROUP, Implementation, KEY, MAP_SERVER, RTR, Setup, Xtr, prefixes};

/// Its core process hands the configuration to each role's process when that appears, so the roles
/// start after the core has read the file. They print to standard output if their logs exist.
const START: &str = r#"
mkdir logs
for part in core "$@"; do touch logs/lisp-$part.log; done
"$0/venv/bin/python" "$0/lisp/lisp-core.py" -8080 &
until [ -e lisp.config.bak ]; do sleep 0.1; done
for part in "$@"; do "$0/venv/bin/python" "$0/lisp/lisp-$part.py" & done
wait"#;

/// Holds the folder that has its source in `lisp`, and a Python 2.7 environment in `venv`.
pub(crate) struct Lispers(pub(crate) PathBuf);

impl Implementation for Lispers {
    fn uses_kernel(&self) -> bool {
        true
    }

    /// Its first probe for a new mapping has a record without an address.
    fn sends_only_valid_messages(&self) -> bool {
        false
    }

    fn xtr(&self, node: &Node, xtr: Xtr, setup: Setup) -> Result<Process> {
        // It captures the site's packets, and Linux must neither forward nor refuse them. But it
        // delivers IPv6 by way of Linux.
        node.sysctl("ipv4/ip_forward", "0")?;
        node.sysctl("ipv6/conf/all/forwarding", "1")?;
        node.ip("-6 route add blackhole default")?;
        let [server, rtr, rloc] = [MAP_SERVER, RTR, xtr.number].map(|number| setup.rloc(number));
        let hash = if setup.algorithm == "hmac-sha1" { "sha1" } else { "sha2" };
        let mut config = tunnel_router(setup);
        config += &format!(
            "lisp map-server {{; address = {server}; authentication-type = {hash}; authentication-key = {KEY}; proxy-reply = {}; want-map-notify = yes; }};",
            yes_or_no(setup.proxy_reply)
        );
        let mut locator = format!("address = {rloc}");
        if setup.rtr.is_some() {
            let hop = |hop| format!("elp-node {{; address = {hop}; probe = yes; strict = yes; }};");
            let hops = hop(&rtr) + &hop(&rloc);
            config += &format!("lisp explicit-locator-path {{; elp-name = path; {hops} }};");
            locator += "; elp-name = path";
            config += &static_mappings(1, RTR, setup);
        }
        for prefix in xtr.prefixes() {
            config +=
                &mapping("database-mapping", &prefix, &format!("{locator}; priority = 1"), setup);
        }
        if setup.multicast {
            // The priority is the one that it registers for a host that joins. But it then sends
            // the group in a malformed LCAF, so here the group is a plain prefix.
            let entry = format!("rle-node {{; address = {rloc}; level = 128; }};");
            config += &format!("lisp replication-list-entry {{; rle-name = list; {entry} }};");
            let list = "rle-name = list; priority = 255";
            config += &mapping("database-mapping", &format!("{GROUP}/32"), list, setup);
        }
        let process = self.start(node, &["itr", "etr"], &config)?;
        process.await_log("Capturing packets on interface site")?;
        // If its resolver were asked before now, it would deny the site for the next minute.
        process.await_log("Map-Notify-Ack")?;
        Ok(process)
    }

    /// Its resolver finds its Map-Server as a root of the Delegated Database Tree (RFC 8111).
    fn map_server(&self, node: &Node, setup: Setup) -> Result<Process> {
        let (instance, server) = (setup.instance, setup.rloc(MAP_SERVER));
        let allowed = String::from_iter([1, 2].map(prefixes).concat().iter().map(|prefix| {
            format!("allowed-prefix {{; instance-id = {instance}; eid-prefix = {prefix}; }};")
        }));
        let config = format!(
            "lisp ddt-root {{; address = {server}; }};
            lisp site {{; site-name = all; authentication-key = {KEY}; {allowed} }};"
        );
        self.start(node, &["mr", "ms"], &config)
    }

    fn rtr(&self, node: &Node, setup: Setup) -> Result<Process> {
        let sites = [1, 2].map(|site| static_mappings(site, site, setup)).concat();
        self.start(node, &["rtr"], &(tunnel_router(setup) + &sites))
    }

    fn await_probe_answer(&self, router: &Process, rloc: &str) -> Result<()> {
        let is_answer = |line: &str| {
            ["Received", "RLOC-probe reply", rloc, "rtt"].iter().all(|word| line.contains(word))
        };
        wait_for("lispers.net to take an answer to its probe", || {
            Ok(router.log().lines().any(is_answer).then_some(()))
        })
    }
}

impl Lispers {
    /// Its processes end together, as they have a PID namespace. Semicolons in `config` end lines.
    fn start(&self, node: &Node, roles: &[&str], config: &str) -> Result<Process> {
        fs::write(node.folder.join("lisp.config"), file(config))?;
        let mut command = node.command("unshare");
        command.args(["--pid", "--kill-child", "--mount-proc", "sh", "-c", START]);
        command.arg(&self.0).args(roles).current_dir(&node.folder);
        command.env("LISP_NO_IPTABLES", "1").env("LISP_ADDR_SELECT", "core");
        // The ciphers that its own start script chooses.
        command
            .envs(["LISP_ECDH_25519", "LISP_USE_CHACHA", "LISP_USE_POLY"].map(|name| (name, "")));
        let process = Process::spawn(node, &mut command)?;
        for role in roles {
            process.await_log(&format!("to restarting process 'lisp-{role}'"))?;
        }
        Ok(process)
    }
}

/// It needs the first line, and tells nested clauses by their indentation.
fn file(config: &str) -> String {
    let (mut file, mut depth) = ("# lispers.net lisp.config file\n".to_owned(), 0);
    for line in config.split_terminator(';').map(str::trim) {
        depth -= usize::from(line == "}");
        file += &format!("{}{line}\n", "    ".repeat(depth));
        depth += usize::from(line.ends_with('{'));
    }
    file
}

fn tunnel_router(setup: Setup) -> String {
    format!(
        "lisp xtr-parameters {{; rloc-probing = yes; data-plane-security = {}; }};
        lisp interface {{; interface-name = site; device = site; instance-id = {}; }};
        lisp map-resolver {{; address = {}; }};",
        yes_or_no(setup.offers_keys),
        setup.instance,
        setup.rloc(MAP_SERVER)
    )
}

/// It cannot send to an ELP, so it is given the next hop as a plain locator.
fn static_mappings(site: u8, next_hop: u8, setup: Setup) -> String {
    let locator = format!("address = {}; priority = 1", setup.rloc(next_hop));
    prefixes(site).map(|prefix| mapping("map-cache", &prefix, &locator, setup)).concat()
}

fn mapping(table: &str, prefix: &str, locator: &str, Setup { instance, .. }: Setup) -> String {
    format!(
        "lisp {table} {{; prefix {{; instance-id = {instance}; eid-prefix = {prefix}; }};
        rloc {{; {locator}; weight = 100; }}; }};"
    )
}

fn yes_or_no(flag: bool) -> &'static str {
    if flag { "yes" } else { "no" }
}
