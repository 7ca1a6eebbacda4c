//! The real program under as much of each flood as a worker can take in.

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::Result;
use locus_lab::{FloodedSites, wait_for};
use locus_sim::{Flood, pcap};

use crate::mesh::{Mesh, xtr};
use crate::support::{lab, locus, scrape_until};

/// Enough sources that their quotas together let through more than the control thread can take.
const FRAMES: u32 = 16_384;

/// Traffic and probes must lose nothing. `limit` is for what the flooded xTR sends on a flooded link, in a
/// second and at once.
fn withstand(flood: Flood, (link, limit): (&str, u64)) -> Result<()> {
    let lab = lab()?;
    let file = lab.node("files")?.folder.join("flood.pcap");
    pcap::write(&file, flood.frames(FRAMES, FloodedSites::MAC, FloodedSites::VLAN));
    let began = Instant::now();
    let sites = FloodedSites::build(&lab, locus(), (&file, FRAMES), flood != Flood::Misses)?;
    assert_eq!(sites.host_a.ping(1, "10.2.0.2")?.answered, 1);
    let ((), stream) = sites.host_a.stream(&sites.host_b, "10.2.0.2".parse()?, || {
        wait_for("probes", || Ok((sites.probes()?[0] >= 8).then_some(())))
    })?;
    assert_eq!((stream.lost, sites.probes()?[1]), (0, 0));

    let metrics = sites.flooded.metrics()?;
    assert!(metrics.sum("locus_interface_rx_packets_total") > 10 * u64::from(FRAMES));
    let (sent, seconds) =
        (metrics.get("locus_interface_tx_packets_total", link), began.elapsed().as_secs() + 1);
    assert!(sent <= limit * (seconds + 1), "{sent} in {seconds} s");
    assert!(sites.flooded.log().lines().count() < 30, "{}", sites.flooded.log());
    sites.flooded.stop_router()
}

#[test]
fn misses() -> Result<()> {
    withstand(Flood::Misses, ("wan", 1000))
}

#[test]
fn forged_versions() -> Result<()> {
    withstand(Flood::Versions, ("wan", 1000))
}

#[test]
fn smrs() -> Result<()> {
    withstand(Flood::Smrs, ("wan", 1))
}

#[test]
fn map_requests_and_probes() -> Result<()> {
    [Flood::Requests, Flood::Probes].into_iter().try_for_each(|it| withstand(it, ("wan", 100_000)))
}

#[test]
fn arp_from_and_for_a_whole_subnet() -> Result<()> {
    withstand(Flood::Arp, ("lan", 10_000))?;
    withstand(Flood::Scan, ("lan", 1024))
}

#[test]
fn registrations_with_wrong_keys() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (stranger, b) = (mesh.lab.node("stranger")?, mesh.site(2, &xtr(2, ""))?);
    stranger.plug("eth0", &mesh.switch)?;
    stranger.configure("eth0", &["192.0.2.77/24"], &[])?;
    let socket = stranger.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    for round in 0..200 {
        for (_, message) in (100 * round..100 * (round + 1)).map(Flood::registration) {
            socket.send_to(&message, "192.0.2.100:4342")?;
        }
        // Its answer shows that the server has caught up.
        mesh.server.table("subscriptions")?;
    }
    scrape_until(&mesh.server, "the count", |it| {
        it.get("locus_map_server_messages_total", "unauthenticated") > 10_000
    })?;
    socket.set_nonblocking(true)?;
    assert!(socket.recv(&mut [0]).is_err() && mesh.server.log().lines().count() < 100);
    assert_eq!(mesh.site(1, &xtr(1, ""))?.host.ping(1, "10.2.0.2")?.answered, 1);
    b.router.stop_router()
}
