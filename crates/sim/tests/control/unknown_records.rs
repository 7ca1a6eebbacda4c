//! The Map-Server and messages with records of an unknown kind, or other routers' forms of known ones.

use locus_map_server::Outcome;
use locus_sim::{Network, address};
use locus_wire::control::{MapRegister, Message, Record};
use locus_wire::{Locator, Replica, Target};

use crate::fixtures::*;

const MAC: [u8; 8] = [0, 6, 2, 0, 0, 0, 0, 1];

/// Registers these records and one for a MAC address. Returns whether a Map-Notify echoes them all.
fn register_with_mac(network: &mut Network, records: Vec<Record>, secret: &str) -> bool {
    let key = key(&format!("key: {secret}"));
    let mut bytes = MapRegister { want_notify: true, records, ..Default::default() }.sign(&key);
    bytes[3] += 1;
    bytes.extend([0, 0, 0, 1, 0, 48, 0, 0, 0, 0].into_iter().chain(MAC));
    network.carried.clear();
    network.inject(PEER, SERVER, &key.sign_again(&bytes).unwrap());
    network.carried.iter().any(|carried| {
        let (.., notify) = carried.packet.udp_parts().unwrap();
        key.verify(notify).is_some() && notify[48..] == bytes[48..]
    })
}

#[test]
fn a_mac_record_leaves_the_rest_of_a_map_register_in_force() {
    let mut network = network(SITES, &[]);
    assert!(register_with_mac(&mut network, vec![at("10.2.0.0/16", B, MINUTE)], "key-2"));
    let server = network.server(SERVER);
    assert_eq!((server.sizes().0, server.unknown_records()), (1, 1));
}

#[test]
fn a_map_register_without_a_known_record_is_acknowledged_if_any_site_has_its_key() {
    let site = |n| format!("{{name: s{n}, key: key-{n}, prefixes: [10.{n}.0.0/16]}}");
    let sites = format!("sites: [{}]", Vec::from_iter((0..200).map(site)).join(", "));
    let mut network = network(&sites, &[]);
    for secret in ["key-77", "key-1", "key-99"] {
        assert!(register_with_mac(&mut network, Vec::new(), secret), "{secret}");
    }
    for _ in 0..100 {
        assert!(!register_with_mac(&mut network, Vec::new(), "guess"));
    }
    assert!((40..60).contains(&network.server(SERVER).count(Outcome::RateLimited)));
    assert!(register_with_mac(&mut network, Vec::new(), "key-99"), "its site is remembered");
}

#[test]
fn a_request_that_also_asks_for_a_mac_address_is_answered_by_the_etr() {
    let mut network = network(SITES, &[&xtr(2)]);
    let mut bytes = request("10.2.0.2").to_bytes();
    bytes[3] += 1;
    bytes.extend([0, 48].into_iter().chain(MAC));
    let inner = locus_wire::udp::packet::<std::net::Ipv4Addr>(
        ([10, 1, 0, 2].into(), 4342),
        ([10, 2, 0, 2].into(), 4342),
        &bytes,
    );
    for message in [[&[0x80, 0, 0, 0], &inner[..]].concat(), bytes] {
        network.inject(PEER, SERVER, &message);
        network.run(MOMENT);
        let last = network.carried.pop().unwrap();
        assert!(
            matches!(last.message(), Some(Message::Reply(_))) && last.packet.source == address(B)
        );
    }
    assert_eq!(network.server(SERVER).unknown_records(), 2);
}

#[test]
fn a_receiver_is_listed_whatever_its_unicast_priority() {
    let mut network = network(&SITES.replace("name: b", "name: b, groups: 232.0.0.0/8"), &[]);
    let mut record = at("232.1.1.1/32", B, MINUTE);
    let target = record.mapping.locators.remove(0).target;
    for target in
        [Target::Replication(vec![Replica { level: 128, target: target.clone() }]), target]
    {
        record.mapping.locators =
            vec![Locator { priority: 255, multicast_priority: 1, ..target.into() }];
        register_with_mac(&mut network, vec![record.clone()], "key-2");
        let records = network.ask(SERVER, request("232.1.1.1")).unwrap().records;
        assert_eq!(outline(&records), ["232.1.1.1/32 192.0.2.2"]);
        assert!(records[0].mapping.locators[0].is_usable());
    }
}
