//! What an ETR does with the versions in a packet (RFC 9302 section 7).

use std::time::Duration;

use locus_forward::{DropReason, Mismatch};
use locus_sim::{Ip, Network, address};

use crate::fixtures::*;

const ONE: &str = "{rloc: 192.0.2.2}";

/// Site B at version 69, with these lines added.
fn etr(more: &str) -> Network {
    network(SITES, &[&(site_b(69, ONE) + more)])
}

/// Whether B delivers a packet from `itr` that has this destination version.
fn delivers(network: &mut Network, itr: &str, version: u16) -> bool {
    network.tunnel(&to("10.2.0.2"), versions(0, version), itr, B)
}

/// Whether each of a run of stale packets, ten a second, is delivered.
fn keep_sending(network: &mut Network, time: Duration) -> Vec<bool> {
    let one = |_| {
        let is_delivered = delivers(network, PEER, 68);
        network.run(SECOND / 10);
        is_delivered
    };
    (0..time.as_millis() / 100).map(one).collect()
}

#[test]
fn an_equal_destination_version_is_delivered_without_a_word() {
    let mut network = etr("");
    network.carried.clear();
    assert!(delivers(&mut network, PEER, 69));
    assert!(network.tunnel(&to("10.2.0.2"), [0; 8], PEER, B), "versions are optional");
    assert!(network.carried.is_empty());
}

#[test]
fn a_newer_or_null_destination_version_is_dropped() {
    let mut network = etr("");
    for (version, reason) in [
        (70, DropReason::VersionNewer),
        (2117, DropReason::VersionNewer),
        (0, DropReason::VersionNull),
    ] {
        assert!(!delivers(&mut network, PEER, version));
        assert_eq!(network.drops(B), [(reason, 1)]);
    }
    assert!(network.smrs(PEER).is_empty() && delivers(&mut network, PEER, 2118));
}

#[test]
fn the_v_bit_is_dropped_for_a_mapping_without_a_version() {
    let mut network = network(SITES, &[&xtr(2)]);
    assert!(!delivers(&mut network, PEER, 69) && !delivers(&mut network, PEER, 0));
    assert_eq!(network.drops(B), [(DropReason::VersionUnexpected, 2)]);
}

#[test]
fn with_both_n_and_v_the_field_is_a_nonce() {
    let mut header = versions(0, 70);
    header[0] |= 0x80;
    assert!(etr("").tunnel(&to("10.2.0.2"), header, PEER, B));
}

#[test]
fn an_older_destination_version_is_delivered_and_earns_an_smr() {
    let mut network = etr("");
    assert!(delivers(&mut network, PEER, 68));
    let [(_, smr)] = &network.smrs(PEER)[..] else { panic!("not one SMR") };
    assert_eq!(smr.source_eid, Some(eid("10.2.0.2")));
    assert_eq!(network.router(B).mismatches(Mismatch::OlderDestination), 1);
    assert_eq!(network.router(B).database()[0].stale_itrs[0].0, address(PEER));
}

#[test]
fn smrs_are_paced_for_each_itr_and_mapping() {
    let second = "database: [{eid: 10.2.9.0/24, version: 69, locators: [{rloc: 192.0.2.2}]}, ";
    let mut network = network(SITES, &[&site_b(69, ONE).replace("database: [", second)]);
    for _ in 0..20 {
        for (itr, host) in
            [(PEER, "10.2.0.2"), (PEER, "10.2.0.3"), (PEER, "10.2.9.2"), (A, "10.2.0.2")]
        {
            network.tunnel(&to(host), versions(0, 68), itr, B);
        }
        network.run(SECOND / 10);
    }
    assert_eq!((network.smrs(PEER).len(), network.smrs(A).len()), (2, 1));
}

#[test]
fn an_itr_that_heeds_no_smr_is_dropped_after_10_and_tried_every_30_seconds() {
    let mut network = etr("");
    let delivered = keep_sending(&mut network, 2 * MINUTE);
    assert_eq!(delivered.iter().position(|&is_delivered| !is_delivered), Some(301));
    assert_eq!(network.drops(B), [(DropReason::VersionUnheeded, 899)]);
    let smrs = network.smrs(PEER);
    let gaps: Vec<_> =
        smrs.windows(2).map(|pair| (pair[1].0.at - pair[0].0.at).as_secs()).collect();
    assert_eq!(gaps, [3, 3, 3, 3, 3, 3, 3, 3, 3, 30, 30, 30]);

    assert!(delivers(&mut network, PEER, 69), "it has caught up");
    assert!(
        delivers(&mut network, A, 69) && delivers(&mut network, A, 68),
        "others are unaffected"
    );
    network.reload(B, &site_b(70, ONE));
    assert!(delivers(&mut network, PEER, 69), "a new version is a new start");
}

#[test]
fn unheeded_packets_can_be_delivered_and_counted_instead() {
    let mut network = etr("versioning: {unheeded: deliver}");
    assert!(keep_sending(&mut network, MINUTE).into_iter().all(|is_delivered| is_delivered));
    assert_eq!(network.router(B).mismatches(Mismatch::Unheeded), 299);
}

#[test]
fn an_old_version_is_dropped_without_asking_once_the_previous_ttl_has_run_out() {
    let with_ttl =
        |version, ttl| site_b(version, ONE).replace("version:", &format!("ttl: {ttl}, version:"));
    let mut network = network(SITES, &[&with_ttl(69, "10m")]);
    let expect_for = |network: &mut Network, time: Duration, old| {
        network.run(time - SECOND);
        assert!(delivers(network, PEER, old));
        network.run(2 * SECOND);
        network.carried.clear();
        assert!(!delivers(network, A, old) && network.smrs(A).is_empty());
        assert_eq!(network.drops(B), [(DropReason::VersionExpired, 1)]);
    };
    expect_for(&mut network, 10 * MINUTE, 68);

    // It is the TTL of the mapping before the change that counts, and a restart does not renew it.
    network.reload(B, &with_ttl(70, "2m"));
    network.run(5 * MINUTE);
    network.restart_router(B, &with_ttl(70, "2m"));
    expect_for(&mut network, 5 * MINUTE, 69);
}

#[test]
fn a_shorter_ttl_does_not_cut_off_those_who_cached_a_longer_one() {
    let brief = |version| site_b(version, ONE).replace("version:", "ttl: 1m, version:");
    for first in [69, 70] {
        let mut network = etr("");
        network.reload(B, &brief(first));
        network.reload(B, &brief(71));
        network.run(60 * MINUTE);
        assert!(delivers(&mut network, PEER, 69));
    }
}

#[test]
fn forged_sources_neither_grow_the_state_nor_the_smrs_beyond_their_bounds() {
    let mut network = etr("");
    for batch in 0..400 {
        let forge = |host: u32| {
            let source = std::net::Ipv4Addr::from_bits(11 << 24 | batch << 8 | host).to_string();
            to("10.2.0.2").tunnel_with(versions(0, 68), &source, B)
        };
        let packets: Vec<Ip> = (0..64).map(forge).collect();
        network.act(B, |router| router.receive_all("core", &packets));
        network.run(SECOND / 200);
    }
    assert_eq!((network.router(B).summary().stale_itrs, network.delivered.len()), (16_384, 25_600));
    let smrs = network.messages(|message| {
        matches!(message, locus_wire::control::Message::Request(_)).then_some(())
    });
    assert!((2900..=3000).contains(&smrs.len()), "{}", smrs.len());
    assert!(delivers(&mut network, PEER, 68) && network.smrs(PEER).len() == 1);
    network.run(3 * MINUTE);
    assert_eq!(network.router(B).summary().stale_itrs, 0);
}

/// Site B, which has learned site A at version 7.
fn etr_that_knows_a(more: &str) -> Network {
    let mut network = network(SITES, &[&site_a(7), &(site_b(69, ONE) + more)]);
    network.send(B, &back());
    network.run(2 * SECOND);
    network.carried.clear();
    network
}

fn delivers_from(network: &mut Network, host: &str, version: u16) -> bool {
    network.tunnel(&Ip::udp(host, "10.2.0.2"), versions(version, 69), A, B)
}

#[test]
fn a_source_version_that_is_null_or_has_nothing_to_compare_with_is_ignored() {
    let mut network = etr_that_knows_a(
        "map_cache: {static: [{eid: 10.5.0.0/16, locators: [{rloc: 192.0.2.5}]}]}",
    );
    for (host, version) in [("10.1.0.2", 7), ("10.1.0.2", 0), ("10.5.0.2", 3), ("10.6.0.2", 3)] {
        assert!(delivers_from(&mut network, host, version));
    }
    network.run(SECOND);
    assert!(network.carried.is_empty());
}

#[test]
fn a_newer_source_version_is_delivered_and_asked_for_once_a_second() {
    let mut network = etr_that_knows_a("");
    for _ in 0..100 {
        assert!(delivers_from(&mut network, "10.1.0.2", 8));
        network.run(SECOND / 20);
    }
    let requests = network.requests(B);
    assert!(requests.len() >= 4 && shortest_gap(&requests) >= SECOND);
    assert_eq!(requests[0].1.queries[0].eid, eid("10.1.0.0/16"));
    assert_eq!(network.router(B).mismatches(Mismatch::NewerSource), 100);
}

#[test]
fn an_older_source_version_is_dropped_unless_it_is_to_be_counted() {
    let mut network = etr_that_knows_a("");
    assert!(!delivers_from(&mut network, "10.1.0.2", 6));
    assert_eq!(network.drops(B), [(DropReason::SourceVersionOlder, 1)]);

    let mut network = etr_that_knows_a("versioning: {older_source: deliver}");
    assert!(delivers_from(&mut network, "10.1.0.2", 6));
    assert_eq!(network.router(B).mismatches(Mismatch::OlderSource), 1);
}

#[test]
fn on_an_untrusted_underlay_no_flag_is_sent_or_believed() {
    let untrusted =
        xtr(1).replace("{probing: false}", "{probe_interval: 1s}") + "trusted_underlay: false";
    let mut network = network(SITES, &[&untrusted, &site_b(69, ONE)]);
    for _ in 0..10 {
        assert_eq!(network.exchange_traffic(SECOND, true), 0);
        assert_eq!((network.last_header(A), network.last_header(B)), ([0; 8], [0; 8]));
    }
    assert!(network.tunnel(&back(), versions(68, 5), B, A));
    network.tunnel(&back(), [0xa0, 1, 2, 3, 0, 0, 0, 0], B, A);
    network.send(A, &to("10.2.0.2"));
    assert_eq!(network.last_header(A), [0; 8]);
}
