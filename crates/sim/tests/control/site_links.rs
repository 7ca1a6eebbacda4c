//! An ETR that loses the way to its site. B and B2 are the two ETRs of site B.

use std::collections::BTreeSet;
use std::time::Duration;

use locus_sim::{Ip, Network};
use locus_wire::control::{MapRequest, Message};

use crate::fixtures::*;

const B2: &str = "192.0.2.3";
const PAIR: &str = "{rloc: 192.0.2.2}, {rloc: 192.0.2.3}";

/// 10.2.0.0/24 is on the link `site`, and 10.2.1.0/24 on `annex`.
fn etr(number: u8, prefixes: &[&str], locators: &str) -> String {
    let annex = "  - {name: annex, side: site, device: net_null2, addresses: 10.2.1.1/24}\nroutes:";
    let entries =
        prefixes.iter().map(|eid| format!("{{eid: {eid}, version: 5, locators: [{locators}]}}"));
    xtr(2)
        .replace("10.2.0.1/16", "10.2.0.1/24")
        .replace("routes:", annex)
        .replace("192.0.2.2/24, '2001:db8::2/64'", &format!("192.0.2.{number}/24"))
        .replace(
            "{eid: 10.2.0.0/16, locators: [{rloc: 192.0.2.2}]}",
            &Vec::from_iter(entries).join(", "),
        )
}

fn site(itr: &str, prefixes: &[&str]) -> Network {
    network(SITES, &[itr, &etr(2, prefixes, PAIR), &etr(3, prefixes, PAIR)])
}

fn set_link(network: &mut Network, etr: &str, link: &str, is_up: bool) {
    network.act(etr, |router| router.set_link(link, is_up));
}

/// Whether B's own locator has the R bit in each prefix.
fn r_bits(network: &mut Network) -> Vec<bool> {
    network.router(B).database().iter().map(|own| own.mapping.locators[0].reachable).collect()
}

/// Where A sends 16 flows to a host, after it has done so for this long.
fn hops(network: &mut Network, host: &str, time: Duration) -> Vec<String> {
    let mut hops = BTreeSet::new();
    for _ in 0..=time.as_millis() / 250 {
        hops = (0..16).filter_map(|flow| network.next_hop(&to(host).flow(flow))).collect();
        network.run(SECOND / 4);
    }
    hops.into_iter().collect()
}

#[test]
fn it_clears_its_r_bit_for_the_prefixes_that_it_cannot_deliver_and_keeps_their_version() {
    let mut network = site(&xtr(1), &["10.2.0.0/24", "10.2.1.0/24", "10.2.2.0/24"]);
    network.carried.clear();
    set_link(&mut network, B, "site", false);
    network.run(MOMENT);
    let registered =
        network.messages(|it| if let Message::Register(it) = it { Some(it.records) } else { None });
    let expected = [
        "10.2.0.0/24 192.0.2.2 (down) 192.0.2.3",
        "10.2.1.0/24 192.0.2.2 192.0.2.3",
        // This one has never had a route.
        "10.2.2.0/24 192.0.2.2 192.0.2.3",
    ];
    assert_eq!(outline(&registered[0].1), expected);
    assert_eq!(registered[0].1[0].mapping.version.get(), 5);
    let answer = network.ask(B, MapRequest { is_probe: true, ..request("10.2.0.0/24") }).unwrap();
    assert_eq!(outline(&answer.records), expected[..1]);
    assert_eq!(network.router(B).summary().unreachable_prefixes, 1);
}

#[test]
fn one_way_senders_leave_it_and_return_whether_they_learn_mappings_or_have_static_ones() {
    let fixed = format!(
        "map_cache: {{static: [{{eid: 10.2.0.0/24, locators: [{PAIR}]}}, {{eid: 10.2.1.0/24, locators: [{PAIR}]}}]}}"
    );
    let probing = xtr(1).replace("probing: false", "probe_interval: 1h");
    for itr in [xtr(1), probing + &fixed] {
        let mut network = site(&itr, &["10.2.0.0/24", "10.2.1.0/24"]);
        assert_eq!(hops(&mut network, "10.2.0.2", 2 * SECOND), [B, B2]);
        assert_eq!(network.drops(A), [], "both ETRs may answer a request");
        set_link(&mut network, B, "site", false);
        assert_eq!(hops(&mut network, "10.2.0.2", SECOND / 2), [B2]);
        assert_eq!(hops(&mut network, "10.2.1.2", SECOND), [B, B2]);
        network.run(10 * MINUTE);
        set_link(&mut network, B, "site", true);
        assert_eq!(hops(&mut network, "10.2.0.2", 3 * SECOND), [B, B2]);
    }
}

#[test]
fn a_link_that_flaps_has_to_stay_up_ever_longer_unless_there_is_no_other_etr() {
    for (locators, expected) in
        [(PAIR, [1, 2, 4, 8, 16, 32, 32, 1]), ("{rloc: 192.0.2.2}", [1, 2, 2, 2, 2, 2, 2, 1])]
    {
        let mut network = network(SITES, &[&etr(2, &["10.2.0.0/24"], locators)]);
        let waits = [0, 0, 0, 0, 0, 0, 0, 2].map(|calm_minutes| {
            network.run(calm_minutes * MINUTE);
            set_link(&mut network, B, "site", false);
            set_link(&mut network, B, "site", true);
            (1..100).find(|_| {
                network.run(SECOND);
                r_bits(&mut network) == [true]
            })
        });
        assert_eq!(waits, expected.map(Some));
    }
}

#[test]
fn one_that_reaches_part_of_a_prefix_becomes_the_last_resort() {
    let fixed = format!("map_cache: {{static: [{{eid: 10.2.0.0/16, locators: [{PAIR}]}}]}}");
    for itr in [xtr(1), xtr(1).replace("probing: false", "") + &fixed] {
        let mut network = site(&itr, &["10.2.0.0/16"]);
        assert_eq!(hops(&mut network, "10.2.0.2", 2 * SECOND), [B, B2]);
        set_link(&mut network, B, "site", false);
        assert_eq!(hops(&mut network, "10.2.0.2", 4 * SECOND), [B2]);
        assert_eq!((r_bits(&mut network), network.server(SERVER).disagreements()), (vec![true], 0));

        // The switch of that link has failed, and the rest of the site must still be served.
        set_link(&mut network, B2, "site", false);
        hops(&mut network, "10.2.0.2", 4 * SECOND);
        assert_eq!(hops(&mut network, "10.2.1.2", SECOND), [B, B2]);
    }
}

#[test]
fn its_status_bit_is_clear_in_the_packets_from_the_rest_of_the_prefix() {
    let mut network = site(&site_a(7), &["10.2.0.0/16"]);
    for (is_up, bits) in [(false, 0b10), (true, 0b11)] {
        set_link(&mut network, B, "site", is_up);
        network.run(SECOND);
        network.act(B, |router| router.receive("annex", &Ip::udp("10.2.1.2", "10.1.0.2")));
        network.run(MOMENT);
        assert_eq!(network.last_header(B)[7], bits);
    }
}

#[test]
fn another_way_into_the_site_keeps_the_r_bit() {
    let route = "routes: [{prefix: 0.0.0.0/0, via: 10.2.1.254, instance: 0}, ";
    let mut network =
        network(SITES, &[&etr(2, &["10.2.0.0/24"], PAIR).replace("routes: [", route)]);
    set_link(&mut network, B, "site", false);
    assert_eq!(r_bits(&mut network), [true]);
    set_link(&mut network, B, "annex", false);
    assert_eq!(r_bits(&mut network), [false]);
}

#[test]
fn a_static_mapping_around_several_prefixes_follows_the_loss_of_any() {
    let itr = xtr(1).replace("probing: false", "probe_interval: 4s")
        + &format!("map_cache: {{static: [{{eid: 10.2.0.0/16, locators: [{PAIR}]}}]}}");
    for (link, host) in [("site", "10.2.0.2"), ("annex", "10.2.1.2")] {
        let mut network = site(&itr, &["10.2.0.0/24", "10.2.1.0/24"]);
        set_link(&mut network, B, link, false);
        assert_eq!(hops(&mut network, host, 12 * SECOND), [B2]);
    }
}
