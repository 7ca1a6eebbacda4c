//! Routers and a Map-Server that talk to each other.

use std::collections::BTreeSet;
use std::fs;

use anyhow::Result;
use locus_lab::{Lab, Node, Process};
use nix::sys::signal::Signal;

use crate::support::{lab, locus, scrape_until, start, stop};
use crate::wire::{Tap, dissect};

const MAP_SERVER: &str = "listen: [127.0.0.1, 192.0.2.100]
sites:
  - {name: one, key: hunter1, prefixes: [10.1.0.0/24], replay_check: true}
  - {name: two, key: hunter2, algorithm: hmac-sha1, prefixes: [10.2.0.0/24]}
subscribers: [{rlocs: [192.0.2.0/24], key: hunter3}]
static: [{eid: 10.3.0.0/24, locators: [{path: [192.0.2.10, '2001:db8::3']}]}]
";

/// Two sites. The second has a spare link, with the RLOC 192.0.2.22, which it prefers.
struct Sites {
    hosts: [Node; 2],
    xtrs: [Process; 2],
    server: Process,
    switch: Node,
    /// Sees all that crosses the switch.
    tap: Tap,
}

fn xtr(site: u8) -> String {
    let (spare, locators, algorithm) = match site {
        1 => ("", "", "sha256"),
        _ => (
            "  - {name: spare, side: core, device: 'net_af_packet2,iface=spare', addresses: 192.0.2.22/32}\n",
            ", {rloc: 192.0.2.22, priority: 0}",
            "sha1",
        ),
    };
    format!(
        "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: 'net_af_packet0,iface=site', addresses: 10.{site}.0.1/24}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: 192.0.2.{site}/24}}
{spare}database: [{{eid: 10.{site}.0.0/24, locators: [{{rloc: 192.0.2.{site}}}{locators}]}}]
mapping_system:
  resolvers: [192.0.2.100]
  servers: [{{address: 192.0.2.100, key: hunter{site}, algorithm: hmac-{algorithm}}}]
  subscribe: {{key: hunter3}}
  xtr_id: '{site:032}'
reachability: {{probe_interval: 1s, probe_losses: 30}}
"
    )
}

impl Sites {
    fn start(lab: &Lab, edit: impl Fn(String) -> String) -> Result<Self> {
        let (switch, server) = (lab.switch("underlay")?, lab.node("server")?);
        switch.ip("link set bridge promisc on")?;
        let tap = Tap::open(&switch, "bridge")?;
        server.plug("eth0", &switch)?;
        server.configure("eth0", &["192.0.2.100/24"], &[])?;
        let server = Process::locus(&server, locus(), "map-server", MAP_SERVER)?;
        let site = |site: u8| {
            let (host, router) =
                (lab.node(&format!("host{site}"))?, lab.node(&format!("xtr{site}"))?);
            router.silence()?;
            router.plug("core", &switch)?;
            router.connect("spare", &switch, &format!("spare{site}"))?;
            switch.ip(&format!("link set dev spare{site} master bridge"))?;
            router.connect("site", &host, "eth0")?;
            host.configure("eth0", &[format!("10.{site}.0.2/24")], &[format!("10.{site}.0.1")])?;
            let router = start(&router, 1, &edit(xtr(site)))?;
            scrape_until(&router, "it to register", |metrics| {
                metrics.sum("locus_registered_prefixes") == 1
            })?;
            anyhow::Ok((host, router))
        };
        let (one, two) = (site(1)?, site(2)?);
        Ok(Self { hosts: [one.0, two.0], xtrs: [one.1, two.1], server, switch, tap })
    }
}

#[test]
fn tshark_reads_every_kind_of_message_that_is_sent() -> Result<()> {
    let lab = lab()?;
    let mut sites = Sites::start(&lab, |config| config)?;
    assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);
    for host in ["10.3.0.2", "10.9.0.2"] {
        sites.hosts[0].ping(1, &format!("-W 0.1 {host}"))?;
    }
    sites.server.node.run(&format!("{} lig 10.2.0.2 -i 7 -r 192.0.2.100", locus().display()))?;
    sites.xtrs[0].await_row("locators", |row| row["round_trip_ms"].is_number())?;
    sites.switch.ip("link set dev spare2 down")?;
    sites.xtrs[0].await_row("map-cache", |row| row["locators"][1]["reachable"] == false)?;

    let fields = "lisp.type lisp.mreq.flags.probe lisp.mreq.flags.smr lisp.mrep.flags.probe";
    let kinds = BTreeSet::from_iter(dissect(sites.tap.frames(), "udp.port == 4342", fields)?);
    assert_eq!(Vec::from_iter(kinds), ["1 0 1", "1 1 0", "2 0", "2 1", "3", "4", "5", "8,1 0 0"]);
    let paths = dissect(
        sites.tap.frames(),
        "lisp.lcaf.type == 10",
        "lisp.lcaf.elp_hop.ipv4 lisp.lcaf.elp_hop.ipv6",
    )?;
    assert_eq!(paths[0], "192.0.2.10 2001:db8::3");
    sites.xtrs.into_iter().try_for_each(stop)
}

#[test]
fn a_reload_of_the_map_server_reaches_subscribers_and_a_bad_one_changes_nothing() -> Result<()> {
    let lab = lab()?;
    let Sites { hosts, xtrs, server, .. } = Sites::start(&lab, |config| config)?;
    hosts[0].ping(1, "-W 0.1 10.3.0.2")?;
    server.await_row("subscriptions", |row| row["acknowledged"] == true)?;

    let file = server.node.folder.join("locus.yaml");
    let changed = fs::read_to_string(&file)?.replace("192.0.2.10,", "192.0.2.11,");
    fs::write(&file, changed.replace("key: hunter2", "key:hunter2"))?;
    server.signal(Signal::SIGHUP)?;
    server.await_log("not reloaded")?;
    assert!(server.show(locus(), &["registrations"])?.contains("192.0.2.10 > 2001:db8::3"));

    fs::write(&file, changed)?;
    server.signal(Signal::SIGHUP)?;
    let row = xtrs[0]
        .await_row("map-cache", |row| row["locators"][0]["path"][0]["rloc"] == "192.0.2.11")?;
    assert_eq!(row["origin"], "subscribed");
    let shown = server.show(locus(), &["registrations", "--json"])?;
    assert!(![shown, server.stop()?, xtrs[0].log()].concat().contains("hunter"));
    Ok(())
}

#[test]
fn probes_move_traffic_off_a_silent_rloc_and_back() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::start(&lab, |config| config.replace("1s", "50ms"))?;
    assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);
    // The link stays up, so only probes can tell.
    for (attachment, state) in [("nomaster", "down"), ("master bridge", "up")] {
        sites.switch.ip(&format!("link set dev spare2 {attachment}"))?;
        sites.xtrs[0]
            .await_row("locators", |row| row["rloc"] == "192.0.2.22" && row["state"] == state)?;
        assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);
    }
    sites.xtrs.into_iter().try_for_each(stop)
}

#[test]
fn nonces_outlive_both_programs() -> Result<()> {
    let lab = lab()?;
    let Sites { xtrs: [mut router, _other], server, mut tap, .. } =
        Sites::start(&lab, |config| config)?;
    let is_register =
        |frame: &locus_sim::Frame| frame.ether_type == 0x0800 && frame.ip().payload[8] >> 4 == 3;
    let recorded = tap.expect("a Map-Register", is_register)?;

    let node = server.node.clone();
    server.stop()?;
    let server = Process::locus(&node, locus(), "map-server", MAP_SERVER)?;
    tap.send(&recorded)?;
    scrape_until(&server, "the replay to be refused", |metrics| {
        metrics.get("locus_map_server_messages_total", "replayed") == 1
    })?;

    let node = router.node.clone();
    stop(router)?;
    router = start(&node, 1, &xtr(1))?;
    router.await_row("registrations", |row| row["registered"] == 1)?;
    stop(router)
}
