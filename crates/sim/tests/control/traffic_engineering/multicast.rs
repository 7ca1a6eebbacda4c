//! Multicast (section 10, and RFC 8378).

use locus_sim::membership::{self, Report};

use super::*;

const GROUP: &str = "232.1.1.1";
const SENDER: &str = "10.1.0.2";

/// The ETRs that got a packet from the ITR's site, once for each copy.
fn receivers(network: &mut Network, packet: &Ip) -> Vec<String> {
    network.route(packet);
    let copies = network.on_links.iter().filter(|it| it.packet.payload == packet.payload);
    let mut names: Vec<_> = copies.map(|it| name(it.router)).collect();
    names.sort();
    names
}

/// The hops of the last packet's copies, in order of their names.
fn hops(network: &Network) -> Vec<String> {
    let mut hops: Vec<_> = network.data().iter().map(|it| name(it.destination)).collect();
    hops.sort();
    hops
}

/// Four ETRs with receivers, and this replication list.
fn plan(source: Source, (sender, group): (&str, &str), locators: &str) -> Plan {
    let unused = "{eid: 10.9.0.0/16, locators: [{path: [$etr, $etr_b, $etr_c, $etr_d]}]}";
    let mapping = format!("{{eid: '{group}', source: '{sender}', locators: [{locators}]}}");
    let mut plan = Plan::new(source, &format!("{mapping}, {unused}")).add("itr", "multicast: {}");
    let group = host(group);
    for etr in ["etr", "etr_b", "etr_c", "etr_d"] {
        plan = plan
            .add(etr, &format!("multicast:\n  receivers: [{{interface: site, group: '{group}'}}]"));
    }
    plan
}

const FAMILIES: [(&str, &str); 2] =
    [("10.1.0.2/32", "232.1.1.1/32"), ("fd00:1::2/128", "ff3e::1/128")];

fn host(prefix: &str) -> &str {
    prefix.split('/').next().unwrap()
}

#[test]
fn a_replication_list_mixes_rlocs_and_delivery_groups_of_both_families() {
    let list = "{rloc: $etr, weight: 25}, {rloc: '2001:db8::3', weight: 25},
        {rloc: 239.0.0.1, weight: 25}, {rloc: 'ff0e::2', weight: 25}";
    for source in SOURCES {
        for (sender, group) in FAMILIES {
            let plan =
                plan(source, (sender, group), list).add("etr_c", "  delivery_groups: [239.0.0.1]");
            let mut network = plan.add("etr_d", "  delivery_groups: ['ff0e::2']").start();
            let packet = Ip::udp(host(sender), host(group));
            assert_eq!(receivers(&mut network, &packet), ["etr", "etr_b", "etr_c", "etr_d"]);
            assert_eq!(hops(&network), ["2001:db8::3", "239.0.0.1", "etr", "ff0e::2"]);
            assert!(network.delivered.iter().all(|copy| *copy == packet.with_ttl(62)));
        }
    }
}

#[test]
fn a_path_through_a_delivery_group_gives_each_receiver_one_copy() {
    for source in SOURCES {
        for ((sender, group), g) in
            FAMILIES.into_iter().flat_map(|it| [(it, "239.0.0.1"), (it, "ff0e::2")])
        {
            let list = format!(
                "{{path: [$x, $y, $etr], weight: 50}}, {{path: [$a, '{g}', $b, $etr_b], weight: 50}}"
            );
            let mut plan = plan(source, (sender, group), &list);
            // y is a member too, but the path does not go on from there.
            let member = format!("  delivery_groups: ['{g}']");
            for rtr in ["b", "y"] {
                plan = plan.add(rtr, &format!("multicast:\n{member}"));
            }
            let mut network = plan.add("etr_c", &member).add("etr_b", &member).start();
            let packet = Ip::udp(host(sender), host(group));
            for _ in 0..2 {
                assert_eq!(
                    receivers(&mut network, &packet),
                    ["etr", "etr_b", "etr_c"],
                    "{source:?}"
                );
                let mut expected = ["x", "y", "etr", "a", g, "etr_b"];
                expected.sort_unstable();
                assert_eq!(hops(&network), expected);
                let last = network.data().into_iter().find(|it| name(it.destination) == "etr_b");
                assert_eq!(name(last.unwrap().source), "b");
            }
        }
    }
}

#[test]
fn an_rtr_joins_the_group_before_it_and_paths_that_begin_alike_share_a_copy() {
    let list = "{path: [$a, 239.0.0.1, $b, $etr]}, {path: [$a, 239.0.0.1, $b, $etr_b]}, {path: [$a, $etr_c]}";
    let mut network = plan(Source::Static, FAMILIES[0], list).start();
    assert_eq!(Vec::from_iter(&network.members), [&(address("239.0.0.1"), address(&rloc("b")))]);
    assert_eq!(receivers(&mut network, &to(GROUP)), ["etr", "etr_b", "etr_c"]);
    assert_eq!(hops(&network), ["239.0.0.1", "a", "etr", "etr_b", "etr_c"]);
}

/// Sites 1 to 3, which may register groups.
fn server() -> String {
    let site = |n| {
        format!(
            "{{name: s{n}, key: key-{n}, prefixes: [10.{n}.0.0/16, 'fd00:{n}::/64'], groups: [232.0.0.0/8, 'ff3e::/16']}}"
        )
    };
    format!("sites: [{}]", [1, 2, 3].map(site).join(", "))
}

/// Those sites, with these keys in the `multicast` of the third.
fn sites(third: &str) -> Network {
    let router = |n, keys| {
        xtr(n)
            .replace(&format!("10.{n}.0.1/16"), &format!("[10.{n}.0.1/16, 'fd00:{n}::1/64']"))
            .replace(
                "database: [",
                &format!(
                    "database: [{{eid: 'fd00:{n}::/64', locators: [{{rloc: 192.0.2.{n}}}]}}, "
                ),
            )
            + &format!("multicast: {{{keys}}}")
    };
    network(&server(), &[&router(1, ""), &router(2, ""), &router(3, third)])
}

fn tell(network: &mut Network, etr: &str, report: &Ip, wait: std::time::Duration) {
    network.send(&rloc(etr), report);
    network.run(wait);
}

#[test]
fn hosts_join_and_leave_by_every_version_of_igmp_and_mld() {
    for (sender, group) in FAMILIES.map(|(sender, group)| (host(sender), host(group))) {
        let (all, one) = (Report::join(group, None), Report::join(group, Some(sender)));
        let variants = [
            (all, Report::old_packet as fn(&Report) -> Ip),
            (all, Report::packet),
            (one, Report::packet),
        ];
        for (report, encode) in variants {
            let (mut network, packet) = (sites(""), Ip::udp(sender, group));
            assert_eq!(receivers(&mut network, &packet), [""; 0]);
            tell(&mut network, "etr", &encode(&report), MOMENT);
            assert_eq!(receivers(&mut network, &packet), ["etr"], "the source's site is notified");
            tell(&mut network, "etr_b", &all.packet(), MOMENT);
            assert_eq!(receivers(&mut network, &packet), ["etr", "etr_b"]);
            tell(&mut network, "etr", &encode(&report.leave()), 3 * SECOND);
            assert_eq!(receivers(&mut network, &packet), ["etr_b"]);
            assert_eq!(hops(&network), ["etr_b"]);
        }
    }
}

#[test]
fn a_receiver_of_one_source_gets_no_other() {
    let mut network = sites("");
    tell(&mut network, "etr", &Report::join(GROUP, Some(SENDER)).packet(), MOMENT);
    assert_eq!(receivers(&mut network, &to(GROUP)), ["etr"]);
    assert_eq!(network.route(&Ip::udp("10.1.0.3", GROUP)), "");
    assert_eq!(network.drops(A), [(DropReason::NoReceivers, 1)]);
}

#[test]
fn a_membership_lasts_while_hosts_answer_the_queries() {
    let (mut network, report) = (sites(""), Report::join(GROUP, None).packet());
    tell(&mut network, "etr", &report, MOMENT);
    for _ in 0..4 {
        network.on_links.clear();
        network.run(130 * SECOND);
        let is_query =
            |packet| membership::message(packet).is_some_and(|message| message[0] == 0x11);
        assert!(network.on_links.iter().any(|it| name(it.router) == "etr" && is_query(&it.packet)));
        tell(&mut network, "etr", &report, MOMENT);
        assert_eq!(receivers(&mut network, &to(GROUP)), ["etr"]);
    }
    network.run(5 * MINUTE);
    assert_eq!((network.route(&to(GROUP)), network.router(B).receivers()), (String::new(), vec![]));
}

#[test]
fn a_site_can_register_a_delivery_group_which_it_then_joins() {
    let mut network =
        sites("locator: {rloc: 239.0.0.1}, receivers: [{interface: site, group: 232.1.1.1}]");
    tell(&mut network, "etr", &Report::join(GROUP, None).packet(), MOMENT);
    assert_eq!(receivers(&mut network, &to(GROUP)), ["etr", "etr_b"]);
    assert_eq!(hops(&network), ["239.0.0.1", "etr"]);
}

#[test]
fn a_site_registers_only_the_groups_that_it_may() {
    let mut network = sites("");
    tell(&mut network, "etr", &Report::join("233.1.1.1", None).packet(), MOMENT);
    assert_eq!(network.route(&to("233.1.1.1")), "");
}

#[test]
fn a_damaged_report_is_counted_and_a_flood_of_reports_is_bounded() {
    let mut network = sites("");
    let mut damaged = Report::join(GROUP, None).packet();
    damaged.payload[2] ^= 1;
    assert_eq!(network.router(B).refuse("site", &damaged), DropReason::BadMembershipMessage);
    for group in 0..17_000u32 {
        let group = IpAddr::from((0xe900_0000 + group).to_be_bytes());
        network.send(B, &Report { group, source: None, is_member: true }.packet());
        network.run(locus_sim::LATENCY);
    }
    assert_eq!(network.router(B).receivers().len(), 16_384);
}

#[test]
fn paths_that_meet_or_end_after_a_group_give_one_copy_each() {
    for list in [
        "{path: [$x, $y, $r, $etr]}, {path: [$q, $y, $r, $etr_b]}",
        "{path: [$a, 239.0.0.1, $b, $etr]}, {path: [$x, 239.0.0.1, $y, $etr_b]}",
        "{path: [$a, 239.0.0.1, $etr]}, {path: [$x, $etr_b]}, {rloc: $etr_b}",
        "{path: [$x, $etr]}, {path: [$x, $etr_b]}, {path: [$x, $itr]}",
    ] {
        let mut network = plan(Source::Static, FAMILIES[0], list).start();
        assert_eq!(receivers(&mut network, &to(GROUP)), ["etr", "etr_b"], "{list}");
    }
}

#[test]
fn a_steady_sender_hears_of_a_new_receiver_at_once_however_many_sources_are_listed() {
    for sources in [0, 200] {
        let mut network = sites("");
        for host in 0..sources {
            let report = Report::join(GROUP, Some(&format!("10.7.0.{host}")));
            tell(&mut network, "etr_b", &report.packet(), MOMENT);
        }
        for _ in 0..200 {
            tell(&mut network, "itr", &to(GROUP), SECOND);
        }
        tell(&mut network, "etr", &Report::join(GROUP, None).packet(), 2 * SECOND);
        assert!(
            network
                .carried
                .iter()
                .all(|it| it.packet.fragment.is_none() && it.packet.payload.len() < 4200)
        );
        assert_eq!(receivers(&mut network, &to(GROUP)), ["etr"]);
    }
}

#[test]
fn registrations_add_to_a_static_list() {
    let mut network = sites("");
    let list = "static: [{eid: 232.1.1.1/32, source: 10.1.0.2/32, locators: [{rloc: 192.0.2.2}]}]";
    network.start_server(SERVER, &format!("{}\n{list}", server()));
    tell(&mut network, "etr_b", &Report::join(GROUP, Some(SENDER)).packet(), MOMENT);
    network.route(&to(GROUP));
    assert_eq!(hops(&network), ["etr", "etr_b"]);
}

#[test]
fn a_packet_from_another_link_than_its_source_is_not_copied() {
    let other =
        "interfaces:\n  - {name: other, side: site, device: net_null7, addresses: 172.16.0.1/24}";
    let mut network = plan(Source::Static, FAMILIES[0], "{rloc: $etr}").start();
    network.start_router(&expand(&(router("itr").replace("interfaces:", other) + "multicast: {}")));
    assert_eq!(network.router(A).refuse("other", &to(GROUP)), DropReason::ForeignSource);
}
