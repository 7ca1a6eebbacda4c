//! Asking again for what nothing else would correct, and for every packet that waits.

use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::{Ip, Network};
use locus_wire::control::Record;
use locus_wire::{Mapping, NegativeAction};

use crate::fixtures::*;

fn negative(prefix: &str, action: NegativeAction, ttl: Duration) -> Record {
    Record { mapping: Mapping::negative(eid(prefix), action, ttl), authoritative: false }
}

/// How many requests A sends in a minute of packets to a host, each of which gets the same answer.
fn requests_for(network: &mut Network, answer: &Record, packets_per_second: u32) -> usize {
    let mut count = 0;
    for _ in 0..240 {
        (0..packets_per_second / 4).for_each(|_| network.send(A, &to("10.2.0.2")));
        network.run(SECOND / 4);
        if !network.requests(A).is_empty() {
            network.answer(std::slice::from_ref(answer));
            count += 1;
        }
        network.carried.clear();
    }
    count
}

#[test]
fn a_negative_mapping_is_asked_for_again_while_it_costs_packets() {
    use NegativeAction::*;
    let long =
        [NoAction, Drop, PolicyDenied, AuthFailure].map(|action| (action, 15 * MINUTE, 17..=20));
    for (action, ttl, expected) in
        long.into_iter().chain([(Native, MINUTE, 17..=20), (Native, 15 * MINUTE, 1..=1)])
    {
        let (mut network, answer) = (lone_itr(""), negative("10.2.0.0/16", action, ttl));
        assert!(expected.contains(&requests_for(&mut network, &answer, 4)), "{action}");
        assert!(requests_for(&mut network, &answer, 0) <= 2, "{action}");
    }
}

#[test]
fn any_mapping_in_use_is_asked_for_again_if_the_operator_says_so() {
    let (mut network, answer) = (lone_itr(""), at("10.2.0.0/16", B, 60 * MINUTE));
    assert_eq!(requests_for(&mut network, &answer, 4), 1);
    network.act(A, |router| router.reconfigure(&(xtr(1) + "map_cache: {recheck_interval: 10s}")));
    assert_eq!(requests_for(&mut network, &answer, 4), 6);
}

#[test]
fn a_negative_mapping_is_asked_of_each_resolver_in_turn() {
    let itr = xtr(1).replace("resolvers: [", "resolvers: [192.0.2.101, ");
    let mut network = network(SITES, &[&itr, &xtr(2)]);
    network.start_server("192.0.2.101", SITES);
    network.exchange_traffic(4 * SECOND, false);
    assert_eq!(network.exchange_traffic(10 * MINUTE, false), 0);
}

#[test]
fn a_packet_that_an_answer_leaves_waiting_is_asked_for_again() {
    let mut network = lone_itr("");
    network
        .answer_miss("10.2.0.2", &[negative("10.2.0.0/16", NegativeAction::SendRequest, MINUTE)]);
    network.run(SECOND);
    network.answer(&[at("10.2.0.0/16", B, MINUTE)]);
    assert_eq!((network.requests(A).len(), network.router(A).summary().held), (2, 0));
    assert_eq!(network.drops(A), []);
}

#[test]
fn so_is_a_packet_from_a_source_that_the_answer_leaves_out() {
    let mut network = lone_itr("  source_lookups: true");
    ["10.1.0.2", "10.1.7.2"]
        .iter()
        .for_each(|source| network.send(A, &Ip::udp(source, "10.2.0.2")));
    network
        .answer(&[record("{eid: 10.2.0.0/16, source: 10.1.0.0/24, locators: {rloc: 192.0.2.2}}")]);
    network.run(SECOND);
    let asked = Vec::from_iter(network.requests(A).iter().map(|(_, it)| it.source_eid.unwrap()));
    assert_eq!(asked, [eid("10.1.0.2"), eid("10.1.7.2")]);
}

#[test]
fn no_packet_is_held_while_the_requests_for_it_have_to_pause() {
    let mut network = lone_itr("");
    network.exchange_traffic(15 * SECOND, false);
    network.drops(A);
    network.send(A, &to("10.2.0.2"));
    assert_eq!(
        (network.router(A).summary().held, network.drops(A)),
        (0, vec![(DropReason::MapCacheMiss, 1)])
    );
}
