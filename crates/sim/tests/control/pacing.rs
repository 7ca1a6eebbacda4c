//! How often Map-Requests go out, and to whom.

use std::net::Ipv4Addr;
use std::time::Duration;

use locus_forward::{DropReason, Operation};
use locus_sim::{Ip, Network, Rewrite, address};
use locus_wire::Rloc;
use locus_wire::control::Message;

use crate::fixtures::*;

/// Sends ten packets a second to one host.
fn keep_sending(network: &mut Network, host: &str, seconds: u32) {
    for _ in 0..10 * seconds {
        network.send(A, &to(host));
        network.run(SECOND / 10);
    }
}

fn scan(numbers: std::ops::Range<u32>) -> Vec<Ip> {
    let host = |number| Ipv4Addr::from_bits((32 << 24) + 97 * number).into();
    numbers.map(|number| Ip { destination: host(number), ..to("32.0.0.0") }).collect()
}

#[test]
fn a_miss_sends_one_request_in_an_ecm() {
    let mut network = lone_itr("");
    (0..5).for_each(|_| network.send(A, &to("10.2.0.2")));
    let [(carried, request)] = &network.requests(A)[..] else { panic!("not one request") };
    assert_eq!(carried.packet.destination, address(SERVER));
    assert_eq!(
        (request.queries[0].eid, request.source_eid),
        (eid("10.2.0.2"), Some(eid("10.1.0.2")))
    );
    assert_eq!(request.itr_rlocs, [A, "2001:db8::1"].map(|rloc| Rloc(address(rloc))));
}

#[test]
fn ten_requests_go_a_second_apart_and_then_there_is_a_pause() {
    let mut network = lone_itr("");
    keep_sending(&mut network, "10.2.0.2", 60);
    let requests = network.requests(A);
    let seconds: Vec<_> =
        requests.iter().map(|(sent, _)| (sent.at - requests[0].0.at).as_secs()).collect();
    assert_eq!(seconds, Vec::from_iter((0..10).chain(39..49)));
    assert_eq!(shortest_gap(&requests), SECOND);
}

#[test]
fn asking_ends_with_the_traffic() {
    let mut network = lone_itr("");
    network.send(A, &to("10.2.0.2"));
    network.run(MINUTE);
    assert_eq!(network.requests(A).len(), 3);
    assert_eq!(network.router(A).summary().requests_outstanding, 0);
}

#[test]
fn the_overall_rate_is_kept() {
    let mut network = lone_itr("  request_rate: 50");
    for tick in 0..100 {
        network.act(A, |router| router.receive_all("site", &scan(tick * 20..(tick + 1) * 20)));
        network.run(SECOND / 10);
    }
    // A tenth of a second's worth may go at once.
    assert!((500..=505).contains(&network.requests(A).len()), "{}", network.requests(A).len());
}

#[test]
fn a_scan_of_a_million_addresses_is_bounded_and_spares_known_traffic() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 10 * MINUTE)]);
    let (mut most_held, mut most_outstanding) = (0, 0);
    for tick in 0..1000 {
        network.act(A, |router| router.receive_all("site", &scan(tick * 1000..(tick + 1) * 1000)));
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
        network.run(SECOND / 100);
        most_held = most_held.max(network.router(A).pending());
        most_outstanding = most_outstanding.max(network.router(A).summary().requests_outstanding);
    }
    assert!((1000..=16_384).contains(&most_held), "{most_held}");
    assert!(most_outstanding <= 10_100 && network.requests(A).len() <= 10_101);
    assert_eq!(network.router(A).forwarded(Operation::Encap), 1001);

    network.run(MINUTE);
    assert_eq!(network.router(A).summary().requests_outstanding, 0);
    let drops = network.drops(A);
    assert_eq!(drops.iter().map(|(_, count)| count).sum::<u64>(), 1_000_000, "{drops:?}");
    assert!(drops.iter().any(|&(reason, _)| reason == DropReason::MissOverflow));
}

#[test]
fn a_scan_does_not_starve_a_refresh() {
    let itr = xtr(1) + "  request_rate: 10";
    let mut network =
        network("static: [{eid: 10.2.0.0/16, ttl: 1m, locators: [{rloc: 192.0.2.2}]}]", &[&itr]);
    network.send(A, &to("10.2.0.2"));
    network.run(SECOND);
    // The server's answers would soon cover the scan.
    network.rewrite = Box::new(|_, message| match message {
        Message::Reply(it) if it.records[0].mapping.locators.is_empty() => Rewrite::Lose,
        _ => Rewrite::Keep,
    });
    for tick in 0..1500 {
        network.act(A, |router| router.receive_all("site", &scan(tick * 10..(tick + 1) * 10)));
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B), "at tick {tick}");
        network.run(SECOND / 10);
    }
    assert!(network.requests(A).len() > 1400, "the scan did not fill the rate");
}

#[test]
fn a_silent_resolver_is_passed_over_and_tried_again_later() {
    let itr = xtr(1).replace("[192.0.2.100]", "[192.0.2.99, 192.0.2.100]");
    let mut network = network(SITES, &[&itr, &xtr(2)]);
    let mut resolvers_asked = |host, wait: Duration| {
        network.carried.clear();
        network.send(A, &to(host));
        network.run(wait);
        Vec::from_iter(
            network.requests(A).iter().map(|(sent, _)| sent.packet.destination.to_string()),
        )
    };
    assert_eq!(resolvers_asked("10.2.0.2", 2 * SECOND), ["192.0.2.99", SERVER]);
    assert_eq!(resolvers_asked("64.0.0.1", MINUTE), [SERVER]);
    assert_eq!(resolvers_asked("128.0.0.1", 2 * SECOND), ["192.0.2.99", SERVER]);
    assert_eq!(network.delivered, [to("10.2.0.2").with_ttl(62)]);
}
