//! Address families, default mappings and proxies (section 9).

use super::*;

const OUTSIDE: &str = "203.0.113.9";
const UPSTREAM: &str = "routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}]";

#[test]
fn a_path_crosses_an_ipv6_island() {
    let path = "{path: [$x, $a, '2001:db8::19', $y, $etr]}, {rloc: $b, priority: 255}";
    for source in SOURCES {
        let plan = Plan::with_locators(source, path).edit("itr", ", '2001:db8::1/64'", "");
        let mut network = plan.start();
        assert_eq!(network.route(&packet()), "x a 2001:db8::19 y etr delivered");
    }
}

#[test]
fn an_xtr_needs_only_a_default_mapping_to_an_rtr() {
    for source in SOURCES {
        let mut plan = Plan::with_locators(source, "{path: [$y, $etr]}, {rloc: $x, priority: 255}");
        let default = "map_cache: {static: [{eid: 0.0.0.0/0, locators: [{rloc: $x}]}]}";
        plan.routers.insert("itr", router("itr") + default);
        let mut network = plan.start();
        assert_eq!(network.route(&packet()), "x y etr delivered");
        assert_eq!(network.route(&to("10.1.0.9")), "delivered", "the site's own hosts stay local");
    }
}

#[test]
fn a_pitr_and_a_petr_relay_along_paths_that_name_them_and_no_others() {
    let mappings = "{eid: 10.2.0.0/16, locators: [{path: [$x, $y, $etr]}]},
        {eid: 10.3.0.0/16, locators: [{rloc: $etr}]}";
    for source in SOURCES {
        let plan =
            Plan::new(source, mappings).edit("x", "[rtr]", "[pitr]").edit("y", "[rtr]", "[petr]");
        let mut network = plan.start();
        assert_eq!(network.route(&packet()), "x y etr delivered");
        for (proxy, reason) in
            [("x", DropReason::ForeignDestination), ("y", DropReason::SourceNotServed)]
        {
            let route =
                network.trace(|it| _ = it.tunnel(&to("10.3.0.2"), [0; 8], PEER, &rloc(proxy)));
            assert_eq!((&*route, network.drops_at(proxy)), ("", vec![(reason, 1)]));
        }
    }
}

#[test]
fn a_pitr_sends_along_a_path_and_a_path_can_end_at_a_petr() {
    let mappings = "{eid: 10.1.0.0/16, locators: [{path: [$x, $itr]}]},
        {eid: 203.0.113.0/24, locators: [{path: [$x, $y]}]}";
    for source in SOURCES {
        let plan =
            Plan::new(source, mappings).edit("y", "[rtr]", "[pitr, petr]").add("y", UPSTREAM);
        let mut network = plan.add("y", "proxy: {destinations: [10.1.0.0/16]}").start();
        assert_eq!(network.route(&to(OUTSIDE)), format!("x y {OUTSIDE}"));
        let answer = Ip::udp(OUTSIDE, "10.1.0.2");
        let route = network.trace(|it| it.act(&rloc("y"), |y| y.receive("core", &answer)));
        assert_eq!(route, "x itr delivered");
    }
}

#[test]
fn an_xtr_sends_what_is_outside_lisp_to_its_petrs() {
    let mappings = "{eid: 10.1.0.0/16, locators: [{rloc: $itr}]},
        {eid: 10.2.0.0/16, locators: [{rloc: $etr}, {path: [$x, $y], priority: 255}]}";
    let mut plan = Plan::new(Source::Learned, mappings);
    for petr in ["x", "y"] {
        plan = plan.edit(petr, "[rtr]", "[petr]").add(petr, UPSTREAM);
    }
    let mut network =
        plan.add("itr", "proxy: {petrs: [{rloc: $x}, {rloc: $y, priority: 2}]}").start();
    assert_eq!(network.route(&packet()), "etr delivered");
    assert_eq!(network.route(&to(OUTSIDE)), format!("x {OUTSIDE}"));
    network.disconnect("x");
    assert_eq!(network.route(&to(OUTSIDE)), format!("y {OUTSIDE}"));
}

#[test]
fn rtrs_that_a_mapping_ends_at_do_not_pass_its_packets_to_and_fro() {
    let mut network =
        Plan::with_locators(Source::Static, "{rloc: $x}, {rloc: $q, priority: 2}").start();
    assert_eq!(network.route(&packet()), "x q");
}
