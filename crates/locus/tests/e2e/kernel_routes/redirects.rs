//! The exceptions that ICMP makes to the kernel's routes.

use anyhow::Result;
use locus_lab::wait_for;

use super::Importing;
use crate::support::{lab, stop};

#[test]
fn a_redirect_to_the_kernel_changes_no_route_of_the_router() -> Result<()> {
    let lab = lab()?;
    let (switch, node) = (lab.switch("switch")?, lab.node("router")?);
    let (gateway, other) = (lab.node("gateway")?, lab.node("other")?);
    node.plug("core", &switch)?;
    node.hide_device("core")?;
    for (peer, n) in [(&gateway, 2), (&other, 3)] {
        peer.plug("eth0", &switch)?;
        // A Redirect must come from the address that the route names.
        peer.ip("-6 address flush dev eth0")?;
        let addresses =
            [format!("192.0.2.{n}/24"), format!("2001:db8::{n}/64"), format!("fe80::{n}/64")];
        peer.configure("eth0", &addresses, &[])?;
        peer.sysctl("ipv6/conf/all/forwarding", "1")?;
    }
    other.configure("eth0", &["198.51.100.9/32", "fd00::9/128"], &[])?;
    gateway.sysctl("ipv4/ip_forward", "1")?;
    gateway.sysctl("ipv4/conf/eth0/send_redirects", "1")?;
    gateway.ip("route add 198.51.100.0/24 via 192.0.2.3")?;
    gateway.ip("route add fd00::/16 via fe80::3 dev eth0")?;

    let it = Importing::start(node, "net_af_packet0,iface=core", "")?;
    it.node.sysctl("ipv4/ip_forward", "0")?;
    it.node.sysctl("ipv4/conf/locus0/accept_redirects", "1")?;
    it.ip("route add 198.51.100.0/24 via 192.0.2.2; route add fd00::/16 via fe80::2 dev locus0")?;
    for (rloc, diverted) in [("198.51.100.9", "via 192.0.2.3"), ("fd00::9", "via fe80::3")] {
        wait_for(&format!("a Redirect for {rloc}"), || {
            it.node.ping(1, rloc)?;
            Ok(it.node.ip(&format!("route get {rloc}"))?.contains(diverted).then_some(()))
        })?;
    }
    it.reread("198.51.100.0/24 192.0.2.2; fd00::/16 fe80::2")?;
    for family in ["-4", "-6"] {
        assert!(it.node.ip(&format!("{family} route show cache"))?.contains("via"), "{family}");
    }
    stop(it.router)
}
