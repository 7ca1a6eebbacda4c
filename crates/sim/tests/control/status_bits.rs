//! Locator-Status-Bits (RFC 9300 sections 10 and 13.1).

use locus_sim::{Ip, Network, Router};

use crate::fixtures::*;

/// A header from B with this source version and these bits.
fn header(version: u16, bits: u32) -> [u8; 8] {
    (u64::from_be_bytes(versions(version, 7)) | 0x40 << 56 | u64::from(bits)).to_be_bytes()
}

/// A has B's mapping by configuration, so nothing but status bits can change where it sends.
fn itr(more: &str) -> Network {
    let cache = "map_cache: {static: [{eid: 10.2.0.0/16, version: 69, locators: [{rloc: 198.51.100.2}, {rloc: 192.0.2.2, priority: 2}]}]}";
    network(
        SITES,
        &[
            &(site_a(7).replace("probing: false", &format!("probing: false, {more}")) + cache),
            &site_b(69, BOTH),
        ],
    )
}

/// Where A sends after a packet with this header.
fn after(network: &mut Network, header: [u8; 8]) -> String {
    network.tunnel(&back(), header, B, A);
    network.next_hop(&to("10.2.0.2")).unwrap()
}

#[test]
fn a_link_that_goes_down_clears_its_bit_and_moves_the_peers_traffic() {
    let mut network = itr("");
    for (is_up, bits, next_hop) in [(true, 0b11, SPARE), (false, 0b01, B), (true, 0b11, SPARE)] {
        network.act(B, |router| router.set_link("spare", is_up));
        network.send(B, &back());
        network.run(2 * SECOND);
        assert_eq!(network.last_header(B), header(69, bits));
        assert_eq!(network.next_hop(&to("10.2.0.2")).unwrap(), next_hop);
        assert_eq!(network.router(A).map_cache()[0].as_reported().locators[1].reachable, is_up);
    }
}

#[test]
fn they_move_a_learned_mapping_too() {
    let mut network = network(SITES, &[&site_a(7), &site_b(69, BOTH)]);
    network.exchange_traffic(SECOND, false);
    assert_eq!(after(&mut network, header(69, 0b01)), B);
}

#[test]
fn they_count_only_under_the_cached_version_and_when_switched_on() {
    let mut network = itr("");
    for header in [header(70, 0b01), header(0, 0b01), [0x40, 0, 0, 0, 0, 0, 0, 1], versions(69, 7)]
    {
        assert_eq!(after(&mut network, header), SPARE);
    }
    assert_eq!(after(&mut itr("status_bits: false"), header(69, 0b01)), SPARE);
}

#[test]
fn they_change_a_mapping_at_most_once_a_second() {
    let (mut network, mut hops) = (itr(""), Vec::new());
    for bits in [0b01, 0b11, 0b11].repeat(10) {
        hops.push(after(&mut network, header(69, bits)));
        network.run(SECOND / 10);
    }
    hops.dedup();
    assert!((2..=3).contains(&hops.len()), "{hops:?}");
}

#[test]
fn they_never_leave_a_mapping_without_a_locator() {
    assert!([B, SPARE].contains(&&*after(&mut itr(""), header(69, 0))));
}

#[test]
fn none_are_sent_for_five_minutes_after_a_locator_is_added_or_removed() {
    let mut network = network(SITES, &[&site_a(7), &site_b(69, BOTH)]);
    let has_bits = |network: &mut Network| {
        network.send(B, &back());
        network.run(MOMENT);
        network.last_header(B)[0] & 0x40 != 0
    };
    network.reload(B, &site_b(70, &BOTH.replace("priority: 2", "priority: 3")));
    assert!(has_bits(&mut network));
    network.reload(B, &site_b(71, "{rloc: 192.0.2.2}"));
    network.run(4 * MINUTE);
    network.restart_router(B, &site_b(71, "{rloc: 192.0.2.2}"));
    assert!(!has_bits(&mut network));
    network.run(MINUTE);
    assert!(has_bits(&mut network));
}

#[test]
fn none_are_sent_by_a_plain_itr_or_for_a_merged_mapping() {
    for yaml in
        [site_a(7).replace("[itr, etr]", "[itr]"), site_a(7).replace("key-1", "key-1, merge: true")]
    {
        let mut network = network(SITES, &[&yaml, &site_b(69, BOTH)]);
        network.exchange_traffic(SECOND, false);
        assert_eq!(network.last_header(A), versions(7, 69));
    }
}

#[test]
fn they_are_32_wide_and_8_beside_an_instance() {
    let locators: Vec<_> =
        (1..=33).map(|n| format!("{{rloc: 192.0.2.{n}, priority: {n}}}")).collect();
    for (instance, sent, first_beyond) in
        [(0, [0xff; 4], "192.0.2.33"), (5, [0, 0, 5, 0xff], "192.0.2.9")]
    {
        let rest = format!("instance: {instance}, version: 7, locators: [{}]", locators.join(", "));
        let mut router = Router::new(&format!(
            "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, instance: {instance}, device: net_null0, addresses: 10.1.0.1/16}}
  - {{name: core, side: core, device: net_null1, addresses: 192.0.2.99/24}}
reachability: {{probing: false}}
database: [{{eid: 10.1.0.0/16, {rest}}}]
map_cache: {{static: [{{eid: 10.2.0.0/16, {rest}}}]}}"
        ));
        let send = |router: &mut Router| -> Ip { router.pass("site", &to("10.2.0.2"), "core") };
        let mut header = send(&mut router).tunnelled().header;
        assert_eq!(header[4..], sent);
        header[4..].copy_from_slice(&[0, 0, instance, 0]);
        router.pass("core", &back().tunnel_with(header, B, "192.0.2.99"), "site");
        assert_eq!(send(&mut router).destination.to_string(), first_beyond);
    }
}
