//! VPP as an xTR, which is the only part that it can play.

use std::fs;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use locus_lab::{Node, Process, usable_cores, wait_for};

use crate::setup::{Implementation, MAP_SERVER, Setup, Xtr, core_mac};

/// Holds the path of its program.
pub(crate) struct Vpp(pub(crate) PathBuf);

impl Implementation for Vpp {
    fn uses_kernel(&self) -> bool {
        false
    }

    fn xtr(&self, node: &Node, xtr: Xtr, setup: Setup) -> Result<Process> {
        let vpp = self.start(node)?;
        let script = node.folder.join("commands");
        fs::write(&script, commands(xtr, setup))?;
        let answer = ask(&vpp, &format!("exec {}", script.display()))?;
        ensure!(!answer.contains("error"), "VPP refused a command:\n{answer}");
        Ok(vpp)
    }

    /// It counts the answers, and has no state for a locator.
    fn await_probe_answer(&self, router: &Process, _: &str) -> Result<()> {
        let wait = || {
            wait_for("VPP to count an answer to its probe", || {
                Ok(ask(router, "show errors")?
                    .contains("rloc-probe replies received")
                    .then_some(()))
            })
        };
        // Its first probe leaves after a minute, which is as long as one wait lasts.
        wait().or_else(|_| wait())
    }
}

impl Vpp {
    /// It leaves files in `/dev/shm`, so each run gets one of its own.
    fn start(&self, node: &Node) -> Result<Process> {
        let (folder, core) = (node.folder.display(), usable_cores()?.pop().unwrap_or_default());
        let config = format!(
            "unix {{
  nodaemon nosyslog poll-sleep-usec 1000 runtime-dir {folder}
  cli-listen {folder}/cli cli-line-mode cli-no-banner cli-no-pager
}}
cpu {{ main-core {core} }}
buffers {{ page-size 4K }}
plugins {{
  plugin default {{ disable }}
  plugin af_packet_plugin.so {{ enable }}
  plugin lisp_plugin.so {{ enable }}
}}
"
        );
        fs::write(node.folder.join("startup.conf"), config)?;
        let script = "mount -t tmpfs none /dev/shm && exec \"$0\" -c startup.conf";
        let mut command = node.command("unshare");
        command.args(["--mount", "sh", "-c", script]).arg(&self.0).current_dir(&node.folder);
        let vpp = Process::spawn(node, &mut command)?;
        wait_for("VPP to take commands", || Ok(ask(&vpp, "show version").ok()))?;
        Ok(vpp)
    }
}

/// An instance has the routing table of its number.
fn commands(xtr: Xtr, setup: Setup) -> String {
    let (instance, mac) = (setup.instance, core_mac(xtr.number));
    let (core, resolver) = (setup.core_address(xtr.number), setup.rloc(MAP_SERVER));
    let mut commands = format!(
        "create host-interface name core hw-addr {mac} cksum-gso-disable
create host-interface name site cksum-gso-disable
set interface mtu packet 1500 host-core
set interface state host-core up
set interface state host-site up
set interface ip address host-core {core}
one enable
one locator-set add own iface host-core p 1 w 100
one map-resolver add {resolver}
one rloc-probe enable
"
    );
    if instance != 0 {
        for ip in ["ip", "ip6"] {
            commands += &format!("{ip} table add {instance}\n");
            commands += &format!("set interface {ip} table host-site {instance}\n");
        }
        commands += &format!("one eid-table map vni {instance} vrf {instance}\n");
    }
    for (address, prefix) in xtr.addresses(1).iter().zip(xtr.prefixes()) {
        commands += &format!("set interface ip address host-site {address}\n");
        commands += &format!("one eid-table add eid {prefix} vni {instance} locator-set own\n");
    }
    commands
}

fn ask(vpp: &Process, command: &str) -> Result<String> {
    let mut cli = UnixStream::connect(vpp.node.folder.join("cli"))?;
    cli.set_read_timeout(Some(Duration::from_secs(60)))?;
    cli.write_all([command, "\nquit\n"].concat().as_bytes())?;
    Ok(io::read_to_string(cli)?)
}
