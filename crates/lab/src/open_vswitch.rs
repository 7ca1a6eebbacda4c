//! A switch that has VLANs and speaks LACP: Open vSwitch, with its datapath in user space.

use std::process::Command;

use anyhow::{Context, Result};

use crate::{Node, Process, node, wait_for};

const BRIDGE: &str = "switch";
const BOND: &str = "bond";

/// Its sockets and its database are in its node's folder, so it leaves the machine's alone.
pub struct OpenVswitch {
    node: Node,
    _daemons: [Process; 2],
}

impl OpenVswitch {
    /// Switches between interfaces of `node`: a bond of `members`, and the other `ports`. It asks for an LACPDU
    /// every second, and the bond carries nothing until it has had one.
    pub fn with_bond(node: &Node, members: &[&str], ports: &[&str]) -> Result<Self> {
        let mode = "lacp=active bond_mode=balance-tcp other_config:lacp-time=fast";
        Self::start(
            node,
            &format!("-- add-bond {BRIDGE} {BOND} {} {mode}", members.join(" ")),
            ports,
        )
    }

    /// Switches between interfaces of `node`. A port such as `host7 tag=7` is in one VLAN, and others carry all.
    pub fn with_ports(node: &Node, ports: &[&str]) -> Result<Self> {
        Self::start(node, "", ports)
    }

    fn start(node: &Node, bond: &str, ports: &[&str]) -> Result<Self> {
        let node = node.beside("switch")?;
        let tool = |program| tool(&node, program);
        node::run(tool("ovsdb-tool").arg("create")).context("is openvswitch-switch installed?")?;
        let database = Process::spawn(
            &node.beside("database")?,
            tool("ovsdb-server").arg("--remote=punix:db.sock"),
        )?;
        wait_for("the switch's database", || {
            Ok(node.folder.join("db.sock").exists().then_some(()))
        })?;
        let switch =
            Process::spawn(&node, tool("ovs-vswitchd").args(["--disable-system", "--pidfile"]))?;

        let mut settings = format!(
            "--timeout=60 add-br {BRIDGE} -- set bridge {BRIDGE} datapath_type=netdev {bond}"
        );
        settings.extend(ports.iter().map(|port| format!(" -- add-port {BRIDGE} {port}")));
        node::run(tool("ovs-vsctl").args(settings.split_whitespace()))?;
        Ok(Self { node, _daemons: [switch, database] })
    }

    /// Waits until the switch has an agreement for exactly these members, in alphabetical order.
    pub fn await_members(&self, expected: &[&str]) -> Result<()> {
        let mut report = String::new();
        let waited = wait_for(&format!("the switch to use {expected:?}"), || {
            report = node::run(tool(&self.node, "ovs-appctl").args(["lacp/show", BOND]))?;
            Ok(members_in_use(&report).eq(expected.iter().copied()).then_some(()))
        });
        waited.context(report)
    }
}

fn tool(node: &Node, program: &str) -> Command {
    let mut command = node.command(program);
    command.envs(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"].map(|name| (name, &node.folder)));
    command
}

/// Those for which both ends say that they are distributing.
fn members_in_use(report: &str) -> impl Iterator<Item = &str> {
    let members = report.split("\nmember: ").skip(1);
    let in_use = members.filter(|member| {
        member.contains(": current attached") && member.matches("distributing").count() == 2
    });
    in_use.filter_map(|member| member.split(':').next())
}
