//! How learned entries are refreshed, replaced, expired and evicted.

use std::time::Duration;

use locus_sim::{Network, address};

use crate::fixtures::*;

fn with_mappings(mappings: &str) -> Network {
    network(&format!("static: [{mappings}]"), &[&xtr(1)])
}

/// Has A use an entry and waits until it asks for it again.
fn await_refresh(network: &mut Network, host: &str) {
    let asked = network.requests(A).len();
    while network.requests(A).len() == asked {
        assert!(network.next_hop(&to(host)).is_some(), "the entry went without being asked for");
        network.run(SECOND);
    }
}

#[test]
fn an_idle_entry_expires_without_a_request() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 5 * MINUTE)]);
    network.run(5 * MINUTE - MOMENT);
    assert_eq!(network.cached(A), ["10.2.0.0/16"]);
    network.run(MOMENT);
    assert_eq!(network.cached(A), [""; 0]);
    assert_eq!(network.requests(A).len(), 1);
}

#[test]
fn traffic_never_sees_a_gap_and_follows_a_change() {
    let mapping = |rloc| format!("{{eid: 10.2.0.0/16, ttl: 1m, locators: [{{rloc: {rloc}}}]}}");
    let mut network = with_mappings(&mapping(B));
    network.send(A, &to("10.2.0.2"));
    let mut hops = Vec::new();
    for second in 0..300 {
        if second == 100 {
            network.start_server(SERVER, &format!("static: [{}]", mapping("192.0.2.3")));
        }
        network.run(SECOND);
        hops.push(network.next_hop(&to("10.2.0.2")).expect("a gap"));
    }
    hops.dedup();
    assert_eq!(hops, [B, "192.0.2.3"]);
    assert_eq!(network.requests(A).len(), 1 + 300 / 45);
}

#[test]
fn an_entry_serves_to_its_end_while_the_resolver_is_away() {
    let mut network = with_mappings("{eid: 10.2.0.0/16, ttl: 10m, locators: [{rloc: 192.0.2.2}]}");
    network.send(A, &to("10.2.0.2"));
    network.run(SECOND);
    network.cut_off.insert(address(SERVER));
    for _ in 1..600 {
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
        network.run(SECOND);
    }
    network.run(SECOND);
    assert_eq!(network.next_hop(&to("10.2.0.2")), None);
}

#[test]
fn a_ttl_of_zero_removes_at_once() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 10 * MINUTE)]);
    await_refresh(&mut network, "10.2.0.2");
    network.answer(&[at("10.2.0.0/16", B, Duration::ZERO)]);
    assert_eq!(network.cached(A), [""; 0]);
}

#[test]
fn a_cover_goes_no_later_than_what_is_inside_it() {
    let mut network = lone_itr("");
    network.answer_miss(
        "10.2.0.2",
        &[at("10.2.0.0/16", B, 60 * MINUTE), at("10.2.7.0/24", "192.0.2.7", MINUTE)],
    );
    network.run(MINUTE);
    assert_eq!(network.cached(A), [""; 0]);
}

#[test]
fn a_new_answer_replaces_what_was_inside_its_prefix() {
    let mut network = lone_itr("");
    network.answer_miss(
        "10.2.0.2",
        &[at("10.2.0.0/16", B, MINUTE), at("10.2.7.0/24", "192.0.2.7", MINUTE)],
    );
    await_refresh(&mut network, "10.2.0.2");
    network.answer(&[at("10.2.0.0/16", B, MINUTE), at("10.2.8.0/24", "192.0.2.8", MINUTE)]);
    assert_eq!(network.cached(A), ["10.2.0.0/16", "10.2.8.0/24"]);
}

#[test]
fn a_full_cache_evicts_idle_entries_and_keeps_those_in_use() {
    let mut network = lone_itr("map_cache: {capacity: 4}");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 60 * MINUTE)]);
    for site in 3..40 {
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
        network.answer_miss(
            &format!("10.{site}.0.2"),
            &[at(&format!("10.{site}.0.0/16"), B, 60 * MINUTE)],
        );
        assert_eq!(network.cached(A).len(), 4.min(site - 1));
        network.run(SECOND);
    }
}

#[test]
fn eviction_never_leaves_a_cover_without_its_more_specifics() {
    let mut network = lone_itr("map_cache: {capacity: 5}");
    let family = [at("10.2.0.0/16", B, 60 * MINUTE), at("10.2.7.0/24", "192.0.2.7", 60 * MINUTE)];
    network.answer_miss("10.2.0.2", &family);
    for site in (3..40).rev() {
        if site > 20 {
            assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
        }
        network.answer_miss(
            &format!("10.{site}.0.2"),
            &[at(&format!("10.{site}.0.0/16"), B, 60 * MINUTE)],
        );
        let cached = network.cached(A);
        let [cover, inner] =
            ["10.2.0.0/16", "10.2.7.0/24"].map(|prefix| cached.iter().any(|other| other == prefix));
        assert!(cached.len() <= 5 && (inner || !cover), "{cached:?}");
    }
    assert!(!network.cached(A).contains(&"10.2.0.0/16".into()));
}

#[test]
fn an_entry_without_a_usable_locator_is_asked_for_at_the_paced_rate() {
    let mapping = |is_up| {
        format!("{{eid: 10.2.0.0/16, locators: [{{rloc: 192.0.2.2, reachable: {is_up}}}]}}")
    };
    let mut network = with_mappings(&mapping(false));
    for _ in 0..200 {
        assert_eq!(network.next_hop(&to("10.2.0.2")), None);
        network.run(SECOND / 10);
    }
    assert!(network.requests(A).len() >= 19 && shortest_gap(&network.requests(A)) >= SECOND);

    network.start_server(SERVER, &format!("static: [{}]", mapping(true)));
    network.run(SECOND + MOMENT);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
}
