use locus_forward::DropReason;
use locus_sim::{Frame, Ip, Router, address};

use crate::fixtures::*;

/// Three tenants with the same addresses. Two of them share a port with the underlay.
pub(crate) const TENANTS: &str = "
roles: [itr, etr]
interfaces:
  - {name: red, side: site, device: net_null0, vlan: 10, instance: 1, addresses: [10.1.0.1/24]}
  - {name: blue, side: site, device: net_null0, vlan: 20, instance: 16777215, addresses: [10.1.0.1/24]}
  - {name: core, side: core, device: net_null0, vlan: 30, addresses: [192.0.2.1/24]}
  - {name: plain, side: site, device: net_null1, addresses: [10.1.0.1/24]}
routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}
  - {prefix: 0.0.0.0/0, via: 10.1.0.254, instance: 1}
database:
  - {eid: 10.1.0.0/24, instance: 1, locators: [{rloc: 192.0.2.1}]}
  - {eid: 10.1.0.0/24, instance: 16777215, locators: [{rloc: 192.0.2.1}]}
  - {eid: 10.1.0.0/24, locators: [{rloc: 192.0.2.1}]}
";

fn tenants() -> Router {
    router(
        TENANTS,
        "{eid: 10.2.0.0/24, instance: 1, locators: [{rloc: 192.0.2.11}]},
         {eid: 10.2.0.0/24, instance: 16777215, locators: [{rloc: 192.0.2.12}]},
         {eid: 10.3.0.0/24, locators: [{rloc: 192.0.2.13}]},
         {eid: 8.0.0.0/8, instance: 1, action: native}",
    )
}

const RED: [u8; 8] = [0x08, 0, 0, 0, 0, 0, 1, 0];
const BLUE: [u8; 8] = [0x08, 0, 0, 0, 0xff, 0xff, 0xff, 0];

#[test]
fn overlapping_addresses_stay_apart_within_one_burst() {
    let (mut router, out, back) =
        (tenants(), Ip::udp("10.1.0.2", "10.2.0.2"), Ip::udp("10.2.0.2", "10.1.0.2"));
    let tunnelled = |header| back.tunnel_with(header, "192.0.2.11", "192.0.2.1");
    let kinds = [
        ("red", out.clone()),
        ("core", tunnelled(BLUE)),
        ("blue", out),
        ("core", tunnelled(RED)),
        ("core", tunnelled([0; 8])),
    ];
    let frames = kinds.map(|(interface, packet)| router.frame(interface, &packet).to_bytes());
    router.receive_frames("red", frames.clone());

    let sent = router.receive_frames("red", frames.into_iter().cycle().take(60));
    assert_eq!(sent.len(), 60);
    for round in sent.chunks(5) {
        let interfaces: Vec<_> = round.iter().map(|(interface, _)| interface).collect();
        assert_eq!(interfaces, ["core", "blue", "core", "red", "plain"]);
        for (index, rloc, header) in [(0, "192.0.2.11", RED), (2, "192.0.2.12", BLUE)] {
            let outer = round[index].1.ip();
            assert_eq!((outer.destination, outer.tunnelled().header), (address(rloc), header));
        }
    }
    // Thirteen rounds, and one ARP exchange.
    assert_eq!((router.traffic("blue"), router.traffic("plain")), ((14, 14), (1, 14)));
}

#[test]
fn one_instance_never_uses_anothers_entries() {
    let mut router = tenants();
    assert_eq!(router.refuse("red", &Ip::udp("10.1.0.2", "10.3.0.2")), DropReason::MapCacheMiss);
    assert_eq!(router.refuse("plain", &Ip::udp("10.1.0.2", "10.2.0.2")), DropReason::MapCacheMiss);
    let unknown = Ip::udp("10.2.0.2", "10.1.0.2").tunnel_with(
        [0x08, 0, 0, 0, 0, 0, 2, 0],
        "192.0.2.11",
        "192.0.2.1",
    );
    assert_eq!(router.refuse("core", &unknown), DropReason::ForeignDestination);
}

#[test]
fn a_tenants_native_traffic_stays_out_of_the_underlay() {
    let packet = Ip::udp("10.1.0.2", "8.8.8.8");
    assert_eq!(tenants().pass("red", &packet, "red"), packet.with_ttl(63));
}

#[test]
fn a_frame_needs_the_tag_of_an_interface() {
    let (mut router, packet) = (tenants(), Ip::udp("10.1.0.2", "10.3.0.2"));
    for (interface, vlan) in
        [("red", None), ("red", Some(11)), ("red", Some(4095)), ("plain", Some(10))]
    {
        let frame = Frame { vlan, ..router.frame(interface, &packet) };
        assert_eq!(router.refuse_frame(interface, frame.to_bytes()), DropReason::UnknownVlan);
    }
    let priority_only = Frame { vlan: Some(0xe000), ..router.frame("plain", &packet) };
    assert_eq!(
        router.receive_frames("plain", [priority_only.to_bytes()])[0].1.ip().tunnelled().inner,
        packet.with_ttl(63)
    );
}
