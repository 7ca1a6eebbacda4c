//! Clamping the MSS of TCP.

use locus_sim::neighbor::{Message, mac_of};
use locus_sim::{Icmp, Ip, Router, address};

use crate::fixtures::*;

const SYN: u8 = 2;
const ACK: u8 = 16;
const MSS_1460: [u8; 4] = [2, 4, 5, 180];
const MSS_1300: [u8; 4] = [2, 4, 5, 20];

fn with_setting(base: &str, interface: &str, setting: &str) -> String {
    base.replace(&format!("name: {interface},"), &format!("name: {interface}, tcp_mss: {setting},"))
}

fn xtr_with(setting: &str, locators: &str) -> Router {
    router(&with_setting(XTR, "site", setting), &remote(locators))
}

/// The MSS of a [`Ip::syn`] in any number of tunnels, whose checksum must be right.
#[track_caller]
fn mss(mut packet: Ip) -> u16 {
    while packet.protocol != 6 {
        packet = packet.tunnelled().inner;
    }
    assert_eq!(packet.clone().with_tcp_checksum(), packet);
    u16::from_be_bytes([packet.payload[22], packet.payload[23]])
}

/// What is left of an MSS of 9000 from the site, and into it.
#[track_caller]
fn both_ways(router: &mut Router, [host, far, _]: [&str; 3]) -> [u16; 2] {
    let incoming = Ip::syn(far, host, 9000).tunnel("198.51.100.2", "192.0.2.1");
    [router.pass("site", &Ip::syn(host, far, 9000), "core"), router.pass("core", &incoming, "site")]
        .map(mss)
}

#[track_caller]
fn assert_fits(router: &mut Router, mtu: u16) {
    assert_eq!(FAMILIES.map(|family| both_ways(router, family)), [[mtu - 40; 2], [mtu - 60; 2]]);
}

#[test]
fn the_mss_is_clamped_only_where_an_interface_of_the_connection_asks() {
    for (interface, setting, expected) in [
        ("site", "off", 9000),
        ("annex", "1300", 9000),
        ("site", "1300", 1300),
        ("core", "1200", 1200),
    ] {
        let mut router =
            router(&with_setting(XTR, interface, setting), &remote("{rloc: 192.0.2.2}"));
        assert_eq!(FAMILIES.map(|family| both_ways(&mut router, family)), [[expected; 2]; 2]);
    }
    assert_eq!(both_ways(&mut xtr(), FAMILIES[0]), [9000; 2]);
    let both = with_setting(&with_setting(XTR, "site", "auto"), "core", "1410");
    let mut router = router(&both, &remote("{rloc: 192.0.2.2}"));
    assert_eq!(FAMILIES.map(|family| both_ways(&mut router, family)), [[1410; 2], [1404; 2]]);
}

#[test]
fn auto_fits_the_family_and_nesting_of_the_tunnel_in_both_directions() {
    assert_fits(&mut xtr_with("auto", "{rloc: 192.0.2.2}"), 1464);
    assert_fits(&mut xtr_with("auto", "{rloc: '2001:db8::2'}"), 1444);
    assert_fits(
        &mut xtr_with("auto", "{rloc: 192.0.2.2}, {rloc: '2001:db8::2', priority: 2}"),
        1464,
    );
    let roomy = with_setting(XTR, "site", "auto").replace("name: core,", "name: core, mtu: 1600,");
    assert_fits(&mut router(&roomy, &remote("{rloc: 192.0.2.2}")), 1500);

    let recursive = with_setting(XTR, "site", "auto") + "traffic_engineering: {recursive: true}\n";
    let to_etr = "{eid: 198.51.100.7/32, locators: {rloc: '2001:db8::7'}}";
    for (locator, mtu) in [
        ("{path: [192.0.2.7, 198.51.100.2]}", 1428),
        ("{path: [192.0.2.7, '2001:db8:2::2']}", 1408),
        ("{rloc: 198.51.100.7}", 1408),
        ("{rloc: 198.51.100.2}", 1464),
    ] {
        assert_fits(&mut router(&recursive, &format!("{}, {to_etr}", remote(locator))), mtu);
    }
}

#[test]
fn auto_follows_a_learned_path_mtu() {
    let mut router = xtr_with("auto", "{rloc: 198.51.100.2}");
    let outer = router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2").sized(1440), "core");
    let too_big = Icmp { kind: (3, 4), value: 1400, body: outer.to_bytes()[..48].into() };
    router.receive("core", &Ip::icmp_packet(address("192.0.2.254"), outer.source, too_big));
    assert_fits(&mut router, 1364);
}

#[test]
fn a_syn_out_of_a_tunnel_fits_the_locator_that_its_answers_take() {
    let mut router = xtr_with("auto", "{rloc: 192.0.2.2}, {rloc: '2001:db8::2'}");
    let mut seen = Vec::from_iter((1..40).map(|port| {
        let syn = Ip::syn("10.2.0.2", "10.1.0.2", 1460).flow(port).with_tcp_checksum();
        let mut answer = Ip::tcp("10.1.0.2", "10.2.0.2", ACK, &[]);
        answer.payload[..4].copy_from_slice(&[&syn.payload[2..4], &syn.payload[..2]].concat());
        let mss = mss(router.pass("core", &syn.tunnel("192.0.2.2", "192.0.2.1"), "site"));
        (router.pass("site", &answer, "core").source.is_ipv6(), mss)
    }));
    seen.sort();
    seen.dedup();
    assert_eq!(seen, [(false, 1424), (true, 1404)]);
}

#[test]
fn without_a_mapping_back_auto_allows_for_the_longest_headers() {
    let dual = with_setting(XTR, "site", "auto");
    let ipv4 = dual.replace(", \"2001:db8::1/64\"", "").replace("  - {prefix: \"::/0\"", "#");
    let once = Ip::syn("10.2.0.2", "10.1.0.2", 1460).tunnel("198.51.100.2", "192.0.2.1");
    let twice = once.tunnel("192.0.2.7", "192.0.2.1");
    for (config, packet, expected) in
        [(&dual, &once, 1404), (&ipv4, &once, 1424), (&ipv4, &twice, 1388)]
    {
        assert_eq!(mss(router(config, "").pass("core", packet, "site")), expected);
    }
}

#[test]
fn a_plainly_routed_syn_fits_both_links_on_any_vlan() {
    let config = XTR.replace("name: annex,", "name: annex, vlan: 7, mtu: 1300, tcp_mss: auto,");
    let mut router = router(&config, "");
    for _ in 0..2 {
        assert_eq!(mss(router.pass("site", &Ip::syn("10.1.0.2", "10.1.1.2", 1460), "annex")), 1260);
        assert_eq!(mss(router.pass("annex", &Ip::syn("10.1.1.2", "10.1.0.2", 1460), "site")), 1260);
    }
}

#[test]
fn an_rtr_and_a_proxy_clamp_on_their_core_interface() {
    let core = "interfaces: {name: core, side: core, device: net_null0, tcp_mss: auto, addresses: [192.0.2.10/24, '2001:db8::10/64']}\n";
    let mappings = "{eid: 10.1.0.0/24, locators: {rloc: 192.0.2.1}}, {eid: 10.2.0.0/24, locators: {rloc: '2001:db8::2'}}, {eid: 10.3.0.0/24, locators: {rloc: 192.0.2.3}}";
    let tunnelled = |from, to| Ip::syn(from, to, 1460).tunnel("192.0.2.1", "192.0.2.10");
    let mut rtr = router(&format!("roles: rtr\n{core}"), mappings);
    let mut proxy = router(&format!("roles: [pitr, petr]\n{core}"), mappings);
    for (from, to, expected) in [
        ("10.1.0.2", "10.2.0.2", 1404),
        ("10.2.0.2", "10.1.0.2", 1404),
        ("10.1.0.2", "10.3.0.2", 1424),
    ] {
        assert_eq!(mss(rtr.pass("core", &tunnelled(from, to), "core")), expected);
    }
    assert_eq!(mss(proxy.pass("core", &Ip::syn("192.0.2.77", "10.2.0.2", 1460), "core")), 1404);
    assert_eq!(mss(proxy.pass("core", &tunnelled("10.1.0.2", "192.0.2.77"), "core")), 1424);
}

#[test]
fn the_checksum_is_right_at_any_alignment_and_behind_any_ip_header() {
    let mut router = xtr_with("1300", "{rloc: 192.0.2.2}");
    let extended = |packet: Ip| match packet.source.is_ipv4() {
        true => Ip { options: vec![1; 8], ..packet },
        false => Ip {
            protocol: 60,
            payload: [&[6, 0, 1, 4, 0, 0, 0, 0], &packet.payload[..]].concat(),
            ..packet
        },
    };
    for ([host, far, _], flags) in FAMILIES.into_iter().flat_map(|it| [(it, SYN), (it, SYN | ACK)])
    {
        for before in 0..=4 {
            let [sent, expected] = [MSS_1460, MSS_1300].map(|mss| {
                let options = [&[1; 4][..before], &mss, &[3, 3, 7], &mss, &[0; 5][before..]];
                Ip::tcp(host, far, flags, &options.concat())
            });
            for (sent, expected) in
                [(sent.clone(), expected.clone()), (extended(sent), extended(expected))]
            {
                assert_eq!(
                    router.pass("site", &sent, "core").tunnelled().inner,
                    expected.with_ttl(63)
                );
            }
        }
    }
}

#[test]
fn all_but_a_sound_syn_with_a_higher_mss_is_left_alone() {
    let mut router = xtr_with("1300", "{rloc: 192.0.2.2}");
    for [host, far, _] in FAMILIES {
        let (syn, with) = (Ip::syn(host, far, 1460), |more: [u8; 4]| {
            Ip::tcp(host, far, SYN, &[MSS_1460, more].concat())
        });
        let with_offset = |words: u8| {
            let mut packet = syn.clone();
            packet.payload[12] = words << 4;
            packet
        };
        let authentication_header = [6, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        for packet in [
            Ip::syn(host, far, 1299),
            Ip::tcp(host, far, SYN, &[]),
            Ip::tcp(host, far, ACK, &MSS_1460),
            Ip::tcp(host, far, SYN, &[[0, 1, 1, 1], MSS_1460].concat()),
            Ip::tcp(host, far, SYN, &[1, 2, 4, 5]),
            with([8, 0, 1, 1]),
            with([8, 1, 1, 1]),
            with([8, 5, 1, 1]),
            with([1, 1, 1, 8]),
            with([2, 3, 5, 1]),
            with([29, 4, 1, 1]),
            with_offset(4),
            with_offset(7),
            Ip { payload: syn.payload[..14].into(), ..syn.clone() },
            Ip { protocol: 17, ..syn.clone() },
            Ip { fragment: Some((1, 8, false)), ..syn.clone() },
            Ip {
                protocol: 51,
                payload: [&authentication_header, &syn.payload[..]].concat(),
                ..syn.clone()
            },
        ] {
            assert_eq!(router.pass("site", &packet, "core").tunnelled().inner, packet.with_ttl(63));
        }
    }
}

#[test]
fn a_long_syn_is_clamped_before_it_is_split_and_quoted_as_it_came() {
    let (mut router, mut syn) =
        (xtr_with("auto", "{rloc: 192.0.2.2}"), Ip::syn("10.1.0.2", "10.2.0.2", 1460));
    syn.payload.resize(1480, 7);
    let syn = syn.with_tcp_checksum();
    assert_eq!(icmp_error_for(&mut router, &syn), Error::TooBig(1464));
    let sent = router.receive("site", &Ip { dont_fragment: false, ..syn });
    let pieces = Vec::from_iter(sent.iter().map(|(_, frame)| frame.ip().tunnelled().inner));
    assert_eq!(mss(Ip::join(&pieces)), 1424);
}

#[test]
fn a_syn_that_waits_for_its_neighbor_is_clamped() {
    let mut router = xtr_with("auto", "{rloc: 192.0.2.2}");
    router.neighbors_answer = false;
    let incoming = Ip::syn("10.2.0.2", "10.1.0.2", 1460).tunnel("192.0.2.2", "192.0.2.1");
    for (from, syn) in [("core", incoming), ("site", Ip::syn("10.1.0.2", "10.2.0.2", 1460))] {
        let (to, question) = router.receive(from, &syn).remove(0);
        let question = Message::parse(&question).unwrap();
        let answer = question.answer(mac_of(question.target)).frame().to_bytes();
        assert_eq!(mss(router.receive_frames(&to, [answer])[0].1.ip()), 1424);
    }
}

#[test]
fn a_syn_that_waits_for_its_mapping_is_clamped() {
    let config = with_setting(XTR, "site", "auto") + "mapping_system: {resolvers: 192.0.2.100}\n";
    let mut router = router(&config, "");
    router.receive("site", &Ip::syn("10.1.0.2", "10.2.0.2", 1460));
    assert_eq!(router.summary().held, 1);
    let mapping = locus_sim::router_config(&format!(
        "{XTR}map_cache: {{static: [{}]}}",
        remote("{rloc: '2001:db8::2'}")
    ))
    .static_mappings
    .remove(0);
    let (_, sent) = router
        .operate(|control, now| control.provision(now, mapping, locus_control::Origin::Added));
    assert_eq!(Vec::from_iter(sent.iter().map(|(_, frame)| mss(frame.ip()))), [1404]);
}
