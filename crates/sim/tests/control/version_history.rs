//! When a mapping gets its next version.

use std::time::Duration;

use locus_control::versions::{Change, Refusal};
use locus_sim::{Network, Router, address};
use locus_wire::{MapVersion, Rloc};

use crate::fixtures::*;

const ONE: &str = "{rloc: 192.0.2.2}";
const AUTO: &str = "versioning: {auto_increment: true}";

fn version(router: &Router) -> u16 {
    router.database()[0].mapping.version.get()
}

fn restarted(network: &mut Network, yaml: &str) -> (u16, usize) {
    network.restart_router(B, yaml);
    (version(network.router(B)), network.router(B).warnings.len())
}

#[test]
fn other_locators_without_a_newer_version_are_refused_naming_the_next() {
    for (current, stated, next) in [(69, 69, 70), (69, 68, 70), (69, 2118, 70), (4095, 4095, 1)] {
        let mut router = Router::new(&site_b(current, ONE));
        let refusal = router.reload(&site_b(stated, BOTH)).unwrap_err().to_string();
        assert!(refusal.ends_with(&format!("`version` to {next}")), "{refusal}");
        assert_eq!(router.database()[0].mapping.locators.len(), 1);
        router.reload(&site_b(next, BOTH)).unwrap();
        assert_eq!((version(&router), router.database()[0].mapping.locators.len()), (next, 2));
    }
}

#[test]
fn a_weight_or_a_hops_flag_is_a_change_and_the_order_in_the_file_is_none() {
    let mut router = Router::new(&site_b(69, "{rloc: 192.0.2.2}, {path: [192.0.2.10, 192.0.2.2]}"));
    assert!(
        router.reload(&site_b(69, "{path: [192.0.2.10, 192.0.2.2]}, {rloc: 192.0.2.2}")).is_ok()
    );
    for changed in [
        "{rloc: 192.0.2.2, weight: 1}, {path: [192.0.2.10, 192.0.2.2]}",
        "{rloc: 192.0.2.2}, {path: [{rloc: 192.0.2.10, strict: false}, 192.0.2.2]}",
    ] {
        assert!(matches!(router.reload(&site_b(69, changed)), Err(Refusal::NeedsVersion { .. })));
    }
}

#[test]
fn a_reload_takes_no_version_back_or_away() {
    let (mut router, current) = (Router::new(&site_b(69, ONE)), MapVersion::new(69).unwrap());
    let eid = eid("10.2.0.0/16");
    assert_eq!(router.reload(&site_b(68, ONE)), Err(Refusal::Backwards { eid, current }));
    assert_eq!(router.reload(&site_b(0, ONE)), Err(Refusal::LosesVersion { eid, current }));

    // Nor does taking the mapping out and putting it back, while it may still be cached.
    let elsewhere = site_b(1, ONE).replace("eid: 10.2", "eid: 10.3");
    router.reload(&elsewhere).unwrap();
    assert_eq!(router.reload(&site_b(68, ONE)), Err(Refusal::Backwards { eid, current }));
    assert_eq!(router.reload(&site_b(0, ONE)), Err(Refusal::LosesVersion { eid, current }));
    router.advance(Duration::from_hours(25));
    router.reload(&elsewhere).unwrap();
    assert!(router.reload(&site_b(68, ONE)).is_ok());
}

#[test]
fn no_version_is_invented() {
    let mut router = Router::new(&(site_b(0, ONE) + AUTO));
    router.reload(&(site_b(0, BOTH) + AUTO)).unwrap();
    router.set_link("spare", false);
    router.change(Change::Drain(Rloc(address(SPARE)))).unwrap();
    assert_eq!(version(&router), 0);
}

#[test]
fn with_the_opt_in_a_change_of_locators_or_links_takes_the_next_version() {
    let mut router = Router::new(&(site_b(4094, ONE) + AUTO));
    for expected in [4095, 4095] {
        router.reload(&(site_b(4094, BOTH) + AUTO)).unwrap();
        assert_eq!(version(&router), expected);
    }
    for (link, is_up, expected) in [("spare", false, 1), ("site", false, 1), ("spare", true, 2)] {
        router.set_link(link, is_up);
        assert_eq!(version(&router), expected);
    }

    let mut router = Router::new(&site_b(69, BOTH));
    router.set_link("spare", false);
    assert_eq!((version(&router), router.database()[0].mapping.locators[1].reachable), (69, false));
}

#[test]
fn a_restart_takes_no_version_backwards() {
    let mut network = network(SITES, &[&(site_b(69, BOTH) + AUTO)]);
    network.act(B, |router| router.set_link("spare", false));
    assert_eq!(restarted(&mut network, &(site_b(69, BOTH) + AUTO)), (70, 0));
    assert_eq!(restarted(&mut network, &(site_b(69, ONE) + AUTO)), (71, 0));
    assert_eq!(restarted(&mut network, &site_b(60, ONE)), (71, 1));
    assert_eq!(restarted(&mut network, &site_b(60, BOTH)), (72, 1));
    assert_eq!(restarted(&mut network, &site_b(0, BOTH)), (0, 0));
    assert_eq!(restarted(&mut network, &site_b(80, ONE)), (80, 0));
}

#[test]
fn versions_that_advance_too_fast_for_their_ttl_are_warned_of() {
    for (pause, warns) in [(SECOND, true), (2 * MINUTE, false)] {
        let unregistered = site_b(1, BOTH).replace("  servers", "  #") + AUTO;
        let mut router = Router::new(&unregistered);
        for is_up in [false, true].repeat(1100) {
            router.set_link("spare", is_up);
            router.advance(pause);
        }
        assert_eq!(!router.warnings.is_empty(), warns);
        // By now the number in the file looks newer again.
        router.reload(&unregistered).unwrap();
        assert_eq!(version(&router), 2201);
    }
    let mut router = Router::new(&site_b(1, BOTH));
    router.reload(&site_b(2000, BOTH)).unwrap();
    assert!(router.warnings[0].contains("advanced by 1999"));
}

#[test]
fn a_prefix_that_takes_over_addresses_needs_a_newer_version_and_loses_nothing() {
    let with_inner = |outer, inner: &str| {
        site_b(outer, ONE).replace(
            "database: [",
            &format!("database: [{{eid: 10.2.0.0/24, {inner} locators: [{BOTH}]}}, "),
        )
    };
    let mut network = network(SITES, &[&xtr(1), &site_b(69, ONE)]);
    network.run(Duration::from_hours(25));
    network.exchange_traffic(5 * SECOND, false);
    let mut step = |wrong: &[String], needed: u16, right: &str, next_hop| {
        for wrong in wrong {
            let refusal = network.router(B).reload(wrong).unwrap_err().to_string();
            assert!(refusal.contains(&format!("`version` to {needed}")), "{refusal}");
        }
        network.reload(B, right);
        assert_eq!(network.exchange_traffic(5 * SECOND, false), 0);
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(next_hop));
        network.run(MOMENT);
    };
    step(
        &[with_inner(69, ""), with_inner(69, "version: 1,")],
        70,
        &with_inner(69, "version: 70,"),
        SPARE,
    );
    step(&[site_b(69, ONE), site_b(70, ONE)], 71, &site_b(71, ONE), B);
}
