//! An ETR's registrations.

use locus_forward::DropReason;
use locus_map_server::Outcome;
use locus_sim::{Carried, Network, address};
use locus_wire::control::{MapNotify, MapRegister, Message};

use crate::fixtures::*;

fn registers(network: &Network) -> Vec<(Carried, MapRegister)> {
    network.messages(|message| if let Message::Register(it) = message { Some(it) } else { None })
}

fn registered(network: &mut Network) -> Vec<usize> {
    network.router(B).summary().registrations.iter().map(|status| status.registered).collect()
}

#[test]
fn each_server_gets_its_own_key_and_a_renewal_every_minute() {
    let long = "k".repeat(300);
    let servers =
        format!("key: {long}, key_id: 9}}, {{address: 192.0.2.101, key: x, algorithm: hmac-sha1");
    let mut network = network(
        &SITES.replace("key: key-2", &format!("keys: [{{key: old}}, {{key: {long}, key_id: 9}}]")),
        &[&xtr(2).replace("key: key-2", &servers)],
    );
    assert_eq!(registered(&mut network), [1, 0]);
    network.start_server("192.0.2.101", &SITES.replace("key-2", "x, algorithm: hmac-sha1"));
    network.run(10 * MINUTE);
    assert_eq!(registered(&mut network), [1, 1]);
    assert!((10..=12).contains(&network.server(SERVER).count(Outcome::Registered)));
}

#[test]
fn a_large_database_is_split_over_messages_that_fit() {
    let prefixes: String = (0..1000)
        .map(|n| {
            format!("{{eid: 10.2.{}.{}/26, locators: [{{rloc: 192.0.2.2}}]}}, ", n / 4, n % 4 * 64)
        })
        .collect();
    let mut network =
        network(SITES, &[&xtr(2).replace("database: [", &format!("database: [{prefixes}"))]);
    network.run(SECOND);
    assert_eq!((registered(&mut network), network.server(SERVER).sizes().0), (vec![1001], 1001));
    assert!(network.carried.iter().all(|carried| carried.packet.to_bytes().len() <= 576));
    assert!(registers(&network).len() < 70);
}

#[test]
fn retries_back_off_to_a_minute_with_rising_nonces() {
    let mut network = network(&SITES.replace("key-2", "other"), &[&xtr(2)]);
    network.run(4 * MINUTE);
    let sent = registers(&network);
    assert_eq!(
        Vec::from_iter(sent.iter().map(|(carried, _)| carried.at.as_secs())),
        [0, 1, 3, 7, 15, 31, 63, 123, 183]
    );
    assert!(sent.is_sorted_by(|a, b| a.1.nonce < b.1.nonce));
    assert_eq!(network.server(SERVER).count(Outcome::Unauthenticated), 9);
}

#[test]
fn a_restarted_etr_passes_the_replay_check() {
    let mut network = network(&SITES.replace("name: b", "name: b, replay_check: true"), &[&xtr(2)]);
    network.start_router(&xtr(2));
    network.run(MOMENT);
    assert_eq!(network.server(SERVER).count(Outcome::Registered), 2);
}

#[test]
fn a_map_notify_that_fails_authentication_changes_nothing() {
    let mut network = network("", &[&xtr(2)]);
    let (carried, MapRegister { nonce, records, .. }) = registers(&network).remove(0);
    assert_eq!(carried.packet.destination, address(SERVER));
    let notify = MapNotify::new(nonce, records);
    network.inject(SERVER, B, &notify.sign(&key("key: wrong")));
    assert_eq!(
        (registered(&mut network), network.drops(B)),
        (vec![0], vec![(DropReason::Unauthenticated, 1)])
    );
    network.inject(SERVER, B, &notify.sign(&key("key: key-2")));
    assert_eq!(registered(&mut network), [1]);
}
