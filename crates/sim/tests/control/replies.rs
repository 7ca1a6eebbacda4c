//! Which Map-Replies count, and what they do.

use locus_forward::DropReason;
use locus_sim::{Ip, address};
use locus_wire::control::{MapReply, Record};
use locus_wire::{Locator, Mapping, NegativeAction, Replica, Rloc, Target};
use proptest::prelude::*;

use crate::fixtures::*;

fn negative(prefix: &str, action: NegativeAction) -> Record {
    Record { mapping: Mapping::negative(eid(prefix), action, 15 * MINUTE), authoritative: false }
}

#[test]
fn a_reply_needs_an_outstanding_nonce_and_counts_once() {
    let mut network = lone_itr("");
    network.send(A, &to("10.2.0.2"));
    let nonce = network.requests(A)[0].1.nonce;
    for (nonce, rloc) in [(nonce ^ 1, "192.0.2.66"), (nonce, B), (nonce, B), (nonce, "192.0.2.66")]
    {
        let records = vec![at("10.2.0.0/16", rloc, MINUTE)];
        network.inject(PEER, A, &MapReply::new(nonce, records).to_bytes());
    }
    assert_eq!(network.drops(A), [(DropReason::UnsolicitedAnswer, 3)]);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
}

/// Open Overlay Router's Map-Server really gives this answer.
#[test]
fn a_reply_that_misses_the_asked_eid_teaches_nothing() {
    let mut network = lone_itr("");
    network.answer_miss("10.9.0.1", &[negative("11.8.0.0/13", NegativeAction::Native)]);
    assert_eq!(
        (network.cached(A), network.drops(A)),
        (vec![], vec![(DropReason::IrrelevantAnswer, 1)])
    );
    network.answer(&[at("10.9.0.0/16", B, MINUTE)]);
    assert_eq!(network.cached(A), ["10.9.0.0/16"]);
}

#[test]
fn records_count_if_they_cover_the_eid_or_lie_inside_one_that_does() {
    let mut network = lone_itr("");
    let records = [("10.2.7.0/24", "192.0.2.7"), ("10.3.0.0/16", "192.0.2.66"), ("10.2.0.0/16", B)];
    network.answer_miss("10.2.0.2", &records.map(|(prefix, rloc)| at(prefix, rloc, MINUTE)));
    assert_eq!(network.cached(A), ["10.2.0.0/16", "10.2.7.0/24"]);
    assert_eq!(network.next_hop(&to("10.2.7.7")).as_deref(), Some("192.0.2.7"));
}

#[test]
fn static_entries_are_never_replaced() {
    let mut network =
        lone_itr("map_cache: {static: [{eid: 10.2.7.0/24, locators: [{rloc: 192.0.2.7}]}]}");
    network.answer_miss(
        "10.2.0.2",
        &["10.2.0.0/16", "10.2.7.0/24", "10.2.7.0/25"].map(|prefix| at(prefix, B, MINUTE)),
    );
    for _ in 0..2 {
        assert_eq!(network.next_hop(&to("10.2.7.7")).as_deref(), Some("192.0.2.7"));
        network.run(10 * MINUTE);
    }
    assert_eq!(network.cached(A), ["10.2.7.0/24"]);
}

#[test]
fn a_static_entry_by_source_yields_only_to_a_longer_destination() {
    let mut network = lone_itr(
        "map_cache: {static: [{eid: 10.2.0.0/16, source: 10.1.1.0/24, locators: [{rloc: 192.0.2.7}]}]}",
    );
    network.answer_miss("10.2.5.5", &[at("10.2.0.0/16", B, MINUTE), at("10.2.5.0/24", B, MINUTE)]);
    let next_hops =
        ["10.2.5.5", "10.2.6.6"].map(|host| network.next_hop(&Ip::udp("10.1.1.1", host)));
    assert_eq!(next_hops.map(Option::unwrap), [B, "192.0.2.7"]);
}

#[test]
fn each_negative_action_has_its_effect() {
    use NegativeAction::*;
    let (packet, prohibited) = (to("10.9.0.1"), Some((3, 13)));
    for (action, is_forwarded, icmp) in [
        (NoAction, false, None),
        (Native, true, None),
        (Drop, false, prohibited),
        (PolicyDenied, false, prohibited),
        (AuthFailure, false, prohibited),
    ] {
        let mut network = lone_itr("");
        network.answer_miss("10.9.0.1", &[negative("10.8.0.0/13", action)]);
        network.run(10 * SECOND);
        (network.carried, network.delivered) = (vec![], vec![]);
        network.drops(A);

        network.send(A, &packet);
        let sent: Vec<Ip> = network.carried.drain(..).map(|carried| carried.packet).collect();
        assert_eq!(sent, Vec::from_iter(is_forwarded.then(|| packet.with_ttl(63))), "{action}");
        assert_eq!(network.delivered.first().map(|error| error.icmp().kind), icmp, "{action}");
        assert_eq!(
            network.drops(A),
            Vec::from_iter((!is_forwarded).then_some((DropReason::NegativeMapping, 1)))
        );
    }
}

#[test]
fn send_map_request_keeps_asking_at_the_pace_of_its_prefix() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[negative("10.2.0.0/16", NegativeAction::SendRequest)]);
    for host in 0..100 {
        network.send(A, &to(&format!("10.2.1.{host}")));
        network.run(SECOND / 10);
        network.answer(&[negative("10.2.0.0/16", NegativeAction::SendRequest)]);
    }
    assert!(network.requests(A).len() >= 5 && shortest_gap(&network.requests(A)) >= SECOND);
}

proptest! {
    #[test]
    fn a_damaged_reply_is_counted_or_taken_and_never_fatal(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut network = lone_itr("");
        network.send(A, &to("10.2.0.2"));
        let records = vec![
            record("{eid: 10.2.0.0/16, locators: [{path: [192.0.2.10, '2001:db8::2']}, {rloc: 192.0.2.2}]}"),
            at("10.2.0.0/24", B, MINUTE),
        ];
        let mut bytes = MapReply::new(network.requests(A)[0].1.nonce, records).to_bytes();
        for (index, value) in damage {
            *index.get_mut(&mut bytes) = value;
        }
        network.inject(PEER, A, &bytes);
        network.run(10 * SECOND);
        prop_assert_eq!(network.router(A).pending(), 0);
    }
}

#[test]
fn a_replication_list_is_used_whatever_its_unicast_priority() {
    let mut network = lone_itr("multicast: {}");
    let list =
        Target::Replication(vec![Replica { level: 128, target: Target::Rloc(Rloc(address(B))) }]);
    let mut group = record("{eid: 232.1.1.1/32, source: 10.1.0.2/32, action: drop}");
    group.mapping.locators.push(Locator {
        priority: Locator::NEVER,
        multicast_priority: 1,
        ..list.into()
    });
    network.answer_miss("232.1.1.1", &[group]);
    assert_eq!(network.next_hop(&to("232.1.1.1")).unwrap(), B);
}

#[test]
fn a_record_of_an_unknown_kind_is_counted_and_the_others_are_taken() {
    let mut network = lone_itr("");
    network.send(A, &to("10.2.0.2"));
    let nonce = network.requests(A)[0].1.nonce;
    let mut reply = MapReply::new(nonce, vec![at("10.2.0.0/16", B, MINUTE)]).to_bytes();
    let of_a_mac = [0, 0, 0, 1, 0, 48, 0, 0, 0, 0, 0, 6, 2, 0, 0, 0, 0, 1];
    reply.splice(12..12, of_a_mac);
    reply[3] += 1;
    network.inject(PEER, A, &reply);
    assert_eq!(network.next_hop(&to("10.2.0.2")).unwrap(), B);
    assert_eq!(network.router(A).summary().unknown_records, 1);
}
