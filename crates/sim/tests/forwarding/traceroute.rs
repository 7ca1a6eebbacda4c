//! Passing on the underlay's ICMP Time Exceeded.

use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::{Icmp, Ip, Router, address};

use crate::fixtures::*;

const CORE: &str = "interfaces: {name: core, side: core, device: net_null0, addresses: [192.0.2.10/24, '2001:db8::10/64']}\n";

/// What a router of the underlay sends, if it quotes `len` bytes.
fn expired_quoting(about: &Ip, len: usize) -> Ip {
    let (kind, from) =
        if about.source.is_ipv4() { (11, "203.0.113.9") } else { (3, "2001:db8:9::9") };
    let body = about.to_bytes().into_iter().take(len).collect();
    Ip::icmp_packet(address(from), about.source, Icmp { kind: (kind, 0), value: 0, body })
}

fn expired(about: &Ip) -> Ip {
    expired_quoting(about, 548)
}

/// The hop that `report` shows to the sender of `packet`.
#[track_caller]
fn hop(packet: &Ip, report: &Ip) -> String {
    assert_eq!(error_about(&packet.with_ttl(packet.ttl - 1), report), Error::Expired);
    report.source.to_string()
}

#[track_caller]
fn trace(router: &mut Router, interface: &str, packet: &Ip) -> Ip {
    let outer = router.pass(interface, packet, "core");
    router.pass("core", &expired(&outer), interface)
}

#[test]
fn a_host_hears_of_the_underlay_in_all_four_pairs_of_families() {
    let hops = [["203.0.113.9", "::ffff:203.0.113.9"], ["192.0.0.8", "2001:db8:9::9"]];
    for ([_, rloc], hops) in UNDERLAYS.into_iter().zip(hops) {
        for ([host, far, _], expected) in FAMILIES.into_iter().zip(hops) {
            for packet in
                [Ip::udp(host, far), Ip::udp(host, far).sized(1400), Ip::ping(host, far, 8)]
            {
                assert_eq!(hop(&packet, &trace(&mut xtr_to(rloc), "site", &packet)), expected);
            }
        }
    }
}

#[test]
fn the_error_goes_to_the_instance_of_the_packet() {
    let red = "  - {name: red, side: site, device: net_null0, vlan: 7, instance: 7, addresses: 10.1.0.1/24}\nroutes:";
    let config = XTR.replace("routes:", red)
        + "  - {eid: 10.1.0.0/24, instance: 7, locators: {rloc: 192.0.2.1}}\n";
    let mappings = remote("{rloc: 192.0.2.2}")
        + ", {eid: 10.2.0.0/24, instance: 7, locators: {rloc: 192.0.2.2}}";
    let (mut router, packet) = (router(&config, &mappings), Ip::udp("10.1.0.2", "10.2.0.2"));
    for interface in ["red", "site"] {
        assert_eq!(hop(&packet, &trace(&mut router, interface, &packet)), "203.0.113.9");
    }
}

#[test]
fn a_pitr_tells_the_host_natively_and_an_rtr_through_a_tunnel() {
    let mappings =
        remote("{rloc: 192.0.2.2}") + ", {eid: 10.1.0.0/24, locators: {rloc: 192.0.2.1}}";
    let (mut pitr, outside) =
        (router(&format!("roles: pitr\n{CORE}"), &mappings), Ip::udp("192.0.2.77", "10.2.0.2"));
    assert_eq!(hop(&outside, &trace(&mut pitr, "core", &outside)), "203.0.113.9");

    let packet = Ip::udp("10.1.0.2", "10.2.0.2");
    for roles in ["rtr", "[rtr, pitr]"] {
        let mut rtr = router(&format!("roles: {roles}\n{CORE}"), &mappings);
        let report = trace(&mut rtr, "core", &packet.tunnel("192.0.2.1", "192.0.2.10"));
        assert_eq!(report.destination, address("192.0.2.1"));
        assert_eq!(hop(&packet, &report.tunnelled().inner), "203.0.113.9");
    }
}

#[test]
fn with_nested_tunnels_the_error_comes_back_through_the_itr() {
    let config = format!("{XTR}traffic_engineering: {{recursive: true}}\n");
    let mut itr = router(&config, &remote("{path: [192.0.2.10, 192.0.2.2]}"));
    let mut rtr = rtr("{eid: 192.0.2.2/32, locators: {rloc: 192.0.2.2}}");
    let packet = Ip::udp("10.1.0.2", "10.2.0.2");
    assert_eq!(hop(&packet, &trace(&mut itr, "site", &packet)), "203.0.113.9");
    let from_rtr = trace(&mut rtr, "core", &itr.pass("site", &packet, "core"));
    assert_eq!(hop(&packet, &itr.pass("core", &from_rtr, "site")), "203.0.113.9");
}

#[test]
fn an_error_that_quotes_too_little_or_no_packet_of_ours_is_dropped() {
    let (mut router, packet) = (xtr(), Ip::udp("10.1.0.2", "10.2.0.2"));
    let outer = router.pass("site", &packet, "core");
    let carrying = |inner: Ip| inner.tunnel("192.0.2.1", "198.51.100.2");
    router.pass("core", &expired_quoting(&carrying(packet.clone()), 64), "site");
    let mut wrong_length = outer.clone();
    wrong_length.payload[19] += 1;
    let forged = [
        outer.clone().flow(4341),
        wrong_length,
        Ip { destination: address("198.51.100.9"), ..outer.clone() },
        Ip { source: address("203.0.113.1"), ..outer.clone() },
        carrying(Ip::udp("10.9.0.2", "10.2.0.2")),
        carrying(Ip::udp("10.1.0.2", "10.9.0.2")),
        packet.tunnel_with([8, 0, 0, 0, 0, 0, 7, 0], "192.0.2.1", "198.51.100.2"),
    ];
    let short = (0..64).map(|len| expired_quoting(&outer, len));
    for error in forged.iter().map(expired).chain(short) {
        assert_eq!(router.refuse("core", &error), DropReason::NoService);
    }
    let from_site =
        Ip { source: address("10.1.0.2"), destination: address("10.1.0.1"), ..expired(&outer) };
    assert_eq!(router.refuse("site", &from_site), DropReason::NoService);
}

#[test]
fn the_extensions_of_an_error_are_not_taken_for_the_packet() {
    let (mut router, packet) = (xtr(), Ip::udp("10.1.0.2", "10.2.0.2").sized(500));
    let error = expired_quoting(&router.pass("site", &packet, "core"), 128);
    let body = [error.icmp().body, vec![0xee; 12]].concat();
    let error = Ip::icmp_packet(
        error.source,
        error.destination,
        Icmp { kind: (11, 0), value: 32 << 16, body },
    );
    assert_eq!(hop(&packet, &router.pass("core", &error, "site")), "203.0.113.9");
}

#[test]
fn a_flood_is_paced_and_holds_back_no_error_of_the_routers_own() {
    let (mut router, packet) = (xtr(), Ip::udp("10.1.0.2", "10.2.0.2"));
    let flood = vec![expired(&router.pass("site", &packet, "core")); 500];
    assert_eq!(router.receive_all("core", &flood).len(), 100);
    assert_eq!(icmp_error_for(&mut router, &packet.sized(1500)), Error::TooBig(1464));
    router.advance(Duration::from_millis(50));
    assert_eq!(router.receive_all("core", &flood).len(), 50);
}

#[test]
fn a_setting_hides_the_underlay_until_a_reload_takes_it_away() {
    let mut router = router(&format!("{XTR}hide_underlay: true\n"), &remote("{rloc: 192.0.2.2}"));
    let error = expired(&router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2"), "core"));
    assert_eq!(router.refuse("core", &error), DropReason::NoService);
    router.reconfigure(&format!("{XTR}reachability: {{probing: false}}"));
    router.pass("core", &error, "site");
}
