//! What the kernel gets of a link's traffic.

use std::time::Duration;

use locus_forward::{DropReason, InterfaceId, Scope};
use locus_sim::neighbor::Message;
use locus_sim::{Frame, Ip, Router, address};

use crate::fixtures::*;

fn with_tap() -> Router {
    let config = XTR.replace("device: net_null1,", "device: net_null1, vlan: 7, tap: locus0,");
    router(&(config + "host: {rate: 100}\n"), "")
}

fn for_kernel(router: &mut Router) -> Vec<Frame> {
    let frames =
        router.operate(|control, _| Vec::from_iter(std::iter::from_fn(|| control.poll_tap()))).0;
    frames.iter().map(|(_, frame)| Frame::parse(frame)).collect()
}

#[test]
fn the_kernel_gets_what_the_router_has_no_use_for_without_its_tag() {
    let mut router = with_tap();
    let (peer, own) = (address("192.0.2.2"), address("192.0.2.1"));
    let [bgp, ospf] =
        [Ip::new(peer, own, 6, vec![0; 20]), Ip::new(peer, address("224.0.0.5"), 89, vec![0; 24])];
    let question = Message::question(peer, own);
    let answer = Message::question(own, peer).answer([2; 6]).frame();
    let tagged = |frame: Frame| Frame { vlan: Some(7), ..frame };
    let is_is =
        Frame { destination: [9, 0, 0x2b, 0, 0, 5], ether_type: 100, ..router.frame("core", &bgp) };
    for (frame, is_kernels) in [
        (router.frame("core", &bgp), true),
        (router.frame("core", &ospf), true),
        (is_is, true),
        (tagged(Frame { destination: router.mac("core"), ..answer }), true),
        (tagged(question.frame()), false),
        (router.frame("core", &Ip::ping("192.0.2.2", "192.0.2.1", 8)), false),
        (
            router.frame("core", &Ip::udp("10.2.0.2", "10.1.0.1").tunnel("192.0.2.2", "192.0.2.1")),
            false,
        ),
    ] {
        router.receive_frames("core", [frame.to_bytes()]);
        let passed =
            Vec::from_iter(for_kernel(&mut router).iter().map(|it| (it.vlan, it.ether_type)));
        assert_eq!(
            passed,
            Vec::from_iter(is_kernels.then_some((None, frame.ether_type))),
            "{frame:?}"
        );
    }
}

#[test]
fn each_direction_is_limited_and_a_flood_to_groups_spares_unicast() {
    let mut router = with_tap();
    router.advance(Duration::from_secs(1));
    for_kernel(&mut router);
    let [flood, session] = ["224.0.0.5", "192.0.2.1"].map(|to| Ip::udp("192.0.2.2", to));
    router.receive_all("core", [&flood; 50].into_iter().chain([&session]));
    assert_eq!(
        (for_kernel(&mut router).len(), router.take_drops()),
        (11, vec![(DropReason::HostLimit, 40)])
    );

    let frame = Frame::new([2; 6], [4; 6], &Ip::udp("192.0.2.1", "192.0.2.2")).to_bytes();
    let ((), sent) = router.operate(|control, now| {
        (0..50).for_each(|_| control.handle_tap(now, InterfaceId(1), &frame))
    });
    assert_eq!((sent.len(), sent[0].1.vlan), (10, Some(7)));
}

fn with_site_taps() -> Router {
    let tenant = "interfaces:
  - {name: tenant, side: site, device: net_null0, vlan: 7, instance: 7, tap: site7, addresses: 10.1.0.1/24}";
    let config = XTR.replace("net_null0,", "net_null0, tap: site0,").replace("interfaces:", tenant);
    router(&(config + "host: {rate: 100}\n"), &remote("{rloc: 198.51.100.2}"))
}

fn taps_used(router: &mut Router) -> Vec<u16> {
    router
        .operate(|control, _| {
            std::iter::from_fn(|| control.poll_tap()).map(|(id, _)| id.0).collect()
        })
        .0
}

fn dhcp(source: &str, destination: &str, ports: (u16, u16)) -> Ip {
    Ip::datagram(address(source), address(destination), ports, &[0; 240]).with_udp_checksum()
}

fn broadcast(router: &Router, interface: &str, packet: &Ip) -> Vec<u8> {
    Frame { destination: [0xff; 6], ..router.frame(interface, packet) }.to_bytes()
}

#[test]
fn each_tap_in_a_site_gets_its_own_traffic_within_a_limit_of_its_own() {
    let (mut router, discover) = (with_site_taps(), dhcp("0.0.0.0", "255.255.255.255", (68, 67)));
    router.receive_frames("tenant", vec![broadcast(&router, "tenant", &discover); 50]);
    assert_eq!(taps_used(&mut router), [0; 10]);
    router.receive_frames("site", [broadcast(&router, "site", &discover)]);
    assert_eq!(taps_used(&mut router), [1]);
    assert_eq!(
        router.refuse_frame("annex", broadcast(&router, "annex", &discover)),
        DropReason::MartianDestination
    );

    for [_, remote, own] in FAMILIES {
        router.receive("core", &Ip::udp(remote, own).tunnel("198.51.100.2", "192.0.2.1"));
        assert_eq!(taps_used(&mut router), [1]);
    }
    let refusal = router.pass("site", &Ip::udp("10.1.0.2", "10.1.1.1"), "site");
    assert_eq!(refusal.payload[..2], [3, 3], "Linux does not have that address");
}

#[test]
fn linux_reaches_other_sites_through_the_router() {
    for [host, remote, own] in FAMILIES {
        let mut router = with_site_taps();
        let (mac, site) = (router.mac("site"), InterfaceId(1));
        for (target, is_answered) in [(host, false), (remote, true)] {
            let question = Message::question(address(own), address(target)).frame().to_bytes();
            router.neighbors_answer = false;
            let (_, sent) = router.operate(|control, now| control.handle_tap(now, site, &question));
            assert_eq!(
                (sent.is_empty(), for_kernel(&mut router).len()),
                (is_answered, is_answered.into())
            );
        }
        router.neighbors_answer = true;
        let frame = Frame::new(mac, mac, &Ip::udp(own, remote)).to_bytes();
        let (_, sent) = router.operate(|control, now| control.handle_tap(now, site, &frame));
        assert_eq!(sent[0].1.ip().destination, address("198.51.100.2"));
    }
}

#[test]
fn a_dhcp_client_hears_an_offer_for_an_address_that_the_router_lacks() {
    let uplink =
        "roles: [rtr]\ninterfaces: [{name: core, side: core, device: net_null0, tap: uplink0}]\n";
    for (addresses, flags) in [(&[][..], 0), (&["198.18.0.1/24"], 0x80)] {
        let mut router = router(uplink, "");
        router.set_added_addresses("core", addresses);
        let discover = broadcast(&router, "core", &dhcp("0.0.0.0", "255.255.255.255", (68, 67)));
        let (_, sent) =
            router.operate(|control, now| control.handle_tap(now, InterfaceId(0), &discover));
        assert_eq!(sent[0].1.ip().udp_parts().unwrap().2[10], flags);
        router.receive("core", &dhcp("192.0.2.254", "192.0.2.51", (67, 68)));
        assert_eq!(for_kernel(&mut router).len(), usize::from(addresses.is_empty()));
    }
    let mut router = with_site_taps();
    router.receive("tenant", &dhcp("10.1.0.2", "10.9.9.9", (67, 68)));
    assert!(
        for_kernel(&mut router).iter().all(|it| it.ether_type == 0x806),
        "only ARP is for Linux"
    );
}

#[test]
fn a_leased_host_address_can_have_a_gateway_outside_any_subnet() {
    let uplink =
        "roles: [rtr]\ninterfaces: [{name: core, side: core, device: net_null0, tap: uplink0}]\n";
    let mut router = router(uplink, "");
    router.set_added_addresses("core", &["198.18.0.1/32"]);
    let default = (Scope::Underlay, "0.0.0.0/0".parse().unwrap());
    let gateways = vec![(InterfaceId(0), address("192.0.2.254"))];
    router.operate(|control, _| control.import_routes(vec![(default, Some(gateways))]));
    assert_eq!(
        router.pass("core", &Ip::ping("8.8.8.8", "198.18.0.1", 8), "core").source,
        address("198.18.0.1")
    );
}
