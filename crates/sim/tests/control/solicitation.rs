//! Solicit-Map-Requests.

use locus_forward::DropReason;
use locus_sim::address;
use locus_wire::control::MapRequest;

use crate::fixtures::*;

fn smr(changed: &str) -> Vec<u8> {
    MapRequest { is_smr: true, source_eid: Some(eid(changed)), ..request("10.1.0.0/16") }.to_bytes()
}

#[test]
fn an_smr_is_followed_up_through_the_mapping_system() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 60 * MINUTE)]);
    network.run(MINUTE);
    network.carried.clear();
    network.inject(PEER, A, &smr("10.2.0.0"));
    let [(carried, request)] = &network.requests(A)[..] else { panic!("not one request") };
    assert!(request.is_smr_invoked && carried.packet.destination == address(SERVER));
    assert_eq!((request.queries[0].eid, network.carried.len()), (eid("10.2.0.0/16"), 1));

    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
    network.answer(&[at("10.2.0.0/16", "192.0.2.3", MINUTE)]);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("192.0.2.3"));
}

#[test]
fn a_flood_of_smrs_causes_few_requests_and_none_for_unknown_prefixes() {
    let mut network = network(SITES, &[&xtr(1), &xtr(2)]);
    network.send(A, &to("10.2.0.2"));
    network.run(MINUTE);
    network.carried.clear();
    for _ in 0..300 {
        network.inject(PEER, A, &smr("10.2.0.0"));
        network.inject(PEER, A, &smr("10.9.0.0"));
        network.run(SECOND / 10);
    }
    assert!(network.requests(A).len() >= 9 && shortest_gap(&network.requests(A)) >= 3 * SECOND);
    assert_eq!(network.drops(A), [(DropReason::UnknownEid, 300)]);
}

#[test]
fn an_etr_that_loses_a_link_solicits_its_peers() {
    let mut network = network(SITES, &[&xtr(1), &site_b(0, BOTH)]);
    network.send(A, &to("10.2.0.2"));
    network.send(B, &back());
    network.run(10 * SECOND);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("198.51.100.2"));

    network.act(B, |router| router.set_link("spare", false));
    network.run(SECOND / 5);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));

    for is_up in [true, false].repeat(10) {
        network.act(B, |router| router.set_link("spare", is_up));
        network.run(SECOND / 2);
    }
    network.run(MINUTE);
    let smrs = network.smrs(A);
    assert!(smrs.len() <= 6 && shortest_gap(&smrs) >= 3 * SECOND);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
}
