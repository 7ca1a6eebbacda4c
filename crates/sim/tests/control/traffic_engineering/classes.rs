//! Source/destination mappings (section 5.3).

use locus_wire::control::Message;

use super::*;

fn from(source: &str, destination: &str) -> Ip {
    Ip::udp(source, destination)
}

#[test]
fn premium_sources_take_the_short_paths_and_the_rest_the_long_ones() {
    let mappings = "
        {eid: 10.2.0.0/16, source: 10.1.1.0/24, locators: [{path: [$x, $y, $etr]}, {path: [$q, $r, $etr]}]},
        {eid: 10.2.0.0/16, source: 0.0.0.0/0,
         locators: [{path: [$x, $x2, $y, $y2, $etr]}, {path: [$q, $q2, $r, $r2, $etr]}]}";
    for source in SOURCES {
        // The general entry is cached first.
        let mut network = Plan::new(source, mappings).start();
        assert_shares(&mut network, &packet(), &[("x x2 y y2 etr", 50), ("q q2 r r2 etr", 50)]);
        let premium = from("10.1.1.1", "10.2.0.2");
        assert_shares(&mut network, &premium, &[("x y etr", 50), ("q r etr", 50)]);
    }
}

#[test]
fn the_longest_destination_wins_and_then_the_longest_source_in_any_order_of_asking() {
    let mappings = "{eid: 10.2.0.0/16, locators: [{rloc: $etr}]},
        {eid: 10.2.0.0/16, source: 10.1.1.0/24, locators: [{rloc: $etr_b}]},
        {eid: 10.2.0.0/16, source: 10.1.1.8/29, locators: [{rloc: $etr_c}]},
        {eid: 10.2.7.0/24, source: 10.1.1.8/30, locators: [{rloc: $etr_d}]},
        {eid: 10.2.8.0/24, locators: [{rloc: $etr_d}]}";
    let mut cases = [
        ("10.1.0.2", "10.2.0.2", "etr"),
        ("10.1.1.1", "10.2.0.2", "etr_b"),
        ("10.1.1.9", "10.2.0.2", "etr_c"),
        ("10.1.1.9", "10.2.7.2", "etr_d"),
        ("10.1.1.13", "10.2.7.2", "etr_c"),
        ("10.1.0.2", "10.2.7.2", "etr"),
        ("10.1.1.9", "10.2.8.2", "etr_d"),
    ];
    for _ in 0..cases.len() {
        let by_source = Plan::new(Source::Learned, mappings).add("itr", "  source_lookups: true");
        for plan in SOURCES.map(|source| Plan::new(source, mappings)).into_iter().chain([by_source])
        {
            let mut network = plan.start();
            for (source, destination, etr) in cases {
                assert_eq!(network.route(&from(source, destination)), format!("{etr} delivered"));
            }
        }
        cases.rotate_left(1);
    }
}

/// Site B, which sends premium sources to its other RLOC.
fn site_with_premium(version: u16, premium: &str) -> String {
    let entry = format!("{{eid: 10.2.0.0/16, source: {premium}, locators: [{{rloc: {SPARE}}}]}}");
    site_b(version, "{rloc: 192.0.2.2}").replace("database: [", &format!("database: [{entry}, "))
}

#[test]
fn an_etr_registers_its_entries_by_source_and_a_change_in_them_spreads() {
    let mut network = network(SITES, &[&xtr(1), &site_with_premium(1, "10.1.1.0/24")]);
    let routes = |network: &mut Network| {
        ["10.1.0.2", "10.1.1.1", "10.1.2.1"].map(|source| network.route(&from(source, "10.2.0.2")))
    };
    let (usual, premium) = ("etr delivered", "198.51.100.2 delivered");
    assert_eq!(routes(&mut network), [usual, premium, usual]);
    network.run(SECOND);
    network.reload(B, &site_with_premium(2, "10.1.2.0/24"));
    network.exchange_traffic(2 * SECOND, false);
    assert_eq!(routes(&mut network), [usual, usual, premium]);
}

#[test]
fn a_router_that_names_no_source_finds_none_among_the_records_that_it_counts() {
    let mut network = network(SITES, &[&site_with_premium(1, "10.1.1.0/24")]);
    for (whom, source, counted) in [
        (SERVER, None, 1),
        (B, None, 1),
        (SERVER, Some("10.1.1.1/32"), 2),
        (B, Some("10.1.1.1/32"), 2),
    ] {
        let mut request = request("10.2.0.2");
        request.queries[0].source = source.map(|source| source.parse().unwrap());
        assert_eq!(network.ask(whom, request).unwrap().records.len(), 2);
        let sent =
            network.messages(|it| matches!(it, Message::Reply(_)).then_some(())).pop().unwrap().0;
        assert_eq!(sent.packet.udp_parts().unwrap().2[3], counted);
    }
}

#[test]
fn a_map_server_that_answers_for_one_source_is_asked_about_the_others() {
    let mut network = lone_itr("  source_lookups: true");
    let answer = |source, rloc| {
        record(&format!("{{eid: 10.2.0.0/16, source: {source}, locators: [{{rloc: {rloc}}}]}}"))
    };
    network.answer_miss("10.2.0.2", &[answer("10.1.0.0/24", B)]);
    assert_eq!(network.requests(A)[0].1.queries[0].source, "10.1.0.2/32".parse().ok());
    let premium = from("10.1.1.1", "10.2.0.2");
    assert_eq!(network.next_hop(&premium), None);
    network.run(SECOND + MOMENT);
    network.answer(&[answer("10.1.1.0/24", SPARE)]);
    assert_eq!([packet(), premium].map(|packet| network.next_hop(&packet).unwrap()), [B, SPARE]);
}

#[test]
fn the_rtrs_of_two_classes_let_an_unused_mapping_expire() {
    let mappings = "{eid: 10.2.0.0/16, ttl: 1m, locators: [{path: [$x, $etr]}]},
        {eid: 10.2.0.0/16, ttl: 1m, source: 10.1.1.0/24, locators: [{path: [$q, $etr]}]}";
    let mut network = Plan::new(Source::Learned, mappings).start();
    // In each round the two entries expire at other moments between the probes.
    for _ in 0..6 {
        network.route(&packet());
        network.run(10 * MINUTE);
        assert_eq!(["itr", "x", "q"].map(|name| network.cached(&rloc(name)).len()), [0; 3]);
    }
}
