//! The Map-Server, with the test as its ETRs and ITRs.

use std::time::Duration;

use locus_map_server::{MapServer, Outcome};
use locus_sim::{Network, address, server_config};
use locus_wire::control::{Ecm, MapRegister, Record};
use locus_wire::{EidPrefix, InstanceId};
use proptest::prelude::*;

use crate::fixtures::*;

/// A registration that asks for proxy replies.
fn register(prefix: &str, rloc: &str) -> MapRegister {
    let mut record = at(prefix, rloc, 60 * MINUTE);
    record.mapping.locators[0].is_local = true;
    MapRegister {
        nonce: 1,
        proxy_reply: true,
        want_notify: true,
        records: vec![record],
        ..MapRegister::default()
    }
}

fn submit(network: &mut Network, register: &MapRegister, secret: &str) {
    network.inject(B, SERVER, &register.sign(&key(&format!("key: {secret}"))));
}

fn look_up(network: &mut Network, host: &str) -> Vec<String> {
    outline(&network.ask(SERVER, request(host)).expect("no answer").records)
}

#[test]
fn a_site_registers_only_its_own_prefixes_with_its_own_key() {
    let mut network = network(SITES, &[]);
    for (prefix, secret, outcome) in [
        ("10.1.0.0/16", "key-2", Outcome::Unauthenticated),
        ("10.1.7.0/24", "key-1", Outcome::Refused),
        ("10.0.0.0/8", "key-1", Outcome::Refused),
        ("10.2.7.0/24", "key-2", Outcome::Registered),
    ] {
        let before = network.server(SERVER).count(outcome);
        submit(&mut network, &register(prefix, B), secret);
        assert_eq!(network.server(SERVER).count(outcome), before + 1, "{prefix}");
    }
    let mut mixed = register("10.2.8.0/24", B);
    mixed.records.push(at("10.1.0.0/16", B, MINUTE));
    submit(&mut network, &mixed, "key-2");
    assert_eq!((network.server(SERVER).sizes().0, network.carried.len()), (2, 2));
}

#[test]
fn a_proxy_reply_has_the_more_specifics_and_is_not_authoritative() {
    let mut network = network(SITES, &[]);
    submit(&mut network, &register("10.2.0.0/16", B), "key-2");
    submit(&mut network, &register("10.2.7.0/24", "192.0.2.7"), "key-2");
    assert_eq!(look_up(&mut network, "10.2.7.7"), ["10.2.7.0/24 192.0.2.7"]);
    let records = network.ask(SERVER, request("10.2.0.2")).unwrap().records;
    assert_eq!(outline(&records), ["10.2.0.0/16 192.0.2.2", "10.2.7.0/24 192.0.2.7"]);
    assert!(
        records.iter().all(|record| !record.authoritative && !record.mapping.locators[0].is_local)
    );
}

#[test]
fn without_proxy_reply_the_etr_answers() {
    let mut network = network(SITES, &[&xtr(2)]);
    assert!(network.ask(SERVER, request("10.2.0.2")).unwrap().records[0].authoritative);
    assert_eq!(network.carried.last().unwrap().packet.source, address(B));
    assert_eq!(network.server(SERVER).count(Outcome::Forwarded), 1);
}

#[test]
fn no_answer_hides_a_path_or_a_site_inside_it() {
    let inner = "  - {name: c, key: key-3, prefixes: [10.2.64.0/24]}\n";
    let path = "static: [{eid: 10.2.64.0/24, locators: [{path: [192.0.2.10, 192.0.2.3]}]}]";
    for more in [inner, path] {
        let mut network = network(&format!("{SITES}{more}"), &[&xtr(2)]);
        assert_eq!(look_up(&mut network, "10.2.0.2"), ["10.2.0.0/18 192.0.2.2"]);
    }
}

#[test]
fn merged_registrations_add_up_and_expire_one_by_one() {
    let mut network = network(SITES, &[]);
    for rloc in ["192.0.2.3", B] {
        submit(
            &mut network,
            &MapRegister { merge: true, ..register("10.2.0.0/16", rloc) },
            "key-2",
        );
        network.run(MINUTE);
    }
    for expected in ["192.0.2.2 192.0.2.3", "192.0.2.2", "native"] {
        network.run(MINUTE / 2);
        assert_eq!(look_up(&mut network, "10.2.0.2"), [format!("10.2.0.0/16 {expected}")]);
        network.run(MINUTE / 2);
    }
}

#[test]
fn a_negative_answer_is_as_wide_as_is_correct() {
    let mut network = network(SITES, &[]);
    submit(&mut network, &register("10.2.7.0/24", B), "key-2");
    for (host, prefix, minutes) in [
        ("10.9.0.1", "10.8.0.0/13", 15),
        ("192.168.0.1", "128.0.0.0/1", 15),
        ("fd00::1", "::/0", 15),
        ("10.1.0.2", "10.1.0.0/16", 1),
        ("10.2.0.2", "10.2.0.0/22", 1),
    ] {
        let [Record { mapping, .. }] = &network.ask(SERVER, request(host)).unwrap().records[..]
        else {
            panic!()
        };
        assert_eq!(
            (mapping.eid, mapping.ttl, mapping.locators.len()),
            (eid(prefix), minutes * MINUTE, 0)
        );
    }
}

#[test]
fn instances_are_kept_apart() {
    let mut network =
        network("static: [{eid: 10.2.0.0/16, instance: 7, locators: [{rloc: 192.0.2.2}]}]", &[]);
    let mut request = request("10.2.0.2");
    request.queries[0].eid = EidPrefix::host(InstanceId::new(7).unwrap(), address("10.2.0.2"));
    assert_eq!(outline(&network.ask(SERVER, request).unwrap().records), ["10.2.0.0/16 192.0.2.2"]);
    assert_eq!(look_up(&mut network, "10.2.0.2"), ["0.0.0.0/0 native"]);
}

#[test]
fn a_static_path_wins_over_a_registration_until_it_is_removed() {
    let path = "static: [{eid: 10.2.0.0/16, locators: [{path: [192.0.2.10, 192.0.2.2]}]}]";
    let mut network = network(&format!("{SITES}{path}"), &[]);
    submit(&mut network, &register("10.2.0.0/16", B), "key-2");
    assert_eq!(look_up(&mut network, "10.2.0.2"), ["10.2.0.0/16 192.0.2.10 > 192.0.2.2"]);
    network.start_server(SERVER, SITES);
    assert_eq!(look_up(&mut network, "10.2.0.2"), ["10.2.0.0/16 192.0.2.2"]);
}

#[test]
fn the_replay_check_is_by_site_and_survives_a_restart() {
    let (config, now) = (
        server_config(&SITES.replace("name: b", "name: b, replay_check: true")),
        std::time::Instant::now(),
    );
    let mut server = MapServer::new(now, &config, Default::default());
    let submit = |server: &mut MapServer, site: u8, nonce| {
        let register = MapRegister { nonce, ..register(&format!("10.{site}.0.0/16"), B) };
        server.handle_datagram(
            now,
            (address(B), 4342).into(),
            &register.sign(&key(&format!("key: key-{site}"))),
        );
        server.poll_transmit().is_some()
    };
    assert_eq!([5, 5, 4].map(|nonce| submit(&mut server, 1, nonce)), [true; 3]);
    assert_eq!([5, 5, 4, 6].map(|nonce| submit(&mut server, 2, nonce)), [true, false, false, true]);
    let mut server = MapServer::new(now, &config, server.take_last_nonces().unwrap());
    assert_eq!([6, 7].map(|nonce| submit(&mut server, 2, nonce)), [false, true]);
}

#[test]
fn a_site_has_a_limit_and_a_ttl_of_zero_makes_room() {
    let mut network = network(&SITES.replace("name: b", "name: b, max_prefixes: 1"), &[]);
    let (mut first, second) = (register("10.2.1.0/24", B), register("10.2.2.0/24", B));
    submit(&mut network, &first, "key-2");
    submit(&mut network, &second, "key-2");
    assert_eq!(look_up(&mut network, "10.2.2.2"), ["10.2.2.0/23 native"]);
    first.records[0].mapping.ttl = Duration::ZERO;
    submit(&mut network, &first, "key-2");
    submit(&mut network, &second, "key-2");
    assert_eq!(look_up(&mut network, "10.2.2.2"), ["10.2.2.0/24 192.0.2.2"]);
}

#[test]
fn replies_to_one_rloc_are_limited() {
    let mut network = network("reply_rate: 3", &[]);
    assert_eq!((0..10).filter_map(|_| network.ask(SERVER, request("10.2.0.2"))).count(), 3);
}

proptest! {
    #[test]
    fn every_damaged_message_has_one_outcome_and_registers_nothing(
        is_request: bool,
        (index, flip) in (any::<prop::sample::Index>(), 1..=u8::MAX),
    ) {
        let mut bytes = match is_request {
            true => Ecm { reply_port: 4342, request: request("10.2.0.2") }.to_bytes(),
            false => register("10.2.0.0/16", B).sign(&key("key: key-2")),
        };
        *index.get_mut(&mut bytes) ^= flip;
        let now = std::time::Instant::now();
        let mut server = MapServer::new(now, &server_config(SITES), Default::default());
        server.handle_datagram(now, (address(B), 4342).into(), &bytes);
        let outcomes = <Outcome as strum::VariantArray>::VARIANTS.iter().map(|&outcome| server.count(outcome));
        prop_assert_eq!((outcomes.sum::<u64>(), server.sizes().0), (1, 0));
    }
}
