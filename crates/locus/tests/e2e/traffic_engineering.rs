//! LISP-TE between real routers, with the examples from `configs/`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};
use locus_sim::{Frame, Ip};
use serde_json::json;

use crate::mesh::{FAST_PROBES, Mesh, Site, example, rtr, xtr};
use crate::support::{locus, scrape_until, start, stop};
use crate::wire::{Tap, dissect};

/// The mapping of site 2, with these locators.
fn to_site_2(locators: &str) -> String {
    format!("{{eid: 10.2.0.0/24, locators: [{locators}]}}")
}

fn relayed(router: &Process) -> u64 {
    router.settled().unwrap().get("locus_packets_total", "reencap")
}

/// Pings once, which must be answered, and says how many packets each RTR has relayed for that.
#[track_caller]
fn visits<const N: usize>(from: &Site, arguments: &str, rtrs: &[Process; N]) -> Result<[u64; N]> {
    let before = rtrs.each_ref().map(relayed);
    let ping = from.host.ping(1, arguments)?;
    assert_eq!(ping.answered, 1, "{}", ping.output);
    Ok(std::array::from_fn(|at| relayed(&rtrs[at]) - before[at]))
}

fn await_down(router: &Process, rloc: &str) -> Result<()> {
    router.await_row("locators", |row| row["rloc"] == rloc && row["state"] == "down").map(drop)
}

#[test]
fn hops_are_looked_up_probed_and_skipped_as_their_bits_say() -> Result<()> {
    let path = "{path: [{rloc: 192.0.2.11, strict: false}, {rloc: 192.0.2.99, lookup: true},
        {rloc: 192.0.2.2, probe: false}]}, {path: [{rloc: 192.0.2.2, probe: false}], priority: 2}";
    let mesh =
        Mesh::new(&(to_site_2(path) + ", {eid: 192.0.2.99/32, locators: [{rloc: 192.0.2.12}]}"))?;
    let rtrs = [mesh.rtr(11, "")?, mesh.rtr(12, "")?];
    let (a, _b) = mesh.sites(FAST_PROBES)?;
    assert_eq!(visits(&a, "10.2.0.2", &rtrs)?, [1, 1]);
    let is_probed =
        |rtr: &Process, rloc| rtr.table("locators").unwrap().iter().any(|row| row["rloc"] == rloc);
    assert!(is_probed(&rtrs[0], "192.0.2.12") && !is_probed(&rtrs[1], "192.0.2.2"));
    assert_eq!(rtrs[1].table("paths")?[0]["path"], json!(["192.0.2.12", "192.0.2.2"]));

    for (dead, rloc, expected) in [(0, "192.0.2.11", [0, 1]), (1, "192.0.2.12", [0, 0])] {
        mesh.set_link(&rtrs[dead], "down")?;
        await_down(&a.router, rloc)?;
        assert_eq!(visits(&a, "10.2.0.2", &rtrs)?, expected);
    }
    stop(a.router)
}

#[test]
fn an_rtr_steers_a_recursive_tunnel_without_knowing_its_eids() -> Result<()> {
    let mesh = Mesh::new("{eid: 192.0.2.2/32, locators: [{path: [192.0.2.11, 192.0.2.2]}]}")?;
    let rtrs = [mesh.rtr(11, "")?];
    let (a, b) = mesh.sites("traffic_engineering: {recursive: true}")?;
    let mut tap = Tap::open(&mesh.switch, "r11")?;
    assert_eq!(visits(&a, "-Q 2 10.2.0.2", &rtrs)?, [1]);
    assert_eq!(
        dissect(tap.frames(), "lisp-data", "ip.dst ip.ttl ip.dsfield.ecn")?,
        [
            "192.0.2.11,192.0.2.2,10.2.0.2 63,63,63 2,2,2",
            "192.0.2.2,192.0.2.2,10.2.0.2 62,62,63 2,2,2"
        ]
    );
    assert!(a.host.ping(1, "-M do -s 1401 10.2.0.2")?.output.contains("mtu = 1428"));
    a.host.transfer(&b.host, "fd00:2::2".parse()?, 1 << 20)?;
    let cached = rtrs[0].table("map-cache")?;
    assert_eq!(Vec::from_iter(cached.iter().map(|row| &row["eid"])), ["192.0.2.2/32"]);
    [a.router, b.router].into_iter().chain(rtrs).try_for_each(stop)
}

#[test]
fn premium_senders_take_their_own_path() -> Result<()> {
    let mesh = Mesh::new("")?;
    let rtrs = [mesh.rtr(11, "")?, mesh.rtr(12, "")?];
    let a = mesh.site(1, &xtr(1, ""))?;
    let _b = mesh.site(2, &example("premium-path", &["site", "core"])?)?;
    a.host.ip("address add 10.1.0.200/24 dev eth0")?;
    assert_eq!(visits(&a, "-I 10.1.0.2 10.2.0.2", &rtrs)?, [0, 1]);
    assert_eq!(visits(&a, "-I 10.1.0.200 10.2.0.2", &rtrs)?, [1, 0]);
    assert!(a.router.show(locus(), &["map-cache"])?.contains("10.1.0.128/25"));
    stop(a.router)
}

#[test]
fn a_new_rtr_has_the_path_before_its_first_packet_and_a_change_loses_nothing() -> Result<()> {
    let mesh = Mesh::new("")?;
    let told = "  subscribe: {key: news}";
    let rtrs = [mesh.rtr(11, told)?, mesh.rtr(12, told)?, mesh.rtr(13, told)?];
    let a = mesh.site(1, &xtr(1, ""))?;
    let b = mesh.site(2, &example("steer-around", &["site", "core"])?)?;
    rtrs[1].await_row("map-cache", |row| row["eid"] == "10.2.0.0/24")?;
    assert_eq!(visits(&a, "10.2.0.2", &rtrs)?, [1, 1, 0]);

    let ((), stream) = a.host.stream(&b.host, "10.2.0.2".parse()?, || {
        b.router.edit(|it| {
            it.replace("192.0.2.11,", "192.0.2.13,").replace("version: 1", "version: 2")
        })?;
        b.router.tell(locus(), &["reload"])?;
        wait_for("the new path", || Ok((relayed(&rtrs[2]) > 100).then_some(())))
    })?;
    assert_eq!((stream.lost, visits(&a, "10.2.0.2", &rtrs)?), (0, [0, 1, 1]));
    rtrs.into_iter().try_for_each(stop)
}

#[test]
fn a_namespace_with_nftables_scrubs_a_path_and_fails_as_configured() -> Result<()> {
    let mesh = Mesh::new(&to_site_2("{path: [192.0.2.11, 192.0.2.2]}"))?;
    let (node, scrubber) = (mesh.node(11)?, mesh.lab.node("scrubber")?);
    node.connect("dirty", &scrubber, "in")?;
    node.connect("clean", &scrubber, "out")?;
    scrubber.configure("in", &["172.16.1.2/24"], &[])?;
    scrubber.configure("out", &["172.16.2.2/24"], &["172.16.2.1"])?;
    for (key, value) in
        [("conf/all/rp_filter", "0"), ("conf/in/rp_filter", "0"), ("ip_forward", "1")]
    {
        scrubber.sysctl(&format!("ipv4/{key}"), value)?;
    }
    scrubber.run("nft add table ip scrub")?;
    scrubber.run("nft add chain ip scrub forward { type filter hook forward priority 0 ; }")?;
    scrubber.run("nft add rule ip scrub forward ip length > 500 counter drop")?;
    let (a, _b) = mesh.sites("reachability: {probing: false}")?;

    let config = example("scrubber", &["core", "dirty", "clean"])?;
    for (failure, answered) in [("on_failure: closed", 0), ("on_failure: open", 1)] {
        scrubber.sysctl("ipv4/ip_forward", "1")?;
        let pinned = config.replace("name: core,", "name: core, mac: '02:00:00:00:00:11',");
        let router = start(&node, 1, &pinned.replace("on_failure: closed", failure))?;
        assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
        assert_eq!(a.host.ping(1, "-W 1 -s 600 10.2.0.2")?.answered, 0);
        scrubber.sysctl("ipv4/ip_forward", "0")?;
        scrape_until(&router, "its death", |it| it.get("locus_service_up", "scrubber") == 0)?;
        let wait = if answered == 0 { 1 } else { 30 };
        assert_eq!(a.host.ping(1, &format!("-W {wait} -s 600 10.2.0.2"))?.answered, answered);
        assert_eq!(router.settled()?.get("locus_drops_total", "service_down"), 1 - answered as u64);
        stop(router)?;
    }
    assert!(scrubber.run("nft list ruleset")?.contains("packets 2 "));
    Ok(())
}

#[test]
fn the_head_end_leaves_a_path_that_is_broken_beyond_its_first_hop() -> Result<()> {
    let mesh = Mesh::new("")?;
    let rtrs = [mesh.rtr(11, FAST_PROBES)?, mesh.rtr(12, FAST_PROBES)?];
    let a = mesh.site(1, &xtr(1, FAST_PROBES))?;
    let _b = mesh.site(2, &example("steer-around", &["site", "core"])?)?;
    let mut tap = Tap::open(&mesh.switch, "r1")?;
    assert_eq!(visits(&a, "10.2.0.2", &rtrs)?, [1, 1]);
    a.router.await_row("paths", |row| row["round_trip_ms"].as_f64() > Some(0.0))?;
    assert!(!dissect(tap.frames(), "lisp.mrep.flags.probe == 1", "ip.src")?.is_empty());

    for (link, expected) in [("down", [0, 0]), ("up", [1, 1])] {
        mesh.set_link(&rtrs[1], link)?;
        a.router
            .await_row("paths", |row| row["state"] == link && row["next_hop"] == "192.0.2.11")?;
        assert_eq!(visits(&a, "10.2.0.2", &rtrs)?, expected);
    }
    assert!(a.router.show(locus(), &["paths"])?.contains("192.0.2.12"));
    stop(a.router)
}

#[test]
fn an_rtr_drops_packets_from_the_wrong_previous_hop() -> Result<()> {
    let mesh = Mesh::new(&to_site_2("{path: [192.0.2.10, 192.0.2.11, 192.0.2.2]}"))?;
    let _b = mesh.site(2, &xtr(2, ""))?;
    let node = mesh.node(11)?;
    let tap = Tap::open(&mesh.switch, "r11")?;
    for (mode, expected) in [("loose", (2, 1)), ("strict", (1, 2))] {
        let config = rtr(11, &format!("traffic_engineering: {{previous_hop: {mode}}}"));
        let router = start(
            &node,
            1,
            &config.replace("core, device", "core, mac: '02:00:00:00:00:01', device"),
        )?;
        for sender in ["192.0.2.10", "192.0.2.77", "192.0.2.2"] {
            let packet = Ip::udp("10.9.0.2", "10.2.0.2").tunnel(sender, "192.0.2.11");
            tap.send(&Frame::new([2; 6], [2, 0, 0, 0, 0, 1], &packet))?;
        }
        scrape_until(&router, mode, |metrics| {
            let refused = metrics.get("locus_drops_total", "wrong_previous_hop");
            (metrics.get("locus_packets_total", "reencap"), refused) == expected
        })?;
        stop(router)?;
    }
    Ok(())
}

#[test]
fn a_site_reaches_the_world_through_a_petr_and_hears_back_along_a_path_from_a_pitr() -> Result<()> {
    let mesh = Mesh::new("{eid: 10.1.0.0/24, locators: [{path: [192.0.2.12, 192.0.2.1]}]}")?;
    let (node, outside) = (mesh.node(11)?, mesh.lab.node("outside")?);
    node.connect("world", &outside, "eth0")?;
    outside.configure("eth0", &["203.0.113.9/24"], &["203.0.113.1"])?;
    let world = "interfaces:
  - {name: world, side: core, device: 'net_af_packet1,iface=world', addresses: 203.0.113.1/24}";
    let config = rtr(11, "proxy: {destinations: [10.0.0.0/8]}").replace("[rtr]", "[pitr, petr]");
    let proxy = start(&node, 1, &config.replace("interfaces:", world))?;
    let hops = [start(&mesh.node(12)?, 1, &rtr(12, "").replace("[rtr]", "[petr]"))?];
    let a = mesh.site(1, &xtr(1, "proxy: {petrs: [{rloc: 192.0.2.11}]}"))?;
    assert_eq!(visits(&a, "203.0.113.9", &hops)?, [1]);
    let metrics = proxy.settled()?;
    assert_eq!(["decap", "encap"].map(|op| metrics.get("locus_packets_total", op)), [1, 1]);
    stop(proxy)
}

/// A socket of a host that has joined a group.
fn join(host: &Node, group: IpAddr) -> Result<UdpSocket> {
    host.enter(|| {
        let socket = UdpSocket::bind((group, 5000))?;
        match group {
            IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?,
            IpAddr::V6(group) => socket.join_multicast_v6(&group, 0)?,
        }
        socket.set_nonblocking(true)?;
        Ok(socket)
    })
}

/// Sends to a group until every receiver hears it, and then 20 datagrams that each must get once.
fn assert_one_copy_each(sender: &Site, group: IpAddr, receivers: &[UdpSocket]) -> Result<()> {
    let any: IpAddr = if group.is_ipv4() { [0; 4].into() } else { [0; 16].into() };
    let socket = sender.host.enter(|| Ok(UdpSocket::bind((any, 0))?))?;
    match group {
        IpAddr::V4(_) => socket.set_multicast_ttl_v4(16)?,
        IpAddr::V6(_) => nix::sys::socket::setsockopt(
            &socket,
            nix::sys::socket::sockopt::Ipv6MulticastHops,
            &16,
        )?,
    }
    let send = |number: u8| socket.send_to(&[number], SocketAddr::new(group, 5000));
    let mut heard = vec![Vec::new(); receivers.len()];
    let mut await_all = |number: u8| {
        wait_for("every receiver", || {
            send(number)?;
            for (receiver, heard) in receivers.iter().zip(&mut heard) {
                let mut byte = [0];
                while receiver.recv(&mut byte).is_ok() {
                    heard.extend(byte);
                }
            }
            Ok(heard.iter().all(|heard| heard.contains(&number)).then_some(()))
        })
    };
    await_all(0)?;
    (1..=20).try_for_each(|number| send(number).map(drop))?;
    await_all(21)?;
    for mut heard in heard {
        heard.retain(|number| (1..=20).contains(number));
        assert_eq!(heard, Vec::from_iter(1..=20));
    }
    Ok(())
}

#[test]
fn linux_hosts_join_groups_of_both_families_and_leave_them() -> Result<()> {
    let mesh = Mesh::new("")?;
    let a = mesh.site(1, &xtr(1, "multicast: {}"))?;
    let b = mesh.site(2, &example("multicast", &["site", "core"])?)?;
    let c = mesh.site(3, &xtr(3, "multicast: {}"))?;
    c.host.sysctl("ipv4/conf/eth0/force_igmp_version", "2")?;
    c.host.sysctl("ipv6/conf/eth0/force_mld_version", "1")?;
    let mut tap = Tap::open(&mesh.switch, "map-server")?;
    for group in ["232.1.1.1".parse()?, "ff3e::1".parse()?] {
        assert_one_copy_each(&a, group, &[join(&b.host, group)?, join(&c.host, group)?])?;
    }
    assert!(!dissect(tap.frames(), "lisp.lcaf.type == 13", "ip.src")?.is_empty());
    wait_for("the hosts to leave", || Ok(c.router.table("receivers")?.is_empty().then_some(())))?;
    assert!(b.router.show(locus(), &["receivers"])?.contains("239.1.1.1"));
    assert!(mesh.server.show(locus(), &["registrations"])?.contains("239.1.1.1"));
    [a.router, b.router, c.router].into_iter().try_for_each(stop)
}

#[test]
fn a_path_through_a_delivery_group_gives_each_receiver_one_copy() -> Result<()> {
    let path = "{path: [192.0.2.11, 239.0.0.1, 192.0.2.12, 192.0.2.2]}";
    let mesh =
        Mesh::new(&format!("{{eid: 232.1.1.1/32, source: 10.1.0.2/32, locators: [{path}]}}"))?;
    let mut tap = Tap::open(&mesh.switch, "map-server")?;
    let rtrs = [mesh.rtr(11, "")?, mesh.rtr(12, "multicast: {delivery_groups: [239.0.0.1]}")?];
    let (a, b) = (mesh.site(1, &xtr(1, "multicast: {}"))?, mesh.site(2, &xtr(2, "multicast: {}"))?);
    let c = mesh.site(3, &xtr(3, "multicast: {locator: {rloc: 239.0.0.1}}"))?;
    let group = "232.1.1.1".parse()?;
    assert_one_copy_each(&a, group, &[join(&b.host, group)?, join(&c.host, group)?])?;
    let reports = dissect(tap.frames(), "igmp.type == 0x22 && ip.src == 192.0.2.12", "igmp.maddr")?;
    assert_eq!(reports[0], "239.0.0.1");
    rtrs.into_iter().chain([a.router, b.router, c.router]).try_for_each(stop)
}
