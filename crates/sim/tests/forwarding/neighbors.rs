use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::neighbor::{Message, mac_of};
use locus_sim::{Frame, Ip, Mac, Router, address};

use crate::fixtures::*;

const SECOND: Duration = Duration::from_secs(1);
const MOVED: Mac = [2, 9, 9, 9, 9, 9];

/// An xTR that has no choice of gateways, and so watches none.
fn plain_xtr() -> String {
    XTR.replace("  - {prefix: 100.64.0.0/10, via: 203.0.113.254}\n", "")
}

/// One whose neighbours are the test's to play.
fn xtr_without_neighbors() -> Router {
    let mut router = router(&plain_xtr(), &remote("{rloc: 198.51.100.2}"));
    router.neighbors_answer = false;
    router
}

fn messages(sent: &[(String, Frame)]) -> Vec<Message> {
    sent.iter().filter_map(|(_, frame)| Message::parse(frame)).collect()
}

fn to_host([host, far, _]: [&str; 3], port: u16) -> Ip {
    Ip::udp(far, host).flow(port).tunnel("198.51.100.2", "192.0.2.1")
}

fn say(router: &mut Router, message: Message) -> Vec<(String, Frame)> {
    router.receive_frames("site", [message.frame().to_bytes()])
}

/// Where the next packet for the host goes, if it leaves at once.
fn known_mac(router: &mut Router, family: [&str; 3]) -> Option<Mac> {
    let sent = router.receive("core", &to_host(family, 1));
    sent.first()
        .filter(|(_, frame)| Message::parse(frame).is_none())
        .map(|(_, frame)| frame.destination)
}

/// An xTR that has just resolved the host.
fn xtr_with_neighbor(family: [&str; 3]) -> Router {
    let mut router = xtr_without_neighbors();
    let question = messages(&router.receive("core", &to_host(family, 1)))[0];
    say(&mut router, question.answer(mac_of(question.target)));
    router
}

#[test]
fn questions_for_our_addresses_are_answered_and_teach_us_the_sender() {
    for family @ [host, _, own] in FAMILIES {
        let (mut router, question) =
            (xtr_without_neighbors(), Message::question(address(host), address(own)));
        let mac = router.mac("site");
        for to in [None, Some(mac)] {
            assert_eq!(
                messages(&say(&mut router, Message { to, ..question })),
                [question.answer(mac)]
            );
        }
        assert_eq!(known_mac(&mut router, family), Some(question.sender_mac));
    }
}

#[test]
fn questions_for_other_addresses_are_not() {
    for (host, other) in [
        ("10.1.0.2", "10.1.0.3"),
        ("10.1.0.2", "192.0.2.1"),
        ("fd00:1::2", "fd00:1::3"),
        ("fd00:1::2", "2001:db8::1"),
    ] {
        let question = Message::question(address(host), address(other));
        assert_eq!(
            xtr_without_neighbors().refuse_frame("site", question.frame().to_bytes()),
            DropReason::OtherStation
        );
    }
}

#[test]
fn packets_wait_for_one_question_and_then_leave_in_order() {
    for family @ [host, _, own] in FAMILIES {
        let (mut router, packets) = (
            xtr_without_neighbors(),
            (0..260).map(|port| to_host(family, port)).collect::<Vec<_>>(),
        );
        let question = Message {
            sender_mac: router.mac("site"),
            ..Message::question(address(own), address(host))
        };
        let mut sent = Vec::new();
        for burst in packets.chunks(60) {
            sent.extend(router.receive_all("core", burst));
            router.advance(SECOND / 10);
        }
        let mut padded = question.frame();
        padded.payload.resize(padded.payload.len().max(46), 0);
        assert_eq!(sent, [("site".into(), padded)]);
        assert_eq!(router.take_drops(), [(DropReason::NeighborOverflow, 4)]);

        let released = say(&mut router, question.answer(MOVED));
        let ports: Vec<_> =
            released.iter().map(|(_, frame)| (frame.destination, frame.ip().payload[1])).collect();
        assert_eq!(ports, (0..=255).map(|port| (MOVED, port)).collect::<Vec<_>>());
    }
}

#[test]
fn a_silent_host_is_asked_three_times_and_then_reported_unreachable() {
    let (mut router, packet) = (xtr_without_neighbors(), Ip::udp("10.1.0.2", "10.1.1.7"));
    say(&mut router, Message::question(address("10.1.0.2"), address("10.1.0.1")));
    assert_eq!(messages(&router.receive("site", &packet)).len(), 1);
    assert_eq!(messages(&router.advance(2 * SECOND)).len(), 2);
    assert_eq!(error_about(&packet.with_ttl(63), &router.advance(SECOND)[0].1.ip()), Error::NoHost);
    assert_eq!(router.take_drops(), [(DropReason::NeighborUnresolved, 1)]);
}

#[test]
fn a_neighbor_in_use_is_confirmed_by_unicast_and_then_by_broadcast_while_traffic_flows() {
    for family in FAMILIES {
        let (mut router, old) = (xtr_with_neighbor(family), mac_of(address(family[0])));
        assert_eq!(known_mac(&mut router, family), Some(old));
        assert_eq!(router.advance(29 * SECOND), []);
        let questions = messages(&router.advance(4 * SECOND));
        assert_eq!(
            questions.iter().map(|question| question.to).collect::<Vec<_>>(),
            [Some(old), Some(old), Some(old), None]
        );
        assert_eq!(known_mac(&mut router, family), Some(old));
        say(&mut router, questions[3].answer(MOVED));
        assert_eq!(known_mac(&mut router, family), Some(MOVED));
    }
}

#[test]
fn a_neighbor_that_stops_answering_or_is_never_used_is_forgotten() {
    for family in FAMILIES {
        let mut router = xtr_with_neighbor(family);
        known_mac(&mut router, family);
        assert_eq!(router.advance(36 * SECOND).len(), 6);
        assert_eq!(known_mac(&mut router, family), None);

        let mut router = xtr_with_neighbor(family);
        assert_eq!(router.advance(340 * SECOND), []);
        assert_eq!(known_mac(&mut router, family), None);
    }
}

#[test]
fn an_announcement_updates_a_known_neighbor_and_creates_none() {
    for family @ [host, ..] in FAMILIES {
        let announcement = Message {
            is_question: false,
            sender_mac: MOVED,
            ..Message::question(address(host), address(host))
        };
        for (mut router, expected) in
            [(xtr_with_neighbor(family), Some(MOVED)), (xtr_without_neighbors(), None)]
        {
            say(&mut router, announcement);
            assert_eq!(known_mac(&mut router, family), expected);
        }
    }
}

#[test]
fn a_static_neighbor_is_never_asked_for_or_replaced() {
    let mut router = router(
        &format!(
            "{}neighbors: [{{interface: site, address: 10.1.0.2, mac: '02:09:09:09:09:09'}}]\n",
            plain_xtr()
        ),
        "",
    );
    router.neighbors_answer = false;
    say(&mut router, Message::question(address("10.1.0.2"), address("10.1.0.1")));
    assert_eq!(known_mac(&mut router, FAMILIES[0]), Some(MOVED));
    assert_eq!(router.advance(3600 * SECOND), []);
    assert_eq!(known_mac(&mut router, FAMILIES[0]), Some(MOVED));
}

#[test]
fn a_link_that_comes_back_is_told_our_addresses_and_asked_afresh() {
    let mut router = xtr_with_neighbor(FAMILIES[0]);
    router.set_link("site", false);
    let announced: Vec<_> = messages(&router.set_link("site", true))
        .iter()
        .map(|message| message.sender.to_string())
        .collect();
    assert_eq!(announced, ["10.1.0.1", "fd00:1::1", "fe80::ff:fe00:0"]);
    assert_eq!(known_mac(&mut router, FAMILIES[0]), None);
}

#[test]
fn a_scan_of_a_subnet_is_bounded_and_leaves_room_for_the_gateway() {
    let mut router = xtr_without_neighbors();
    let scan = (2..5000).map(|host| {
        Ip::udp("fd00:2::2", &format!("fd00:1::{host:x}")).tunnel("198.51.100.2", "192.0.2.1")
    });
    assert_eq!(router.receive_all("core", &scan.collect::<Vec<_>>()).len(), 1024);
    assert_eq!(router.pending(), 1024);
    let question = messages(&router.receive("site", &Ip::udp("10.1.0.2", "10.2.0.2")))[0];
    assert_eq!(router.receive_frames("core", [question.answer(MOVED).frame().to_bytes()]).len(), 1);
}
