//! Plain packets from the core for the site's own EIDs.

use locus_forward::{DropReason, Operation};
use locus_sim::{Ip, Router};

use crate::fixtures::*;

const OUTSIDE: [&str; 2] = ["198.18.0.9", "2001:db8:9::9"];
const NATIVE: &str = "{eid: 0.0.0.0/0, action: native}, {eid: '::/0', action: native}";

fn with_inbound(base: &str) -> Router {
    router(&format!("native: {{inbound: true}}{base}"), NATIVE)
}

#[test]
fn the_answer_to_a_native_packet_is_delivered_if_that_is_turned_on() {
    for ([host, _, own], outside) in FAMILIES.into_iter().zip(OUTSIDE) {
        let (mut router, answer) = (with_inbound(XTR), Ip::udp(outside, host));
        router.pass("site", &Ip::udp(host, outside), "core");
        assert_eq!(router.pass("core", &answer, "site"), answer.with_ttl(63));
        assert_eq!(router.forwarded(Operation::Native), 2);
        let echo = router.pass("core", &Ip::ping(outside, own, 64), "core");
        assert_eq!([echo.source, echo.destination], [own, outside].map(locus_sim::address));
    }
    let unrouted = Ip::udp(OUTSIDE[0], "10.1.200.1");
    let error = with_inbound(XTR).pass("core", &unrouted, "core");
    assert_eq!(error_about(&unrouted, &error), Error::NoRoute);
}

#[test]
fn otherwise_it_is_a_named_drop_in_every_role_and_after_any_change() {
    for roles in ["[itr, etr]", "[itr]", "[etr, rtr]", "[itr, etr, petr]"] {
        let config = XTR.replace("[itr, etr]", roles);
        let mut router = router(&config, NATIVE);
        for ([host, ..], outside) in FAMILIES.into_iter().zip(OUTSIDE) {
            assert_eq!(router.refuse("core", &Ip::udp(outside, host)), DropReason::NativeInbound);
        }
        router.set_link("site", false);
        assert_eq!(
            router.refuse("core", &Ip::udp(OUTSIDE[0], "10.1.0.2")),
            DropReason::NativeInbound
        );
        router.reload(&config.replace("10.1.0.0/16, version: 69", "10.7.0.0/16")).unwrap();
        assert_eq!(
            router.refuse("core", &Ip::udp(OUTSIDE[0], "10.7.0.2")),
            DropReason::NativeInbound
        );
        router.pass("core", &Ip::udp(OUTSIDE[0], "10.1.0.2"), "core");
    }
}

#[test]
fn a_longer_route_of_the_underlay_and_other_instances_are_left_alone() {
    let routes = "routes:\n  - {prefix: 10.1.64.0/18, via: 203.0.113.254}\n  - {prefix: 10.1.0.0/16, via: 192.0.2.9}";
    let tenant = "database:\n  - {eid: 10.8.0.0/16, instance: 8, locators: [{rloc: 192.0.2.1}]}";
    let mut router = with_inbound(&XTR.replace("routes:", routes).replace("database:", tenant));
    for (destination, link) in [("10.1.64.1", "spare"), ("10.8.0.1", "core"), ("10.1.0.2", "site")]
    {
        router.pass("core", &Ip::udp(OUTSIDE[0], destination), link);
    }
}

#[test]
fn an_rloc_may_have_the_address_of_an_eid() {
    let mut router = xtr_to("10.1.77.7");
    router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2"), "core");
    router.pass("core", &Ip::ping("10.1.77.7", "192.0.2.1", 64), "core");
}

#[test]
fn a_pitr_delivers_what_it_attracts_for_its_own_site() {
    let pitr =
        XTR.replace("[itr, etr]", "[itr, etr, pitr]") + "proxy: {destinations: [10.0.0.0/8]}\n";
    with_inbound(&pitr).pass("core", &Ip::udp(OUTSIDE[0], "10.1.0.2"), "site");
}
