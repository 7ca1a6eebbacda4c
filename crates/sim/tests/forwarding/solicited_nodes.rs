//! Reporting the solicited-node groups by MLD.

use std::net::Ipv6Addr;
use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::membership::{self, mld_query};
use locus_sim::{Frame, Ip, Router, address};

use crate::fixtures::*;

const SECOND: Duration = Duration::from_secs(1);
const GLOBAL: &str = "ff02::1:ff00:1";
const SITE_LINK_LOCAL: &str = "ff02::1:ff00:0";

fn quiet(config: &str) -> Router {
    let mut router = router(config, "");
    router.neighbors_answer = false;
    router
}

/// Each report on an interface, as its version or its records' type and its groups.
fn reports(interface: &str, sent: &[(String, Frame)]) -> Vec<String> {
    let group = |bytes: &[u8]| Ipv6Addr::from(*bytes.first_chunk::<16>().unwrap()).to_string();
    let frames =
        sent.iter().filter(|(name, frame)| name == interface && frame.ether_type == 0x86dd);
    let report = |packet: Ip| {
        let message = membership::message(&packet)?;
        Ip { protocol: 58, payload: message.into(), ..packet.clone() }.icmp();
        assert!(packet.ttl == 1 && packet.source.to_string().starts_with("fe80::"));
        let (kind, to, groups) = match message[0] {
            131 => ("v1", group(&message[8..]), vec![group(&message[8..])]),
            143 => {
                assert_eq!(message.len(), 8 + 20 * usize::from(message[7]));
                let kind = ["", "", "is_in", "", "joins"][usize::from(message[8])];
                (
                    kind,
                    "ff02::16".into(),
                    message[8..].chunks(20).map(|it| group(&it[4..])).collect(),
                )
            }
            _ => return None,
        };
        assert_eq!(packet.destination, address(&to));
        Some(format!("{kind} {}", groups.join(" ")))
    };
    frames.filter_map(|(_, frame)| report(frame.ip())).collect()
}

fn answers(router: &mut Router, interface: &str, query: &Ip) -> Vec<String> {
    router.receive(interface, query);
    reports(interface, &router.advance(SECOND))
}

#[test]
fn a_link_with_ipv6_that_comes_up_hears_of_its_groups_twice() {
    let mut router = quiet(&XTR.replace("name: site,", "name: site, vlan: 7,"));
    for interface in ["site", "core", "annex"] {
        router.set_link(interface, true);
    }
    let sent = router.advance(600 * SECOND);
    assert_eq!(reports("site", &sent), vec![format!("joins {SITE_LINK_LOCAL} {GLOBAL}"); 2]);
    // Both of its addresses end alike.
    assert_eq!(reports("core", &sent), vec![format!("joins {GLOBAL}"); 2]);
    assert_eq!(reports("annex", &sent), [""; 0]);
}

#[test]
fn general_and_matching_queries_are_answered_with_multicast_on_or_off() {
    for multicast in ["", "multicast: {enabled: true}\n"] {
        let mut router = quiet(&format!("{XTR}{multicast}"));
        let (general, specific) = (mld_query("::", 1000, false), mld_query(GLOBAL, 1000, false));
        assert_eq!(
            answers(&mut router, "site", &general),
            [format!("is_in {SITE_LINK_LOCAL} {GLOBAL}")]
        );
        assert_eq!(answers(&mut router, "site", &specific), [format!("is_in {GLOBAL}")]);
        assert_eq!(answers(&mut router, "core", &general), [format!("is_in {GLOBAL}")]);
        assert_eq!(router.take_drops(), []);

        let mut off_link = general.clone();
        let message =
            Ip { protocol: 58, payload: general.payload[8..].into(), ..general.clone() }.icmp();
        off_link.source = address("fd00:1::2");
        off_link
            .payload
            .splice(8.., Ip::icmp_packet(off_link.source, general.destination, message).payload);
        for (interface, query, reason) in [
            ("site", mld_query("ff02::1:ff00:2", 0, false), DropReason::OtherStation),
            ("annex", general.clone(), DropReason::OtherStation),
            ("site", general.with_ttl(2), DropReason::BadMembershipMessage),
            ("site", off_link, DropReason::BadMembershipMessage),
        ] {
            assert_eq!(answers(&mut router, interface, &query), [""; 0]);
            assert_eq!(router.take_drops(), [(reason, 1)]);
        }
    }
}

#[test]
fn an_old_querier_is_answered_in_mldv1_until_it_has_gone() {
    let (mut router, new) = (quiet(XTR), mld_query("::", 0, false));
    let old_reports = [SITE_LINK_LOCAL, GLOBAL].map(|group| format!("v1 {group}"));
    assert_eq!(answers(&mut router, "site", &mld_query("::", 0, true)), old_reports);
    assert_eq!(answers(&mut router, "core", &new), [format!("is_in {GLOBAL}")]);
    router.advance(250 * SECOND);
    assert_eq!(answers(&mut router, "site", &new), old_reports);
    router.advance(10 * SECOND);
    assert_eq!(answers(&mut router, "site", &new), [format!("is_in {SITE_LINK_LOCAL} {GLOBAL}")]);
}

#[test]
fn answers_come_at_random_times_within_the_limit_and_a_flood_gets_few() {
    let mut router = quiet(XTR);
    let seconds = Vec::from_iter((0..20).map(|_| {
        router.receive("site", &mld_query("::", 10_000, false));
        (0..10).position(|_| !reports("site", &router.advance(SECOND)).is_empty()).unwrap()
    }));
    assert!(seconds.iter().any(|&it| it < 4) && seconds.iter().any(|&it| it > 5), "{seconds:?}");

    let flood = (0..1000).map(|_| {
        router.receive("site", &mld_query("::", 0, false));
        reports("site", &router.advance(SECOND / 100)).len()
    });
    let answered: usize = flood.sum();
    assert!((20..=30).contains(&answered), "{answered}");
}

#[test]
fn many_groups_are_split_over_reports_that_fit_the_least_mtu() {
    let addresses = Vec::from_iter((1..100).map(|host| format!("'fd00:1::{host}/64'"))).join(", ");
    let config = XTR
        .replace("\"fd00:1::1/64\"", &addresses)
        .replace("name: site,", "name: site, mtu: 1280,");
    let reports = answers(&mut quiet(&config), "site", &mld_query("::", 0, false));
    assert_eq!(Vec::from_iter(reports.iter().map(|it| it.matches("ff02").count())), [61, 39]);
}
