//! How a new version gets from its ETR to the Map-Server and to every hop.

use locus_forward::Mismatch;
use locus_map_server::{Disagreement, Outcome};
use locus_sim::{Network, address};
use locus_wire::MapVersion;

use crate::fixtures::*;

const RTRS: [&str; 2] = ["192.0.2.10", "192.0.2.11"];

fn path_to(etr: &str) -> String {
    format!("{{path: [192.0.2.10, 192.0.2.11, {etr}]}}")
}

/// A, two RTRs and B, after ten seconds of one-way traffic.
fn chain(server: &str, version: u16) -> Network {
    let routed = format!("{RTR}routes: [{{prefix: 0.0.0.0/0, via: 192.0.2.254}}]");
    let routers =
        [&*site_a(7), RTR, &routed.replace(".10/", ".11/"), &site_b(version, &path_to(B))];
    let mut network = network(server, &routers);
    assert_eq!(network.exchange_traffic(10 * SECOND, false), 0);
    network
}

#[test]
fn an_itr_sends_both_versions_and_an_rtr_a_null_source() {
    let network = chain(SITES, 69);
    let mut from_itr = versions(7, 69);
    (from_itr[0], from_itr[7]) = (0x50, 1);
    assert_eq!(network.last_header(A), from_itr);
    assert_eq!(RTRS.map(|rtr| network.last_header(rtr)), [versions(0, 69); 2]);
}

#[test]
fn one_change_reaches_every_hop_by_traffic_alone_and_nothing_is_lost() {
    let proxied = SITES.replace("more_specifics", "proxy_reply");
    for (server, old, new) in [(SITES, 69, 70), (&*proxied, 4095, 1)] {
        let mut network = chain(server, old);
        network.reload(B, &site_b(new, &path_to(SPARE)));
        network.run(MINUTE);
        assert_eq!([A, RTRS[0], RTRS[1]].map(|hop| network.cached_version(hop)), [old; 3]);

        // Each packet carries the news one hop further.
        for hop in [RTRS[1], RTRS[0], A] {
            assert_eq!(network.cached_version(hop), old);
            assert_eq!(network.exchange_traffic(SECOND / 10, false), 0);
            assert_eq!((network.cached_version(hop), network.smrs(hop).len()), (new, 1));
        }
        assert_eq!(network.router(RTRS[0]).mismatches(Mismatch::OlderInTransit), 1);
        assert_eq!(
            network.carried.iter().rfind(|it| it.message().is_none()).unwrap().packet.destination,
            address(SPARE)
        );
    }
}

#[test]
fn an_rtr_that_is_taken_off_the_path_sends_nothing_back_for_a_minute() {
    let mut network = chain(SITES, 69);
    network.reload(B, &site_b(70, "{path: [192.0.2.10, 192.0.2.2]}"));
    assert_eq!(network.exchange_traffic(SECOND, false), 0);
    let is_data = |it: &&locus_sim::Carried| it.message().is_none();
    assert!(
        network.carried.iter().filter(is_data).all(|it| it.packet.ttl >= 61),
        "a packet went round"
    );

    network.run(MINUTE);
    network.tunnel(&to("10.2.0.2"), [0; 8], PEER, RTRS[1]);
    assert_eq!(network.carried.last().unwrap().packet.destination, address(RTRS[0]));
}

#[test]
fn an_rtr_that_sees_a_newer_version_forwards_and_refreshes_its_own() {
    let mut network = chain(SITES, 69);
    network.reload(B, &site_b(70, &path_to(B)));
    network.delivered.clear();
    network.tunnel(&to("10.2.0.2"), versions(7, 70), A, RTRS[0]);
    network.run(MOMENT);
    assert_eq!((network.cached_version(RTRS[0]), network.delivered.len()), (70, 1));
    assert!(network.smrs(RTRS[0]).is_empty());
    assert_eq!(network.router(RTRS[0]).mismatches(Mismatch::NewerInTransit), 1);
}

#[test]
fn an_rtr_never_drops_for_a_version() {
    let mut network = chain(SITES, 69);
    network.delivered.clear();
    for _ in 0..120 {
        network.tunnel(&to("10.2.0.2"), versions(0, 60), PEER, RTRS[0]);
        network.run(SECOND);
    }
    assert_eq!((network.delivered.len(), network.smrs(PEER).len()), (120, 13));
}

#[test]
fn a_change_without_a_version_is_announced_by_smrs() {
    let mut network = chain(SITES, 0);
    network.reload(B, &site_b(0, &path_to(SPARE)));
    network.run(SECOND);
    let cached = &network.router(RTRS[1]).map_cache()[0].mapping;
    assert_eq!(
        (cached.locators[0].target.etr().unwrap().0, cached.version),
        (address(SPARE), MapVersion::NULL)
    );
}

fn registered(network: &mut Network) -> Vec<(String, u16, Option<Disagreement>)> {
    let now = network.now();
    let rows = network.server(SERVER).registrations(now, None, usize::MAX).into_iter();
    rows.map(|row| (row.mapping.eid.to_string(), row.mapping.version.get(), row.disagreement))
        .collect()
}

#[test]
fn a_reload_registers_at_once_and_withdraws_what_is_gone() {
    let mut network = network(SITES, &[&site_b(69, BOTH)]);
    network.reload(B, &site_b(70, "{rloc: 198.51.100.2}"));
    network.run(MOMENT);
    assert_eq!(registered(&mut network), [("10.2.0.0/16".into(), 70, None)]);

    network.reload(
        B,
        &site_b(75, "{rloc: 198.51.100.2}").replace("eid: 10.2.0.0/16", "eid: 10.2.0.0/24"),
    );
    network.run(MOMENT);
    assert_eq!(registered(&mut network), [("10.2.0.0/24".into(), 75, None)]);
    let delivered =
        ["10.2.0.2", "10.2.1.2"].map(|host| network.tunnel(&to(host), versions(0, 75), A, B));
    assert_eq!(delivered, [true, false]);
}

#[test]
fn a_withdrawal_counts_whichever_locator_its_message_starts_with() {
    let both = site_b(69, "{rloc: 192.0.2.2}")
        .replace("}]}]", "}]}, {eid: 10.2.9.0/24, version: 1, locators: [{rloc: 198.51.100.2}]}]");
    let mut network = network(SITES, &[&both]);
    assert_eq!(registered(&mut network).len(), 2);
    network.reload(B, &site_b(69, "{rloc: 192.0.2.2}"));
    network.run(MOMENT);
    assert_eq!(registered(&mut network).len(), 1);
}

const SECOND_ETR: &str = "192.0.2.3";

/// One of two ETRs of site B.
fn etr_of_b(rloc: &str, version: u16, weight: u8) -> String {
    let locators = format!(
        "version: {version}, locators: [{{rloc: {B}, weight: {weight}}}, {{rloc: {SECOND_ETR}}}]"
    );
    xtr(2)
        .replace("locators: [{rloc: 192.0.2.2}]", &locators)
        .replace("192.0.2.2/", &format!("{rloc}/"))
}

#[test]
fn the_map_server_drops_an_older_registration_and_shows_the_disagreement() {
    let mut network = network(SITES, &[&etr_of_b(B, 69, 1), &etr_of_b(SECOND_ETR, 69, 1)]);
    assert_eq!(network.server(SERVER).disagreements(), 0);
    network.reload(B, &etr_of_b(B, 70, 2));
    let behind = Some(Disagreement::Version(address(SECOND_ETR), MapVersion::new(69).unwrap()));
    for (time, rows) in [(MOMENT, 2), (5 * MINUTE, 1)] {
        network.run(time);
        let shown = registered(&mut network);
        assert_eq!((shown.len(), shown.last().unwrap().1, shown[0].2), (rows, 70, behind));
        assert_eq!(
            network.ask(SERVER, request("10.2.0.2")).unwrap().records[0].mapping.version.get(),
            70
        );
    }
    assert!(network.server(SERVER).count(Outcome::Outdated) > 0);
    assert_eq!(network.router(SECOND_ETR).summary().registrations[0].registered, 0);

    network.reload(SECOND_ETR, &etr_of_b(SECOND_ETR, 70, 3));
    network.run(MOMENT);
    assert_eq!(registered(&mut network)[0].2, Some(Disagreement::Locators(address(B))));
    network.start_router(&etr_of_b(SECOND_ETR, 70, 2));
    network.run(MOMENT);
    assert_eq!(network.server(SERVER).disagreements(), 0);
}
