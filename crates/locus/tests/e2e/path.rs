//! Linux hosts at both ends of an Explicit Locator Path.

use anyhow::Result;
use locus_lab::{Chain, Lab, wait_for};

use crate::support::{lab, locus, stop};
use crate::wire::{Tap, dissect};

fn chain() -> Result<(Chain, Lab)> {
    let lab = lab()?;
    Ok((Chain::build(&lab, locus(), "", || Ok(()))?, lab))
}

#[test]
fn tshark_sees_each_leg_as_the_rfc_wants_it() -> Result<()> {
    let (chain, _lab) = chain()?;
    let mut taps = [Tap::open(&chain.switch, "rtr-1")?, Tap::open(&chain.switch, "xtr-b")?];
    for host in ["10.2.0.2", "fd00:2::2"] {
        assert_eq!(chain.host_a.ping(1, &format!("-Q 0xba {host}"))?.answered, 1);
    }
    let frames = taps.each_mut().map(|tap| tap.frames().to_vec()).concat();

    let fields = "ip.dst ipv6.dst ip.ttl ipv6.hlim ip.dsfield ipv6.tclass udp.dstport udp.checksum";
    let requests = "lisp-data && (icmp.type == 8 || icmpv6.type == 128) && udp.srcport >= 49152 && !(ip.flags.df == 0)";
    assert_eq!(
        dissect(&frames, requests, fields)?,
        [
            "192.0.2.11,10.2.0.2 63,63 0xba,0xba 4341 0x0000",
            "10.2.0.2 2001:db8::12 62 62 0xba 0x000000ba 4341 0x0000",
            "192.0.2.11 fd00:2::2 63 63 0xba 0x000000ba 4341 0x0000",
            "2001:db8::12,fd00:2::2 62,62 0x000000ba,0x000000ba 4341 0x0000",
            "192.0.2.2,10.2.0.2 61,61 0xba,0xba 4341 0x0000",
            "192.0.2.2 fd00:2::2 61 61 0xba 0x000000ba 4341 0x0000",
        ]
    );
    let metrics = chain.routers[1].metrics()?;
    assert_eq!(
        ["encap", "reencap", "decap"].map(|op| metrics.get("locus_packets_total", op)),
        [0, 4, 0]
    );
    assert_eq!(metrics.sum("locus_map_cache_entries"), 4);
    chain.routers.into_iter().try_for_each(stop)
}

#[test]
fn traceroute_shows_every_router_and_the_neighbors_are_reachable() -> Result<()> {
    let (chain, _lab) = chain()?;
    let mut tap = Tap::open(&chain.host_a, "eth0")?;
    for hops in [
        ["10.1.0.1", "192.0.2.11", "192.0.2.12", "10.2.0.1", "10.2.0.2"],
        ["fd00:1::1", "2001:db8::11", "2001:db8::12", "fd00:2::1", "fd00:2::2"],
    ] {
        let trace = chain.host_a.run(&format!("traceroute -n -q 1 -N 1 -w 20 -m 6 {}", hops[4]))?;
        assert_eq!(
            trace
                .lines()
                .skip(1)
                .filter_map(|line| line.split_whitespace().nth(1))
                .collect::<Vec<_>>(),
            hops
        );
        assert_eq!(
            chain.host_a.ping(1, hops[0])?.answered + chain.host_a.ping(1, hops[3])?.answered,
            2
        );
        // Linux confirms a neighbour by unicast, from its link-local address.
        chain.host_a.ip(&format!("neighbor change {} dev eth0 nud probe", hops[0]))?;
        wait_for("the gateway to be reachable", || {
            Ok(chain
                .host_a
                .ip(&format!("neighbor show {}", hops[0]))?
                .contains("REACHABLE")
                .then_some(()))
        })?;
    }
    assert_eq!(
        dissect(tap.frames(), "icmp.type == 11 || icmpv6.type == 3", "frame.number")?.len(),
        8
    );
    chain.routers.into_iter().try_for_each(stop)
}

#[test]
fn hosts_learn_the_path_mtu_or_have_their_packets_split() -> Result<()> {
    let (chain, _lab) = chain()?;
    assert_eq!(chain.host_a.ping(1, "-M dont -s 1472 10.2.0.2")?.answered, 1);
    assert_eq!(chain.host_a.ping(1, "-M dont -s 5000 10.2.0.2")?.answered, 1);
    for (host, headers, label) in [("10.2.0.2", 28, "mtu = "), ("fd00:2::2", 48, "mtu=")] {
        // The ITR's tunnel is IPv4, and the RTR's is IPv6.
        for (size, mtu) in [(1500, 1464), (1464, 1444)] {
            let ping = chain.host_a.ping(1, &format!("-M do -s {} {host}", size - headers))?;
            assert!(ping.output.contains(&format!("{label}{mtu}")), "{}", ping.output);
        }
        assert_eq!(
            chain.host_a.ping(1, &format!("-M do -s {} {host}", 1444 - headers))?.answered,
            1
        );
    }
    chain.routers.into_iter().try_for_each(stop)
}
