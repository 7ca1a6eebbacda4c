//! Devices with different abilities.

use anyhow::Result;
use locus_lab::{Node, Process};
use locus_sim::neighbor::Message;
use locus_sim::{Frame, Icmp, Ip, address, pcap};

use crate::support::{Sites, lab, scrape_until, start, stop};
use crate::wire::{Tap, dissect};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

fn outgoing() -> Frame {
    Frame::new([2; 6], MAC, &Ip::udp("10.1.0.2", "10.2.0.2"))
}

/// Site 1's xTR with these devices, at `MAC`, and a core neighbour that needs no ARP.
fn xtr_on(node: &Node, site: &str, core: &str) -> Result<Process> {
    let config = Sites::config(1)
        .replace("'net_af_packet0,iface=site'", &format!("'{site}', mac: '02:00:00:00:00:01'"))
        .replace("'net_af_packet1,iface=core'", &format!("'{core}', mac: '02:00:00:00:00:01'"));
    start(
        node,
        1,
        &(config + "neighbors: [{interface: core, address: 192.0.2.2, mac: '02:00:00:00:00:22'}]"),
    )
}

fn replay(node: &Node, frames: impl IntoIterator<Item = Frame>) -> String {
    let file = node.folder.join("in.pcap");
    pcap::write(&file, frames.into_iter().map(|frame| frame.to_bytes()));
    format!("net_pcap0,rx_pcap={}", file.display())
}

#[test]
fn an_mtu_of_9000_is_set_read_back_and_carried() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    sites.hosts.iter().try_for_each(|host| host.ip("link set eth0 mtu 9000").map(drop))?;
    let routers = sites.start(1, |config| config.replace("device:", "mtu: 9000, device:"))?;
    assert!(sites.xtrs[0].ip("link show dev core")?.contains("mtu 9000"));
    assert_eq!(routers[0].metrics()?.get("locus_interface_mtu_bytes", "core"), 9000);
    assert_eq!(sites.hosts[0].ping(1, "-M do -s 8936 10.2.0.2")?.answered, 1);
    assert!(sites.hosts[0].ping(1, "-M do -s 8937 10.2.0.2")?.output.contains("mtu = 8964"));
    routers.into_iter().try_for_each(stop)
}

#[test]
fn the_link_state_is_followed() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let routers = sites.start(1, |config| config)?;
    for (state, is_up, expected) in [("down", 0, "Unreachable"), ("up", 1, "bytes from")] {
        sites.xtrs[1].ip(&format!("link set dev core {state}"))?;
        for router in &routers {
            scrape_until(router, "the link to change", |metrics| {
                metrics.get("locus_interface_up", "core") == is_up
            })?;
        }
        let ping = sites.hosts[0].ping(1, "10.2.0.2")?;
        assert!(ping.output.contains(expected), "{}", ping.output);
    }
    routers.into_iter().try_for_each(stop)
}

/// `net_tap` verifies checksums on receipt, which it does in software. In DPDK 22.11 it refuses
/// jumbo frames.
#[test]
fn checksums_are_right_both_ways_and_a_refused_mtu_is_survived() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("xtr")?;
    node.silence()?;
    let config = Sites::config(1)
        .replace("net_af_packet", "net_tap")
        .replace("device:", "mtu: 9000, device:");
    let router = start(&node, 1, &config)?;
    assert!(router.log().contains("checksum_offload=true"));
    let mtu = router.metrics()?.get("locus_interface_mtu_bytes", "core");
    assert!(node.ip("link show dev core")?.contains(&format!("mtu {mtu} ")));
    assert_eq!(router.log().contains("cannot take an MTU of 9000"), mtu < 9000);

    let (mut site, mut core) = (Tap::open(&node, "site")?, Tap::open(&node, "core")?);
    core.send(&Message::question(address("192.0.2.2"), address("192.0.2.1")).frame())?;
    core.expect("an answer", |frame| {
        Message::parse(frame).is_some_and(|message| !message.is_question)
    })?;
    site.send(&Message::question(address("10.1.0.2"), address("10.1.0.1")).frame())?;
    let mac = site
        .expect("an answer", |frame| {
            Message::parse(frame).is_some_and(|message| !message.is_question)
        })?
        .source;
    let (good, mut bad) =
        (Frame { destination: mac, ..outgoing() }, Frame { destination: mac, ..outgoing() });
    bad.payload[10] ^= 1;
    [bad, good].iter().try_for_each(|frame| site.send(frame))?;

    core.expect("the packet", |frame| frame.ether_type == 0x0800)?;
    assert_eq!(dissect(core.frames(), "lisp-data", "ip.checksum.status")?, ["1,1"]);
    assert_eq!(router.metrics()?.drops(), [("bad_checksum", 1)]);
    stop(router)
}

/// `net_pcap` cannot set an MTU or a MAC address, and chains buffers for a frame that needs it.
#[test]
fn a_device_that_can_set_nothing_still_uses_the_configured_mac() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("xtr")?;
    let huge = Frame::new([2; 6], MAC, &outgoing().ip().sized(5000));
    let (site, output) = (replay(&node, [huge, outgoing()]), node.folder.join("out.pcap"));
    let router = xtr_on(&node, &site, &format!("net_pcap1,tx_pcap={}", output.display()))?;
    let metrics = scrape_until(&router, "the packet", |metrics| {
        metrics.get("locus_packets_total", "encap") == 1
    })?;
    assert_eq!(metrics.drops(), [("oversize_frame", 1)]);
    stop(router)?;
    assert_eq!(
        dissect(&pcap::read(&output), "lisp-data", "eth.src eth.dst")?,
        ["02:00:00:00:00:01 02:00:00:00:00:22"]
    );
    Ok(())
}

/// The frames take several lanes, and some wait for the last stage.
#[test]
fn frames_leave_in_order_and_none_is_too_short() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("xtr")?;
    let packet = |number: u16| {
        let plain = outgoing().ip().flow(10_000 + number);
        match number % 7 {
            0 => Ip { options: vec![1; 4], ..plain },
            1 => Ip { dont_fragment: false, ..plain.sized(1500) },
            _ => plain,
        }
    };
    let frames = (0..700).map(|number| Frame::new([2; 6], MAC, &packet(number)));
    let (site, output) = (replay(&node, frames), node.folder.join("out.pcap"));
    let router = xtr_on(&node, &site, &format!("net_pcap1,tx_pcap={}", output.display()))?;
    scrape_until(&router, "the packets", |metrics| metrics.sum("locus_packets_total") == 700)?;
    stop(router)?;

    let sent = pcap::read(&output);
    let frames = sent.iter().map(|bytes| Frame::parse(bytes));
    let inner =
        frames.filter(|frame| frame.ether_type == 0x0800).map(|it| it.ip().tunnelled().inner);
    let firsts = inner.filter(|packet| packet.fragment.is_none_or(|(_, offset, _)| offset == 0));
    let ports = firsts.map(|packet| u16::from_be_bytes([packet.payload[0], packet.payload[1]]));
    assert_eq!(Vec::from_iter(ports), Vec::from_iter(10_000..10_700));
    // The router announces itself with ARP, which is shorter.
    assert_eq!(sent.iter().map(Vec::len).min(), Some(60));
    Ok(())
}

#[test]
fn frames_that_a_full_ring_refuses_are_freed_and_counted() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let site = replay(&sites.xtrs[0], std::iter::repeat_n(outgoing(), 640));
    let router = xtr_on(&sites.xtrs[0], &site, "net_af_packet1,iface=core,framecnt=8")?;
    let count = |metrics: &locus_lab::Metrics| {
        (metrics.get("locus_packets_total", "encap"), metrics.get("locus_drops_total", "tx_full"))
    };
    let (sent, refused) = count(&scrape_until(&router, "the replay to end", |metrics| {
        count(metrics).0 + count(metrics).1 == 640
    })?);
    assert!(sent > 0 && refused > 0, "{sent} sent, {refused} refused");
    stop(router)
}

#[test]
fn tags_choose_instances_in_both_directions() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("xtr")?;
    let tagged = |vlan, packet: &Ip| Frame { vlan: Some(vlan), ..Frame::new([2; 6], MAC, packet) };
    let back = Ip::udp("10.2.0.2", "10.1.0.2").tunnel_with(
        [8, 0, 0, 0, 0, 0, 2, 0],
        "192.0.2.2",
        "192.0.2.1",
    );
    let (input, output) = (
        replay(&node, [tagged(2, &outgoing().ip()), tagged(1, &outgoing().ip()), tagged(9, &back)]),
        node.folder.join("out.pcap"),
    );
    let mut config = format!(
        "roles: [itr, etr]\ninterfaces:\n  - {{name: core, side: core, device: '{input},tx_pcap={}', vlan: 9, mac: &mac '02:00:00:00:00:01', addresses: 192.0.2.1/24}}\n",
        output.display()
    );
    config += "  - {name: one, side: site, device: net_pcap0, vlan: 1, instance: 1, mac: *mac, addresses: 10.1.0.1/24}
  - {name: two, side: site, device: net_pcap0, vlan: 2, instance: 2, mac: *mac, addresses: 10.1.0.1/24}
neighbors: [{interface: core, address: 192.0.2.2, mac: *mac}, {interface: two, address: 10.1.0.2, mac: *mac}]
database: [&own {eid: 10.1.0.0/24, instance: 1, locators: [{rloc: 192.0.2.1}]}, {<<: *own, instance: 2}]
map_cache: {static: [&far {eid: 10.2.0.0/24, instance: 1, locators: [{rloc: 192.0.2.2}]}, {<<: *far, instance: 2}]}";
    let router = start(&node, 1, &config)?;
    scrape_until(&router, "the packets", |metrics| metrics.sum("locus_packets_total") == 3)?;
    stop(router)?;
    assert_eq!(dissect(&pcap::read(&output), "udp", "vlan.id lisp-data.iid")?, ["9 2", "9 1", "2"]);
    Ok(())
}

#[test]
fn the_underlay_can_fragment_and_can_lower_the_mtu() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    // Over IPv6, because the driver has the kernel reassemble IPv4.
    let config = Sites::config(1)
        .replace("192.0.2.1/24", "'2001:db8::1/64', mac: '02:00:00:00:00:01'")
        .replace("192.0.2.2", "'2001:db8::2'");
    let (router, mut core) =
        (start(&sites.xtrs[0], 1, &config)?, Tap::open(&sites.xtrs[1], "core")?);
    core.send(&Message::question(address("2001:db8::2"), address("2001:db8::1")).frame())?;
    let send = |tap: &Tap, packet: &Ip| tap.send(&Frame::new([2; 6], MAC, packet));

    for piece in Ip::ping("10.2.0.2", "10.1.0.2", 1400)
        .tunnel("2001:db8::2", "2001:db8::1")
        .split(1, 512)
        .iter()
        .rev()
    {
        send(&core, piece)?;
    }
    let reply = core
        .expect("the host's reply", |frame| frame.source == MAC && frame.payload.len() > 1400)?
        .ip();
    assert_eq!(reply.tunnelled().inner.icmp().body, [7; 1400]);

    let too_big = Icmp { kind: (2, 0), value: 1400, body: reply.to_bytes()[..100].into() };
    send(&core, &Ip::icmp_packet(address("2001:db8::fe"), reply.source, too_big))?;
    router.await_log("path MTU lowered")?;
    assert!(sites.hosts[0].ping(1, "-M do -s 1400 10.2.0.2")?.output.contains("mtu = 1344"));
    stop(router)
}
