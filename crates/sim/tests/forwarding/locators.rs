use locus_forward::DropReason;
use locus_sim::{Ip, Router, address};

use crate::fixtures::*;

const FLOWS: u16 = 4000;

/// The last byte of the RLOC that each of many flows goes to.
fn choices(router: &mut Router) -> Vec<u8> {
    let packets = (0..FLOWS).map(|port| Ip::udp("10.1.0.2", "10.2.0.2").flow(port));
    packets.map(|packet| router.receive("site", &packet)[0].1.payload[19]).collect()
}

#[track_caller]
fn assert_shares(choices: &[u8], percentages: &[(u8, usize)]) {
    assert!(choices.iter().all(|choice| percentages.iter().any(|(host, _)| host == choice)));
    for &(host, expected) in percentages {
        let share = choices.iter().filter(|&&choice| choice == host).count() * 100 / choices.len();
        assert!(share.abs_diff(expected) <= 3, ".{host} got {share}%, not {expected}%");
    }
}

#[track_caller]
fn assert_split(locators: &str, percentages: &[(u8, usize)]) {
    assert_shares(&choices(&mut router(XTR, &remote(locators))), percentages);
}

#[test]
fn the_lowest_priority_wins() {
    assert_split(
        "{rloc: 192.0.2.2, priority: 2}, {rloc: 192.0.2.3, priority: 0, weight: 1}",
        &[(3, 100)],
    );
}

#[test]
fn priority_255_and_unreachable_locators_are_never_used() {
    let unusable = "{rloc: 192.0.2.2, priority: 255}, {rloc: 192.0.2.3, reachable: false}";
    assert_split(&format!("{unusable}, {{rloc: 192.0.2.4, priority: 254}}"), &[(4, 100)]);
    let mut router = router(XTR, &remote(unusable));
    assert_eq!(icmp_error_for(&mut router, &Ip::udp("10.1.0.2", "10.2.0.2")), Error::NoHost);
    assert_eq!(router.take_drops(), [(DropReason::NoLocator, 1)]);
}

#[test]
fn weights_split_flows() {
    assert_split(
        "{rloc: 192.0.2.2, weight: 75}, {rloc: 192.0.2.3, weight: 25}, {rloc: 192.0.2.4, weight: 0}",
        &[(2, 75), (3, 25)],
    );
    assert_split(
        "{path: [192.0.2.10, 192.0.2.2], weight: 1}, {path: [192.0.2.20, 192.0.2.2], weight: 4}",
        &[(10, 20), (20, 80)],
    );
}

#[test]
fn equal_or_all_zero_weights_split_evenly() {
    for weight in [0, 7] {
        let locators = [2, 3, 4].map(|host| format!("{{rloc: 192.0.2.{host}, weight: {weight}}}"));
        assert_split(&locators.join(","), &[(2, 33), (3, 33), (4, 33)]);
    }
}

#[test]
fn a_locator_whose_link_fails_gives_up_its_flows_and_no_others_move() {
    let base = XTR.replace("0.0.0.0/0", "198.51.100.0/24");
    let mut router = router(
        &base,
        &remote(
            "{rloc: 100.64.0.9, weight: 60}, {rloc: 192.0.2.2, weight: 30}, {rloc: 192.0.2.3, weight: 10}",
        ),
    );
    let before = choices(&mut router);
    router.set_link("spare", false);
    let during = choices(&mut router);
    assert_shares(&during, &[(2, 75), (3, 25)]);
    assert!(before.iter().zip(&during).all(|(before, during)| *before == 9 || before == during));
    router.set_link("spare", true);
    assert_eq!(choices(&mut router), before);
}

#[test]
fn a_worse_priority_takes_over_when_the_best_has_no_route() {
    let base = XTR.replace("0.0.0.0/0", "198.51.100.0/24");
    let mut router = router(
        &base,
        &remote("{rloc: 8.8.8.8}, {rloc: 192.0.2.2, priority: 2}, {rloc: 192.0.2.3, priority: 3}"),
    );
    assert_shares(&choices(&mut router), &[(2, 100)]);
}

#[test]
fn a_tunnel_moves_to_the_next_best_route_with_that_links_address() {
    let (mut router, packet) = (xtr_to("100.64.0.9"), Ip::udp("10.1.0.2", "10.2.0.2"));
    assert_eq!(router.pass("site", &packet, "spare").source, address("203.0.113.1"));
    router.set_link("spare", false);
    assert_eq!(router.pass("site", &packet, "core").source, address("192.0.2.1"));
}
