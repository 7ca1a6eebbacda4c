//! What the router answers itself: pings, and ICMP errors.

use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::{Ip, address};

use crate::fixtures::*;

#[track_caller]
fn assert_answers(request: &Ip, reply: &Ip) {
    assert_eq!((reply.source, reply.destination), (request.destination, request.source));
    let (request, reply) = (request.icmp(), reply.icmp());
    assert!(matches!((request.kind.0, reply.kind.0), (8, 0) | (128, 129)));
    assert_eq!((reply.value, reply.body), (request.value, request.body));
}

#[test]
fn pings_are_answered_on_both_sides() {
    let mut router = xtr();
    for (interface, source, own) in [
        ("site", "10.1.0.2", "10.1.0.1"),
        ("site", "10.1.0.2", "10.1.1.1"),
        ("site", "fd00:1::2", "fd00:1::1"),
        ("site", "fe80::2", "fe80::ff:fe00:0"),
        ("core", "198.51.100.2", "192.0.2.1"),
        ("core", "2001:db8:2::2", "2001:db8::1"),
    ] {
        let request = Ip::ping(source, own, 33).with_ttl(1);
        assert_answers(&request, &router.pass(interface, &request, interface));
    }
}

#[test]
fn a_ping_through_a_tunnel_is_answered_through_one() {
    for [_, far, own] in FAMILIES {
        let request = Ip::ping(far, own, 8);
        let reply = xtr().pass("core", &request.tunnel("198.51.100.2", "192.0.2.1"), "core");
        assert_answers(&request, &reply.tunnelled().inner);
    }
}

#[test]
fn a_fragmented_ping_gets_a_fragmented_answer() {
    for [host, _, own] in FAMILIES {
        let request = Ip::ping(host, own, 4000);
        let pieces: Vec<_> = xtr()
            .receive_all("site", &request.split(9, 1200))
            .iter()
            .map(|(_, frame)| frame.ip())
            .collect();
        assert_answers(&request, &Ip::join(&pieces));
    }
}

#[test]
fn a_ping_with_a_wrong_checksum_is_not_answered() {
    let mut request = Ip::ping("10.1.0.2", "10.1.0.1", 8);
    request.payload[9] ^= 1;
    assert_eq!(xtr().refuse("site", &request), DropReason::BadIcmp);
}

#[test]
fn the_itr_and_the_etr_report_an_expired_ttl_from_their_eids() {
    for [host, far, own] in FAMILIES {
        let (mut router, outgoing, incoming) =
            (xtr(), Ip::udp(host, far).with_ttl(1), Ip::udp(far, host).with_ttl(1));
        let report = router.pass("site", &outgoing, "site");
        assert_eq!(
            (error_about(&outgoing, &report), report.source),
            (Error::Expired, address(own))
        );
        let report = router
            .pass("core", &incoming.tunnel("198.51.100.2", "192.0.2.1"), "core")
            .tunnelled()
            .inner;
        assert_eq!(
            (error_about(&incoming, &report), report.source),
            (Error::Expired, address(own))
        );
        assert_eq!(router.take_drops(), [(DropReason::TtlExpired, 2)]);
    }
}

#[test]
fn an_rtr_reports_an_expired_ttl_from_an_rloc_whatever_its_families() {
    for (rloc, peer, sources) in [
        ("192.0.2.10/24", "192.0.2.2", ["192.0.2.10", "::ffff:192.0.2.10"]),
        ("2001:db8::10/64", "2001:db8::2", ["192.0.0.8", "2001:db8::10"]),
    ] {
        let base = format!(
            "roles: rtr\ninterfaces: [{{name: core, side: core, device: net_null0, addresses: '{rloc}'}}]\n"
        );
        let mut router = router(&base, &remote(&format!("{{rloc: '{peer}'}}")));
        for ([host, far, _], source) in FAMILIES.into_iter().zip(sources) {
            let packet = Ip::udp(far, host).with_ttl(1);
            let report = router
                .pass("core", &packet.tunnel(peer, rloc.split('/').next().unwrap()), "core")
                .tunnelled()
                .inner;
            assert_eq!(
                (error_about(&packet, &report), report.source),
                (Error::Expired, address(source))
            );
        }
    }
}

#[test]
fn udp_to_the_router_ends_a_traceroute() {
    for [host, _, own] in FAMILIES {
        assert_eq!(icmp_error_for(&mut xtr(), &Ip::udp(host, own)), Error::NoPort);
    }
}

#[test]
fn no_error_is_sent_about_an_error_or_a_later_fragment() {
    let mut router = xtr();
    let report = router.pass("site", &Ip::udp("10.1.0.2", "10.1.0.1"), "site");
    let error =
        Ip { source: address("10.1.0.2"), destination: address("10.2.0.2"), ttl: 1, ..report };
    let fragment = Ip::udp("10.1.0.2", "10.2.0.2").sized(100).split(1, 48).remove(1).with_ttl(1);
    for packet in [error, fragment] {
        assert_eq!(router.refuse("site", &packet), DropReason::TtlExpired);
    }
}

#[test]
fn errors_are_limited_for_each_sender_and_in_all() {
    let mut router = xtr();
    let expiring = |host: u32| {
        Ip::udp(&format!("10.1.{}.{}", 8 + host / 200, 1 + host % 200), "10.2.0.2").with_ttl(1)
    };
    router.pass("annex", &expiring(1), "annex");
    assert_eq!(router.receive_all("annex", &vec![expiring(0); 1000]).len(), 20);
    router.pass("annex", &expiring(1), "annex");

    let many: Vec<_> = (0..1000).map(expiring).collect();
    let mut second = || {
        (0..10)
            .map(|_| {
                router.advance(Duration::from_millis(100)).len()
                    + router.receive_all("annex", &many).len()
            })
            .sum::<usize>()
    };
    assert_eq!((second(), second()), (1000, 1000));
}
