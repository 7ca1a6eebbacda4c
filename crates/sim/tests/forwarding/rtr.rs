use std::collections::HashMap;

use locus_forward::{DropReason, Operation};
use locus_sim::{Ip, Router, address};

use crate::fixtures::*;

fn arriving(port: u16) -> Ip {
    Ip::udp("10.1.0.2", "10.2.0.2").flow(port).tunnel("192.0.2.1", "192.0.2.10")
}

fn next_hops(router: &mut Router, packets: impl IntoIterator<Item = Ip>) -> HashMap<String, usize> {
    let mut counts = HashMap::new();
    for packet in packets {
        *counts.entry(router.pass("core", &packet, "core").destination.to_string()).or_default() +=
            1;
    }
    counts
}

fn only_next_hop(locators: &str) -> String {
    let counts = next_hops(&mut rtr(&remote(locators)), (0..50).map(arriving));
    assert_eq!(counts.len(), 1);
    counts.into_keys().collect()
}

#[test]
fn a_packet_follows_a_path_of_mixed_families() {
    let mappings = remote("{path: [192.0.2.10, '2001:db8::11', 192.0.2.2]}");
    let second = "roles: rtr\ninterfaces: [{name: core, side: core, device: net_null0, addresses: [192.0.2.11/24, '2001:db8::11/64']}]\n";
    for [host, far, _] in FAMILIES {
        let packet = Ip { traffic_class: 0x2a, ..Ip::udp(host, far) };
        let first_leg = router(XTR, &mappings).pass("site", &packet, "core");
        let second_leg = rtr(&mappings).pass("core", &first_leg, "core");
        let third_leg = router(second, &mappings).pass("core", &second_leg, "core");
        let legs = [
            ("192.0.2.1", "192.0.2.10", 63),
            ("2001:db8::10", "2001:db8::11", 62),
            ("192.0.2.11", "192.0.2.2", 61),
        ];
        for (leg, (source, destination, ttl)) in [first_leg, second_leg, third_leg].iter().zip(legs)
        {
            assert_eq!(
                (leg.source, leg.destination, leg.ttl, leg.traffic_class),
                (address(source), address(destination), ttl, 0x2a)
            );
            assert_eq!(leg.tunnelled().inner, packet.with_ttl(ttl));
        }
    }
}

#[test]
fn the_new_outer_ttl_is_the_old_one_less_one() {
    let mut router = rtr(&remote("{rloc: 192.0.2.2}"));
    for (old, new, inner) in [(9, 8, 8), (254, 253, 63)] {
        let outer = router.pass("core", &arriving(1).with_ttl(old), "core");
        assert_eq!((outer.ttl, outer.tunnelled().inner.ttl), (new, inner));
    }
    assert_eq!(router.forwarded(Operation::Reencap), 2);
}

#[test]
fn congestion_is_carried_on_by_way_of_the_inner_header() {
    let mut router = rtr(&remote("{rloc: 192.0.2.2}"));
    let capable = Ip { traffic_class: 2, ..Ip::udp("10.1.0.2", "10.2.0.2") }
        .tunnel("192.0.2.1", "192.0.2.10");
    let outer = router.pass("core", &Ip { traffic_class: 3, ..capable }, "core");
    assert_eq!((outer.traffic_class, outer.tunnelled().inner.traffic_class), (3, 3));
    assert_eq!(
        router.refuse("core", &Ip { traffic_class: 3, ..arriving(1) }),
        DropReason::Congestion
    );
}

#[test]
fn only_paths_that_contain_the_rtr_count_even_at_a_worse_priority() {
    let locators = "{path: [192.0.2.20, 192.0.2.2]}, {rloc: 192.0.2.3}, {path: [192.0.2.9, 192.0.2.10, 192.0.2.11, 192.0.2.2], priority: 9}";
    assert_eq!(only_next_hop(locators), "192.0.2.11");
}

#[test]
fn an_rtr_on_no_usable_path_acts_as_an_itr() {
    assert_eq!(only_next_hop("{path: [192.0.2.20, 192.0.2.2]}"), "192.0.2.20");
    assert_eq!(
        only_next_hop("{path: [192.0.2.10, 192.0.2.11], priority: 255}, {rloc: 192.0.2.3}"),
        "192.0.2.3"
    );
}

#[test]
fn a_path_may_name_the_rtr_once_in_each_family() {
    assert_eq!(only_next_hop("{path: [192.0.2.10, '2001:db8::10', '2001:db8::2']}"), "2001:db8::2");
}

#[test]
fn the_itrs_choice_does_not_bias_the_rtrs() {
    let mappings = remote(
        "{path: [192.0.2.10, 192.0.2.11, 192.0.2.2], weight: 25}, {path: [192.0.2.10, 192.0.2.12, 192.0.2.2], weight: 25},
         {path: [192.0.2.20, 192.0.2.2], weight: 50}",
    );
    let mut itr = router(XTR, &mappings);
    let sent =
        (0..4000).map(|port| itr.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2").flow(port), "core"));
    let counts = next_hops(
        &mut rtr(&mappings),
        sent.filter(|outer| outer.destination == address("192.0.2.10")),
    );
    assert!(
        counts["192.0.2.11"].abs_diff(1000) < 120 && counts["192.0.2.12"].abs_diff(1000) < 120,
        "{counts:?}"
    );
}

#[test]
fn an_rtr_never_sends_to_itself_or_relays_natively() {
    for locators in ["{rloc: 192.0.2.10}", "{path: [192.0.2.9, 192.0.2.10]}"] {
        assert_eq!(rtr(&remote(locators)).refuse("core", &arriving(1)), DropReason::NoLocator);
    }
    assert_eq!(
        rtr("{eid: 10.2.0.0/24, action: native}").refuse("core", &arriving(1)),
        DropReason::NegativeMapping
    );
    assert_eq!(rtr("").refuse("core", &arriving(1)), DropReason::MapCacheMiss);
}
