//! A PETR or an RTR that loses its way onward. There are two, of which the first is preferred.

use locus_forward::{InterfaceId, Scope};
use locus_sim::{Network, Rewrite, Router, address};
use locus_wire::control::Message;

use crate::fixtures::*;

const FIRST: &str = "192.0.2.10";
const SECOND_ONE: &str = "192.0.2.11";
const BOTH_RELAYS: &str = "[{rloc: 192.0.2.10}, {rloc: 192.0.2.11, priority: 2}]";
const GATEWAY: &str = "203.0.113.254";
const DEFAULT_ROUTE: &str = "routes: [{prefix: 0.0.0.0/0, via: 203.0.113.254}]\n";

/// The two relays have these roles and lines, and the links `exit` and `spare`. They send no SMRs.
fn relays(roles: &str, more: &str, itr_more: &str) -> Network {
    let links = "}, {name: exit, side: core, device: net_null1, addresses: 203.0.113.1/24},
  {name: spare, side: core, device: net_null2, addresses: 100.99.0.1/24}]\n";
    let [first, second] = [10, 11].map(|number| {
        RTR.replace("rtr", roles).replace("10/24}]\n", &format!("{number}/24{links}")) + more
    });
    let itr = xtr(1).replace("probing: false", "probe_interval: 4s") + itr_more;
    let mut network = network(SITES, &[&itr, &first, &second]);
    network.rewrite = Box::new(|from, message| match message {
        Message::Request(it) if it.is_smr && from != address(A) => Rewrite::Lose,
        _ => Rewrite::Keep,
    });
    network
}

fn petrs(roles: &str, routes: &str) -> Network {
    relays(roles, routes, &format!("proxy: {{petrs: {BOTH_RELAYS}}}"))
}

/// The relay that A uses after three intervals of traffic.
fn chosen(network: &mut Network) -> String {
    for _ in 0..24 {
        network.send(A, &to("100.64.0.1"));
        network.run(SECOND / 2);
    }
    network.next_hop(&to("100.64.0.1")).unwrap()
}

fn assert_left_and_found_again(mut network: Network, set_working: impl Fn(&mut Router, bool)) {
    for (works, expected) in [(true, FIRST), (false, SECOND_ONE), (true, FIRST)] {
        set_working(network.router(FIRST), works);
        assert_eq!(chosen(&mut network), expected);
    }
}

fn import(router: &mut Router, prefix: &str, is_there: bool) {
    let gateways = is_there.then(|| vec![(InterfaceId(1), address(GATEWAY))]);
    let change = ((Scope::Underlay, prefix.parse().unwrap()), gateways);
    router.operate(|control, _| control.import_routes(vec![change]));
}

#[test]
fn a_petr_is_left_while_its_link_is_down_or_its_only_gateway_is_silent() {
    for roles in ["petr", "petr, rtr"] {
        assert_left_and_found_again(petrs(roles, DEFAULT_ROUTE), |petr, works| {
            petr.set_link("exit", works);
        });
        assert_left_and_found_again(petrs(roles, DEFAULT_ROUTE), |petr, works| {
            petr.silent = (!works).then(|| address(GATEWAY)).into_iter().collect();
        });
    }
}

#[test]
fn a_petr_is_left_while_its_routes_are_withdrawn() {
    for prefix in ["0.0.0.0/0", "100.64.0.0/16"] {
        let mut network = petrs("petr", "");
        import(network.router(SECOND_ONE), prefix, true);
        // A link of its own is in the prefix that it is asked about, and must not hide the loss.
        network.router(FIRST).set_link("spare", prefix == "0.0.0.0/0");
        assert_left_and_found_again(network, |petr, works| import(petr, prefix, works));
    }
}

#[test]
fn an_rtr_that_is_a_plain_locator_is_left_while_it_cannot_reach_the_etr() {
    let mapping =
        |locators| format!("map_cache: {{static: [{{eid: 100.64.0.0/16, locators: {locators}}}]}}");
    let network = relays("rtr", &mapping("[{rloc: 203.0.113.2}]"), &mapping(BOTH_RELAYS));
    assert_left_and_found_again(network, |rtr, works| drop(rtr.set_link("exit", works)));
}
