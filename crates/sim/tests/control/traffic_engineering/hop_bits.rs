//! The L, P and S bits of a hop (section 5.2, and RFC 8060 section 4.9).

use super::*;

/// The path (x, y, etr), in which y is to be looked up, and these mappings.
fn looking_up_y(source: Source, more: &str) -> Network {
    let path = "{path: [$x, {rloc: $y, lookup: true}, $etr]}, {rloc: $etr_b, priority: 2}";
    Plan::new(source, &format!("{{eid: 10.2.0.0/16, locators: [{path}]}}, {more}")).start()
}

fn hop(name: &str, path: &str) -> String {
    format!("{{eid: ${name}/32, locators: [{{path: [{path}]}}]}}")
}

fn looked_up(name: &str) -> String {
    format!("{{rloc: ${name}, lookup: true}}")
}

#[test]
fn a_hop_that_is_looked_up_is_reached_along_its_own_path() {
    for source in SOURCES {
        let mut network = looking_up_y(source, &hop("y", "$q, $r, $y"));
        assert_eq!(network.route(&packet()), "x q r y etr delivered");
    }
}

#[test]
fn the_locators_of_such_a_hop_keep_their_weights_and_priorities() {
    let locators = "{rloc: $q, weight: 75}, {rloc: $r, weight: 25}, {rloc: $y, priority: 2}";
    for source in SOURCES {
        let mut network = looking_up_y(source, &format!("{{eid: $y/32, locators: [{locators}]}}"));
        assert_shares(&mut network, &packet(), &[("x q etr", 75), ("x r etr", 25)]);
        ["q", "r"].into_iter().for_each(|name| network.disconnect(name));
        assert_shares(&mut network, &packet(), &[("x y etr", 100)]);
    }
}

#[test]
fn a_hop_without_a_mapping_is_taken_as_it_stands() {
    for source in SOURCES {
        assert_eq!(looking_up_y(source, "").route(&packet()), "x y etr delivered");
    }
}

#[test]
fn a_change_in_the_mapping_of_a_hop_is_followed() {
    let serving = |via| {
        let path = format!("{}, $etr", looked_up("y"));
        format!(
            "{{eid: 10.2.0.0/16, locators: [{{path: [{path}]}}]}}, {{eid: $y/32, ttl: 1m, locators: [{via}]}}"
        )
    };
    let mut network =
        Plan::new(Source::Learned, &serving("{rloc: $q}, {rloc: $r, priority: 2}")).start();
    assert_eq!(network.route(&packet()), "q etr delivered");
    network.start_server(SERVER, &expand(&format!("static: [{}]", serving("{rloc: $r}"))));
    assert_eq!(network.exchange_traffic(2 * MINUTE, false), 0);
    assert_eq!(network.route(&packet()), "r etr delivered");
}

#[test]
fn lookups_that_loop_take_their_path_out() {
    let circle = [hop("y", &looked_up("q")), hop("q", &looked_up("y"))].join(", ");
    for source in SOURCES {
        for mappings in [&circle, &hop("y", "$q, $x")] {
            assert_eq!(looking_up_y(source, mappings).route(&packet()), "etr_b delivered");
        }
    }
}

#[test]
fn lookups_go_four_deep() {
    let chain = |names: &[&str]| {
        let links = names.windows(2).map(|pair| hop(pair[0], &looked_up(pair[1])) + ", ");
        links.collect::<String>() + &hop(names.last().unwrap(), "$a")
    };
    for source in SOURCES {
        let mut network = looking_up_y(source, &chain(&["y", "q", "r", "x2"]));
        assert_eq!(network.route(&packet()), "x a etr delivered");
        let mut network = looking_up_y(source, &chain(&["y", "q", "r", "x2", "y2"]));
        assert_eq!(network.route(&packet()), "etr_b delivered");
    }
}

#[test]
fn only_hops_with_the_p_bit_are_probed() {
    for source in SOURCES {
        let mut network =
            Plan::with_locators(source, "{path: [$x, {rloc: $y, probe: false}, $etr]}").start();
        network.route(&packet());
        network.run(10 * SECOND);
        let probed = |name| network.router(&rloc(name)).locators().len();
        assert_eq!(["itr", "x", "y"].map(probed), [1, 0, 1]);
        assert!(network.carried.iter().all(|it| (
            name(it.packet.source),
            name(it.packet.destination)
        ) != ("x".into(), "y".into())
            || it.message().is_none()));
    }
}

#[test]
fn a_dead_strict_hop_takes_its_path_out_and_a_dead_loose_one_is_skipped() {
    let locators = "{path: [$x, {rloc: $y, strict: false}, $etr], weight: 50},
        {path: [{rloc: $q, strict: false}, $r, $etr], weight: 25}, {rloc: $etr_b, weight: 25}";
    for source in SOURCES {
        let mut network = Plan::with_locators(source, locators).start();
        network.route(&packet());
        ["y", "q"].into_iter().for_each(|name| network.disconnect(name));
        assert_shares(&mut network, &packet(), &[("x etr", 50), ("r etr", 25), ("etr_b", 25)]);
        ["y", "q"].into_iter().for_each(|name| network.reconnect(name));
        network.disconnect("r");
        assert_shares(&mut network, &packet(), &[("x y etr", 67), ("etr_b", 33)]);
    }
}
