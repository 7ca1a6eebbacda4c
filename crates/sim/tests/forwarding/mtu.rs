use std::time::Duration;

use locus_forward::{DropReason, Operation};
use locus_sim::{Icmp, Ip, Router, address};

use crate::fixtures::*;

/// Checks that `mtu` is the longest packet that the ITR takes, and that it says so.
#[track_caller]
fn assert_tunnel_mtu(router: &mut Router, [host, far, _]: [&str; 3], mtu: usize) {
    router.pass("site", &Ip::udp(host, far).sized(mtu), "core");
    assert_eq!(
        icmp_error_for(router, &Ip::udp(host, far).sized(mtu + 1)),
        Error::TooBig(mtu as u32)
    );
}

fn too_big(about: &Ip, mtu: u32) -> Ip {
    let (kind, sender) =
        if about.source.is_ipv4() { ((3, 4), "192.0.2.254") } else { ((2, 0), "2001:db8::fe") };
    Ip::icmp_packet(
        address(sender),
        about.source,
        Icmp { kind, value: mtu, body: about.to_bytes()[..48].into() },
    )
}

#[test]
fn a_packet_too_big_for_the_tunnel_is_told_the_right_size() {
    for family in FAMILIES {
        assert_tunnel_mtu(&mut xtr_to("198.51.100.2"), family, 1464);
        assert_tunnel_mtu(&mut xtr_to("2001:db8:2::2"), family, 1444);
        let jumbo = XTR.replace("device:", "mtu: 9000, device:");
        assert_tunnel_mtu(&mut router(&jumbo, &remote("{rloc: 192.0.2.2}")), family, 8964);
    }
}

#[test]
fn ipv4_without_df_is_split_before_encapsulation() {
    let mut router =
        router(&XTR.replace("name: site,", "name: site, mtu: 9000,"), &remote("{rloc: 192.0.2.2}"));
    for (len, count) in [(1465, 2), (9000, 7)] {
        let packet = Ip {
            dont_fragment: false,
            options: vec![0x94, 4, 0, 0],
            ..Ip::udp("10.1.0.2", "10.2.0.2")
        }
        .sized(len);
        let outers: Vec<_> =
            router.receive("site", &packet).iter().map(|(_, frame)| frame.ip()).collect();
        assert!(
            outers.len() == count
                && outers.iter().all(|outer| outer.dont_fragment && outer.fragment.is_none())
        );
        let pieces: Vec<_> = outers.iter().map(|outer| outer.tunnelled().inner).collect();
        assert_eq!(Ip::join(&pieces), packet.with_ttl(63));
    }
    assert_eq!(router.forwarded(Operation::Encap), 2);
}

#[test]
fn the_etr_keeps_to_the_mtu_of_its_site() {
    let mut router =
        router(&XTR.replace("name: core,", "name: core, mtu: 9000,"), &remote("{rloc: 192.0.2.2}"));
    let packet = Ip::udp("10.2.0.2", "10.1.0.2").sized(1501);
    let report =
        router.pass("core", &packet.tunnel("192.0.2.2", "192.0.2.1"), "core").tunnelled().inner;
    assert_eq!(error_about(&packet, &report), Error::TooBig(1500));
    assert_eq!(
        router
            .receive(
                "core",
                &Ip { dont_fragment: false, ..packet }.tunnel("192.0.2.2", "192.0.2.1")
            )
            .len(),
        2
    );
}

#[test]
fn an_rtr_tells_the_host_if_it_can_and_else_the_previous_hop() {
    let onward = "{eid: 10.2.0.0/24, locators: [{rloc: '2001:db8::2'}]}";
    let packet = Ip::udp("10.1.0.2", "10.2.0.2").sized(1464);
    let outer = packet.tunnel("192.0.2.1", "192.0.2.10");
    let report = rtr(&format!("{onward}, {{eid: 10.1.0.0/24, locators: [{{rloc: 192.0.2.1}}]}}"))
        .pass("core", &outer, "core");
    assert_eq!(error_about(&packet, &report.tunnelled().inner), Error::TooBig(1444));

    let report = rtr(onward).pass("core", &outer, "core");
    assert_eq!(error_about(&outer, &report), Error::TooBig(1480));
    let mut itr = xtr_to("192.0.2.10");
    itr.receive("core", &report);
    assert_tunnel_mtu(&mut itr, FAMILIES[0], 1444);
}

#[test]
fn icmp_from_the_underlay_lowers_one_locators_mtu_for_ten_minutes() {
    for ([_, rloc], overhead) in UNDERLAYS.into_iter().zip([36, 56]) {
        let other = "{eid: 10.3.0.0/24, locators: [{rloc: 198.51.100.3}]}";
        let mut router =
            router(XTR, &format!("{}, {other}", remote(&format!("{{rloc: '{rloc}'}}"))));
        let outer = router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2").sized(1440), "core");
        router.receive_all("core", &[too_big(&outer, 1400), too_big(&outer, 1450)]);
        assert_tunnel_mtu(&mut router, ["10.1.0.2", "10.3.0.2", ""], 1464);
        router.advance(Duration::from_secs(599));
        FAMILIES
            .into_iter()
            .for_each(|family| assert_tunnel_mtu(&mut router, family, 1400 - overhead));
        router.advance(Duration::from_secs(1));
        assert_tunnel_mtu(&mut router, FAMILIES[0], 1500 - overhead);
    }
}

#[test]
fn icmp_that_fits_no_packet_of_ours_changes_nothing() {
    let mut router = xtr();
    let outer = router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2").sized(1400), "core");
    let mut other_port = outer.clone();
    other_port.payload[3] += 1;
    for forged in [
        too_big(&outer, 575),
        too_big(&outer, 1436),
        too_big(&other_port, 1300),
        too_big(&outer.clone().flow(4341), 1300),
        too_big(&outer.clone().sized(1501), 1300),
        too_big(&Ip { protocol: 6, ..outer.clone() }, 1300),
        too_big(&Ip { destination: address("198.51.100.9"), ..outer.clone() }, 1300),
        too_big(&Ip { source: address("203.0.113.1"), ..outer.clone() }, 1300),
    ] {
        assert_eq!(router.refuse("core", &forged), DropReason::ImplausibleTooBig);
    }
    let from_site = Ip {
        source: address("10.1.0.2"),
        destination: address("10.1.0.1"),
        ..too_big(&outer, 1300)
    };
    assert_eq!(router.refuse("site", &from_site), DropReason::NoService);
    assert_tunnel_mtu(&mut router, FAMILIES[0], 1464);
}
