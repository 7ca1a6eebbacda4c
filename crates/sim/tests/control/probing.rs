//! RLOC probing.

use std::time::Duration;

use locus_sim::{Carried, LATENCY, Network, address};
use locus_wire::control::{MapReply, MapRequest, Message, Record};

use crate::fixtures::*;

/// Three ETRs of one site.
const ETRS: [&str; 3] = [B, "192.0.2.3", "192.0.2.4"];

/// A has twenty static mappings, each to all of [`ETRS`].
fn multihomed(reachability: &str) -> Network {
    let locators = ETRS.map(|rloc| format!("{{rloc: {rloc}}}")).join(", ");
    let mappings: Vec<_> =
        (0..20).map(|n| format!("{{eid: 10.2.{n}.0/24, locators: [{locators}]}}")).collect();
    let itr = xtr(1).replace("probing: false", reachability)
        + &format!("map_cache: {{static: [{}]}}", mappings.join(", "));
    let etrs = [2, 3, 4].map(|n| xtr(n).replace(&format!("10.{n}."), "10.2."));
    network("", &[&itr, &etrs[0], &etrs[1], &etrs[2]])
}

fn probes(network: &Network, to: &str) -> Vec<(Carried, MapRequest)> {
    let mut probes = network.messages(|message| match message {
        Message::Request(request) if request.is_probe => Some(request),
        _ => None,
    });
    probes.retain(|(carried, _)| to.is_empty() || carried.packet.destination == address(to));
    probes
}

/// The next hop of ten flows to each mapping.
fn spread(network: &mut Network) -> Vec<String> {
    let hop = |flow| network.next_hop(&to(&format!("10.2.{}.9", flow % 20)).flow(flow)).unwrap();
    (0..200).map(hop).collect()
}

/// Runs until B is up or down, and returns how long that took.
fn until_b_is(network: &mut Network, is_up: bool) -> Duration {
    let started = network.now();
    while network.router(A).locators()[0].is_up != is_up {
        assert!(network.now() < started + 10 * MINUTE);
        network.run(5 * LATENCY);
    }
    network.now() - started
}

#[test]
fn each_rloc_is_probed_once_an_interval_with_jitter() {
    let mut network = multihomed("");
    network.run(10 * MINUTE);
    for (rloc, status) in ETRS.into_iter().zip(network.router(A).locators()) {
        let probes = probes(&network, rloc);
        assert!((57..=63).contains(&probes.len()), "{}", probes.len());
        assert!((9 * SECOND..10 * SECOND - MOMENT).contains(&shortest_gap(&probes)));
        assert_eq!(
            (status.is_up, status.round_trip, status.lost, status.prefixes),
            (true, Some(2 * LATENCY), 0, 20)
        );
    }
}

#[test]
fn probes_keep_to_one_a_second_for_a_prefix() {
    let mut network = multihomed("probe_interval: 1s");
    network.run(MINUTE);
    let mut probes = probes(&network, "");
    let first = probes[0].1.queries[0].eid;
    probes.retain(|(_, probe)| probe.queries[0].eid == first);
    assert!(probes.len() > 40 && shortest_gap(&probes) >= SECOND);
    assert_eq!(network.router(A).summary().locators_up, 3);
}

#[test]
fn probes_leave_a_prefix_the_turns_that_its_refresh_needs() {
    let server =
        "static: [{eid: 10.2.0.0/16, ttl: 1m, locators: [{rloc: 192.0.2.2}, {rloc: 192.0.2.3}]}]";
    let itr = xtr(1).replace("probing: false", "probe_interval: 1s");
    let mut network = network(server, &[&itr, &xtr(2), &xtr(3).replace("10.3.", "10.2.")]);
    network.send(A, &to("10.2.0.2"));
    for _ in 0..200 {
        network.run(SECOND);
        assert!(network.next_hop(&to("10.2.0.2")).is_some());
    }
    let mut all = [probes(&network, ""), network.requests(A).split_off(1)].concat();
    all.sort_by_key(|(carried, _)| carried.at);
    assert!(shortest_gap(&all) >= SECOND);
}

#[test]
fn a_dead_rloc_leaves_every_mapping_at_once_and_other_flows_stay() {
    let mut network = multihomed("");
    let before = spread(&mut network);
    assert!(ETRS.iter().all(|rloc| before.iter().any(|hop| hop == rloc)));

    network.cut_off.insert(address(B));
    assert!((12 * SECOND..26 * SECOND).contains(&until_b_is(&mut network, false)));
    for (before, after) in before.iter().zip(spread(&mut network)) {
        assert!(after != B && (before == B || after == *before));
    }
    assert_eq!(network.router(A).locators()[0].lost, 3);

    network.cut_off.clear();
    until_b_is(&mut network, true);
    assert_eq!(spread(&mut network), before);
}

#[test]
fn an_rloc_that_keeps_failing_takes_ever_longer_to_return() {
    let mut network = multihomed("probe_interval: 5s");
    let answers_needed = [(); 3].map(|()| {
        network.cut_off.insert(address(B));
        until_b_is(&mut network, false);
        network.cut_off.clear();
        network.carried.clear();
        until_b_is(&mut network, true);
        probes(&network, B).len()
    });
    assert_eq!(answers_needed, [2, 4, 8]);
}

#[test]
fn at_50_ms_every_probe_is_answered_and_failover_is_quick() {
    let mut network = multihomed("probe_interval: 50ms");
    network.run(10 * SECOND);
    let status = network.router(A).locators()[0];
    assert!(status.probes >= 190 && status.lost == 0 && network.drops(B).is_empty(), "{status:?}");
    network.cut_off.insert(address(B));
    assert!(until_b_is(&mut network, false) <= 230 * LATENCY);
}

#[test]
fn an_answer_without_authority_counts_only_if_it_states_no_locator() {
    let mut network = multihomed("");
    network.cut_off.insert(address(B));
    while probes(&network, B).is_empty() {
        network.run(MOMENT);
    }
    let nonce = probes(&network, B)[0].1.nonce;
    for (locators, counts) in [("locators: [{rloc: 192.0.2.2}]", false), ("action: drop", true)] {
        let records = vec![Record {
            authoritative: false,
            ..record(&format!("{{eid: 10.2.0.0/24, {locators}}}"))
        }];
        network.inject(
            B,
            A,
            &MapReply { is_probe: true, ..MapReply::new(nonce, records) }.to_bytes(),
        );
        assert_eq!(network.router(A).locators()[0].round_trip.is_some(), counts);
    }
}

#[test]
fn each_router_of_a_path_probes_only_its_next_hop() {
    let path = "{path: [{rloc: 192.0.2.10, probe: true}, {rloc: 192.0.2.2, probe: true}]}";
    let [itr, rtr] = [&*xtr(1), RTR].map(|yaml| yaml.replace("probing: false", ""));
    let mut network = network(SITES, &[&itr, &rtr, &xtr(2).replace("{rloc: 192.0.2.2}", path)]);
    network.send(A, &to("10.2.0.2"));
    network.run(MINUTE);
    for (router, next_hop) in [(A, "192.0.2.10"), ("192.0.2.10", B)] {
        let [status] = network.router(router).locators()[..] else { panic!("not one RLOC") };
        assert_eq!((status.rloc.0, status.is_up, status.lost), (address(next_hop), true, 0));
        assert!(status.probes >= 5);
    }
}

#[test]
fn traffic_leaves_within_three_intervals_though_its_locators_share_the_pace_of_one_prefix() {
    let mapping = "map_cache: {static: [{eid: 10.2.0.0/16, locators: [{rloc: 192.0.2.2}, {rloc: 192.0.2.3, priority: 2}]}]}";
    let itr = xtr(1).replace("probing: false", "probe_interval: 1s") + mapping;
    for phase in 0..20 {
        let mut network = network("", &[&itr, &xtr(2), &xtr(3).replace("10.3.", "10.2.")]);
        network.run(10 * SECOND + SECOND * phase / 10);
        network.cut_off.insert(address(B));
        network.run(3 * SECOND);
        assert_eq!(network.next_hop(&to("10.2.0.2")).unwrap(), ETRS[1]);
        assert!(shortest_gap(&probes(&network, "")) >= SECOND);
    }
}

#[test]
fn an_rloc_that_has_yet_to_return_serves_if_no_other_does() {
    let mut network = multihomed("probe_interval: 5s");
    for _ in 0..4 {
        until_b_is(&mut network, true);
        network.cut_off.insert(address(B));
        until_b_is(&mut network, false);
        network.cut_off.clear();
    }
    network.run(6 * SECOND);
    assert!(!spread(&mut network).contains(&B.into()));
    network.cut_off.extend(ETRS[1..].iter().copied().map(address));
    network.run(15 * SECOND);
    assert!(!network.router(A).locators()[0].is_up);
    assert!(spread(&mut network).iter().all(|hop| hop == B));
}
