//! Ordinary traffic between two sites, and the probes that go with it.

use anyhow::{Result, ensure};
use locus_lab::{Process, wait_for};

use crate::network::{Network, Site};
use crate::ours::Locus;
use crate::setup::{Implementation, Maker, RTR};

/// Sends pings and TCP both ways in both families, and checks that probes are answered both ways.
pub(crate) fn traffic_and_probes(network: &Network) -> Result<()> {
    let setup = network.setup;
    let [one, two] = &network.two_sites()?;
    exchange_traffic(one, two)?;

    let peer = network.implementation(Maker::Peer);
    match &network.rtr {
        None => {
            Locus.await_probe_answer(&one.router, &setup.rloc(2))?;
            network.implementation(setup.site_2).await_probe_answer(&two.router, &setup.rloc(1))?;
        }
        Some(rtr) if setup.rtr == Some(Maker::Locus) => {
            let tunnelled = count(&one.router, "encap")? + count(&one.router, "decap")?;
            wait_for("all traffic to have crossed the RTR", || {
                Ok((count(rtr, "reencap")? >= tunnelled).then_some(()))
            })?;
            Locus.await_probe_answer(rtr, &setup.rloc(2))?;
            peer.await_probe_answer(&two.router, &setup.rloc(RTR))?;
        }
        Some(rtr) => {
            Locus.await_probe_answer(&one.router, &setup.rloc(RTR))?;
            peer.await_probe_answer(rtr, &setup.rloc(1))?;
        }
    }
    let drops = one.router.metrics()?.get("locus_drops_total", "bad_control_message");
    ensure!(drops == 0 || !peer.sends_only_valid_messages(), "we could not read {drops} messages");
    Ok(())
}

/// With default settings, a peer whose answers lack the A bit is declared down.
pub(crate) fn refused_probe_answers_are_explained(network: &Network) -> Result<()> {
    let [one, _two] = &network.two_sites()?;
    one.host.ping(1, "-W 1 10.2.0.2")?;
    let row = one.router.await_row("locators", |row| row["state"] == "down")?;
    ensure!(row.to_string().contains("require_authoritative"), "`show` names no setting: {row}");
    one.router.await_log("require_authoritative")
}

pub(crate) fn exchange_traffic(one: &Site, two: &Site) -> Result<()> {
    for (from, to, address) in [(one, two, "10.2.0.2"), (two, one, "fd00:1::2")] {
        // Every peer drops packets while it asks for a mapping.
        from.host.await_answer(address)?;
        let ping = from.host.ping(5, address)?;
        ensure!(ping.answered == 5, "pings were lost:\n{}", ping.output);
        from.host.transfer(&to.host, address.parse()?, 1 << 20)?;
    }
    Ok(())
}

fn count(router: &Process, operation: &str) -> Result<u64> {
    Ok(router.metrics()?.get("locus_packets_total", operation))
}
