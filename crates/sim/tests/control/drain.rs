//! Withdrawing a locator gracefully (RFC 9302 appendix A.3).

use locus_control::versions::{Change, Refusal};
use locus_sim::{Network, Router, address};
use locus_wire::Rloc;

use crate::fixtures::*;

fn drain(rloc: &str) -> Change {
    Change::Drain(Rloc(address(rloc)))
}

fn undrain(rloc: &str) -> Change {
    Change::Undrain(Rloc(address(rloc)))
}

/// A sends to B's spare RLOC, which is then drained.
fn draining(itr: &str) -> Network {
    let mut network = network(SITES, &[itr, &site_b(69, BOTH)]);
    network.exchange_traffic(5 * SECOND, false);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(SPARE));
    network.run(MOMENT);
    network.act(B, |router| router.change(drain(SPARE)).unwrap());
    network
}

#[test]
fn traffic_leaves_a_drained_locator_without_loss_and_returns_after_undrain() {
    let mut network = draining(&xtr(1));
    let own = network.router(B).database().remove(0).mapping;
    assert_eq!((own.version.get(), own.locators[1].reachable), (70, false));

    assert_eq!(network.exchange_traffic(SECOND, false), 0);
    let status = network.router(B).drains().remove(0);
    assert_eq!(
        (status.rate, status.stale_itrs, status.is_safe),
        (Some(1), vec![Rloc(address(A))], Some(false))
    );
    assert_eq!(network.exchange_traffic(3 * SECOND, false), 0);
    let status = network.router(B).drains().remove(0);
    assert_eq!((status.rate, status.stale_itrs, status.is_safe), (Some(0), vec![], Some(true)));

    network.act(B, |router| router.change(undrain(SPARE)).unwrap());
    assert_eq!((network.exchange_traffic(SECOND, false), network.cached_version(A)), (0, 71));
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(SPARE));
    assert_eq!(network.router(B).drains(), []);
}

#[test]
fn it_is_not_safe_while_anything_still_arrives() {
    let mut network = draining(&format!(
        "{}map_cache: {{static: [{{eid: 10.2.0.0/16, locators: [{BOTH}]}}]}}",
        xtr(1)
    ));
    assert_eq!(network.exchange_traffic(MINUTE, false), 0);
    let status = network.router(B).drains().remove(0);
    assert_eq!((status.rate, status.is_safe), (Some(10), Some(false)));
}

#[test]
fn it_is_not_safe_until_the_map_server_knows() {
    let mut network = draining(&xtr(1));
    network.cut_off.insert(address(SERVER));
    network.run(10 * SECOND);
    assert_eq!(network.router(B).drains()[0].is_safe, Some(false));
    network.cut_off.clear();
    network.run(10 * SECOND);
    assert_eq!(network.router(B).drains()[0].is_safe, Some(true));
}

#[test]
fn a_drain_outlives_a_reload_and_a_restart() {
    let mut network = draining(&xtr(1));
    network.reload(B, &site_b(69, BOTH));
    network.restart_router(B, &site_b(69, BOTH));
    let own = network.router(B).database().remove(0).mapping;
    assert_eq!((own.version.get(), own.locators[1].reachable), (70, false));
    assert_eq!(network.router(B).drains()[0].rloc.0, address(SPARE));
}

#[test]
fn a_drain_that_makes_no_sense_is_refused() {
    let mut router = Router::new(&site_b(69, BOTH));
    assert!(matches!(router.change(drain(PEER)), Err(Refusal::NoSuchLocator(_))));
    assert!(matches!(router.change(undrain(B)), Err(Refusal::NotDrained(_))));
    router.set_link("spare", false);
    assert!(matches!(router.change(drain(B)), Err(Refusal::LastLocator(_))));
    for _ in 0..2 {
        router.change(drain(SPARE)).unwrap();
        assert_eq!(router.database()[0].mapping.version.get(), 70);
    }
    assert!(matches!(
        router.reload(&site_b(71, "{rloc: 198.51.100.2}")),
        Err(Refusal::LastLocator(_))
    ));
}

#[test]
fn another_routers_locator_can_be_drained_with_a_reminder() {
    let mut router = Router::new(&site_b(69, "{rloc: 192.0.2.2}, {rloc: 192.0.2.3}"));
    router.change(drain("192.0.2.3")).unwrap();
    assert!(router.warnings[0].contains("other ETRs"));
    assert_eq!(
        (router.drains()[0].is_safe, router.database()[0].mapping.version.get()),
        (None, 70)
    );
}
