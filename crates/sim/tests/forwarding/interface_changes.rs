//! Interfaces and addresses that come, change and go while the router runs.

use locus_forward::DropReason;
use locus_sim::{Frame, Ip, Router, address};

use crate::fixtures::*;

const MAPPINGS: &str = "reachability: {probing: false}
map_cache: {static: [{eid: 10.2.0.0/24, locators: [{rloc: 198.51.100.2}]}]}";

fn with_tenant(settings: &str) -> String {
    let tenant =
        format!("interfaces:\n  - {{name: tenant, side: site, device: net_null2, {settings}}}");
    XTR.replace("interfaces:", &tenant) + MAPPINGS
}

fn answers_ping(router: &mut Router, interface: &str, from: &str, own: &str) -> bool {
    let sent = router.receive(interface, &Ip::ping(from, own, 8));
    matches!(&sent[..], [(on, it)] if on == interface && it.ip().payload.len() == 16 && it.ip().source == address(own))
}

#[test]
fn an_interface_is_added_renumbered_and_removed_in_either_family() {
    for [host, first, second, length] in
        [["10.7.0.2", "10.7.0.1", "10.7.0.9", "24"], ["fd00:7::2", "fd00:7::1", "fd00:7::9", "64"]]
    {
        let tenant =
            |own| with_tenant(&format!("vlan: 7, instance: 7, addresses: '{own}/{length}'"));
        let mut router = Router::new(&(XTR.to_owned() + MAPPINGS));
        let routes =
            |router: &mut Router| router.operate(|it, _| it.inspect().routes(None).count()).0;
        let before = routes(&mut router);
        router.reconfigure(&tenant(first));
        assert!(answers_ping(&mut router, "tenant", host, first));
        router.reconfigure(&tenant(second));
        assert!(answers_ping(&mut router, "tenant", host, second));
        assert!(!answers_ping(&mut router, "tenant", host, first));

        let frame = router.frame("tenant", &Ip::ping(host, second, 8));
        router.reconfigure(&(XTR.to_owned() + MAPPINGS));
        assert_eq!(router.refuse_frame("annex", frame.to_bytes()), DropReason::UnknownVlan);
        assert_eq!(routes(&mut router), before);
    }
}

#[test]
fn others_keep_their_neighbours_and_counts() {
    let mut router = Router::new(&(XTR.to_owned() + MAPPINGS));
    let packet = Ip::udp("10.1.0.2", "10.2.0.2");
    router.pass("site", &packet, "core");
    router.neighbors_answer = false;
    router.reconfigure(&with_tenant("vlan: 7, instance: 7, addresses: 10.1.0.1/24"));
    router.pass("site", &packet, "core");
    assert_eq!(["site", "tenant"].map(|it| router.received(it).packets), [2, 0]);
}

#[test]
fn routes_and_tunnels_follow_a_new_mac_address_or_mtu_without_asking_again() {
    let mut router = Router::new(&(XTR.to_owned() + MAPPINGS));
    let outward = Ip::udp("10.1.0.2", "10.2.0.2");
    let inward = Ip::udp("10.2.0.2", "10.1.0.2").tunnel("198.51.100.2", "192.0.2.1");
    let routed = Ip::udp("192.0.2.7", "8.8.8.8");
    for is_changed in [false, true] {
        for (from, packet) in [("site", &outward), ("core", &inward), ("core", &routed)] {
            let sent = router.receive(from, packet);
            assert_eq!((sent.len(), sent[0].1.source == [2; 6]), (1, is_changed));
        }
        router.neighbors_answer = false;
        let changed =
            XTR.replace(", addresses", ", mtu: 1400, mac: '02:02:02:02:02:02', addresses");
        router.reconfigure(&(changed + MAPPINGS));
    }
}

#[test]
fn a_link_that_moves_to_another_instance_gets_nothing_of_the_old_one() {
    let mut router = Router::new(&with_tenant("vlan: 7, addresses: 10.1.7.1/24"));
    let packet = Ip::udp("10.1.0.2", "10.1.7.2");
    router.pass("site", &packet, "tenant");
    router.reconfigure(&with_tenant("vlan: 7, instance: 7, addresses: 10.1.7.1/24"));
    assert!(router.receive("site", &packet).iter().all(|(on, _)| on != "tenant"));
    assert!(answers_ping(&mut router, "tenant", "10.1.7.2", "10.1.7.1"));
}

#[test]
fn an_address_that_linux_adds_is_the_routers_until_it_is_removed() {
    let config = XTR
        .replace("net_null0,", "net_null0, tap: site0,")
        .replace("net_null1,", "net_null1, tap: core0,");
    let mut router = router(&config, "");
    for (interface, peer, own, length) in [
        ("site", "10.1.0.2", "10.1.0.99", 32),
        ("site", "fe80::2", "fe80::1", 64),
        ("core", "198.18.0.2", "198.18.0.1", 24),
        ("core", "2001:db8::2", "2001:db8::99", 64),
    ] {
        router.set_added_addresses(interface, &[&format!("{own}/{length}")]);
        assert!(answers_ping(&mut router, interface, peer, own), "{own}");
        router.reconfigure(&(config.clone() + "reachability: {probing: false}"));
        assert!(answers_ping(&mut router, interface, peer, own), "{own}");
        router.set_added_addresses(interface, &[]);
        let sent = router.receive(interface, &Ip::ping(peer, own, 8));
        assert!(
            sent.iter().map(|(_, it)| Frame::ip(it)).all(|it| it.source != address(own)),
            "{own}"
        );
    }
}

#[test]
fn an_rtr_takes_its_place_on_a_path_with_the_address() {
    let config = |addresses| {
        format!(
            "roles: [rtr]
interfaces: [{{name: core, side: core, device: net_null0, addresses: [{addresses}]}}]
reachability: {{probing: false}}
map_cache: {{static: [{{eid: 10.2.0.0/24, locators: [{{path: [192.0.2.11, 192.0.2.2]}}]}}]}}"
        )
    };
    let mut router = Router::new(&config("192.0.2.10/24"));
    router.reconfigure(&config("192.0.2.10/24, 192.0.2.11/24"));
    let packet = Ip::udp("10.1.0.2", "10.2.0.2").tunnel("192.0.2.1", "192.0.2.11");
    assert_eq!(router.pass("core", &packet, "core").destination, address("192.0.2.2"));
}
