//! What the answers to probes say about single prefixes, and why a locator is down. The test plays
//! the ETRs, which send no SMRs.

use std::cell::Cell;
use std::time::Duration;

use locus_control::Fault;
use locus_sim::Network;
use locus_wire::control::{MapReply, MapRequest, Message, Record};
use locus_wire::{EidPrefix, Locator};

use crate::fixtures::*;

const OTHER: &str = "192.0.2.3";
const LOCATORS: &str = "locators: [{rloc: 192.0.2.2}, {rloc: 192.0.2.3, priority: 2}]";
const INTERVAL: Duration = Duration::from_secs(4);

fn mappings(count: u8) -> String {
    Vec::from_iter((0..count).map(|n| format!("{{eid: 10.2.{n}.0/24, {LOCATORS}}}"))).join(", ")
}

fn itr() -> String {
    xtr(1).replace("probing: false", "probe_interval: 4s")
}

fn usual(eid: EidPrefix) -> Record {
    record(&format!("{{eid: {eid}, {LOCATORS}}}"))
}

fn without_r_bit(eid: EidPrefix) -> Record {
    let mut record = usual(eid);
    record.mapping.locators[0].reachable = false;
    record
}

/// Sends to each prefix for a time. `answer` gives B's answer to a probe, and the other ETR says as usual.
fn play(
    network: &mut Network,
    prefixes: u8,
    time: Duration,
    answer: impl Fn(&MapRequest) -> Option<Vec<u8>>,
) {
    for _ in 0..time.as_millis() / 100 {
        (0..prefixes).for_each(|n| network.send(A, &to(&format!("10.2.{n}.2"))));
        network.run(SECOND / 10);
        for carried in std::mem::take(&mut network.carried) {
            let Some(Message::Request(probe)) = carried.message() else { continue };
            let etr = carried.packet.destination.to_string();
            let reply = if etr == B {
                answer(&probe)
            } else {
                reply(&probe, Some(usual(probe.queries[0].eid)))
            };
            reply.inspect(|reply| network.inject(&etr, A, reply));
        }
    }
}

fn reply(probe: &MapRequest, record: Option<Record>) -> Option<Vec<u8>> {
    Some(MapReply { is_probe: true, ..MapReply::new(probe.nonce, vec![record?]) }.to_bytes())
}

/// An ETR that says `odd` about one prefix, and the usual about all others.
fn except(
    prefix: &str,
    odd: fn(EidPrefix) -> Option<Record>,
) -> impl Fn(&MapRequest) -> Option<Vec<u8>> {
    move |probe| match probe.queries[0].eid {
        asked if asked == eid(prefix) => reply(probe, odd(asked)),
        asked => reply(probe, Some(usual(asked))),
    }
}

fn hops(network: &mut Network, prefixes: u8) -> Vec<String> {
    (0..prefixes).map(|n| network.next_hop(&to(&format!("10.2.{n}.2"))).unwrap()).collect()
}

#[test]
fn a_locator_is_left_for_just_the_prefix_that_it_refuses_or_ignores() {
    let refusals: [fn(_) -> _; 3] = [
        |eid| Some(without_r_bit(eid)),
        |eid| Some(record(&format!("{{eid: {eid}, action: drop}}"))),
        |_| None,
    ];
    for refusal in refusals {
        let mut network = network(&format!("static: [{}]", mappings(20)), &[&itr()]);
        play(&mut network, 20, 2 * INTERVAL, except("10.9.0.0/24", refusal));
        play(&mut network, 20, 3 * INTERVAL, except("10.2.13.0/24", refusal));
        let expected = Vec::from_iter((0..20).map(|n| if n == 13 { OTHER } else { B }));
        assert_eq!(hops(&mut network, 20), expected);
        assert!(!network.router(A).map_cache()[13].as_reported().locators[0].reachable);
        assert_eq!(network.router(A).summary().locators_down, 0);
        play(&mut network, 20, 2 * INTERVAL, except("10.9.0.0/24", refusal));
        assert_eq!(hops(&mut network, 20), [B; 20]);
    }
}

#[test]
fn a_clear_r_bit_moves_static_mappings_too_and_all_that_share_the_cause() {
    let mut network =
        network("", &[&(itr() + &format!("map_cache: {{static: [{}]}}", mappings(20)))]);
    play(&mut network, 20, 2 * INTERVAL, |it| reply(it, Some(without_r_bit(it.queries[0].eid))));
    assert_eq!(hops(&mut network, 20), [OTHER; 20]);
    play(&mut network, 20, 2 * INTERVAL, |it| reply(it, Some(usual(it.queries[0].eid))));
    assert_eq!(hops(&mut network, 20), [B; 20]);
}

#[test]
fn a_prefix_is_asked_for_again_when_its_etr_ignores_it_or_states_another_mapping() {
    let changes: [fn(_) -> _; 3] = [
        |_| None,
        |_| Some(usual(eid("10.2.0.0/16"))),
        |eid| Some(record(&format!("{{eid: {eid}, locators: {{rloc: {PEER}}}}}"))),
    ];
    for change in changes {
        let mut network = network(&format!("static: [{}]", mappings(8)), &[&itr()]);
        play(&mut network, 8, 2 * INTERVAL, except("10.9.0.0/24", change));
        assert_eq!(network.router(A).summary().requests_sent, 8);
        let moved = format!("10.2.5.0/24, locators: {{rloc: {PEER}}}");
        network.start_server(
            SERVER,
            &format!(
                "static: [{}]",
                mappings(8).replace(&format!("10.2.5.0/24, {LOCATORS}"), &moved)
            ),
        );
        play(&mut network, 8, 2 * INTERVAL, except("10.2.5.0/24", change));
        assert_eq!(hops(&mut network, 8)[4..7], [B, PEER, B]);
    }
}

#[test]
fn an_etr_that_differs_from_the_mapping_system_for_good_causes_one_request() {
    let mut network = network(&format!("static: [{}]", mappings(1)), &[&itr()]);
    let alone = |eid| Some(record(&format!("{{eid: {eid}, locators: {{rloc: {B}}}}}")));
    play(&mut network, 1, MINUTE, except("10.2.0.0/24", alone));
    assert_eq!(network.router(A).summary().requests_sent, 2);
}

#[test]
fn idle_prefixes_are_not_checked() {
    let mut network = network(&format!("static: [{}]", mappings(20)), &[&itr()]);
    let mut probes_in = |prefixes, time| {
        let sent =
            |network: &mut Network| network.router(A).locators().first().map_or(0, |it| it.probes);
        let before = sent(&mut network);
        play(&mut network, prefixes, time, except("10.9.0.0/24", |_| None));
        sent(&mut network) - before
    };
    assert!((180..=220).contains(&probes_in(20, 10 * INTERVAL)));
    probes_in(0, MINUTE + 2 * INTERVAL);
    assert!((9..=11).contains(&probes_in(0, 10 * INTERVAL)));
}

#[test]
fn a_locator_that_is_down_has_its_cause_and_the_setting_that_would_help() {
    let answers: [(fn(&MapRequest) -> _, _, _); 4] = [
        (|_| None, Fault::NoAnswer, "probing: false"),
        (
            |it| reply(it, Some(Record { authoritative: false, ..usual(it.queries[0].eid) })),
            Fault::NotAuthoritative,
            "require_authoritative: false",
        ),
        (
            |it| Some(reply(it, Some(usual(it.queries[0].eid)))?[..20].into()),
            Fault::Unreadable,
            "probing: false",
        ),
        (
            |it| reply(&MapRequest { nonce: 1, ..it.clone() }, Some(usual(it.queries[0].eid))),
            Fault::WrongNonce,
            "probing: false",
        ),
    ];
    let config = itr() + &format!("map_cache: {{static: [{}]}}", mappings(1));
    for (answer, fault, setting) in answers {
        let mut network = network("", &[&config]);
        play(&mut network, 1, 5 * INTERVAL, answer);
        let faults = Vec::from_iter(network.router(A).locators().iter().map(|it| it.fault));
        assert!(faults == [Some(fault), None] && fault.remedy().contains(setting), "{faults:?}");
    }
    let mut network = network("", &[&config]);
    network.act(A, |router| router.set_link("core", false));
    network.run(5 * INTERVAL);
    assert_eq!(network.router(A).locators()[0].fault, Some(Fault::NoRoute));
}

#[test]
fn a_router_on_a_path_gives_the_p_bit_to_the_path_and_then_to_its_own_address() {
    let etr = xtr(2).replace("{rloc: 192.0.2.2}", "{path: [192.0.2.10, 192.0.2.2]}");
    let mut network = network(SITES, &[&xtr(1), RTR, &etr]);
    network.exchange_traffic(SECOND, false);
    for router in ["192.0.2.10", B] {
        let answer =
            network.ask(router, MapRequest { is_probe: true, ..request("10.2.0.0/16") }).unwrap();
        assert_eq!(
            outline(&answer.records),
            [format!("10.2.0.0/16 192.0.2.10 > 192.0.2.2 {router}")]
        );
        let marks = answer.records[0].mapping.locators.iter().map(|it| (it.is_probed, it.priority));
        assert_eq!(Vec::from_iter(marks), [(true, 1), (true, Locator::NEVER)]);
    }
}

#[test]
fn a_peer_that_limits_its_replies_refuses_nothing() {
    let mut network = network(&format!("static: [{}]", mappings(20)), &[&itr()]);
    let last_answer = Cell::new(None);
    for tick in 0..400 {
        play(&mut network, 20, SECOND / 10, |probe| {
            last_answer.get().is_none_or(|last| tick >= last + 30).then_some(())?;
            last_answer.set(Some(tick));
            reply(probe, Some(usual(probe.queries[0].eid)))
        });
    }
    assert_eq!(hops(&mut network, 20), [B; 20]);
}

#[test]
fn the_last_prefix_to_be_checked_can_be_found_ignored_too() {
    let mut network = network(&format!("static: [{}]", mappings(20)), &[&itr()]);
    play(&mut network, 20, 2 * INTERVAL, except("10.9.0.0/24", |_| None));
    play(&mut network, 20, 3 * INTERVAL, except("10.2.19.0/24", |_| None));
    assert_eq!(hops(&mut network, 20)[18..], [B, OTHER]);
}
