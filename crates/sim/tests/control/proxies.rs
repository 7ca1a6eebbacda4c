//! The PITR and the PETR (RFC 6832), and their versions (RFC 9302 appendix A.2).

use locus_forward::DropReason;
use locus_sim::{Ip, Network, address};

use crate::fixtures::*;

const PROXY: &str = "192.0.2.10";
const OUTSIDE: &str = "203.0.113.9";

/// Site A at version 7, and a proxy with this role and these lines.
fn with_proxy(role: &str, more: &str) -> Network {
    let proxy =
        RTR.replace("rtr", role) + "routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}]\n" + more;
    network(SITES, &[&site_a(7), &proxy])
}

/// Where the proxy sends a packet from outside.
fn from_outside(network: &mut Network, destination: &str) -> Vec<String> {
    network.carried.clear();
    network.act(PROXY, |router| router.receive("core", &Ip::udp(OUTSIDE, destination)));
    network.run(MOMENT);
    let data = network.carried.iter().filter(|it| it.message().is_none());
    data.map(|it| it.packet.destination.to_string()).collect()
}

/// Whether the proxy lets a packet from a tunnel out.
fn lets_out(network: &mut Network, source: &str, header: [u8; 8], from: &str) -> bool {
    network.carried.clear();
    network.tunnel(&Ip::udp(source, OUTSIDE), header, from, PROXY);
    network.run(MOMENT);
    network.carried.iter().any(|it| it.packet.destination == address(OUTSIDE))
}

#[test]
fn a_pitr_encapsulates_for_its_prefixes_with_a_null_source_version() {
    let mut network = with_proxy("pitr", "proxy: {destinations: [0.0.0.0/1]}");
    assert_eq!(from_outside(&mut network, "10.1.0.2"), [A]);
    assert_eq!((network.last_header(PROXY), network.delivered.len()), (versions(0, 7), 1));
    assert_eq!(from_outside(&mut network, "200.0.0.1"), ["200.0.0.1"], "others are routed");
    assert_eq!(from_outside(&mut network, "10.9.0.2"), [OUTSIDE], "no mapping earns an error");

    network.run(SECOND);
    network.reload(A, &site_a(8));
    from_outside(&mut network, "10.1.0.2");
    assert_eq!(network.cached_version(PROXY), 8);
}

#[test]
fn a_pitr_without_a_list_serves_its_static_mappings_and_no_longer_route() {
    let cache = "map_cache: {static: [{eid: 128.0.0.0/1, locators: [{rloc: 192.0.2.3}]}]}";
    let mut network = with_proxy("pitr", cache);
    for (destination, next) in [("200.0.0.1", "192.0.2.3"), (PEER, PEER), ("10.1.0.2", "10.1.0.2")]
    {
        assert_eq!(from_outside(&mut network, destination), [next]);
    }
}

#[test]
fn a_petr_serves_only_sources_that_are_mapped_to_the_sender_or_listed() {
    let mut network = with_proxy("petr", "proxy: {sources: [10.7.0.0/16]}");
    assert!(lets_out(&mut network, "10.1.0.2", [0; 8], A));
    assert!(lets_out(&mut network, "10.7.0.2", [0; 8], PEER));
    assert!(!lets_out(&mut network, "10.1.0.2", [0; 8], PEER));
    assert!(!lets_out(&mut network, "10.9.0.2", [0; 8], A));
    assert_eq!(network.drops(PROXY), [(DropReason::SourceNotServed, 2)]);
}

#[test]
fn a_petr_ignores_the_destination_version_and_checks_the_sources() {
    let mut network = with_proxy("petr", "");
    assert!([0, 1, 3000].into_iter().all(|any| lets_out(
        &mut network,
        "10.1.0.2",
        versions(7, any),
        A
    )));
    assert!(!lets_out(&mut network, "10.1.0.2", versions(6, 1), A));
    assert_eq!(network.drops(PROXY), [(DropReason::SourceVersionOlder, 1)]);

    network.run(3 * SECOND);
    network.reload(A, &site_a(8));
    assert!(lets_out(&mut network, "10.1.0.2", versions(8, 1), A));
    assert_eq!(network.cached_version(PROXY), 8);
}

#[test]
fn an_rtr_that_is_a_petr_too_follows_a_mapping_where_there_is_one() {
    let mut network = with_proxy("rtr, petr", "");
    assert!(lets_out(&mut network, "10.1.0.2", [0; 8], A));
    network.tunnel(&back(), [0; 8], B, PROXY);
    network.run(MOMENT);
    assert_eq!(network.delivered.len(), 1);
}

#[test]
fn a_petr_follows_a_site_to_its_new_rloc() {
    let mut network = with_proxy("petr", "");
    assert!(lets_out(&mut network, "10.1.0.2", [0; 8], A));
    network.run(SECOND);
    network.reload(
        A,
        &site_a(8).replace("{rloc: 192.0.2.1}", "{rloc: 192.0.2.1}, {rloc: 192.0.2.77}"),
    );
    assert_eq!([(); 2].map(|()| lets_out(&mut network, "10.1.0.2", [0; 8], PEER)), [false, true]);
}
