//! Multicast from our site to the peer's.

use std::net::UdpSocket;

use anyhow::Result;
use locus_lab::wait_for;

use crate::network::Network;
use crate::setup::GROUP;

/// The peer registers a replication list with the unicast priority 255, which says nothing about
/// multicast. Our Map-Server must pass it on to our ITR.
pub(crate) fn copy_reaches_the_peer(network: &Network) -> Result<()> {
    let [one, two] = &network.two_sites()?;
    let capture = network.underlay.capture(&two.router)?;
    let rloc = network.setup.rloc(2).parse()?;
    let sender = one.host.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    sender.set_multicast_ttl_v4(16)?;
    wait_for("a copy to be tunnelled to the peer", || {
        sender.send_to(&[0], (GROUP, 5000))?;
        Ok(capture.has_tunnelled(rloc, GROUP.into()).then_some(()))
    })
}
