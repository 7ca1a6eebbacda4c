//! Probing along paths (sections 7 and 8).

use std::time::Duration;

use super::*;

const TWO_PATHS: &str = "{path: [$x, $y, $etr]}, {path: [$q, $r, $etr]}";

/// Hands x a packet, as an ITR would that knows nothing of the path's health.
fn route_from_x(network: &mut Network) -> String {
    network.trace(|network| _ = network.tunnel(&packet(), [0; 8], A, &rloc("x")))
}

#[test]
fn an_rtr_whose_next_hop_is_dead_takes_another_locator() {
    let others = [
        ("{rloc: $etr_b, priority: 2}", "etr_b"),
        ("{path: [$q, $r, $etr], priority: 2}", "q r etr"),
        ("{path: [$q, $x, $r, $etr], priority: 2}", "r etr"),
    ];
    for source in SOURCES {
        for (other, route) in others {
            let mut network =
                Plan::with_locators(source, &format!("{{path: [$x, $y, $etr]}}, {other}")).start();
            assert_eq!(route_from_x(&mut network), "y etr delivered");
            network.disconnect("y");
            assert_eq!(route_from_x(&mut network), format!("{route} delivered"));
        }
    }
}

#[test]
fn the_first_rtr_of_either_path_takes_the_other() {
    for (first, dead, route) in [("x", "y", "q r etr delivered"), ("q", "r", "x y etr delivered")] {
        let mut network = Plan::with_locators(Source::Static, TWO_PATHS).start();
        network.disconnect(dead);
        assert_eq!(network.trace(|it| _ = it.tunnel(&packet(), [0; 8], A, &rloc(first))), route);
    }
}

#[test]
fn no_packet_goes_in_circles_whichever_routers_are_dead() {
    let locators = "{path: [$x, $y, $etr]}, {path: [$q, $r, $etr_b]}, {path: [$a, $etr]}";
    let names = ["x", "y", "q", "r", "a", "etr", "etr_b"];
    for dead in 0..1 << names.len() {
        let mut network = Plan::with_locators(Source::Static, locators).start();
        let dead = (0..names.len()).filter(|bit| dead >> bit & 1 == 1);
        network.cut_off.extend(dead.map(|bit| address(&rloc(names[bit]))));
        for _ in 0..12 {
            network.run(SECOND * 2 / 3);
            for first in ["x", "q", "a"] {
                let route = network.trace(|it| _ = it.tunnel(&packet(), [0; 8], A, &rloc(first)));
                let visits = |name| route.split(' ').filter(|hop| *hop == name).count();
                // One that has tried another path for an ITR may get the packet back, once.
                assert!(names.into_iter().all(|name| visits(name) <= 1), "{route}");
            }
        }
    }
}

#[test]
fn the_head_end_learns_of_a_break_three_hops_away_and_of_its_repair() {
    for source in SOURCES {
        let locators = "{path: [$x, $y, $x2, $y2, $etr]}, {path: [$q, $etr], priority: 2}";
        let mut network = Plan::with_locators(source, locators).start();
        let states = |network: &mut Network| {
            Vec::from_iter(network.router(A).paths().iter().map(|path| path.is_up))
        };
        network.route(&packet());
        network.disconnect("y2");
        assert_eq!(
            (states(&mut network), network.route(&packet())),
            (vec![false, true], "q etr delivered".into())
        );
        network.reconnect("y2");
        assert_eq!(network.route(&packet()), "x y x2 y2 etr delivered");
    }
}

#[test]
fn a_path_shows_the_round_trip_and_the_loss_of_all_its_hops() {
    let mut network = Plan::with_locators(Source::Static, TWO_PATHS).start();
    network.delays.insert(address(&rloc("etr")), Duration::from_millis(10));
    network.delays.insert(address(&rloc("q")), Duration::from_millis(2));
    network.run(MINUTE);
    let figures = |network: &mut Network| {
        let paths = network.router(A).paths();
        Vec::from_iter(
            paths.iter().map(|path| (path.round_trip.unwrap().as_millis(), path.loss_percent)),
        )
    };
    // The delay to q counts for the probes that it gets, and for the answers to its own.
    assert_eq!(figures(&mut network), [(16, 0), (20, 0)]);
    for _ in 0..10 {
        network.cut_off.insert(address(&rloc("r")));
        network.run(SECOND);
        network.cut_off.clear();
        network.run(2 * SECOND);
    }
    assert!(
        matches!(figures(&mut network)[..], [(16, 0), (20, 25..=75)]),
        "{:?}",
        figures(&mut network)
    );
}

#[test]
fn the_path_with_less_delay_is_preferred_if_asked_and_small_changes_move_nothing() {
    let (both, fast) = (vec!["q r etr delivered", "x y etr delivered"], vec!["x y etr delivered"]);
    let routes_at = |network: &mut Network, millis: u64| {
        network.delays.insert(address(&rloc("r")), Duration::from_micros(millis * 500));
        network.run(2 * MINUTE);
        network.routes(&packet())
    };
    assert_eq!(routes_at(&mut Plan::with_locators(Source::Static, TWO_PATHS).start(), 10), both);
    for source in SOURCES {
        let plan = Plan::with_locators(source, TWO_PATHS);
        let mut network = plan.add("itr", "traffic_engineering: {prefer_low_delay: true}").start();
        network.route(&packet());
        // The other path takes 6 ms, so this one is left above 3.5 ms more, and taken again below 1.6.
        for (more, expected) in [(3, &both), (4, &fast), (3, &fast), (2, &fast), (1, &both)] {
            assert_eq!(&routes_at(&mut network, more), expected, "with {more} ms more");
        }
        routes_at(&mut network, 10);
        network.disconnect("y");
        assert_eq!(network.routes(&packet()), ["q r etr delivered"]);
    }
}

#[test]
fn what_a_loose_hop_has_reported_goes_when_it_is_skipped() {
    let locators = "{path: [{rloc: $x, strict: false}, $etr]}, {rloc: $etr_b, priority: 2}";
    let plan = Plan::with_locators(Source::Static, locators);
    let mut network = plan
        .edit("x", "$x/24", "$x/32, 192.0.2.33/31")
        .add("x", "routes: [{prefix: $itr/32, via: 192.0.2.32}]")
        .start();
    network.run(10 * SECOND);
    assert_eq!(network.route(&packet()), "etr_b delivered", "x has no route to the ETR");
    network.disconnect("x");
    assert_eq!(network.route(&packet()), "etr delivered");
}
