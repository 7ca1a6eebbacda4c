//! What a Map-Server keeps across a restart, and for how long.

use locus_map_server::Outcome;
use locus_sim::{Network, address};
use locus_wire::control::{MapRegister, MapRequest, XtrId};

use crate::fixtures::*;

const NEWS: &str = "subscribers: [{rlocs: [192.0.2.1/32], key: news}]\n";

fn register(network: &mut Network, prefix: &str, rloc: &str, minutes: u32) {
    let mut record = at(prefix, rloc, minutes * MINUTE);
    record.mapping.locators[0].is_local = true;
    let register = MapRegister { proxy_reply: true, records: vec![record], ..Default::default() };
    network.inject(B, SERVER, &register.sign(&key("key: key-2")));
}

fn look_up(network: &mut Network, host: &str) -> Option<String> {
    network.ask(SERVER, request(host)).map(|reply| outline(&reply.records).join(", "))
}

#[test]
fn a_site_is_known_at_once_however_long_the_server_was_away() {
    for downtime in [MOMENT, 600 * MINUTE] {
        let mut network = network(SITES, &[&xtr(2)]);
        network.run(10 * MINUTE);
        network.stop_server(SERVER);
        network.run(downtime);
        network.restart_server_with_state(SERVER, SITES);
        assert_eq!(look_up(&mut network, "10.2.0.2").unwrap(), "10.2.0.0/16 192.0.2.2");
        network.cut_off.insert(address(B));
        network.run(3 * MINUTE);
        assert_eq!(look_up(&mut network, "10.2.0.2").unwrap(), "10.2.0.0/16 native");
    }
}

#[test]
fn what_has_ended_or_is_no_longer_allowed_is_not_restored() {
    let mut network = network(SITES, &[]);
    register(&mut network, "10.2.9.0/24", B, 60);
    network.run(3 * MINUTE);
    for (prefix, minutes) in
        [("10.2.0.0/16", 60), ("10.2.1.0/24", 60), ("10.2.2.0/24", 60), ("10.2.2.0/24", 0)]
    {
        register(&mut network, prefix, B, minutes);
    }
    for (config, prefixes) in [
        (SITES.into(), 2),
        (SITES.replace("more_specifics: true", "more_specifics: false"), 1),
        (SITES.replace("name: b", "name: c"), 0),
        (SITES.into(), 0),
    ] {
        network.restart_server_with_state(SERVER, &config);
        assert_eq!(network.server(SERVER).sizes().0, prefixes, "{config}");
    }
}

#[test]
fn a_site_that_started_while_the_server_was_away_is_never_denied() {
    for seconds in [2, 8, 33, 200] {
        let mut network = network(SITES, &[]);
        network.stop_server(SERVER);
        network.start_router(&xtr(2));
        network.run(seconds * SECOND);
        network.restart_server_with_state(SERVER, SITES);
        assert_eq!(look_up(&mut network, "10.2.0.2"), None, "another resolver may know it");
        assert_eq!(look_up(&mut network, "10.9.0.2").unwrap(), "10.8.0.0/13 native");
        network.run(SECOND / 2);
        assert_eq!(look_up(&mut network, "10.2.0.2").unwrap(), "10.2.0.0/16 send-request");
        for _ in 0..140 {
            network.run(SECOND / 2);
            assert!(look_up(&mut network, "10.2.0.2").is_none_or(|it| !it.contains("native")));
        }
        assert_eq!(look_up(&mut network, "10.2.0.2").unwrap(), "10.2.0.0/16 192.0.2.2");
        assert_eq!(look_up(&mut network, "10.1.0.2").unwrap(), "10.1.0.0/16 native");
    }
}

#[test]
fn a_subscriber_hears_of_changes_during_and_after_a_restart() {
    let config = |host| {
        format!("{NEWS}static: [{{eid: 10.2.0.0/16, locators: [{{rloc: 192.0.2.{host}}}]}}]")
    };
    let mut network = network(&config(2), &[&(xtr(1) + "  subscribe: {key: news}")]);
    network.send(A, &to("10.2.0.2"));
    for change in 0..1500 {
        network.run(MOMENT);
        let host = 3 + change % 7;
        match change {
            0 | 1 | 200 | 1400 => network.restart_server_with_state(SERVER, &config(host)),
            _ => network.start_server(SERVER, &config(host)),
        }
        network.run(MOMENT);
        assert_eq!(network.next_hop(&to("10.2.0.2")), Some(format!("192.0.2.{host}")), "{change}");
    }
    assert_eq!(network.requests(A).len(), 1);
    network.restart_server_with_state(SERVER, &config(2).replace("192.0.2.1/32", "192.0.2.9/32"));
    assert_eq!(network.server(SERVER).sizes().1, 0);
}

#[test]
fn a_change_is_sent_only_to_the_subscribers_whose_records_it_changes() {
    let mut network = network(&format!("{SITES}{}", NEWS.replace("2.1/", "2.77/")), &[]);
    for prefix in ["10.2.1.0/24", "10.2.2.0/24"] {
        register(&mut network, prefix, B, 60);
    }
    for host in ["10.2.1.1", "10.2.2.1", "10.2.200.1"] {
        let mut request = MapRequest { xtr_id: Some(XtrId { xtr: 1, site: 0 }), ..request(host) };
        request.queries[0].subscribe = true;
        network.ask(SERVER, request);
    }
    for (prefix, minutes, told) in [
        ("10.2.0.0/16", 60, &["10.2.128.0/17"][..]),
        ("10.2.1.0/24", 0, &["10.2.1.0/24"]),
        ("10.2.0.0/16", 50, &["10.2.1.0/24", "10.2.128.0/17"]),
        ("10.2.0.0/23", 60, &["10.2.1.0/24"]),
        ("10.2.0.0/16", 40, &["10.2.128.0/17"]),
        ("10.2.2.128/25", 60, &["10.2.2.0/24"]),
    ] {
        network.carried.clear();
        register(&mut network, prefix, B, minutes);
        network.run(MOMENT);
        let notified = network.messages(|message| match message {
            locus_wire::control::Message::Notify(it) => Some(it.records[0].mapping.eid.to_string()),
            _ => None,
        });
        assert_eq!(Vec::from_iter(notified.into_iter().map(|(_, eid)| eid)), told, "{prefix}");
    }
}

#[test]
fn replaced_etrs_do_not_fill_the_replay_state_and_cannot_be_replayed() {
    let config = SITES.replace("name: b", "name: b, replay_check: true");
    let (mut network, key) = (network(&config, &[]), key("key: key-2"));
    let records = vec![at("10.2.0.0/16", B, std::time::Duration::ZERO)];
    let accepted = |network: &mut Network, etrs: std::ops::Range<u64>, round: u64| {
        let before = network.server(SERVER).count(Outcome::Registered);
        for etr in etrs {
            let xtr_id = Some(XtrId { xtr: etr.into(), site: 0 });
            let register = MapRegister {
                nonce: etr + round,
                xtr_id,
                records: records.clone(),
                ..Default::default()
            };
            network.inject(B, SERVER, &register.sign(&key));
        }
        network.server(SERVER).count(Outcome::Registered) - before
    };
    assert_eq!(accepted(&mut network, 0..4100, 0), 4096, "no entry expires while it is in use");
    network.run(3 * MINUTE);
    assert_eq!(accepted(&mut network, 0..1, 1), 1);
    assert_eq!(accepted(&mut network, 4100..4200, 0), 100);
    assert_eq!(accepted(&mut network, 0..1, 2), 1, "a live ETR keeps its low nonces");
    assert_eq!(accepted(&mut network, 0..4096, 0), 0);
    network.restart_server_with_state(SERVER, &config);
    network.run(3 * MINUTE);
    assert_eq!(accepted(&mut network, 0..4096, 0), 0);
    assert_eq!(accepted(&mut network, 1..2, 5000), 1);
}
