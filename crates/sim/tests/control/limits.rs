//! Messages that are well formed, and meant to do harm.

use locus_forward::DropReason;
use locus_map_server::Outcome;
use locus_sim::address;
use locus_wire::control::{Ecm, MapRegister, MapReply, Message, Record};
use locus_wire::{Elp, Hop, Locator, Replica, Rloc, Target};

use crate::fixtures::*;

/// A mapping with so many paths of 60 hops, which no other prefix has.
fn bulky(third: u8, paths: u8) -> Record {
    let hop = |path, at| Hop::from(Rloc([100, third, path, at].into()));
    let path =
        |path| Target::Path(Elp::new((0..60).map(|at| hop(path, at)).collect()).unwrap()).into();
    let mut record = at(&format!("10.2.{third}.0/24"), B, MINUTE * 60);
    record.mapping.locators = (0..paths).map(path).collect();
    record
}

#[test]
fn a_locator_that_is_our_own_or_no_stations_gets_no_packet() {
    for rloc in
        [A, "192.0.2.255", "255.255.255.255", "127.0.0.1", "0.0.0.0", "224.0.0.1", "::1", "fe80::1"]
    {
        let (mut network, mut record) = (lone_itr(""), at("10.2.0.0/16", B, MINUTE));
        record.mapping.locators[0].target = Target::Rloc(Rloc(address(rloc)));
        network.answer_miss("10.2.0.2", &[record]);
        assert_eq!(network.next_hop(&to("10.2.0.2")), None, "{rloc}");
        assert_eq!(network.drops(A), [(DropReason::NoLocator, 2)], "{rloc}");
    }
}

#[test]
fn a_replication_list_inside_another_is_left_out() {
    let list = |target| Target::Replication(vec![Replica { level: 0, target }]);
    let mut record = record("{eid: 232.1.1.1/32, locators: {rloc: 192.0.2.2}}");
    record.mapping.locators = vec![Locator::from(list(list(Target::Rloc(Rloc(address(B))))))];
    let mut network = lone_itr("multicast: {}");
    network.answer_miss("232.1.1.1", &[record]);
    assert_eq!(network.next_hop(&to("232.1.1.1")), None);
    assert_eq!(network.cached(A), ["232.1.1.1/32"]);
}

#[test]
fn a_count_that_promises_too_much_spoils_the_message() {
    let mut network = lone_itr("");
    network.send(A, &to("10.2.0.2"));
    let reply = MapReply::new(network.requests(A)[0].1.nonce, vec![at("10.2.0.0/16", B, MINUTE)]);
    // The records of the message, and the locators of its record.
    for count in [3, 16] {
        let mut bytes = reply.to_bytes();
        bytes[count] = 255;
        network.inject(PEER, A, &bytes);
    }
    assert_eq!(
        (network.drops(A), network.cached(A)),
        (vec![(DropReason::BadControlMessage, 2)], vec![])
    );
}

#[test]
fn huge_mappings_fill_the_map_cache_sooner() {
    let mut network = lone_itr("map_cache: {capacity: 1000}");
    for third in 0..30 {
        network.answer_miss(&format!("10.2.{third}.2"), &[bulky(third, 100)]);
    }
    assert_eq!(network.cached(A).len(), 65_536 / 6000);
}

#[test]
fn huge_mappings_use_up_a_sites_share_of_the_map_server_sooner() {
    let mut network =
        network(&SITES.replace("more_specifics", "max_prefixes: 100, more_specifics"), &[]);
    let mut register = |record| {
        let message = MapRegister { records: vec![record], ..Default::default() };
        network.inject(B, SERVER, &message.sign(&key("key: key-2")));
        network.server(SERVER).sizes().0
    };
    assert_eq!((0..30).map(|third| register(bulky(third, 100))).max(), Some(65_536 / 6000));
    assert_eq!(register(at("10.2.0.0/24", B, Default::default())), 9);
    assert_eq!(register(bulky(99, 100)), 10);
}

#[test]
fn a_long_answer_counts_as_many_against_the_reply_rate() {
    let locators =
        Vec::from_iter((1..=200).map(|host| format!("{{rloc: 100.64.0.{host}}}"))).join(", ");
    let mut network = network(
        &format!("reply_rate: 100\nstatic: {{eid: 10.2.0.0/16, locators: [{locators}]}}"),
        &[],
    );
    (0..100).for_each(|_| network.inject(PEER, SERVER, &request("10.2.0.2").to_bytes()));
    let replies = network.messages(|it| matches!(it, Message::Reply(_)).then_some(()));
    assert_eq!(replies.len(), 100 / 5);
}

#[test]
fn requests_in_many_names_reach_an_etr_at_the_reply_rate() {
    let mut network = network(&format!("reply_rate: 10{SITES}"), &[&xtr(2)]);
    for host in 0..100 {
        let mut request = request("10.2.0.2");
        request.itr_rlocs = vec![Rloc([100, 64, 0, host].into())];
        network.inject(PEER, SERVER, &Ecm { reply_port: 4342, request }.to_bytes());
    }
    assert_eq!(
        [Outcome::Forwarded, Outcome::RateLimited].map(|it| network.server(SERVER).count(it)),
        [10, 90]
    );
}
