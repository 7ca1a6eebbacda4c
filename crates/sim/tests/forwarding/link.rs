use locus_forward::{DropReason, Operation};
use locus_sim::{Frame, Ip, neighbor};

use crate::fixtures::*;

#[test]
fn the_underlay_is_routed_by_longest_prefix() {
    let mut router = xtr();
    for (destination, interface, next_hop) in [
        ("203.0.113.7", "spare", "203.0.113.7"),
        ("100.64.1.1", "spare", "203.0.113.254"),
        ("10.2.0.2", "core", "192.0.2.254"),
    ] {
        let packet = Ip::udp("192.0.2.9", destination);
        let (name, frame) = router.receive("core", &packet).remove(0);
        assert_eq!(
            (&*name, frame.destination),
            (interface, neighbor::mac_of(locus_sim::address(next_hop)))
        );
        assert_eq!(frame.ip(), packet.with_ttl(63));
    }
    assert_eq!(router.forwarded(Operation::Native), 3);
}

#[test]
fn a_configured_mac_address_is_the_only_one_that_is_answered_to() {
    let mut router = router(
        &XTR.replace("name: site,", "name: site, mac: '02:aa:00:00:00:01',"),
        &remote("{rloc: 192.0.2.2}"),
    );
    let frame = router.frame("site", &Ip::udp("10.1.0.2", "10.2.0.2"));
    assert_eq!(frame.destination, [2, 0xaa, 0, 0, 0, 1]);
    assert_eq!(router.receive_frames("site", [frame.to_bytes()]).len(), 1);
    for destination in [[2, 0, 0, 0, 0, 0], [0xff; 6]] {
        assert_eq!(
            router.refuse_frame("site", Frame { destination, ..frame.clone() }.to_bytes()),
            DropReason::OtherStation
        );
    }
}

#[test]
fn broken_frames_are_dropped_for_what_is_wrong_with_them() {
    let mut router = xtr();
    let good = router.frame("site", &Ip::udp("10.1.0.2", "10.2.0.2").sized(100)).to_bytes();
    router.receive_frames("site", [good.clone()]);
    for (at, byte, reason) in [
        (12, 0x88, DropReason::UnknownEtherType),
        (14, 0x44, DropReason::MalformedIp),
        (22, 9, DropReason::BadChecksum),
    ] {
        let mut frame = good.clone();
        frame[at] = byte;
        assert_eq!(router.refuse_frame("site", frame), reason);
    }
    for len in 0..good.len() {
        let reason = if len < 18 { DropReason::RuntFrame } else { DropReason::MalformedIp };
        assert_eq!(router.refuse_frame("site", good[..len].to_vec()), reason);
    }
    let endless = Ip {
        protocol: 60,
        payload: [60, 0, 1, 4, 0, 0, 0, 0].repeat(20),
        ..Ip::udp("fd00:1::2", "fd00:2::2")
    };
    assert_eq!(router.refuse("site", &endless), DropReason::BadExtensionHeaders);
}

#[test]
fn special_addresses_are_not_forwarded_from_a_link_or_a_tunnel() {
    let mut router = router(
        &XTR.replace("10.1.0.0/16", "0.0.0.0/0"),
        "{eid: 0.0.0.0/1, locators: [{rloc: 192.0.2.2}]}",
    );
    for (source, destination, reason) in [
        ("127.0.0.1", "10.1.1.2", DropReason::MartianSource),
        ("fe80::2", "fd00:1::3", DropReason::MartianSource),
        ("10.1.0.2", "127.0.0.1", DropReason::MartianDestination),
        ("10.1.0.2", "10.1.1.255", DropReason::MartianDestination),
        ("fd00:1::2", "fe80::3", DropReason::MartianDestination),
    ] {
        let packet = Ip::udp(source, destination);
        assert_eq!(router.refuse("site", &packet), reason, "{source} to {destination}");
        assert_eq!(router.refuse("core", &packet.tunnel("192.0.2.2", "192.0.2.1")), reason);
    }
    let from_group = Ip::udp("10.2.0.2", "10.1.0.2").tunnel("224.0.0.1", "192.0.2.1");
    assert_eq!(router.refuse("core", &from_group), DropReason::MartianSource);
}
