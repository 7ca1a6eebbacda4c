//! Gleaning (RFC 9300 section 9).

use locus_control::Origin;
use locus_sim::{Ip, Network};

use crate::fixtures::*;

fn gleaner() -> Network {
    network("", &[&xtr(1).replace("probing: false", "probe_interval: 1s, gleaning: true")])
}

#[test]
fn it_is_off_by_default() {
    let mut network = lone_itr("");
    assert!(network.tunnel(&back(), [0; 8], PEER, A));
    assert!(network.cached(A).is_empty() && network.requests(A).is_empty());
}

#[test]
fn a_gleaned_entry_serves_at_once_and_gives_way_to_the_verified_mapping() {
    let mut network = gleaner();
    assert!(network.tunnel(&back(), [0; 8], PEER, A));
    assert_eq!(network.router(A).map_cache()[0].origin, Origin::Gleaned);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(PEER));
    assert_eq!(network.requests(A)[0].1.queries[0].eid, eid("10.2.0.2"));

    network.answer(&[at("10.2.0.0/16", B, MINUTE)]);
    network.tunnel(&back(), [0; 8], PEER, A);
    assert_eq!(network.cached(A), ["10.2.0.0/16"]);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
}

#[test]
fn unverified_it_lasts_three_seconds_and_is_not_probed() {
    let mut network = gleaner();
    network.tunnel(&back(), [0; 8], PEER, A);
    for _ in 0..29 {
        network.run(SECOND / 10);
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(PEER));
    }
    assert_eq!(network.router(A).locators(), []);
    network.run(SECOND / 10);
    assert_eq!(network.next_hop(&to("10.2.0.2")), None);
}

#[test]
fn no_packet_draws_away_one_of_the_sites_own_addresses() {
    let mut network = gleaner();
    assert!(network.tunnel(&Ip::udp("10.1.0.9", "10.1.0.2"), [0; 8], PEER, A));
    assert!(network.cached(A).is_empty());
}

#[test]
fn forged_sources_fill_little_of_the_cache() {
    let mut network = gleaner();
    for host in 0..5000 {
        let source = std::net::Ipv4Addr::from_bits(11 << 24 | host).to_string();
        network.tunnel(&Ip::udp(&source, "10.1.0.2"), [0; 8], PEER, A);
        network.run(SECOND / 1000);
    }
    assert!((250..=400).contains(&network.cached(A).len()));
}
