//! Traffic finds a way that works: after failures and moves, natively, and from a loopback.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};
use serde_json::json;

use crate::mesh::{FAST_PROBES, Mesh, example, xtr};
use crate::support::{examples, locus, refusal, scrape_until, start, stop};

/// Sends 32 flows one way, again and again, until all of one round arrive.
fn await_all_flows(from: &Node, to: &Node, address: &str) -> Result<()> {
    let receiver = to.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
    receiver.set_read_timeout(Some(Duration::from_millis(200)))?;
    let any = if address.contains(':') { "[::]:0" } else { "0.0.0.0:0" };
    let senders: Vec<_> =
        from.enter(|| Ok((0..32).map(|_| UdpSocket::bind(any)).collect::<Result<_, _>>()?))?;
    let mut round = 0_u32;
    wait_for(&format!("all flows to {address}"), || {
        round += 1;
        for sender in &senders {
            sender.send_to(&round.to_be_bytes(), receiver.local_addr()?)?;
        }
        let mut bytes = [0; 4];
        let arrivals = std::iter::from_fn(|| {
            receiver.recv(&mut bytes).ok().map(|_| u32::from_be_bytes(bytes))
        });
        Ok(arrivals.filter(|&it| it == round).nth(senders.len() - 1).map(drop))
    })
}

/// Whether each locator of the first cached mapping is shown as reachable.
fn await_r_bits(itr: &Process, expected: [bool; 2]) -> Result<()> {
    let has_them = |row: &serde_json::Value| {
        [0, 1].map(|at| row["locators"][at]["reachable"] == true) == expected
    };
    itr.await_row("map-cache", has_them).map(drop)
}

#[test]
fn one_way_traffic_leaves_an_etr_that_loses_its_site_link_and_returns_with_it() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (sender, lan, host) =
        (mesh.site(1, &xtr(1, ""))?, mesh.lab.switch("lan")?, mesh.lab.node("host2")?);
    host.plug("eth0", &lan)?;
    host.configure("eth0", &["10.2.0.2/24"], &[])?;
    let etr = |number: u8| {
        let node = mesh.node(number)?;
        node.plug("site", &lan)?;
        let config = xtr(2, "")
            .replace("{rloc: 192.0.2.2}", "{rloc: 192.0.2.2}, {rloc: 192.0.2.3}")
            .replace("192.0.2.2/24", &format!("192.0.2.{number}/24"))
            .replace("0.1/24, 'fd00:2::1/", &format!("0.1{number}/24, 'fd00:2::1{number}/"));
        let router = start(&node, 1, &config)?;
        router.await_row("registrations", |row| row["registered"] == 2).map(|_| router)
    };
    let etrs = [etr(2)?, etr(3)?];
    await_all_flows(&sender.host, &host, "10.2.0.2")?;
    for (etr, others) in etrs.iter().zip([[false, true], [true, false]]) {
        lan.ip(&format!("link set dev {} down", etr.node.name))?;
        etr.await_log("no route leads to the prefix")?;
        await_all_flows(&sender.host, &host, "10.2.0.2")?;
        await_r_bits(&sender.router, others)?;
        assert_eq!(etr.metrics()?.sum("locus_unreachable_prefixes"), 2);
        lan.ip(&format!("link set dev {} up", etr.node.name))?;
        await_r_bits(&sender.router, [true, true])?;
    }
    etrs.into_iter().try_for_each(stop)
}

#[test]
fn one_way_traffic_follows_a_prefix_to_another_etr_with_smrs_or_by_probes_alone() -> Result<()> {
    for has_smrs in [true, false] {
        let mesh = Mesh::new("")?;
        let probing = if has_smrs { "reachability: {probing: false}" } else { FAST_PROBES };
        let (sender, old) = mesh.sites(probing)?;
        if !has_smrs {
            mesh.switch.run("nft add table netdev lab")?;
            mesh.switch.run(
                "nft add chain netdev lab in { type filter hook ingress device r2 priority 0 ; }",
            )?;
            // That is the first byte of an SMR.
            mesh.switch.run("nft add rule netdev lab in udp dport 4342 @th,64,8 0x11 drop")?;
        }
        for address in ["10.2.0.2", "fd00:2::2"] {
            await_all_flows(&sender.host, &old.host, address)?;
        }
        let moving = "  - {eid: 'fd00:2::/64', locators: [{rloc: 192.0.2.2}]}\n";
        old.router.edit(|config| config.replace(moving, ""))?;
        old.router.tell(locus(), &["reload"])?;
        let config = xtr(3, "").replace("fd00:3:", "fd00:2:").replace("change-me-3", "change-me-2");
        let new = mesh.site(
            3,
            &config.replace("  - {eid: 10.3.0.0/24, locators: [{rloc: 192.0.2.3}]}\n", ""),
        )?;
        new.host.configure("eth0", &["fd00:2::2/64"], &[])?;
        await_all_flows(&sender.host, &new.host, "fd00:2::2")?;
        assert!(!sender.router.log().contains("locator is down"));
        [sender, old, new].into_iter().try_for_each(|site| stop(site.router))?;
    }
    Ok(())
}

#[test]
fn a_site_resolves_one_prefix_and_talks_natively_to_the_rest_through_either_gateway() -> Result<()>
{
    let mesh = Mesh::new("")?;
    let gateway = |number: u8| {
        let node = mesh.lab.node(&format!("gateway{number}"))?;
        node.plug("eth0", &mesh.switch)?;
        node.configure("eth0", &[format!("192.0.2.{number}/24")], &["192.0.2.1".into()])?;
        node.ip("address add 203.0.113.9/32 dev lo")?;
        node.sysctl("ipv4/conf/all/arp_announce", "2").map(|()| node)
    };
    let gateways = [gateway(253)?, gateway(254)?];
    let more = "routes: [{prefix: 0.0.0.0/0, via: [192.0.2.253, 192.0.2.254]}]
map_cache: {static: [{eid: 0.0.0.0/0, action: native}]}
native: {inbound: false}";
    let (one, _two) = mesh.sites(more)?;
    assert_eq!(one.host.ping(1, "-W 0.2 203.0.113.9")?.answered, 0);
    scrape_until(&one.router, "the answer", |it| {
        it.get("locus_drops_total", "native_inbound") == 1
    })?;

    one.router.edit(|config| config.replace("inbound: false", "inbound: true"))?;
    assert!(refusal(&one.router, &["reload"]).contains("native.inbound"));
    let add = ["map-cache", "add", "10.2.0.0/24", "--action", "resolve"];
    assert!(
        refusal(&one.router, &[&add[..], &["--source", "10.1.0.0/25"]].concat())
            .contains("all sources")
    );
    let router = one.router.restart()?;
    router.tell(locus(), &add)?;
    ["203.0.113.9", "10.2.0.2"].into_iter().try_for_each(|it| one.host.await_answer(it))?;
    let rows = || {
        anyhow::Ok(json!(Vec::from_iter(
            router.table("map-cache")?.iter().map(|it| it["action"].clone())
        )))
    };
    assert_eq!(rows()?, json!(["native", "resolve", null]));
    router.tell(locus(), &["map-cache", "clear"])?;
    assert_eq!(rows()?, json!(["native", "resolve"]));

    for (gone, left) in [(&gateways[0], &gateways[1]), (&gateways[1], &gateways[0])] {
        for (node, state) in [(gone, "down"), (left, "up")] {
            mesh.switch.ip(&format!("link set dev {} {state}", node.name))?;
        }
        await_all_flows(&one.host, left, "203.0.113.9")?;
        router.await_row("neighbors", |row| row["state"] == "silent")?;
    }
    stop(router)
}

const SPINE: &str = r#"
router id 192.0.2.254;
protocol device {}
protocol direct { interface "sites"; ipv4; }
protocol kernel { merge paths on; ipv4 { export where source = RTS_BGP; }; }
template bgp xtr { local as 65000; ipv4 { import all; export where source = RTS_DEVICE; }; }
protocol bgp from xtr { neighbor 203.0.113.1 as 65001; }
protocol bgp from xtr { neighbor 203.0.113.5 as 65001; }
"#;

#[test]
fn a_loopback_is_announced_by_bgp_and_serves_over_either_uplink() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (spine, node, host) =
        (mesh.lab.node("spine")?, mesh.lab.node("xtr")?, mesh.lab.node("host1")?);
    spine.plug("sites", &mesh.switch)?;
    spine.configure("sites", &["192.0.2.254/24"], &[])?;
    spine.sysctl("ipv4/ip_forward", "1")?;
    mesh.server.node.ip("route add default via 192.0.2.254")?;
    for (link, address) in [("left", "203.0.113.2/30"), ("right", "203.0.113.6/30")] {
        node.connect(link, &spine, link)?;
        node.hide_device(link)?;
        spine.configure(link, &[address], &[])?;
    }
    node.connect("site", &host, "eth0")?;
    node.hide_device("site")?;
    host.configure("eth0", &["10.1.0.2/24"], &["10.1.0.1"])?;
    let router = start(&node, 1, &example("two-uplinks", &["site", "left", "right"])?)?;
    let _birds = [
        Process::bird(&spine, SPINE)?,
        Process::bird(&node, &fs::read_to_string(examples().join("bird/two-uplinks.conf"))?)?,
    ];
    let _two = mesh.site(2, &xtr(2, "routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}]"))?;
    router.await_row("registrations", |row| row["registered"] == 1)?;
    mesh.server.await_row("registrations", |row| row["from"] == "198.51.100.1")?;

    for (down, up) in [("left", "right"), ("right", "left")] {
        spine.ip(&format!("link set dev {up} up"))?;
        router.await_row("routes", |row| {
            row["origin"] == "kernel"
                && row["interfaces"].as_array().is_some_and(|it| it.len() == 2)
        })?;
        spine.ip(&format!("link set dev {down} down"))?;
        host.await_answer("10.2.0.2")?;
        assert_eq!(router.table("database")?[0]["locators"][0]["reachable"], true);
        // Linux has the address, both to listen and to send from.
        node.ip("neighbour flush all")?;
        spine.transfer(&node, "198.51.100.1".parse()?, 100_000)?;
    }
    stop(router)
}

#[test]
fn a_locator_that_is_down_is_logged_and_shown_with_its_cause() -> Result<()> {
    let mesh = Mesh::new("")?;
    let more = "map_cache: {static: [{eid: 10.2.0.0/24, locators: {rloc: 192.0.2.2}}]}
reachability: {probe_interval: 100ms}";
    let router = mesh.site(1, &xtr(1, more))?.router;
    router.await_log("locator is down: probes get no answer")?;
    let row = router.await_row("locators", |row| row["cause"] == "no_answer")?;
    let remedy = row["remedy"].as_str().unwrap();
    assert!(remedy.contains("reachability.probing") && router.log().contains(remedy));
    assert!(router.show(locus(), &["locators"])?.contains(remedy));
    stop(router)
}
