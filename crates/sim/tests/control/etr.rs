//! What an ETR answers.

use locus_forward::DropReason;
use locus_wire::control::MapRequest;

use crate::fixtures::*;

fn probe(prefix: &str) -> MapRequest {
    MapRequest { is_probe: true, ..request(prefix) }
}

#[test]
fn an_answer_has_the_best_match_with_all_that_is_inside_it() {
    let database = "database: [{eid: 10.2.7.0/24, version: 5, locators: [{rloc: 192.0.2.7}, {rloc: 192.0.2.2}]}, ";
    let mut network = network("", &[&xtr(2).replace("database: [", database)]);
    let reply = network.ask(B, request("10.2.0.2")).unwrap();
    assert_eq!(
        outline(&reply.records),
        ["10.2.0.0/16 192.0.2.2", "10.2.7.0/24 192.0.2.2 192.0.2.7"]
    );
    assert!(reply.nonce == 7 && reply.records.iter().all(|record| record.authoritative));

    let [record] = &network.ask(B, request("10.2.7.7")).unwrap().records[..] else { panic!() };
    assert_eq!(record.mapping.version.get(), 5);
    assert_eq!(
        Vec::from_iter(record.mapping.locators.iter().map(|locator| locator.is_local)),
        [true, false]
    );
}

#[test]
fn a_probe_is_answered_with_the_probed_locator_marked() {
    let mut network = network("", &[&xtr(2)]);
    let reply = network.ask(B, probe("10.2.0.0/16")).unwrap();
    assert!(reply.is_probe && reply.records[0].mapping.locators[0].is_probed);
    assert!(network.ask(B, probe("10.0.0.0/8")).is_some());
}

#[test]
fn a_foreign_eid_and_a_broken_message_get_counted_drops() {
    let mut network = network("", &[&xtr(2)]);
    assert_eq!(
        (network.ask(B, request("10.9.0.1")), network.ask(B, probe("10.9.0.0/16"))),
        (None, None)
    );
    network.inject(PEER, B, &request("10.2.0.2").to_bytes()[..20]);
    assert_eq!(network.drops(B), [(DropReason::BadControlMessage, 1), (DropReason::UnknownEid, 2)]);
}

#[test]
fn the_reply_limit_spares_probes() {
    let mut network = network("", &[&(xtr(2) + "  reply_rate: 2")]);
    let mut answered = 0;
    for _ in 0..100 {
        answered += usize::from(network.ask(B, request("10.2.0.2")).is_some());
        assert!(network.ask(B, probe("10.2.0.0/16")).is_some());
        network.run(SECOND / 20);
    }
    assert_eq!((answered, network.drops(B)), (12, vec![(DropReason::ReplyLimit, 88)]));
}
