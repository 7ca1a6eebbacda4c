//! Map-Requests with more than one record, which a receiver must take (RFC 9301 section 5.2).

use std::collections::BTreeSet;

use locus_map_server::Outcome;
use locus_sim::{Network, address};
use locus_wire::control::{Ecm, MapRequest, Message, Query, XtrId};

use crate::fixtures::*;

const STATIC: &str = "
subscribers: [{rlocs: [192.0.2.77/32], key: news}]
static:
  - {eid: 10.3.0.0/16, locators: [{rloc: 192.0.2.3}]}
  - {eid: 10.4.0.0/16, locators: [{rloc: 192.0.2.4}]}
  - {eid: '2001:db8:5::/48', locators: [{rloc: 192.0.2.5}]}
";

/// A request for these hosts. It subscribes to those that have a `+` before them.
fn request_for(hosts: &[&str]) -> MapRequest {
    let query = |host: &&str| Query {
        eid: eid(host.trim_start_matches('+')),
        source: None,
        subscribe: host.starts_with('+'),
    };
    MapRequest {
        queries: hosts.iter().map(query).collect(),
        xtr_id: Some(XtrId { xtr: 1, site: 1 }),
        ..request("10.0.0.0")
    }
}

/// Sends a request to the Map-Server, and returns each message that comes back, in order of its text.
fn answers(network: &mut Network, request: MapRequest) -> Vec<String> {
    network.carried.clear();
    network.inject(PEER, SERVER, &Ecm { reply_port: 4342, request }.to_bytes());
    network.run(MOMENT);
    let answers = network.messages(|message| match message {
        Message::Reply(reply) => Some(format!("reply {}", outline(&reply.records).join(", "))),
        Message::Notify(notify) => Some(format!("notify {}", outline(&notify.records).join(", "))),
        _ => None,
    });
    let to_peer = answers.into_iter().filter(|(it, _)| it.packet.destination == address(PEER));
    let mut lines: Vec<_> = to_peer.map(|(_, line)| line).collect();
    lines.sort();
    lines
}

fn site_with_two_prefixes() -> String {
    let second = "{eid: '2001:db8:2::/48', locators: [{rloc: 192.0.2.2}]}";
    xtr(2).replace("database: [", &format!("database: [{second}, "))
}

#[test]
fn an_etr_answers_every_record_that_it_knows() {
    let mut network = network("", &[&site_with_two_prefixes()]);
    let request = request_for(&["10.9.0.1", "10.2.0.2", "2001:db8:2::2"]);
    let records = network.ask(B, request).unwrap().records;
    assert_eq!(outline(&records), ["10.2.0.0/16 192.0.2.2", "2001:db8:2::/48 192.0.2.2"]);
}

#[test]
fn a_probe_is_answered_for_every_record() {
    let mut network = network("", &[&site_with_two_prefixes()]);
    let probe = MapRequest { is_probe: true, ..request_for(&["10.2.0.0/16", "2001:db8:2::/48"]) };
    let records = network.ask(B, probe).unwrap().records;
    assert_eq!(outline(&records), ["10.2.0.0/16 192.0.2.2", "2001:db8:2::/48 192.0.2.2"]);
    assert!(records.iter().all(|record| record.mapping.locators[0].is_probed));
}

#[test]
fn an_smr_without_a_source_eid_solicits_every_record() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 60 * MINUTE)]);
    network.answer_miss("10.3.0.2", &[at("10.3.0.0/16", B, 60 * MINUTE)]);
    network.run(MINUTE);
    network.carried.clear();
    let smr = MapRequest { is_smr: true, ..request_for(&["10.9.0.1", "10.2.0.1", "10.3.0.1"]) };
    network.inject(PEER, A, &smr.to_bytes());
    network.run(MOMENT);
    let asked = BTreeSet::from_iter(network.requests(A).iter().map(|(_, it)| it.queries[0].eid));
    assert_eq!(asked, [eid("10.2.0.0/16"), eid("10.3.0.0/16")].into());
}

#[test]
fn the_map_server_asks_each_etr_for_its_records_and_answers_the_rest() {
    let mut network = network(&format!("{SITES}{STATIC}"), &[&xtr(1), &xtr(2)]);
    let request = request_for(&["10.1.0.2", "10.3.0.2", "10.2.0.2", "2001:db8:5::2"]);
    assert_eq!(
        answers(&mut network, request),
        [
            "reply 10.1.0.0/16 192.0.2.1",
            "reply 10.2.0.0/16 192.0.2.2",
            "reply 10.3.0.0/16 192.0.2.3, 2001:db8:5::/48 192.0.2.5",
        ]
    );
    assert!(network.requests(SERVER).iter().all(|(_, request)| request.queries.len() == 1));
}

#[test]
fn each_record_subscribes_or_not_by_its_own_bit() {
    let mut network = network(STATIC, &[]);
    let request = request_for(&["+10.3.0.2", "10.4.0.2", "+2001:db8:5::2", "+10.3.0.9"]);
    assert_eq!(
        answers(&mut network, request),
        [
            "notify 10.3.0.0/16 192.0.2.3",
            "notify 2001:db8:5::/48 192.0.2.5",
            "reply 10.4.0.0/16 192.0.2.4",
        ]
    );
    assert_eq!(network.server(SERVER).subscriptions(None, 10).len(), 2);

    let hosts = ["+10.3.0.0/16", "+2001:db8:5::/48"];
    let end = MapRequest { nonce: 8, itr_rlocs: Vec::new(), ..request_for(&hosts) };
    assert_eq!(answers(&mut network, end).len(), 2);
    assert!(network.server(SERVER).subscriptions(None, 10).is_empty());
}

#[test]
fn a_refusal_names_every_subscription_and_leaves_the_other_records_their_answers() {
    let mut network = network(&STATIC.replace("192.0.2.77", "192.0.2.78"), &[]);
    assert_eq!(
        answers(&mut network, request_for(&["+10.3.0.2", "10.4.0.2", "+10.3.0.9"])),
        ["reply 10.3.0.2/32 policy-denied, 10.4.0.0/16 192.0.2.4, 10.3.0.9/32 policy-denied"]
    );
    assert_eq!(network.server(SERVER).count(Outcome::Refused), 1);
}

#[test]
fn many_records_cause_no_more_messages_than_as_many_requests() {
    let mut network = network(&format!("{STATIC}reply_rate: 2"), &[]);
    let request = request_for(&["+10.3.0.2", "+10.4.0.2", "+2001:db8:5::2"]);
    assert_eq!(answers(&mut network, request).len(), 2);
}
