//! Routes with several gateways, and routes that change.

use std::collections::BTreeMap;

use locus_forward::{InterfaceId, Scope};
use locus_sim::neighbor::mac_of;
use locus_sim::{Ip, Router, address};

use crate::fixtures::*;

const GATEWAYS: [&str; 3] = ["192.0.2.254", "192.0.2.253", "203.0.113.254"];

/// The gateway of each of 600 flows like `packet`, as its place in [`GATEWAYS`].
fn gateways(router: &mut Router, from: &str, packet: &Ip) -> Vec<usize> {
    let mut of_flow = |port| {
        let (_, frame) = router.receive(from, &packet.clone().flow(port)).remove(0);
        GATEWAYS.iter().position(|it| mac_of(address(it)) == frame.destination).unwrap()
    };
    (0..600).map(&mut of_flow).collect()
}

/// In sixths of the flows.
fn shares(gateways: &[usize]) -> BTreeMap<usize, usize> {
    let count = |gateway| gateways.iter().filter(|&it| it == gateway).count();
    gateways.iter().map(|gateway| (*gateway, (count(gateway) + 50) / 100)).collect()
}

#[test]
fn flows_spread_over_the_gateways_of_a_route_and_leave_one_whose_link_fails() {
    let config = XTR.replace("via: 192.0.2.254", &format!("via: {GATEWAYS:?}"));
    let mut router = router(&config, &remote("{rloc: 198.51.100.2}"));
    for (from, packet) in
        [("site", Ip::udp("10.1.0.2", "10.2.0.2")), ("core", Ip::udp("192.0.2.7", "198.51.100.9"))]
    {
        router.set_link("spare", true);
        let first = gateways(&mut router, from, &packet);
        assert_eq!(shares(&first), [(0, 2), (1, 2), (2, 2)].into());
        router.instructions = locus_forward::Instructions::PORTABLE;
        assert_eq!(gateways(&mut router, from, &packet), first);
        router.set_link("spare", false);
        assert_eq!(shares(&gateways(&mut router, from, &packet)), [(0, 3), (1, 3)].into());
    }
}

#[test]
fn a_kernel_route_beats_a_shorter_static_one_and_yields_to_an_equal_one() {
    let (mut router, packet) = (xtr(), Ip::udp("10.1.0.2", "10.2.0.2"));
    let [second, third] =
        [(InterfaceId(1), address(GATEWAYS[1])), (InterfaceId(3), address(GATEWAYS[2]))];
    for (prefix, route, expected) in [
        ("0.0.0.0/0", Some(vec![second]), &[(0, 6)][..]),
        ("198.51.0.0/16", Some(vec![second, second, third]), &[(1, 4), (2, 2)]),
        ("198.51.100.0/24", Some(vec![third]), &[(2, 6)]),
        ("198.51.0.0/16", None, &[(2, 6)]),
        ("198.51.100.0/24", None, &[(0, 6)]),
    ] {
        let change = ((Scope::Underlay, prefix.parse().unwrap()), route);
        router.operate(|control, _| control.import_routes(vec![change]));
        assert_eq!(Vec::from_iter(shares(&gateways(&mut router, "site", &packet))), expected);
    }
}

#[test]
fn a_reload_of_a_sites_route_reaches_the_eids_and_hosts_under_it() {
    let mut router = Router::new(XTR);
    let packet = Ip::udp("10.2.0.2", "10.1.9.9").tunnel("198.51.100.2", "192.0.2.1");
    router.pass("core", &packet, "annex");
    router.reconfigure(&XTR.replace("10.1.8.0/21, via: 10.1.1.254", "10.0.0.0/8, via: 10.1.0.254"));
    router.pass("core", &packet, "site");
}

#[test]
fn a_neighbor_that_is_no_longer_static_keeps_its_traffic_while_it_is_asked_for() {
    let configured = format!(
        "{XTR}neighbors: [{{interface: site, address: 10.1.0.2, mac: '02:00:00:00:00:77'}}]"
    );
    let (mut router, packet) = (Router::new(&configured), Ip::udp("10.1.1.2", "10.1.0.2"));
    let destination = |router: &mut Router| router.receive("annex", &packet)[0].1.destination;
    router.reconfigure(XTR);
    assert_eq!(destination(&mut router), [2, 0, 0, 0, 0, 0x77]);
    router.advance(std::time::Duration::from_secs(6));
    assert_eq!(destination(&mut router), mac_of(address("10.1.0.2")));
}

#[test]
fn thousands_of_kernel_routes_follow_their_link_and_then_their_cover() {
    let mut router = xtr();
    let [second, third] =
        [(InterfaceId(1), address(GATEWAYS[1])), (InterfaceId(3), address(GATEWAYS[2]))];
    let route = |prefix: &str, via| ((Scope::Underlay, prefix.parse().unwrap()), Some(vec![via]));
    let many = (0..5000).map(|n| route(&format!("100.{}.{}.0/24", n / 250, n % 250), third));
    router.operate(|control, _| control.import_routes(many.collect()));
    let expect = |router: &mut Router, gateway| {
        router.advance(std::time::Duration::from_millis(1));
        for destination in ["100.0.0.1", "100.9.9.1", "100.19.249.1"] {
            let gateways = gateways(router, "core", &Ip::udp("192.0.2.7", destination));
            assert_eq!(shares(&gateways), [(gateway, 6)].into(), "{destination}");
        }
    };
    expect(&mut router, 2);
    router.set_link("spare", false);
    expect(&mut router, 0);
    router.operate(|control, _| control.import_routes(vec![route("100.0.0.0/8", second)]));
    expect(&mut router, 1);
    router.set_link("spare", true);
    expect(&mut router, 2);
}
