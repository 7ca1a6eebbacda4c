//! Gateways and neighbouring locators that stop answering ARP or Neighbor Discovery.

use std::collections::BTreeSet;
use std::time::Duration;

use locus_sim::neighbor::mac_of;
use locus_sim::{Ip, Router, address};

use crate::fixtures::*;

const SECOND: Duration = Duration::from_secs(1);
const GATEWAYS: [[&str; 2]; 2] = [["192.0.2.254", "192.0.2.253"], ["2001:db8::fe", "2001:db8::fd"]];

/// Which of `neighbors` get 64 flows from the site, all of which must leave.
fn used<'a>(router: &mut Router, destination: &str, neighbors: &[&'a str]) -> BTreeSet<&'a str> {
    let flows = Vec::from_iter((0..64).map(|port| Ip::udp("10.1.0.2", destination).flow(port)));
    let sent = router.receive_all("site", &flows);
    assert_eq!(sent.len(), flows.len());
    let neighbor = |mac| neighbors.iter().copied().find(|it| mac_of(address(it)) == mac).unwrap();
    sent.iter().map(|(_, frame)| neighbor(frame.destination)).collect()
}

/// Has a neighbour fall silent, or answer again, under traffic.
fn set_silent(router: &mut Router, neighbor: &str, is_silent: bool) {
    router.silent.clear();
    router.silent.extend(is_silent.then(|| address(neighbor)));
    for _ in 0..8 {
        let flows = Vec::from_iter((0..64).map(|port| Ip::udp("10.1.0.2", "10.2.0.2").flow(port)));
        router.receive_all("site", &flows);
        router.advance(SECOND / 2);
    }
}

fn two_gateways() -> String {
    GATEWAYS.iter().fold(XTR.into(), |config: String, [first, second]| {
        let both = format!("via: ['{first}', '{second}']");
        config.replace(&format!("via: {first}"), &both).replace(&format!("via: \"{first}\""), &both)
    })
}

#[test]
fn flows_leave_a_gateway_that_falls_silent_and_return_with_it() {
    for (gateways @ [first, second], [_, rloc]) in GATEWAYS.into_iter().zip(UNDERLAYS) {
        let mut router = router(&two_gateways(), &remote(&format!("{{rloc: '{rloc}'}}")));
        assert_eq!(used(&mut router, "10.2.0.2", &gateways), gateways.into());
        for (silent, other) in [(first, second), (second, first)] {
            set_silent(&mut router, silent, true);
            router.advance(600 * SECOND);
            assert_eq!(used(&mut router, "10.2.0.2", &gateways), [other].into());
            assert_eq!(router.summary().silent_neighbors, 1);
            set_silent(&mut router, silent, false);
            assert_eq!(used(&mut router, "10.2.0.2", &gateways), gateways.into());
        }
    }
}

#[test]
fn a_gateway_that_never_answers_is_left_before_any_packet_comes() {
    let mut router = router(&two_gateways(), "{eid: 0.0.0.0/0, action: native}");
    router.silent.insert(address(GATEWAYS[0][0]));
    router.advance(2 * SECOND);
    assert_eq!(used(&mut router, "198.18.0.1", &GATEWAYS[0]), [GATEWAYS[0][1]].into());
}

#[test]
fn a_route_whose_only_gateway_is_silent_gives_way_to_a_shorter_one() {
    let (mut router, gateways) = (xtr_to("100.64.0.2"), ["203.0.113.254", "192.0.2.254"]);
    for (is_silent, expected) in [(true, gateways[1]), (false, gateways[0])] {
        set_silent(&mut router, gateways[0], is_silent);
        assert_eq!(used(&mut router, "10.2.0.2", &gateways), [expected].into());
    }
}

#[test]
fn with_every_gateway_silent_the_first_to_answer_gets_the_traffic() {
    let mut router = router(&two_gateways(), &remote("{rloc: 198.51.100.2}"));
    router.silent.extend(GATEWAYS[0].map(address));
    router.advance(60 * SECOND);
    router.silent.remove(&address(GATEWAYS[0][1]));
    router.advance(SECOND);
    assert_eq!(used(&mut router, "10.2.0.2", &GATEWAYS[0]), [GATEWAYS[0][1]].into());
}

#[test]
fn a_neighboring_locator_that_nothing_probes_is_left_when_it_falls_silent() {
    for rlocs @ [first, second] in [["192.0.2.2", "192.0.2.3"], ["2001:db8::2", "2001:db8::3"]] {
        let locators = format!("{{rloc: '{first}'}}, {{rloc: '{second}', priority: 2}}");
        let mut router = router(XTR, &remote(&locators));
        for (is_silent, expected) in [(false, first), (true, second), (false, first)] {
            set_silent(&mut router, first, is_silent);
            assert_eq!(used(&mut router, "10.2.0.2", &rlocs), [expected].into());
        }
    }
}

#[test]
fn a_tunnel_keeps_a_silent_gateway_that_it_has_no_other_for() {
    let mut router = router(XTR, &remote("{rloc: 198.51.100.2}"));
    assert_eq!(used(&mut router, "10.2.0.2", &GATEWAYS[0]), [GATEWAYS[0][0]].into());
    set_silent(&mut router, GATEWAYS[0][0], true);
    router.silent.clear();
    assert_eq!(used(&mut router, "10.2.0.2", &GATEWAYS[0]), [GATEWAYS[0][0]].into());
    assert_eq!(router.summary().silent_neighbors, 1);
}
