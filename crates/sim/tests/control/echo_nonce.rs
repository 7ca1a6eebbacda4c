//! The echo-nonce algorithm (RFC 9300 section 10.1).

use locus_sim::{Network, address};

use crate::fixtures::*;

const REQUEST: u8 = 0xa0;
const ECHO: u8 = 0x80;
/// B, and an ETR that the test plays.
const WITH_BACKUP: &str = "{rloc: 192.0.2.2}, {rloc: 192.0.2.77, priority: 2}";

/// The flags of the data packets from an RLOC so far.
fn flags(network: &Network, from: &str) -> Vec<u8> {
    let data = network
        .carried
        .iter()
        .filter(|it| it.packet.source == address(from) && it.message().is_none());
    data.map(|it| it.packet.tunnelled().header[0]).collect()
}

fn without_echoes(yaml: &str) -> String {
    yaml.replace("probing: false", "probing: false, echo_nonce: false")
}

#[test]
fn a_request_is_echoed_in_the_next_packet() {
    let mut network = lone_itr("");
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, 60 * MINUTE)]);
    assert!(network.tunnel(&back(), [REQUEST, 1, 2, 3, 0, 0, 0, 0], B, A));
    network.run(10 * SECOND);
    for expected in [[ECHO, 1, 2, 3, 0, 0, 0, 0], [0; 8]] {
        network.send(A, &to("10.2.0.2"));
        assert_eq!(network.last_header(A), expected);
        network.run(2 * SECOND);
    }
}

#[test]
fn two_sites_keep_asking_each_other_and_stay_up() {
    let mut network = network(SITES, &[&xtr(1), &site_b(0, WITH_BACKUP)]);
    assert_eq!(network.exchange_traffic(2 * MINUTE, true), 0);
    for site in [A, B] {
        let count =
            |wanted| flags(&network, site).into_iter().filter(|&flags| flags == wanted).count();
        assert!(count(REQUEST) >= 10 && count(ECHO) >= 10 && count(0) > 900);
    }
}

#[test]
fn a_locator_that_sends_and_does_not_echo_goes_down_and_is_tried_again() {
    let mut network = network(SITES, &[&xtr(1), &site_b(0, WITH_BACKUP)]);
    network.exchange_traffic(5 * SECOND, true);
    network.filtered.insert(address(B));
    network.exchange_traffic(25 * SECOND, true);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(PEER));
    network.filtered.clear();
    network.exchange_traffic(30 * SECOND, true);
    assert_eq!(network.exchange_traffic(MINUTE, true), 0);
}

#[test]
fn the_answer_to_a_probe_offers_it_too_and_does_not_overrule_it() {
    let cache = "map_cache: {static: [{eid: 10.2.0.0/16, locators: [{rloc: 192.0.2.2}]}]}";
    let mut network = network(
        SITES,
        &[&(xtr(1).replace("probing: false", "probe_interval: 1s") + cache), &xtr(2)],
    );
    network.filtered.insert(address(B));
    network.exchange_traffic(10 * SECOND, true);
    let status = network.router(A).locators()[0];
    assert_eq!((status.is_up, status.lost), (false, 0));
}

#[test]
fn traffic_that_goes_one_way_proves_nothing() {
    let mut network = network(SITES, &[&xtr(1), &xtr(2)]);
    assert_eq!(network.exchange_traffic(MINUTE, false), 0);
    assert!(!flags(&network, A).contains(&REQUEST));
    for _ in 0..600 {
        network.send(B, &back());
        network.run(SECOND / 10);
    }
    assert_eq!(network.exchange_traffic(MINUTE, true), 0);
}

#[test]
fn it_is_used_only_where_the_peer_offers_it_and_the_mapping_has_no_version() {
    for (a, b) in [
        (xtr(1), without_echoes(&xtr(2))),
        (without_echoes(&xtr(1)), xtr(2)),
        (site_a(7), site_b(69, BOTH)),
    ] {
        let mut network = network(SITES, &[&a, &b]);
        assert_eq!(network.exchange_traffic(MINUTE, true), 0);
        assert!(
            [A, B].iter().flat_map(|site| flags(&network, site)).all(|flags| flags & REQUEST == 0)
        );
    }
}

#[test]
fn packets_that_cannot_hold_an_echo_are_not_held_against_a_locator() {
    // Those from B have versions in the first case, and in the second come from another RLOC.
    for (a, b) in [(site_a(7), xtr(2)), (xtr(1), site_b(0, BOTH))] {
        assert_eq!(network(SITES, &[&a, &b]).exchange_traffic(2 * MINUTE, true), 0);
    }
}

#[test]
fn a_peer_that_withdraws_its_offer_is_not_held_to_it() {
    let mut network = network(SITES, &[&xtr(1), &xtr(2)]);
    network.exchange_traffic(5 * SECOND, true);
    network.start_router(&without_echoes(&xtr(2)));
    assert!(network.exchange_traffic(20 * SECOND, true) <= 2);
    assert_eq!(network.exchange_traffic(2 * MINUTE, true), 0);
}
