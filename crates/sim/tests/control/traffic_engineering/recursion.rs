//! A tunnel to the ETR inside the tunnel to an RTR (sections 5.2 and 5.3).

use super::*;

const RECURSIVE: &str = "traffic_engineering: {recursive: true}";

/// The site and the ETR's RLOC both have the path (x, y, etr).
fn plan(source: Source) -> Plan {
    let mapping = |eid| format!("{{eid: {eid}, locators: [{{path: [$x, $y, $etr]}}]}}");
    let eids = ["10.2.0.0/16", "'fd00:2::/64'", "$etr/32"];
    Plan::new(source, &eids.map(mapping).join(", ")).add("itr", RECURSIVE)
}

#[test]
fn the_rtrs_steer_on_the_middle_header_and_learn_no_eids() {
    for source in SOURCES {
        let mut network = plan(source).start();
        for packet in [packet(), Ip::udp("fd00:1::2", "fd00:2::2")] {
            assert_eq!(network.route(&packet), "x y etr delivered");
            for outer in network.data() {
                let middle = outer.tunnelled().inner;
                assert_eq!([middle.source, middle.destination].map(name), ["itr", "etr"]);
                assert_eq!(middle.tunnelled().inner, packet.with_ttl(63));
            }
        }
        network.run(MINUTE);
        assert_eq!(network.route(&packet()), "x y etr delivered");
        if source == Source::Learned {
            assert_eq!(["x", "y"].map(|rtr| network.cached(&rloc(rtr))), [["192.0.2.2/32"]; 2]);
        }
    }
}

#[test]
fn each_hop_costs_one_of_the_ttl() {
    let mut network = plan(Source::Static).start();
    network.route(&packet());
    assert_eq!(Vec::from_iter(network.data().iter().map(|outer| outer.ttl)), [63, 62, 61]);
    assert_eq!(network.delivered[0].ttl, 60);
    assert_eq!(network.route(&packet().with_ttl(3)), "x y");
    assert_eq!(network.drops_at("y"), [(DropReason::TtlExpired, 1)]);
}

#[test]
fn congestion_on_the_outer_tunnel_reaches_the_host() {
    let mut network = plan(Source::Static).start();
    for (class, expected) in [(0xba, Some(0xbb)), (0xb8, None)] {
        network.route(&Ip { traffic_class: class, ..packet() });
        let first = network.data().remove(0);
        assert_eq!([first.traffic_class, first.tunnelled().inner.traffic_class], [class; 2]);
        let marked = Ip { traffic_class: 0xbb, ..first };
        network.trace(|network| network.act(&rloc("x"), |x| x.receive("core", &marked)));
        assert_eq!(network.delivered.first().map(|packet| packet.traffic_class), expected);
    }
    assert_eq!(network.drops_at("x"), [(DropReason::Congestion, 1)]);
}

#[test]
fn the_mtu_leaves_room_for_both_headers() {
    let mut network = plan(Source::Static).start();
    assert_eq!(network.route(&packet().sized(1428)), "x y etr delivered");
    assert_eq!(network.route(&packet().sized(1429)), "");
    let error = network.delivered[0].icmp();
    assert_eq!((error.kind, error.value), ((3, 4), 1428));

    let large = Ip { dont_fragment: false, ..packet().sized(1500) };
    network.route(&large);
    assert_eq!(Ip::join(&network.delivered).payload, large.payload);
}

#[test]
fn a_packet_has_two_headers_at_most_unless_more_are_allowed() {
    let once = packet().tunnel("10.1.0.2", "10.2.0.2");
    let mut network = plan(Source::Static).start();
    assert_eq!(network.route(&once), "");
    assert_eq!(network.drops_at("itr"), [(DropReason::TooManyHeaders, 1)]);
    assert!(!network.tunnel(&packet().tunnel(A, B).tunnel(A, B), [0; 8], A, B));
    assert_eq!(network.drops_at("etr"), [(DropReason::TooManyHeaders, 1)]);

    let mut network = plan(Source::Static).edit("itr", "true}", "true, max_headers: 3}").start();
    assert_eq!(network.route(&once), "x y etr delivered");
}

#[test]
fn the_source_of_the_middle_header_selects_a_class_of_service() {
    let mappings = "{eid: 10.2.0.0/16, locators: [{rloc: $etr}]},
        {eid: $etr/32, source: $itr/32, locators: [{path: [$x, $y, $etr]}, {path: [$q, $r, $etr]}]},
        {eid: $etr/32, source: 192.0.2.51/32,
         locators: [{path: [$x, $x2, $y, $y2, $etr]}, {path: [$q, $q2, $r, $r2, $etr]}]}";
    let classes = "traffic_engineering: {recursive: true, tunnel_sources:
        [{source: 10.1.1.0/24, rloc: $itr}, {source: 0.0.0.0/0, rloc: 192.0.2.51}]}";
    for source in SOURCES {
        let plan = Plan::new(source, mappings).edit("itr", "$itr/24", "$itr/24, 192.0.2.51/24");
        let mut network = plan.add("itr", classes).start();
        let premium = Ip::udp("10.1.1.1", "10.2.0.2");
        assert_shares(&mut network, &premium, &[("x y etr", 50), ("q r etr", 50)]);
        assert_shares(&mut network, &packet(), &[("x x2 y y2 etr", 50), ("q q2 r r2 etr", 50)]);
    }
}

#[test]
fn a_default_mapping_or_a_petr_gets_no_second_header() {
    let mappings =
        "{eid: 10.2.0.0/16, locators: [{rloc: $etr}]}, {eid: 10.9.0.0/16, locators: [{rloc: $x}]}";
    let default = format!("{mappings}, {{eid: 0.0.0.0/0, locators: [{{rloc: $x}}]}}");
    let with_petr = Plan::new(Source::Learned, mappings).add("itr", "proxy: {petrs: [{rloc: $x}]}");
    for plan in [with_petr, Plan::new(Source::Static, &default)] {
        assert_eq!(plan.add("itr", RECURSIVE).start().route(&packet()), "etr delivered");
    }
}

#[test]
fn a_middle_header_does_not_get_a_packet_past_the_checks_of_its_sender() {
    let mappings = "{eid: 10.1.0.0/16, locators: [{rloc: $itr}]}, {eid: 10.2.0.0/16, locators: [{path: [$x, $etr]}]}";
    let plan = Plan::new(Source::Static, mappings).edit("x", "[rtr]", "[petr]");
    let plan = plan.edit(
        "etr",
        "10.2.0.0/16, locators: [{rloc: $etr}",
        "10.2.0.0/16, locators: [{path: [$x, $etr]}",
    );
    let mut network = plan.add("etr", "traffic_engineering: {previous_hop: strict}").start();
    for (receiver, inner, claimed, reason) in [
        ("etr", packet(), "x", DropReason::WrongPreviousHop),
        ("x", to("192.0.2.200"), "itr", DropReason::SourceNotServed),
    ] {
        let middle = inner.tunnel(&rloc(claimed), &rloc(receiver));
        network.tunnel(&middle, [0; 8], PEER, &rloc(receiver));
        assert_eq!(network.drops_at(receiver), [(reason, 1)]);
    }
}
