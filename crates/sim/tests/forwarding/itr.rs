use std::collections::HashSet;

use locus_forward::{DropReason, Operation};
use locus_sim::{Ip, address};

use crate::fixtures::*;

#[test]
fn every_family_is_carried_over_every_family() {
    for ([own, rloc], [host, far, _]) in
        UNDERLAYS.into_iter().flat_map(|underlay| FAMILIES.map(|family| (underlay, family)))
    {
        let (mut router, packet) = (xtr_to(rloc), Ip { traffic_class: 0xb9, ..Ip::udp(host, far) });
        // The first packet waits for its next hop, and the second does not.
        for _ in 0..2 {
            let outer = router.pass("site", &packet, "core");
            assert_eq!((outer.source, outer.destination), (address(own), address(rloc)));
            assert_eq!((outer.ttl, outer.traffic_class, outer.dont_fragment), (63, 0xb9, true));
            let tunnelled = outer.tunnelled();
            assert_eq!((tunnelled.udp.checksum, tunnelled.header), (0, [0; 8]));
            assert_eq!(tunnelled.inner, packet.with_ttl(63));
        }
        assert_eq!(router.forwarded(Operation::Encap), 2);
    }
}

/// The outer source port and flow label that a packet gets.
fn entropy(packets: impl IntoIterator<Item = Ip>) -> HashSet<(u16, u32)> {
    let mut router = xtr_to(UNDERLAYS[1][1]);
    let outers = packets.into_iter().map(|packet| router.pass("site", &packet, "core"));
    outers.map(|outer| (outer.tunnelled().udp.source_port, outer.flow_label)).collect()
}

#[test]
fn the_source_port_and_flow_label_follow_the_five_tuple() {
    for ([host, far, _], protocol) in
        FAMILIES.into_iter().flat_map(|family| [6, 17, 132].map(|protocol| (family, protocol)))
    {
        let packet = Ip { protocol, ..Ip::udp(host, far) };
        assert_eq!(entropy((60..70).map(|len| packet.clone().sized(len))).len(), 1);
        let spread = entropy((0..200).map(|port| packet.clone().flow(port)));
        assert!(spread.iter().all(|&(port, label)| port >= 49_152 && label != 0));
        assert!(spread.iter().map(|entropy| entropy.0).collect::<HashSet<_>>().len() > 190);
        assert!(spread.iter().map(|entropy| entropy.1).collect::<HashSet<_>>().len() > 190);
    }
}

#[test]
fn fragments_and_other_protocols_are_hashed_by_address_alone() {
    for [host, far, _] in FAMILIES {
        let fragments =
            (0..5).flat_map(|port| Ip::udp(host, far).flow(port).sized(200).split(port, 64));
        let others = (0..5).map(|port| Ip { protocol: 47, ..Ip::udp(host, far).flow(port) });
        assert_eq!(entropy(fragments.chain(others)).len(), 1);
    }
    assert!(
        entropy((2..22).map(|host| Ip::ping("10.1.0.2", &format!("10.2.0.{host}"), 8))).len() > 15
    );
}

#[test]
fn options_and_extension_headers_are_kept_and_the_ports_found_behind_them() {
    let (v4, v6) = (Ip::udp("10.1.0.2", "10.2.0.2"), Ip::udp("fd00:1::2", "fd00:2::2"));
    let with_options = Ip { options: vec![0x94, 4, 0, 0], ..v4.clone() };
    let extensions = [[60, 0, 1, 4, 0, 0, 0, 0], [17, 0, 1, 4, 0, 0, 0, 0]].concat();
    let with_extensions =
        Ip { protocol: 0, payload: [extensions, v6.payload.clone()].concat(), ..v6.clone() };
    for (plain, longer) in [(v4, with_options), (v6, with_extensions)] {
        assert_eq!(xtr().pass("site", &longer, "core").tunnelled().inner, longer.with_ttl(63));
        assert_eq!(entropy([plain, longer]).len(), 1);
    }
}

#[test]
fn only_sources_in_the_database_are_encapsulated() {
    for (source, far) in [("10.9.0.2", "10.2.0.2"), ("fd00:9::2", "fd00:2::2")] {
        assert_eq!(xtr().refuse("site", &Ip::udp(source, far)), DropReason::ForeignSource);
    }
}

#[test]
fn a_destination_without_a_mapping_is_a_miss_despite_the_underlay_default_route() {
    assert_eq!(
        xtr().refuse("site", &Ip::udp("10.1.0.2", "198.51.100.2")),
        DropReason::MapCacheMiss
    );
}

#[test]
fn a_router_that_is_only_an_etr_encapsulates_nothing() {
    let mut router = router(&XTR.replace("[itr, etr]", "[etr]"), &remote("{rloc: 192.0.2.2}"));
    assert_eq!(icmp_error_for(&mut router, &Ip::udp("10.1.0.2", "10.2.0.2")), Error::NoRoute);
}

#[test]
fn negative_entries_drop_or_forward_natively() {
    let mut router =
        router(XTR, "{eid: 8.0.0.0/8, action: native}, {eid: 8.8.0.0/16, action: drop}");
    let packet = Ip::udp("10.1.0.2", "8.1.1.1");
    assert_eq!(router.pass("site", &packet, "core"), packet.with_ttl(63));
    assert_eq!(router.forwarded(Operation::Native), 1);
    assert_eq!(icmp_error_for(&mut router, &Ip::udp("10.1.0.2", "8.8.8.8")), Error::Prohibited);
    assert_eq!(router.take_drops(), [(DropReason::NegativeMapping, 1)]);
    assert_eq!(router.refuse("site", &Ip::udp("10.9.0.2", "8.1.1.1")), DropReason::ForeignSource);
}

#[test]
fn the_sites_own_subnets_are_routed_unless_a_longer_mapping_takes_them() {
    let mut router = router(
        XTR,
        "{eid: 0.0.0.0/0, locators: [{rloc: 192.0.2.2}]}, {eid: 10.1.1.128/25, locators: [{rloc: 192.0.2.3}]}",
    );
    for inside in ["10.1.1.7", "10.1.9.7"] {
        let packet = Ip::udp("10.1.0.2", inside);
        assert_eq!(router.pass("site", &packet, "annex"), packet.with_ttl(63));
    }
    assert_eq!(icmp_error_for(&mut router, &Ip::udp("10.1.0.2", "10.1.200.1")), Error::NoRoute);
    assert_eq!(
        router.pass("site", &Ip::udp("10.1.0.2", "10.1.1.130"), "core").destination,
        address("192.0.2.3")
    );
}

#[test]
fn a_default_route_in_the_site_serves_only_its_own_eids() {
    let mut router = router(&XTR.replace("10.1.8.0/21", "0.0.0.0/0"), &remote("{rloc: 192.0.2.2}"));
    router.pass("site", &Ip::udp("10.1.0.2", "10.1.200.1"), "annex");
    router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2"), "core").tunnelled();
    assert_eq!(router.refuse("site", &Ip::udp("10.1.0.2", "10.3.0.2")), DropReason::MapCacheMiss);
}

#[test]
fn the_longest_destination_wins_and_then_the_longest_source() {
    let mut router = router(
        XTR,
        "{eid: 10.2.0.0/16, locators: [{rloc: 192.0.2.16}]},
         {eid: 10.2.0.0/24, source: 10.1.0.0/25, locators: [{rloc: 192.0.2.25}]},
         {eid: 10.2.0.0/24, source: 10.1.0.0/28, locators: [{rloc: 192.0.2.28}]}",
    );
    for (source, rloc) in
        [("10.1.0.2", "192.0.2.28"), ("10.1.0.100", "192.0.2.25"), ("10.1.0.200", "192.0.2.16")]
    {
        assert_eq!(
            router.pass("site", &Ip::udp(source, "10.2.0.2"), "core").destination,
            address(rloc)
        );
    }
}

#[test]
fn versions_are_sent_to_a_versioned_mapping_with_that_of_the_longest_source() {
    let base =
        format!("{XTR}  - {{eid: 10.1.0.128/25, version: 5, locators: [{{rloc: 192.0.2.1}}]}}\n");
    let mut router =
        router(&base, &remote("{rloc: 192.0.2.2}").replace("0/24,", "0/24, version: 7,"));
    let mut header = |source, destination| {
        router.pass("site", &Ip::udp(source, destination), "core").tunnelled().header
    };
    assert_eq!(header("10.1.0.2", "10.2.0.2"), [0x50, 0x04, 0x50, 0x07, 0, 0, 0, 1]);
    assert_eq!(header("10.1.0.200", "10.2.0.2"), [0x50, 0x00, 0x50, 0x07, 0, 0, 0, 1]);
    assert_eq!(header("fd00:1::2", "fd00:2::2"), [0; 8]);
}
