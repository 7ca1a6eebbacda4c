//! Entries that the operator makes or the last run has left, and settings that change.

use std::net::Ipv4Addr;

use locus_control::Origin;
use locus_sim::{Network, address};
use locus_wire::{EidPrefix, InstanceId, Mapping, NegativeAction};

use crate::fixtures::*;

fn mapping(prefix: &str, rloc: &str) -> Mapping {
    at(prefix, rloc, 60 * MINUTE).mapping
}

fn add(network: &mut Network, mapping: Mapping) {
    network.act(A, |router| router.operate(|it, now| it.provision(now, mapping, Origin::Added)).1);
}

#[test]
fn an_added_entry_frees_waiting_packets_and_replaces_what_was_learned_inside_it() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, MINUTE), at("10.2.0.0/24", B, MINUTE)]);
    assert_eq!(network.next_hop(&to("10.3.0.2")), None);
    add(&mut network, mapping("10.2.0.0/15", PEER));
    assert_eq!(network.carried.last().unwrap().packet.destination, address(PEER));
    assert_eq!(
        (network.cached(A), network.next_hop(&to("10.2.0.2"))),
        (vec!["10.2.0.0/15".into()], Some(PEER.into()))
    );
}

#[test]
fn removing_an_entry_takes_the_learned_covers_that_would_hide_its_truth() {
    let mut network = lone_itr("");
    add(&mut network, mapping("10.2.7.0/24", PEER));
    network
        .answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, MINUTE), at("10.2.7.0/24", SPARE, MINUTE)]);
    network.act(A, |router| {
        router.operate(|it, now| it.unprovision(now, (eid("10.2.7.0/24"), None)).unwrap()).1
    });
    assert_eq!(network.next_hop(&to("10.2.7.7")), None);
}

#[test]
fn a_map_cache_with_4_million_provisioned_prefixes_takes_another_only_once_one_is_removed() {
    let entry = |number: u32| {
        let host = Ipv4Addr::from_bits(11 << 24 | number).into();
        Mapping::negative(EidPrefix::host(InstanceId::DEFAULT, host), NegativeAction::Drop, MINUTE)
    };
    let (first, further) = (entry(0).key(), entry(4_000_000).key());
    lone_itr("").router(A).operate(|control, now| {
        for mapping in (0..4_000_000).map(entry) {
            control.inspect().has_room_for(&[mapping.key()]).unwrap();
            control.provision(now, mapping, Origin::Added);
        }
        let refusal = control.inspect().has_room_for(&[further]).unwrap_err().to_string();
        assert!(refusal.contains("4000000 static and added prefixes"), "{refusal}");
        assert!(control.inspect().has_room_for(&[first]).is_ok(), "a replacement needs no room");
        control.unprovision(now, first).unwrap();
        assert!(control.inspect().has_room_for(&[further]).is_ok());
    });
}

#[test]
fn restored_entries_serve_at_once_and_those_in_use_are_checked_at_a_tenth_of_the_rate() {
    let prefix = |n: u32| format!("11.{}.{}.0/24", n >> 8, n & 255);
    let truth = Vec::from_iter(
        (0..2000).map(|n| format!("{{eid: {}, locators: [{{rloc: {SPARE}}}]}}", prefix(n))),
    );
    let mut network = network(&format!("static: [{}]", truth.join(", ")), &[&xtr(1)]);
    let saved = Vec::from_iter((0..2000).map(|n| mapping(&prefix(n), B)));
    network.act(A, |router| router.operate(|control, now| control.restore(now, &saved)).1);
    let next_hops = |network: &mut Network, numbers: std::ops::Range<u32>, expected: &str| {
        assert!(numbers.into_iter().all(|n| {
            network.next_hop(&to(&prefix(n).replace("0/24", "1"))).unwrap() == expected
        }));
    };
    next_hops(&mut network, 0..1000, B);
    network.run(25 * SECOND);
    let requests = network.requests(A);
    assert!(requests.len() == 1000 && shortest_gap(&requests) >= SECOND / 100);
    next_hops(&mut network, 0..1000, SPARE);

    // The others are checked once they are used.
    next_hops(&mut network, 1000..2000, B);
    network.run(21 * SECOND);
    next_hops(&mut network, 1000..2000, SPARE);
}

#[test]
fn new_resolvers_and_timers_apply_to_what_is_under_way() {
    let slow = xtr(1).replace("{probing: false}", "{probe_interval: 1h}")
        + "map_cache: {static: [{eid: 10.3.0.0/16, locators: [{rloc: 192.0.2.3}]}]}";
    let mut network =
        network("", &[&slow.replace("resolvers: [", "resolvers: [192.0.2.98, 192.0.2.99, ")]);
    network.send(A, &to("10.2.0.2"));
    network.run(SECOND + MOMENT);
    network.act(A, |router| router.reconfigure(&slow.replace("1h", "1s")));
    network.run(10 * SECOND);
    assert_eq!(network.requests(A).last().unwrap().0.packet.destination, address(SERVER));
    assert!(!network.router(A).locators()[0].is_up);
}

#[test]
fn a_smaller_capacity_or_a_fixed_cover_empties_a_large_cache_in_stages() {
    let saved =
        Vec::from_iter((0..5000).map(|n| mapping(&format!("11.{}.{}.0/24", n >> 8, n & 255), B)));
    let shrink: fn(&mut Network) =
        |it| it.act(A, |router| router.reconfigure(&(xtr(1) + "map_cache: {capacity: 1}")));
    for change in [shrink, |it| add(it, mapping("11.0.0.0/8", B))] {
        let mut network = lone_itr("");
        network.act(A, |router| router.operate(|control, now| control.restore(now, &saved)).1);
        change(&mut network);
        assert!(network.cached(A).len() > 4000);
        network.run(MOMENT);
        assert_eq!(network.cached(A).len(), 1);
    }
}
