//! Service chaining (section 6).

use super::*;

const LINKS: &str = "interfaces:
  - {name: dirty, side: site, device: net_null1, addresses: [172.16.1.1/24, 'fd16:1::1/64']}
  - {name: clean, side: site, device: net_null2, addresses: [172.16.2.1/24, 'fd16:2::1/64']}";

/// The path (x, y, etr) for both families, with a scrubber at x that has these keys.
fn plan(source: Source, keys: &str) -> Plan {
    let mapping = |eid| format!("{{eid: {eid}, ttl: 1m, locators: [{{path: [$x, $y, $etr]}}]}}");
    let service = "name: scrubber, to: dirty, via: [172.16.1.2, 'fd16:1::2'], from: clean";
    Plan::new(source, &["10.2.0.0/16", "'fd00:2::/64'"].map(mapping).join(", "))
        .edit("x", "interfaces:", LINKS)
        .add("x", &format!("services: [{{{service}, {keys}}}]"))
}

fn was_scrubbed(network: &Network) -> bool {
    let is_hosts = |packet: &Ip| packet.udp_parts().is_some_and(|parts| parts.1.port() == 2000);
    network.on_links.iter().any(|it| it.interface == "dirty" && is_hosts(&it.packet))
}

#[test]
fn a_scrubber_decides_which_packets_go_on_along_the_path() {
    for source in SOURCES {
        let mut network = plan(source, "").start();
        network.scrubber = |packet| packet.udp_parts().unwrap().0.port() != 666;
        for packet in [packet(), Ip::udp("fd00:1::2", "fd00:2::2")] {
            assert_eq!(network.route(&packet), "x y etr delivered");
            assert!(was_scrubbed(&network));
            assert_eq!(network.route(&packet.flow(666)), "x");
        }
    }
}

#[test]
fn a_path_that_is_published_during_an_attack_brings_the_scrubber_in() {
    let attacked = plan(Source::Learned, "");
    let under_attack = expand(&attacked.server);
    let server = attacked.server.replace("path: [$x, $y, $etr]", "rloc: $etr");
    let mut network = Plan { server, ..attacked }.start();
    network.scrubber = |packet| packet.udp_parts().unwrap().0.port() != 666;
    assert_eq!(network.route(&packet().flow(666)), "etr delivered");
    network.start_server(SERVER, &under_attack);
    assert_eq!(network.exchange_traffic(MINUTE, false), 0);
    assert_eq!(network.route(&packet().flow(666)), "x");
}

#[test]
fn only_the_listed_destinations_visit_it() {
    let mut network = plan(Source::Static, "destinations: [10.2.7.0/24]").start();
    for (host, visits) in [("10.2.7.2", true), ("10.2.0.2", false)] {
        assert_eq!(network.route(&to(host)), "x y etr delivered");
        assert_eq!(was_scrubbed(&network), visits);
    }
}

#[test]
fn of_several_services_that_cover_a_destination_the_first_listed_takes_it() {
    let service = |name, destinations| {
        format!("{{name: {name}, to: dirty, via: 172.16.1.{name}, from: clean, {destinations}}}")
    };
    let services = [
        service(2, "destinations: [10.2.7.0/25]"),
        service(3, "destinations: [10.2.7.0/24]"),
        service(4, "destinations: [10.2.7.128/25, 10.2.8.0/24]"),
        service(5, ""),
    ];
    let mut router = locus_sim::Router::new(&format!(
        "roles: [rtr]
{LINKS}
  - {{name: core, side: core, device: net_null0, addresses: 192.0.2.1/24}}
map_cache: {{static: [{{eid: 10.2.0.0/16, locators: [{{rloc: 192.0.2.2}}]}}]}}
services: [{}]",
        services.join(", ")
    ));
    for (host, via) in [("10.2.7.2", 2), ("10.2.7.200", 3), ("10.2.8.2", 4), ("10.2.9.2", 5)] {
        let sent = router.receive("core", &to(host).tunnel("192.0.2.3", "192.0.2.1"));
        let entrance = locus_sim::neighbor::mac_of([172, 16, 1, via].into());
        assert_eq!(sent.last().map(|(_, frame)| frame.destination), Some(entrance), "{host}");
    }
}

#[test]
fn a_dead_service_fails_as_configured_until_it_returns() {
    for (keys, route, drops) in [("", "x", 1), ("on_failure: open", "x y etr delivered", 0)] {
        let mut network = plan(Source::Static, keys).start();
        network.scrubber = |_| false;
        network.run(5 * SECOND);
        assert_eq!((&*network.route(&packet()), was_scrubbed(&network)), (route, false));
        assert_eq!(network.drops_at("x"), vec![(DropReason::ServiceDown, 1); drops]);
        network.scrubber = |_| true;
        network.run(3 * SECOND);
        assert_eq!(
            (&*network.route(&packet()), was_scrubbed(&network)),
            ("x y etr delivered", true)
        );
    }
}
