//! Locators that name an interface. Site B's link `spare` has only the addresses that Linux gives it.

use locus_sim::Network;
use locus_wire::control::Message;

use crate::fixtures::*;

fn leased(locators: &str) -> String {
    site_b(7, locators).replace("addresses: 198.51.100.2/24", "tap: spare0")
}

fn lease(network: &mut Network, addresses: &[&str]) {
    network.act(B, |router| router.set_added_addresses("spare", addresses));
}

/// The version and the locators of each mapping in B's database.
fn stated(network: &mut Network) -> Vec<String> {
    let line = |own: locus_control::OwnMapping| {
        let locators = own.mapping.locators.iter().map(|it| format!(" {}", it.target));
        own.mapping.version.to_string() + &String::from_iter(locators)
    };
    network.router(B).database().into_iter().map(line).collect()
}

#[test]
fn each_new_address_is_a_new_version_that_peers_follow() {
    let mut network = network(SITES, &[&site_a(1), &leased("{interface: spare}")]);
    assert_eq!(stated(&mut network), [""; 0]);
    for (own, version) in [("198.51.100.2", 7), ("198.51.100.3", 8), ("203.0.113.2", 9)] {
        lease(&mut network, &[&format!("{own}/24")]);
        assert_eq!(stated(&mut network), [format!("{version} {own}")]);
        network.exchange_traffic(4 * SECOND, true);
        assert_eq!(network.exchange_traffic(SECOND, true), 0);
        assert_eq!(network.next_hop(&to("10.2.0.2")).unwrap(), own);
        assert_eq!(network.cached_version(A), version);
    }
}

#[test]
fn an_interface_stands_for_the_first_address_of_each_family() {
    let mut network = network(SITES, &[&leased("{rloc: 192.0.2.2}, {interface: spare}")]);
    lease(&mut network, &["fe80::9/64", "2001:db8:9::9/64", "198.51.100.3/24", "198.51.100.2/24"]);
    assert_eq!(stated(&mut network), ["8 192.0.2.2 198.51.100.3 2001:db8:9::9"]);
    assert!(network.router(B).database()[0].mapping.locators.iter().all(|it| it.is_local));
    lease(&mut network, &[]);
    assert_eq!(stated(&mut network), ["9 192.0.2.2"]);
}

#[test]
fn the_version_outlasts_a_restart_and_a_reload_can_change_the_address() {
    let config = leased("{interface: spare}");
    let mut network = network(SITES, &[&config]);
    lease(&mut network, &["198.51.100.2/24"]);
    lease(&mut network, &["198.51.100.3/24"]);
    network.restart_router(B, &config);
    lease(&mut network, &["198.51.100.3/24"]);
    assert_eq!(stated(&mut network), ["8 198.51.100.3"]);
    network.reload(B, &config.replace("tap: spare0", "addresses: 198.51.100.4/24"));
    assert_eq!(stated(&mut network), ["9 198.51.100.4"]);
}

#[test]
fn a_merged_mapping_loses_the_old_address_at_once() {
    let config = leased("{interface: spare}")
        .replace("version: 7, ", "")
        .replace("key-2}", "key-2, merge: true}");
    let mut network = network(SITES, &[&config]);
    for own in ["198.51.100.2", "198.51.100.3"] {
        lease(&mut network, &[&format!("{own}/24")]);
        network.run(MOMENT);
        let reply = network.ask(SERVER, request("10.2.0.2")).unwrap();
        assert_eq!(outline(&reply.records), [format!("10.2.0.0/16 {own}")]);
        assert!(
            network
                .messages(
                    |it| matches!(it, Message::Register(it) if it.xtr_id.is_none()).then_some(())
                )
                .is_empty()
        );
    }
}
