//! Another station with one of the router's addresses.

use std::time::Duration;

use locus_sim::neighbor::Message;
use locus_sim::{Frame, Mac, Router, address};

use crate::fixtures::*;

const SECOND: Duration = Duration::from_secs(1);
const OTHER: Mac = [2, 9, 9, 9, 9, 9];

fn quiet() -> Router {
    let anycast = "192.0.2.1/24, 198.51.100.10/32, 192.0.2.9/32, '2001:db8:a::10/128'";
    let mut router = router(&XTR.replace("[192.0.2.1/24", &format!("[{anycast}")), "");
    router.neighbors_answer = false;
    router
}

/// By the number of each interface that has had any.
fn conflicts(router: &Router) -> Vec<(u16, u64)> {
    router.summary().address_conflicts.into_iter().map(|(id, count)| (id.0, count)).collect()
}

fn announcement(own: &str) -> Vec<u8> {
    let question = Message::question(address(own), address(own));
    Message { is_question: false, sender_mac: OTHER, ..question }.frame().to_bytes()
}

fn probes(sent: &[(String, Frame)]) -> Vec<String> {
    let messages = sent.iter().filter_map(|(_, frame)| Message::parse(frame));
    messages.filter(|it| it.sender.is_unspecified()).map(|it| it.target.to_string()).collect()
}

#[test]
fn a_link_that_comes_up_is_asked_three_times_for_each_address_in_its_subnets() {
    let mut router = quiet();
    router.set_link("core", true);
    let each = ["192.0.2.1", "192.0.2.9", "2001:db8::1", "fe80::ff:fe00:1"];
    assert_eq!(probes(&router.advance(600 * SECOND)), each.repeat(3));
}

#[test]
fn whatever_claims_an_address_is_counted_on_its_interface_and_not_answered() {
    let mut router = quiet();
    let asks = |own, target| Message {
        sender_mac: OTHER,
        ..Message::question(address(own), address(target))
    };
    let probe = Message {
        sender_mac: router.mac("site"),
        ..Message::question(address("0.0.0.0"), address("10.1.0.1"))
    };
    let claims = [
        announcement("10.1.0.1"),
        announcement("fd00:1::1"),
        announcement("fe80::ff:fe00:0"),
        probe.answer(OTHER).frame().to_bytes(),
        asks("10.1.0.1", "10.1.0.77").frame().to_bytes(),
        asks("fd00:1::1", "fe80::ff:fe00:0").frame().to_bytes(),
    ];
    assert_eq!(router.receive_frames("site", claims), []);
    router.receive_frames("core", [announcement("192.0.2.9")]);
    assert_eq!(conflicts(&router), [(0, 6), (1, 1)]);
}

#[test]
fn the_probes_go_on_for_as_long_as_a_conflict_lasts() {
    let mut router = quiet();
    for _ in 0..3 {
        router.receive_frames("annex", vec![announcement("10.1.1.1"); 10]);
        assert_eq!(probes(&router.advance(40 * SECOND)), ["10.1.1.1"; 3]);
    }
    assert_eq!(probes(&router.advance(600 * SECOND)), [""; 0]);
}

#[test]
fn reflections_anycast_addresses_and_the_probes_of_others_are_no_conflict() {
    let mut router = quiet();
    let own = [router.set_link("site", true), router.advance(5 * SECOND)].concat();
    assert!(!probes(&own).is_empty());
    assert_eq!(router.receive_frames("site", own.iter().map(|(_, frame)| frame.to_bytes())), []);

    let shared = ["198.51.100.10", "2001:db8:a::10", "10.1.0.1", "fd00:1::1"];
    router.receive_frames("core", shared.map(announcement));
    let probe =
        Message { sender_mac: OTHER, ..Message::question(address("0.0.0.0"), address("10.1.0.1")) };
    assert_eq!(router.receive_frames("site", [probe.frame().to_bytes()]).len(), 1);
    assert_eq!(conflicts(&router), []);
}
