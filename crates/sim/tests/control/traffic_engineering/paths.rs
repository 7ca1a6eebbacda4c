//! The examples of sections 4, 5 and 5.4.

use super::*;

#[test]
fn a_packet_visits_each_hop_of_its_path() {
    for source in SOURCES {
        let direct = Plan::with_locators(source, "{rloc: $etr}").start().route(&packet());
        assert_eq!(direct, "etr delivered");
        let mut network = Plan::with_locators(source, "{path: [$x, $y, $etr]}").start();
        assert_eq!(network.route(&packet()), "x y etr delivered");
        assert_eq!(network.delivered, [packet().with_ttl(60)]);
    }
}

#[test]
fn two_locators_or_paths_share_the_load_and_two_stand_by() {
    let standby =
        "{rloc: $etr_c, priority: 2, weight: 50}, {rloc: $etr_d, priority: 2, weight: 50}";
    let sets = [
        ("{rloc: $etr, weight: 50}, {rloc: $etr_b, weight: 50}", ["etr", "etr_b"]),
        (
            "{path: [$x, $y, $etr], weight: 50}, {path: [$q, $r, $etr_b], weight: 50}",
            ["x y etr", "q r etr_b"],
        ),
    ];
    for source in SOURCES {
        for (active, [one, other]) in sets {
            let mut network = Plan::with_locators(source, &format!("{active}, {standby}")).start();
            assert_shares(&mut network, &packet(), &[(one, 50), (other, 50)]);
            network.disconnect("etr");
            assert_shares(&mut network, &packet(), &[(other, 100)]);
            network.disconnect("etr_b");
            assert_shares(&mut network, &packet(), &[("etr_c", 50), ("etr_d", 50)]);
        }
    }
}

#[test]
fn paths_to_one_etr_split_flows_by_weight_and_either_can_take_all() {
    for source in SOURCES {
        let locators = "{path: [$x, $y, $etr], weight: 75}, {path: [$q, $r, $etr], weight: 25}";
        let mut network = Plan::with_locators(source, locators).start();
        assert_shares(&mut network, &packet(), &[("x y etr", 75), ("q r etr", 25)]);
        for (dead, other) in [("x", "q r etr"), ("q", "x y etr")] {
            network.disconnect(dead);
            assert_shares(&mut network, &packet(), &[(other, 100)]);
            network.reconnect(dead);
        }
    }
}

#[test]
fn a_learned_path_that_names_an_rloc_twice_is_not_used() {
    let looping = expand(
        "{eid: 10.2.0.0/16, locators: [{path: [$x, $y, $q, $etr]}, {rloc: $etr_b, priority: 9}]}",
    );
    let mut network = lone_itr("");
    network.send(A, &packet());
    let nonce = network.requests(A)[0].1.nonce;
    let mut reply = locus_wire::control::MapReply::new(nonce, vec![record(&looping)]).to_bytes();
    let q = reply.windows(4).position(|bytes| bytes == [192, 0, 2, number("q")]).unwrap();
    reply[q + 3] = number("x");
    assert_eq!(network.trace(|network| network.inject(PEER, A, &reply)), "etr_b");
}

#[test]
fn a_loop_across_mapping_systems_ends_with_the_ttl() {
    let plan = Plan::with_locators(Source::Static, "{path: [$x, $y, $etr]}");
    let unchecked = "traffic_engineering: {previous_hop: any}";
    let mut network = plan
        .edit("y", "[$x, $y, $etr]", "[$y, $x, $etr]")
        .add("x", unchecked)
        .add("y", unchecked)
        .start();
    assert_eq!(network.route(&packet().with_ttl(6)), "x y x y x");
    assert_eq!(network.drops_at("x"), [(DropReason::TtlExpired, 1)]);
}
