//! Mappings that change while the other make of router is using or serving them.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use locus_lab::{Node, wait_for};

use crate::network::Network;
use crate::ours::{self, Locus};
use crate::setup::{Implementation, Maker, SPARE, Xtr, eids};
use crate::unicast::exchange_traffic;

/// As in the `reachability` of the tests that run [`prefix_leaves_the_peer`].
const PROBE_INTERVAL: Duration = Duration::from_secs(3);
const PORT: u16 = 5000;

/// Site 1 gets another RLOC, and its SMRs make the peer send there in both families.
pub(crate) fn peer_follows_our_smrs(network: &Network) -> Result<()> {
    let [one, two] = &network.two_sites()?;
    exchange_traffic(one, two)?;
    let capture = network.underlay.capture(&two.router)?;
    let [old, new] = [1, SPARE].map(|number| network.setup.rloc(number));
    let locator = |rloc| format!("rloc: '{rloc}'");
    ours::reload(&one.router, |file| file.replace(&locator(&old), &locator(&new)))?;
    for eid in eids(1) {
        let (rloc, destination) = (new.parse()?, eid.parse()?);
        wait_for(&format!("the peer to reach {eid} at its new RLOC"), || {
            let is_answered = two.host.ping(1, &format!("-W 1 {eid}"))?.answered == 1;
            Ok((capture.has_tunnelled(rloc, destination) && is_answered).then_some(()))
        })?;
    }
    Ok(())
}

/// Site 3's prefixes move from the peer, which keeps site 2's, to an ETR of ours. Traffic goes one
/// way and nobody sends an SMR, so only its probes can tell our ITR.
///
/// OOR and lispers.net give up a prefix only by restarting, which our ITR would take for a dead
/// locator. So a second router with the same addresses, and without the prefixes, takes over.
pub(crate) fn prefix_leaves_the_peer(network: &Network) -> Result<()> {
    let setup = network.setup;
    let [old, new] = [2, 3].map(|xtr| ours::static_mappings(3, xtr, setup));
    ours::reload(&network.server, |file| file.replace("static: [", &format!("static: [{old}")))?;
    let after = network.site("2after", Maker::Peer, Xtr { number: 2, sites: &[2] })?;
    let switch = &network.underlay.switch;
    switch.ip("link set dev xtr2after nomaster")?;
    let before = network.site("2before", Maker::Peer, Xtr { number: 2, sites: &[2, 3] })?;
    let one = network.site("1", Maker::Locus, Xtr { number: 1, sites: &[1] })?;
    let three = network.site("3", Maker::Locus, Xtr { number: 3, sites: &[3] })?;
    network.await_mappings(1)?;

    let (kept, moved) = (eids(2), eids(3));
    await_datagrams(&one.host, &before.host, &[kept.clone(), moved.clone()].concat())?;
    Locus.await_probe_answer(&one.router, &setup.rloc(2))?;

    ours::reload(&network.server, |file| file.replace(&old, &new))?;
    let ports = ["xtr2before nomaster", "xtr2after master bridge"];
    switch.ip_batch(ports.map(|change| format!("link set dev {change}")))?;
    let start = Instant::now();
    await_datagrams(&one.host, &three.host, &moved)?;
    let outage = start.elapsed();
    ensure!(outage <= 3 * PROBE_INTERVAL, "the traffic took {outage:.1?} to follow");
    await_datagrams(&one.host, &after.host, &kept)?;
    ensure!(!one.router.log().contains("locator is down"), "the peer was declared down");
    Ok(())
}

/// Sends to all the addresses until a datagram has arrived at each.
fn await_datagrams(sender: &Node, receiver: &Node, addresses: &[String]) -> Result<()> {
    let mut flows = Vec::new();
    for address in addresses {
        let to = receiver.enter(|| Ok(UdpSocket::bind((address.as_str(), PORT))?))?;
        to.set_nonblocking(true)?;
        let any = if address.contains(':') { "[::]:0" } else { "0.0.0.0:0" };
        flows.push((sender.enter(|| Ok(UdpSocket::bind(any)?))?, to));
    }
    // Or the closed port would answer those that come late.
    receiver.run("nft add table inet quiet")?;
    receiver.run("nft add chain inet quiet out { type filter hook output priority 0 ; }")?;
    receiver.run("nft add rule inet quiet out icmp type destination-unreachable drop")?;
    receiver.run("nft add rule inet quiet out icmpv6 type destination-unreachable drop")?;
    wait_for(&format!("datagrams to reach {addresses:?} on {}", receiver.name), || {
        for (from, to) in &flows {
            from.send_to(&[0], to.local_addr()?)?;
        }
        Ok(flows.iter().all(|(_, to)| to.peek(&mut [0]).is_ok()).then_some(()))
    })
}
