//! FRR beside the router.

use std::fs;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};
use nix::sys::signal::Signal;

use super::Importing;
use crate::support::{lab, stop};

const BGPD: &str = "
router bgp 65011
 bgp router-id 192.0.2.1
 no bgp ebgp-requires-policy
 no bgp default ipv4-unicast
 neighbor 192.0.2.2 remote-as 65000
 neighbor 192.0.2.3 remote-as 65000
 neighbor 2001:db8::2 remote-as 65000
 neighbor 2001:db8::3 remote-as 65000
 address-family ipv4 unicast
  network 203.0.113.0/24
  neighbor 192.0.2.2 activate
  neighbor 192.0.2.3 activate
 address-family ipv6 unicast
  neighbor 2001:db8::2 activate
  neighbor 2001:db8::3 activate
";

const PEER: &str = "
router id 192.0.2.OWN;
protocol device {}
protocol static { ipv4; route 198.51.100.0/24 blackhole; }
protocol static { ipv6; route fd00::/16 blackhole; }
protocol kernel { ipv4 { export where source = RTS_BGP; }; }
template bgp locus { local as 65000; connect delay time 1; connect retry time 1; }
protocol bgp from locus { neighbor 192.0.2.1 as 65011; ipv4 { import all; export all; }; }
protocol bgp from locus { neighbor 2001:db8::1 as 65011; ipv6 { import all; export all; }; }
";

/// Starts one of FRR's daemons with no terminal port, and with directories for its state that no other
/// process sees.
fn daemon(node: &Node, name: &str, config: &str) -> Result<Process> {
    let (shared, node) = (node.beside("frr")?.folder, node.beside(name)?);
    let file = node.folder.join("frr.conf");
    fs::write(&file, config)?;
    node.run(&format!("chown frr: {}", shared.display()))?;
    let script = r#"mount -t tmpfs none /var/tmp && mkdir -p /run/frr &&
        mount --bind "$1" /run/frr && exec "/usr/lib/frr/$2" -f "$3" -P 0 --log stdout"#;
    let mut command = node.command("unshare");
    command.args(["--mount", "sh", "-c", script, "sh"]).arg(shared).arg(name).arg(file);
    Process::spawn(&node, &mut command)
}

#[test]
fn frr_speaks_bgp_through_the_tap_and_its_nexthop_groups_are_imported() -> Result<()> {
    let lab = lab()?;
    let (switch, node) = (lab.switch("switch")?, lab.node("router")?);
    node.plug("core", &switch)?;
    node.hide_device("core")?;
    let it = Importing::start(node, "net_af_packet0,iface=core", "")?;
    let _zebra = daemon(&it.node, "zebra", "")?;
    wait_for("zebra", || Ok(it.node.folder.join("frr/zserv.api").exists().then_some(())))?;
    let _bgpd = daemon(&it.node, "bgpd", BGPD)?;
    let mut peers = Vec::new();
    for n in ["2", "3"] {
        let peer = lab.node(&format!("peer{n}"))?;
        peer.plug("eth0", &switch)?;
        peer.ip("-6 address flush dev eth0")?;
        let addresses =
            [format!("192.0.2.{n}/24"), format!("2001:db8::{n}/64"), format!("fe80::{n}/64")];
        peer.configure("eth0", &addresses, &[])?;
        peers.push(Process::bird(&peer, &PEER.replace("OWN", n))?);
    }

    it.expect("198.51.100.0/24 192.0.2.2 192.0.2.3; fd00::/16 fe80::2 fe80::3")?;
    for route in ["route show 198.51.100.0/24", "-6 route show fd00::/16"] {
        assert!(it.node.ip(route)?.contains("nhid"));
    }
    wait_for("FRR's announcement", || {
        Ok(peers[0].node.ip("route show 203.0.113.0/24")?.contains("via 192.0.2.1").then_some(()))
    })?;
    peers[0].signal(Signal::SIGTERM)?;
    it.expect("198.51.100.0/24 192.0.2.3; fd00::/16 fe80::3")?;
    peers[1].signal(Signal::SIGTERM)?;
    it.expect("")?;
    stop(it.router)
}
