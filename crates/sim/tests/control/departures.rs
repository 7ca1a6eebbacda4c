//! Prefixes that leave an ETR while others still send to it. Site C takes them over.

use locus_forward::DropReason;
use locus_sim::{Ip, Network, address};
use locus_wire::InstanceId;

use crate::fixtures::*;

const C: &str = "192.0.2.3";
const MOVING: &str = "10.2.5.0/24";

/// An ETR of site B's, with these prefixes.
fn etr(number: u8, prefixes: &[&str]) -> String {
    let entry = |eid| format!("{{eid: {eid}, locators: [{{rloc: 192.0.2.{number}}}]}}");
    let old = format!("{{eid: 10.{number}.0.0/16, locators: [{{rloc: 192.0.2.{number}}}]}}");
    xtr(number)
        .replace(&old, &Vec::from_iter(prefixes.iter().map(entry)).join(", "))
        .replace(&format!("10.{number}.0.1"), "10.2.0.1")
        .replace(&format!("key-{number}"), "key-2")
}

/// A has learned that B has [`MOVING`] besides the prefix that it `keeps`, and now it is C's or nobody's.
fn after_departure(keeps: &str, is_taken: bool, edit: impl Fn(String) -> String) -> Network {
    let (old, new) = (edit(etr(2, &[keeps, MOVING])), edit(etr(2, &[keeps])));
    let mut network = network(SITES, &[&xtr(1), &old, &etr(3, &["10.2.9.0/24"])]);
    network.send(A, &to("10.2.5.2"));
    network.run(10 * SECOND);
    network.reload(B, &new);
    if is_taken {
        network.reload(C, &etr(3, &[MOVING]));
    }
    network.run(SECOND);
    network
}

#[test]
fn one_packet_to_a_prefix_that_has_left_moves_its_sender_in_every_role_of_the_etr() {
    let edits: [fn(String) -> String; 4] = [
        |config| config,
        |config| config + "trusted_underlay: false",
        |config| config.replace("[itr, etr]", "[etr, petr]") + "proxy: {sources: [10.0.0.0/8]}",
        |config| {
            config.replace("[itr, etr]", "[etr, pitr]") + "proxy: {destinations: [10.0.0.0/8]}"
        },
    ];
    for (keeps, edit) in
        ["10.2.0.0/24", "10.2.0.0/16"].into_iter().flat_map(|it| edits.map(|edit| (it, edit)))
    {
        let mut network = after_departure(keeps, true, edit);
        assert_eq!(network.next_hop(&to("10.2.5.2")).unwrap(), B);
        network.run(MOMENT);
        assert_eq!(network.next_hop(&to("10.2.5.2")).unwrap(), C, "{}", edit(keeps.into()));
    }
}

#[test]
fn a_prefix_that_has_left_lisp_is_forwarded_natively_within_five_seconds() {
    let mut network = after_departure("10.2.0.0/24", false, |config| config);
    let hops = Vec::from_iter((0..10).map(|_| {
        network.run(SECOND / 2);
        network.next_hop(&to("10.2.5.2"))
    }));
    assert_eq!([hops[0].as_deref(), hops[9].as_deref()], [Some(B), Some("10.2.5.2")]);
}

/// How many SMRs a minute of packets to these hosts draws from B.
fn smrs_for(network: &mut Network, host: impl Fn(u32) -> String) -> usize {
    for round in 0..600 {
        network.tunnel(&to(&host(round)), [0; 8], PEER, B);
        network.run(SECOND / 10);
    }
    network.smrs(PEER).len()
}

#[test]
fn a_sender_gets_one_smr_in_three_seconds_and_none_for_long_if_its_packets_are_delivered() {
    for (keeps, expected) in [("10.2.0.0/24", 20), ("10.2.0.0/16", 10)] {
        let mut network = after_departure(keeps, true, |config| config);
        assert_eq!(smrs_for(&mut network, |round| format!("10.2.5.{}", round % 200 + 2)), expected);
        assert!(shortest_gap(&network.smrs(PEER)) >= 3 * SECOND);
    }
}

#[test]
fn addresses_that_were_never_here_draw_few_smrs_and_none_on_an_untrusted_underlay() {
    let scan = |round| format!("10.{}.{}.1", 100 + round / 256, round % 256);
    let mut trusting = network(SITES, &[&xtr(2)]);
    assert!((20..=28).contains(&smrs_for(&mut trusting, scan)));
    assert_eq!(trusting.drops(B), [(DropReason::ForeignDestination, 600)]);
    assert_eq!(smrs_for(&mut network(SITES, &[&(xtr(2) + "trusted_underlay: false")]), scan), 0);
}

#[test]
fn the_source_eid_and_the_record_of_an_smr_are_of_one_family_and_instance() {
    let site = |priority| {
        let entry = |eid, instance| {
            format!(
                "{{eid: '{eid}', instance: {instance}, locators: [{{rloc: {B}, priority: {priority}}}]}}, "
            )
        };
        let more = [entry("fd00:2::/64", 0), entry("10.2.0.0/24", 0), entry("10.2.0.0/24", 7)];
        xtr(2).replace("database: [", &format!("database: [{}", more.concat()))
    };
    let mut network = network(SITES, &[&xtr(1), &site(1)]);
    network.exchange_traffic(SECOND, true);
    network.reload(B, &site(2));
    let header = (0x08 << 56 | 7_u64 << 8).to_be_bytes();
    network.tunnel(&Ip::udp("fd00:1::2", "fd00:9::2"), header, A, B);
    network.run(MINUTE);
    let pairs = Vec::from_iter(
        network.smrs(A).into_iter().map(|(_, it)| (it.source_eid.unwrap(), it.queries[0].eid)),
    );
    assert_eq!(pairs.len(), 7);
    assert!(pairs.iter().all(|(ours, theirs)| ours.widened(0) == theirs.widened(0)), "{pairs:?}");
    assert_eq!(pairs[0].0.instance, InstanceId::new(7).unwrap());
    assert_eq!(
        pairs[1],
        (eid("10.2.0.0"), eid("10.1.0.0/16")),
        "the pair that is in use comes first"
    );
}

#[test]
fn a_link_that_takes_many_prefixes_with_it_has_them_all_solicited_at_once() {
    let entries =
        String::from_iter((1..=5).map(|n| format!("{{eid: 10.2.{n}.0/24, locators: [{BOTH}]}}, ")));
    let site = site_b(0, BOTH).replace("database: [", &format!("database: [{entries}"));
    let mut network = network(SITES, &[&xtr(1), &site]);
    network.exchange_traffic(SECOND, true);
    network.act(B, |router| router.set_link("spare", false));
    network.run(SECOND / 5);
    assert_eq!(network.smrs(A).len(), 6);
}

#[test]
fn a_source_that_has_moved_to_a_lower_version_is_asked_for_again() {
    let mut network = network(SITES, &[&site_a(7), &site_b(900, "{rloc: 192.0.2.2}")]);
    network.exchange_traffic(2 * SECOND, true);
    network.restart_server(SERVER, SITES);
    network.start_router(&site_b(1, "{rloc: 192.0.2.2}"));
    network.run(MOMENT);
    let arrives = |network: &mut Network| {
        let has_arrived = network.tunnel(&back(), versions(1, 7), B, A);
        network.run(MOMENT);
        has_arrived
    };
    assert_eq!([arrives(&mut network), arrives(&mut network)], [false, true]);
    assert_eq!(network.delivered.last().unwrap().destination, address("10.1.0.2"));
}
