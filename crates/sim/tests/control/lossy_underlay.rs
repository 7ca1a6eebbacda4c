//! The whole system on a bad network.

use locus_map_server::Outcome;
use locus_sim::{Impairment, Ip, Network, address};
use locus_wire::control::MapRequest;

use crate::fixtures::*;

/// Two sites with a TTL of a minute, and an RTR on the way to B.
fn sites(seed: u64, impairment: Impairment) -> Network {
    let mut network = Network::new(seed);
    network.impairment = impairment;
    network.start_server(SERVER, &SITES.replace("prefixes", "replay_check: true, prefixes"));
    let etr = xtr(2).replace(
        "locators: [{rloc: 192.0.2.2}]",
        "ttl: 1m, locators: [{path: [192.0.2.10, 192.0.2.2]}]",
    );
    [&xtr(1), RTR, &etr].into_iter().for_each(|router| network.start_router(router));
    network
}

/// Sends a numbered packet every 100 ms, and returns the numbers that arrive.
fn stream(network: &mut Network, count: u16) -> Vec<u16> {
    for number in 0..count {
        network.send(A, &to("10.2.0.2").flow(number));
        network.run(SECOND / 10);
    }
    network.run(3 * SECOND);
    let number = |packet: Ip| Some(packet.udp_parts()?.0.port());
    network.delivered.drain(..).filter_map(number).collect()
}

#[test]
fn duplication_and_reordering_lose_nothing() {
    for seed in 0..10 {
        let mut network =
            sites(seed, Impairment { loss: 0.0, duplication: 0.5, jitter: SECOND / 2 });
        network.run(2 * SECOND);
        assert_eq!(stream(&mut network, 1500), Vec::from_iter(0..1500), "seed {seed}");
    }
}

#[test]
fn with_loss_a_stream_that_has_begun_has_no_gap() {
    for seed in 0..10 {
        let mut network =
            sites(seed, Impairment { loss: 0.15, duplication: 0.1, jitter: SECOND / 10 });
        network.run(MINUTE);
        let arrived = stream(&mut network, 3000);
        assert!(arrived[0] < 100, "seed {seed}");
        assert_eq!(arrived, Vec::from_iter(arrived[0]..3000), "seed {seed}");
    }
}

#[test]
fn all_recovers_after_the_resolver_has_been_away() {
    let mut network = sites(0, Impairment::default());
    network.run(SECOND);
    assert_eq!(stream(&mut network, 10).len(), 10);

    network.cut_off.insert(address(SERVER));
    assert!((500..600).contains(&stream(&mut network, 3000).len()), "the cache serves out its TTL");
    assert_eq!(network.server(SERVER).sizes().0, 0);

    // The ETR's next try, the ITR's pause and the TTL of a negative answer may all have to pass.
    network.cut_off.clear();
    stream(&mut network, 1500);
    assert_eq!(stream(&mut network, 100), Vec::from_iter(0..100));
}

#[test]
fn a_map_server_that_has_restarted_does_not_end_a_mapping_at_once() {
    for site_is_gone in [false, true] {
        let mut network = network(SITES, &[&xtr(1), &xtr(2)]);
        assert_eq!(network.exchange_traffic(10 * SECOND, false), 0);
        network.restart_server(SERVER, SITES);
        network.cut_off.extend(site_is_gone.then(|| address(B)));
        let smr =
            MapRequest { is_smr: true, source_eid: Some(eid("10.2.0.2")), ..request("10.1.0.2") };
        network.inject(PEER, A, &smr.to_bytes());
        let lost = network.exchange_traffic(70 * SECOND, false);
        assert!(network.server(SERVER).count(Outcome::Negative) > 0 && (site_is_gone || lost == 0));
        assert_eq!(network.router(A).map_cache()[0].mapping.locators.is_empty(), site_is_gone);
    }
}
