//! The kernel beside a router: its TAP, its routes, and BIRD.

use std::fs;
use std::net::UdpSocket;

use anyhow::Result;
use locus_lab::{Process, wait_for};
use serde_json::json;

use crate::mesh::{Mesh, example, xtr};
use crate::support::{examples, lab, locus, scrape_until, start, stop};

#[test]
fn the_kernel_talks_through_the_tap_and_its_routes_are_imported() -> Result<()> {
    let lab = lab()?;
    let (node, peer) = (lab.node("router")?, lab.node("peer")?);
    node.connect("core", &peer, "eth0")?;
    node.hide_device("core")?;
    peer.configure("eth0", &["192.0.2.2/24", "2001:db8::2/64"], &[])?;
    let router = start(
        &node,
        1,
        "roles: [rtr]
interfaces:
  - {name: core, side: core, device: 'net_af_packet0,iface=core', tap: locus0,
     addresses: [192.0.2.1/24, '2001:db8::1/64']}",
    )?;
    wait_for("the carrier", || {
        Ok(node.ip("link show dev locus0")?.contains("LOWER_UP").then_some(()))
    })?;
    for (own, other) in [("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2")] {
        assert_eq!((node.ping(1, other)?.answered, peer.ping(1, own)?.answered), (1, 1));
        peer.transfer(&node, own.parse()?, 100_000)?;
    }

    let imported = |expected: serde_json::Value| {
        wait_for(&expected.to_string(), || {
            let rows = router.table("routes")?.into_iter().filter(|row| row["origin"] == "kernel");
            Ok((json!(Vec::from_iter(rows.map(|row| json!([row["prefix"], row["via"]]))))
                == expected)
                .then_some(()))
        })
    };
    node.ip("link add other up type veth peer name another")?;
    node.ip("address add 172.16.0.1/24 dev other")?;
    for route in [
        "10.1.0.0/16 nexthop via 192.0.2.2 weight 2 nexthop via 192.0.2.3",
        "10.1.0.0/16 via 192.0.2.4 metric 9",
        "10.2.0.0/16 via inet6 fe80::2 dev locus0",
        "blackhole 10.3.0.0/16",
        "10.4.0.0/16 via 172.16.0.2",
        "10.5.0.0/16 via 192.0.2.2 table 7",
        "fd00::/16 nexthop via 2001:db8::2 nexthop via 2001:db8::3",
    ] {
        node.ip(&format!("route add {route}"))?;
    }
    let (unnumbered, blackhole, ipv6) = (
        json!(["10.2.0.0/16", ["fe80::2"]]),
        json!(["10.3.0.0/16", []]),
        json!(["fd00::/16", ["2001:db8::2", "2001:db8::3"]]),
    );
    imported(json!([
        ["10.1.0.0/16", ["192.0.2.2", "192.0.2.2", "192.0.2.3"]],
        unnumbered,
        blackhole,
        ipv6
    ]))?;
    node.ip("route del 10.1.0.0/16 metric 0")?;
    imported(json!([["10.1.0.0/16", ["192.0.2.4"]], unnumbered, blackhole, ipv6]))?;
    node.ip("link set dev locus0 down")?;
    imported(json!([blackhole]))?;
    node.ip("link set dev locus0 up")?;

    router.edit(|config| config + "host: {rate: 10}")?;
    router.tell(locus(), &["reload"])?;
    let socket = peer.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    (0..200).try_for_each(|_| socket.send_to(b"", "192.0.2.1:9").map(drop))?;
    scrape_until(&router, "the limit", |metrics| {
        metrics.get("locus_drops_total", "host_limit") > 0
    })?;
    peer.ip("link set dev eth0 down")?;
    wait_for("no carrier", || {
        Ok(node.ip("link show dev locus0")?.contains("NO-CARRIER").then_some(()))
    })?;
    stop(router)?;
    assert!(node.ip("link show dev locus0").is_err());
    Ok(())
}

const SPINE: &str = r#"
router id 203.0.113.254;
protocol device {}
protocol direct { interface "sites"; ipv4; }
protocol kernel { merge paths on; ipv4 { export where source = RTS_BGP; }; }
template bgp rtr { local as 65000; ipv4 { import all; export where source = RTS_DEVICE; }; }
protocol bgp from rtr { neighbor 203.0.113.11 as 65011; }
protocol bgp from rtr { neighbor 203.0.113.12 as 65011; }
"#;

/// The sites are on one side of a Linux router, and the RTRs on the other.
#[test]
fn two_rtrs_announce_an_anycast_rloc_by_bgp_and_one_takes_over_from_the_other() -> Result<()> {
    let mesh = Mesh::new("{eid: 10.2.0.0/24, locators: [{path: [198.51.100.10, 192.0.2.2]}]}")?;
    let (spine, switch) = (mesh.lab.node("spine")?, mesh.lab.switch("rack")?);
    for (interface, switch, address) in
        [("sites", &mesh.switch, "192.0.2.254/24"), ("rtrs", &switch, "203.0.113.254/24")]
    {
        spine.plug(interface, switch)?;
        spine.configure(interface, &[address], &[])?;
    }
    spine.sysctl("ipv4/ip_forward", "1")?;
    spine.sysctl("ipv4/fib_multipath_hash_policy", "1")?;
    mesh.server.node.ip("route add default via 192.0.2.254")?;
    let default = "routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}]\nreachability: {probing: false}";
    let (a, b) = (mesh.site(1, &xtr(1, default))?, mesh.site(2, &xtr(2, default))?);

    let (mut birds, mut rtrs) = (vec![Process::bird(&spine, SPINE)?], Vec::new());
    for own in ["203.0.113.11", "203.0.113.12"] {
        let node = mesh.lab.node(&own.replace('.', "-"))?;
        node.plug("core", &switch)?;
        node.hide_device("core")?;
        let config = example("anycast-rtr", &["core"])?;
        rtrs.push(start(&node, 1, &config.replace("203.0.113.11", own))?);
        birds.push(Process::bird(
            &node,
            &fs::read_to_string(examples().join("bird/bird.conf"))?.replace("203.0.113.11", own),
        )?);
    }
    let await_next_hops = |count| {
        wait_for("BGP", || {
            Ok((spine.ip("route show 198.51.100.10")?.matches("via").count() == count)
                .then_some(()))
        })
    };
    await_next_hops(2)?;
    for rtr in &rtrs {
        rtr.await_row("routes", |row| {
            row["prefix"] == "192.0.2.0/24" && row["origin"] == "kernel"
        })?;
    }

    // Each datagram is a flow of its own, and must arrive.
    let receiver = b.host.enter(|| Ok(UdpSocket::bind("10.2.0.2:7")?))?;
    receiver.set_read_timeout(Some(std::time::Duration::from_secs(30)))?;
    let spread = |rtrs: &[Process]| {
        for port in 10_000..10_100 {
            a.host
                .enter(|| Ok(UdpSocket::bind(("10.1.0.2", port))?.send_to(b"", "10.2.0.2:7")?))?;
            receiver.recv(&mut [])?;
        }
        rtrs.iter()
            .map(|rtr| Ok(rtr.settled()?.get("locus_packets_total", "reencap")))
            .collect::<Result<Vec<_>>>()
    };
    let shares = spread(&rtrs)?;
    assert!(shares[0] + shares[1] == 100 && shares.iter().all(|&share| share > 20), "{shares:?}");
    // Dropping it sends SIGKILL.
    drop(rtrs.pop());
    await_next_hops(1)?;
    assert_eq!(spread(&rtrs)?, [shares[0] + 100]);
    rtrs.into_iter().try_for_each(stop)
}
