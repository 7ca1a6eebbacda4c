//! The Map-Server and a site with several ETRs, of which one dies, loses the site or gives up a prefix.

use std::time::Duration;

use locus_map_server::Outcome;
use locus_sim::{Network, address};
use locus_wire::MapVersion;
use locus_wire::control::{MapRegister, MapRequest};

use crate::fixtures::*;

const OTHER_SERVER: &str = "192.0.2.101";
const ETRS: [&str; 3] = [B, "192.0.2.3", "192.0.2.4"];
const NEWS: &str = "subscribers: [{rlocs: [192.0.2.1/32], key: news}]";

/// An ETR of site B whose mapping has these RLOCs and this version.
fn etr(own: &str, rlocs: &[&str], version: u16) -> String {
    let locators = Vec::from_iter(rlocs.iter().map(|rloc| format!("{{rloc: {rloc}}}"))).join(", ");
    let version = if version == 0 { String::new() } else { format!("version: {version}, ") };
    xtr(2)
        .replace("192.0.2.2/24, '2001:db8::2/64'", &format!("{own}/24"))
        .replace("locators: [{rloc: 192.0.2.2}]", &format!("{version}locators: [{locators}]"))
}

fn with_both_servers(router: &str) -> String {
    router
        .replace("resolvers: [", "resolvers: [192.0.2.101, ")
        .replace("servers: [", "servers: [{address: 192.0.2.101, key: key-2}, ")
}

/// What the ETR at `own` registers for 10.2.0.0/16, if it takes these of the first two to be reachable.
fn statement(own: &str, reachable: [bool; 2]) -> MapRegister {
    let mut record =
        record("{eid: 10.2.0.0/16, version: 5, locators: [{rloc: 192.0.2.2}, {rloc: 192.0.2.3}]}");
    for (locator, reachable) in record.mapping.locators.iter_mut().zip(reachable) {
        (locator.reachable, locator.is_local) = (reachable, locator.target.to_string() == own);
    }
    MapRegister { records: vec![record], ..Default::default() }
}

fn submit(network: &mut Network, from: &str, register: &MapRegister) {
    network.inject(from, SERVER, &register.sign(&key("key: key-2")));
}

/// The answer to a request that is no retry, or else the ETRs that it has gone to.
fn look_up(network: &mut Network) -> String {
    let (nonce, before) = (network.carried.len() as u64, network.requests(SERVER).len());
    match network.ask(SERVER, MapRequest { nonce, ..request("10.2.0.2") }) {
        Some(reply) => outline(&reply.records).concat().replace("10.2.0.0/16 ", ""),
        None => {
            let asked = network.requests(SERVER).into_iter().skip(before);
            asked.fold("asks".into(), |line, (it, _)| format!("{line} {}", it.packet.destination))
        }
    }
}

#[test]
fn no_lookup_fails_when_a_server_and_any_etr_are_lost() {
    for (lost_server, lost) in
        [SERVER, OTHER_SERVER].into_iter().flat_map(|it| ETRS.map(|etr| (it, etr)))
    {
        let mut network = network(SITES, &[]);
        network.start_server(OTHER_SERVER, SITES);
        for own in ETRS {
            network.start_router(&with_both_servers(&etr(own, &ETRS, 0)));
            network.run(SECOND);
        }
        network.start_router(&with_both_servers(&xtr(1)));
        network.cut_off.insert(address(lost));
        for server in [SERVER, OTHER_SERVER] {
            assert!(network.ask(server, request("10.2.0.2")).unwrap().records[0].authoritative);
        }
        network.stop_server(lost_server);
        network.send(A, &to("10.2.0.2"));
        network.run(SECOND + MOMENT);
        assert_eq!(network.cached(A), ["10.2.0.0/16"], "without {lost_server} and {lost}");
    }
}

#[test]
fn the_server_answers_a_retry_itself_and_then_avoids_the_etrs_that_are_silent() {
    let mut network = network(SITES, &[]);
    for own in ETRS {
        network.start_router(&etr(own, &ETRS, 0));
        network.run(SECOND);
    }
    network.cut_off.extend(ETRS[1..].iter().map(|it| address(it)));
    assert_eq!(network.ask(SERVER, request("10.2.0.2")), None);
    assert_eq!(network.ask(SERVER, request("10.2.0.2")), None, "a duplicate is no retry");
    network.run(SECOND);
    assert_eq!(network.ask(SERVER, request("10.2.0.2")).unwrap().records[0].mapping.ttl, MINUTE);
    network.run(2 * SECOND);
    assert_eq!(look_up(&mut network), "192.0.2.2 192.0.2.3 (down) 192.0.2.4 (down)");
    network.cut_off.clear();
    network.run(2 * MINUTE);
    assert_eq!(look_up(&mut network), "192.0.2.2 192.0.2.3 192.0.2.4");
}

#[test]
fn each_etr_has_the_last_word_on_its_own_locator_and_subscribers_hear_it() {
    for (proxy_reply, merge) in [(true, false), (false, true)] {
        let mut network =
            network(&format!("{SITES}{NEWS}"), &[&(xtr(1) + "  subscribe: {key: news}")]);
        network.send(A, &to("10.2.0.2"));
        for (own, reachable, expected) in [
            (ETRS[0], [true, true], "192.0.2.2 192.0.2.3"),
            (ETRS[0], [false, true], "192.0.2.2 (down) 192.0.2.3"),
            (ETRS[1], [true, true], "192.0.2.2 (down) 192.0.2.3"),
            (ETRS[1], [false, true], "192.0.2.2 (down) 192.0.2.3"),
            (ETRS[0], [true, true], "192.0.2.2 192.0.2.3"),
            (ETRS[1], [false, false], "192.0.2.2 192.0.2.3 (down)"),
        ] {
            submit(
                &mut network,
                own,
                &MapRegister { proxy_reply, merge, ..statement(own, reachable) },
            );
            network.run(MOMENT);
            assert_eq!(
                (look_up(&mut network), network.server(SERVER).disagreements()),
                (expected.into(), 0)
            );
            let cached = &network.router(A).map_cache()[0].mapping.locators;
            let down = ETRS[..2].iter().map(|rloc| expected.contains(&format!("{rloc} (down)")));
            assert!(cached.iter().map(|it| !it.reachable).eq(down), "{expected}");
        }
    }
}

#[test]
fn a_request_goes_only_to_etrs_that_know_of_a_cleared_r_bit_and_last_to_its_owner() {
    let mut network = network(SITES, &[]);
    for (own, reachable, expected) in [
        (ETRS[0], [true, true], "asks 192.0.2.2"),
        (ETRS[1], [true, true], "asks 192.0.2.2 192.0.2.3"),
        (ETRS[0], [false, true], "192.0.2.2 (down) 192.0.2.3"),
        (ETRS[1], [false, true], "asks 192.0.2.2 192.0.2.3"),
        (ETRS[2], [false, true], "asks 192.0.2.3 192.0.2.4"),
        (ETRS[0], [true, true], "192.0.2.2 192.0.2.3"),
        (ETRS[0], [false, true], "asks 192.0.2.3 192.0.2.4"),
    ] {
        submit(&mut network, own, &statement(own, reachable));
        assert_eq!(look_up(&mut network), expected);
    }
}

#[test]
fn a_siblings_report_of_a_failure_counts_only_if_the_etr_does_not_answer_the_server() {
    for (is_dead, expected) in
        [(false, "192.0.2.2 192.0.2.3"), (true, "192.0.2.2 (down) 192.0.2.3")]
    {
        let mut network = network(SITES, &[&etr(B, &ETRS[..2], 5)]);
        network.cut_off.extend(is_dead.then(|| address(B)));
        submit(
            &mut network,
            ETRS[1],
            &MapRegister { proxy_reply: true, ..statement(ETRS[1], [false, true]) },
        );
        network.run(2 * SECOND + MOMENT);
        assert_eq!(look_up(&mut network), expected);
        assert_eq!(network.server(SERVER).count(Outcome::ProbeAnswered), u64::from(!is_dead));
    }
}

#[test]
fn the_locator_of_an_etr_that_has_withdrawn_is_down_until_it_registers_again() {
    let mut network = network(SITES, &[]);
    let [first, second] = [B, ETRS[1]].map(|own| statement(own, [true; 2]));
    let mut withdrawal = first.clone();
    withdrawal.records[0].mapping.ttl = Duration::ZERO;
    for (from, register) in [(B, &first), (ETRS[1], &second), (B, &withdrawal)] {
        submit(&mut network, from, register);
    }
    for _ in 0..5 {
        network.restart_server_with_state(SERVER, SITES);
        network.run(MINUTE);
        submit(&mut network, ETRS[1], &second);
        assert_eq!(look_up(&mut network), "192.0.2.2 (down) 192.0.2.3");
    }
    submit(&mut network, B, &first);
    assert_eq!(look_up(&mut network), "asks 192.0.2.2 192.0.2.3");
}

#[test]
fn a_dead_etrs_newer_version_does_not_keep_a_prefix_from_moving() {
    for new in [ETRS[1], B] {
        let mut network = network(SITES, &[&etr(B, &[B], 69)]);
        network.cut_off.extend((new != B).then(|| address(B)));
        network.start_router(&etr(new, &[new], 1));
        network.run(3 * SECOND + MOMENT);
        assert_eq!(look_up(&mut network), new);
        assert_eq!(network.router(new).summary().registrations[0].registered, 1);
    }
}

#[test]
fn a_prefix_moves_away_from_an_etr_that_has_lost_it_whatever_the_versions() {
    let mut network = network(SITES, &[]);
    let mut lost = statement(B, [false; 2]);
    lost.records[0].mapping.locators.truncate(1);
    submit(&mut network, B, &lost);
    network.start_router(&etr(ETRS[1], &[ETRS[1]], 1));
    network.run(MOMENT);
    lost.records[0].mapping.version = MapVersion::new(6).unwrap();
    submit(&mut network, B, &lost);
    assert_eq!(look_up(&mut network), ETRS[1]);
    lost.records[0].mapping.locators[0].reachable = true;
    submit(&mut network, B, &lost);
    assert_eq!(look_up(&mut network), "asks 192.0.2.2");
}

#[test]
fn of_two_etrs_that_disagree_the_later_wins_only_while_it_lives() {
    let server = SITES.replace("name: b", "name: b, proxy_reply: true");
    let mut network = network(&server, &[&etr(B, &[B], 0)]);
    network.start_router(&etr(ETRS[1], &[ETRS[1]], 0));
    for _ in 0..20 {
        network.run(10 * SECOND);
        assert_eq!(look_up(&mut network), ETRS[1]);
    }
    network.cut_off.insert(address(ETRS[1]));
    network.run(70 * SECOND);
    assert_eq!(look_up(&mut network), B);
}

#[test]
fn a_request_does_not_go_to_an_etr_whose_locators_another_has_replaced() {
    let mut network = network(SITES, &[]);
    for own in &ETRS[..2] {
        let mut register = MapRegister::default();
        register.records.push(at("10.2.0.0/16", own, 10 * MINUTE));
        submit(&mut network, own, &register);
        network.run(MOMENT);
    }
    assert_eq!(look_up(&mut network), "asks 192.0.2.3");
}
