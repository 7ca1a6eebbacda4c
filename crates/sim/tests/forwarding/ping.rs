//! The router's own pings.

use std::time::Duration;

use locus_control::{Echo, EchoId, EchoOutcome, PingError};
use locus_forward::{DropReason, Scope};
use locus_sim::{Icmp, Ip, Router, address};
use locus_wire::InstanceId;
use locus_wire::icmp::Failure;

use crate::fixtures::*;

const SECOND: Duration = Duration::from_secs(1);
const SITE: Scope = Scope::Site(InstanceId::DEFAULT);

fn echo(scope: Scope, destination: &str) -> Echo {
    Echo { scope, destination: address(destination), source: None, sequence: 7 }
}

/// What to ask for the outcome by, and what has left.
fn ping(router: &mut Router, echo: Echo) -> Result<(EchoId, Vec<(String, Ip)>), PingError> {
    let (result, sent) = router.operate(|control, now| control.ping(now, echo));
    Ok((result?.0, sent.into_iter().map(|(interface, frame)| (interface, frame.ip())).collect()))
}

fn outcome(router: &mut Router, id: EchoId) -> Option<EchoOutcome> {
    router.operate(|control, now| control.take_echo_outcome(now, id)).0
}

fn reply_to(request: &Ip) -> Ip {
    let Icmp { kind, value, body } = request.icmp();
    let kind = match kind {
        (8, 0) => (0, 0),
        (128, 0) => (129, 0),
        other => panic!("{other:?} is no ping"),
    };
    Ip::icmp_packet(request.destination, request.source, Icmp { kind, value, body }).with_ttl(55)
}

#[test]
fn a_ping_goes_by_the_underlay_the_overlay_or_the_site_and_is_timed() {
    let mut router = xtr();
    for (scope, to, source, interface, is_tunnelled) in [
        (Scope::Underlay, "198.51.100.2", "192.0.2.1", "core", false),
        (Scope::Underlay, "100.64.0.9", "203.0.113.1", "spare", false),
        (Scope::Underlay, "2001:db8:2::2", "2001:db8::1", "core", false),
        (SITE, "10.2.0.2", "10.1.0.1", "core", true),
        (SITE, "fd00:2::2", "fd00:1::1", "core", true),
        (SITE, "10.1.1.2", "10.1.1.1", "annex", false),
        (SITE, "fd00:1::2", "fd00:1::1", "site", false),
    ] {
        let (id, sent) = ping(&mut router, echo(scope, to)).unwrap();
        let [(left_by, packet)] = &sent[..] else { panic!("{sent:?}") };
        let request = if is_tunnelled { packet.tunnelled().inner } else { packet.clone() };
        assert_eq!(
            (&**left_by, request.source, request.destination),
            (interface, address(source), address(to))
        );
        router.advance(SECOND / 10);
        assert_eq!(outcome(&mut router, id), None);
        let reply = reply_to(&request);
        router.receive(
            interface,
            &if is_tunnelled { reply.tunnel("198.51.100.2", "192.0.2.1") } else { reply },
        );
        router.advance(SECOND);
        assert_eq!(
            outcome(&mut router, id),
            Some(EchoOutcome::Reply { len: 64, ttl: 55, round_trip: SECOND / 10 })
        );
    }
}

#[test]
fn only_the_right_reply_counts_and_only_once() {
    let mut router = xtr();
    let (id, sent) = ping(&mut router, echo(Scope::Underlay, "198.51.100.2")).unwrap();
    let reply = reply_to(&sent[0].1);
    let changed = |bits: u32| {
        Ip::icmp_packet(
            reply.source,
            reply.destination,
            Icmp { value: reply.icmp().value ^ bits, ..reply.icmp() },
        )
    };
    for wrong in
        [changed(1), changed(1 << 16), Ip { source: address("198.51.100.3"), ..reply.clone() }]
    {
        assert_eq!(router.refuse("core", &wrong), DropReason::NoService);
    }
    router.advance(5 * SECOND);
    assert_eq!(outcome(&mut router, id), Some(EchoOutcome::Timeout));
    assert_eq!(router.refuse("core", &reply), DropReason::NoService);
}

#[test]
fn errors_from_the_way_and_silent_neighbors_are_reported() {
    let (mut router, from) = (xtr(), address("192.0.2.254"));
    for (echo, kind, failure) in [
        (echo(Scope::Underlay, "198.51.100.2"), (3, 13), Failure::Unreachable(13)),
        (echo(Scope::Underlay, "198.51.100.2"), (11, 0), Failure::TimeExceeded),
        (echo(SITE, "fd00:2::2"), (11, 0), Failure::TimeExceeded),
    ] {
        let (id, sent) = ping(&mut router, echo).unwrap();
        let error = Icmp { kind, value: 0, body: sent[0].1.to_bytes() };
        router.receive("core", &Ip::icmp_packet(from, address("192.0.2.1"), error));
        assert_eq!(outcome(&mut router, id), Some(EchoOutcome::Failure(from, failure)));
    }
    for ([host, _, own], code) in FAMILIES.into_iter().zip([1, 3]) {
        router.silent.insert(address(host));
        let (id, _) = ping(&mut router, echo(SITE, host)).unwrap();
        router.advance(4 * SECOND);
        assert_eq!(
            outcome(&mut router, id),
            Some(EchoOutcome::Failure(address(own), Failure::Unreachable(code)))
        );
    }
}

#[test]
fn a_ping_needs_a_source_of_the_router_and_a_way() {
    let (mut router, other) = (xtr(), InstanceId::new(9).unwrap());
    let from = |source, echo| Echo { source: Some(address(source)), ..echo };
    let (_, sent) = ping(&mut router, from("10.1.1.1", echo(SITE, "10.2.0.2"))).unwrap();
    assert_eq!(sent[0].1.tunnelled().inner.source, address("10.1.1.1"));
    let (id, sent) = ping(&mut router, echo(Scope::Underlay, "192.0.2.1")).unwrap();
    assert!(sent.is_empty() && matches!(outcome(&mut router, id), Some(EchoOutcome::Reply { .. })));

    let foreign = |source| PingError::ForeignSource(address(source));
    router.set_link("spare", false);
    for (echo, error) in [
        (from("10.1.0.2", echo(SITE, "10.2.0.2")), foreign("10.1.0.2")),
        (from("fd00:1::1", echo(SITE, "10.2.0.2")), foreign("fd00:1::1")),
        (from("10.1.0.1", echo(Scope::Underlay, "192.0.2.2")), foreign("10.1.0.1")),
        (from("192.0.2.1", echo(Scope::Site(other), "10.2.0.2")), foreign("192.0.2.1")),
        (echo(Scope::Site(other), "10.2.0.2"), PingError::NoSource(other)),
        (echo(SITE, "10.9.0.2"), PingError::NoRoute(address("10.9.0.2"))),
        (echo(Scope::Underlay, "ff02::1"), PingError::Unroutable(address("ff02::1"))),
    ] {
        assert_eq!(ping(&mut router, echo).err(), Some(error));
    }
}

#[test]
fn pings_that_nobody_asks_about_take_bounded_room_for_a_bounded_time() {
    let (mut router, echo) = (xtr(), echo(Scope::Underlay, "198.51.100.2"));
    assert_eq!((0..1000).filter(|_| ping(&mut router, echo).is_ok()).count(), 256);
    assert_eq!(ping(&mut router, echo).err(), Some(PingError::Busy));
    router.advance(10 * SECOND);
    assert!(ping(&mut router, echo).is_ok());
}
