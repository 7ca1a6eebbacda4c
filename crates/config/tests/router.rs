//! A router's file, right and wrong.

use std::path::Path;
use std::time::Duration;

use locus_config::{Config, Hugepages, Idle};
use locus_wire::Target;

const FILE: &str = "\
roles: [itr, etr]
dpdk:
  worker_cores: [1, 2]
interfaces:
  - name: site
    side: site
    device: net_af_packet0,iface=eth1
    addresses: [10.1.0.1/24]
  - name: core
    side: core
    device: 3B:00.1
    mtu: 1500
    addresses: [192.0.2.1/24]
routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}
database:
  - eid: 10.1.0.0/24
    version: 69
    ttl: 15m
    locators: [{rloc: 192.0.2.1}]
map_cache:
  static:
    - eid: 10.2.0.0/24
      locators:
        - path: [192.0.2.10, {rloc: 192.0.2.11, strict: false}, 192.0.2.2]
    - {eid: 10.3.0.0/24, action: drop}
state_dir: state
";

fn parse(text: &str) -> Config {
    Config::parse(text, "/etc/locus/a.yaml".as_ref()).unwrap().config
}

#[test]
fn tcp_mss_is_auto_off_or_a_number() {
    let read = |value: &str| {
        let text = FILE.replace("mtu: 1500", &format!("tcp_mss: {value}"));
        let loaded = Config::parse(&text, "a.yaml".as_ref()).map_err(|error| error.to_string())?;
        Ok::<_, String>(loaded.config.interfaces[1].tcp_mss.to_string())
    };
    for (value, expected) in [("Auto", "auto"), ("off", "off"), ("1300", "1300"), ("'536'", "536")]
    {
        assert_eq!(read(value).as_deref(), Ok(expected));
    }
    for wrong in ["on", "0", "87", "65496", "1300.5"] {
        assert!(read(wrong).unwrap_err().contains("use auto, off or a number"), "{wrong}");
    }
    assert_eq!(parse(FILE).interfaces[0].tcp_mss.to_string(), "off");
}

#[test]
fn what_is_left_out_has_its_default() {
    let config = parse(FILE);
    assert_eq!(
        (config.dpdk.control_core, config.dpdk.hugepages, config.dpdk.idle),
        (0, Hugepages::Auto, Idle::Adaptive)
    );
    assert_eq!(
        (config.management.metrics_listen.to_string(), config.trusted_underlay),
        ("127.0.0.1:9342".into(), true)
    );
    let mapping = &config.static_mappings[0];
    assert_eq!((mapping.ttl, mapping.version.is_null()), (Duration::from_hours(24), true));
    assert_eq!((mapping.locators[0].priority, mapping.locators[0].weight), (1, 100));
    let Target::Path(path) = &mapping.locators[0].target else { panic!("not a path") };
    let flags: Vec<_> = path.hops().iter().map(|hop| (hop.lookup, hop.probe, hop.strict)).collect();
    assert_eq!(flags, [(false, true, true), (false, true, false), (false, true, true)]);
}

#[test]
fn devices_are_named_as_dpdk_names_them_and_paths_start_at_the_file() {
    let config = parse(FILE);
    let devices: Vec<_> = config
        .devices
        .iter()
        .map(|device| (&*device.name, &*device.arguments, device.is_pci))
        .collect();
    assert_eq!(devices, [("net_af_packet0", "iface=eth1", false), ("0000:3b:00.1", "", true)]);
    assert_eq!(config.management.state_dir, Path::new("/etc/locus/state"));
}

#[test]
fn an_error_has_a_file_a_line_a_cause_and_a_remedy() {
    for (right, wrong, line, cause, remedy) in [
        ("[itr, etr]", "[itr, xtr]", 1, "roles[1]: \"xtr\"", "itr"),
        ("roles: [itr, etr]\n", "", 1, "`roles` is missing", "roles: [itr, etr]"),
        ("[1, 2]", "[1, 1]", 3, "listed twice", "a core of its own"),
        ("  worker_cores", "\tworker_cores", 3, "not valid YAML", "spaces"),
        ("net_af_packet0,iface=eth1", "eth1", 7, "not a DPDK device", "net_af_packet0,iface="),
        ("10.1.0.1/24", "10.1.0.1", 8, "prefix length", "192.0.2.1/24"),
        ("10.1.0.1/24", "10.1.0.0/24", 8, "not the address of a host", "own unicast address"),
        ("name: core", "name: site", 9, "also called site", "rename"),
        ("3B:00.1", "net_af_packet0", 11, "already uses", "vlan"),
        ("mtu: 1500", "mtuu: 1500", 12, "interfaces[1].mtuu: unknown key", "did you mean `mtu`?"),
        ("mtu: 1500", "side: core", 12, "\"side\" is given twice", "once"),
        ("mtu: 1500", "mtu:\u{a0}1500", 13, "not valid YAML", "no-break space"),
        ("version: 69", "version: 0", 18, "0 is not", "1 to 4095"),
        ("mtu: 1500", "mtu: 9001", 12, "9001", "576 to 9000"),
        ("mtu: 1500", "instance: 1", 12, "no instances", "side: site"),
        ("mtu: 1500", "mac: ff:ff:ff:ff:ff:ff", 12, "not a station's", "even"),
        (
            "via: 192.0.2.254",
            "via: 10.1.0.254",
            15,
            "not a neighbour on any core interface",
            "`instance`",
        ),
        ("state_dir: state", "loopbacks: [192.0.2.1]", 27, "already in use", "once"),
        ("state_dir: state", "loopbacks: [127.0.0.1]", 27, "loopback", "the underlay routes"),
        ("state_dir: state", "loopbacks: [198.51.100.0/24]", 27, "is a subnet", "single address"),
        ("state_dir: state", "native: {inbound: 7}", 27, "not known here", "true"),
        ("action: drop", "action: resolve", 26, "nobody to ask", "mapping_system.resolvers"),
        ("eid: 10.1.0.0/24", "eid: 10.1.0.1/24", 17, "host bits", "write 10.1.0.0/24"),
        ("state_dir: state", "reachability: {probe_interval: 49ms}", 27, "49ms", "from 50ms"),
        ("state_dir: state", "trusted_underlay: false", 17, "`version`", "trusted_underlay: true"),
        ("state_dir: state", "versioning: {unheeded: keep}", 27, "keep", "deliver"),
        ("state_dir: state", "reachability: {gleaning: true}", 27, "verified", "resolvers"),
        (
            "[itr, etr]",
            "[itr, etr, petr]\nreachability: {gleaning: true}\nmapping_system: {resolvers: 192.0.2.9}",
            2,
            "any source",
            "remove",
        ),
        ("state_dir: state", "proxy: {sources: [10.0.0.0/8]}", 27, "petr", "add the role"),
        ("[itr, etr]", "[etr]\nreachability: {echo_nonce: true}", 2, "both ITR and ETR", "roles"),
        (
            "state_dir: state",
            "mapping_system: {resolvers: ['2001:db8::9']}",
            27,
            "no RLOC of the family",
            "core interface",
        ),
        ("version: 69", "version: 4096", 18, "4096", "1 to 4095"),
        ("ttl: 15m", "ttl: 15", 19, "with a unit", "15m"),
        ("{rloc: 192.0.2.1}", "{rloc: 127.0.0.1}", 20, "loopback", "unicast"),
        ("false}, 192.0.2.2]", "false}, 192.0.2.10]", 25, "names 192.0.2.10 twice", "once"),
        ("10.3.0.0/24", "10.2.0.0/24", 26, "already mapped", "one entry"),
        (", action: drop", "", 26, "no locators", "action: drop"),
        (
            "action: drop",
            "action: native, instance: 5",
            26,
            "may not use the underlay's",
            "instance: 5",
        ),
    ] {
        assert!(FILE.contains(right));
        let message =
            Config::parse(&FILE.replace(right, wrong), "a.yaml".as_ref()).unwrap_err().to_string();
        let (first, second) = message.split_once("\n  fix: ").unwrap();
        assert!(
            first.starts_with(&format!("a.yaml:{line}: "))
                && first.contains(cause)
                && second.contains(remedy),
            "{wrong}: {message}"
        );
    }
}

#[test]
fn what_is_valid_but_useless_gets_a_warning() {
    let text = FILE.replace("    version: 69", "    instance: 7");
    let warnings = Config::parse(&text, "a.yaml".as_ref()).unwrap().warnings;
    assert_eq!(warnings.iter().map(|warning| warning.line).collect::<Vec<_>>(), [Some(17)]);
    assert!(warnings[0].cause.contains("no interface leads to [7]10.1.0.0/24"));

    let text = FILE.replace("action: drop", "locators: [{rloc: '2001:db8::3'}]");
    let warnings = Config::parse(&text, "a.yaml".as_ref()).unwrap().warnings;
    assert!(warnings[0].cause.contains("no RLOC of the family"));

    for (old, new, line, cause) in [
        ("state_dir: state", "loopbacks: [192.0.2.7/32]", 27, "in a subnet of core"),
        ("[1, 2]", "[0, 1]", 3, "core 0 runs both"),
        ("3B:00.1", "net_af_packet1,iface=eth1", 9, "also uses eth1"),
    ] {
        let warnings = Config::parse(&FILE.replace(old, new), "a.yaml".as_ref()).unwrap().warnings;
        assert!(
            warnings[0].line == Some(line) && warnings[0].cause.contains(cause),
            "{warnings:?}"
        );
    }
}

#[test]
fn an_untrusted_underlay_turns_off_what_needs_trust_and_refuses_to_turn_it_on() {
    let untrusted = FILE.replace("    version: 69\n", "") + "trusted_underlay: false\n";
    let (on, off) = (parse(FILE).reachability, parse(&untrusted).reachability);
    assert_eq!([on.status_bits, on.echo_nonce, on.gleaning], [true, true, false]);
    assert_eq!([off.status_bits, off.echo_nonce, off.gleaning], [false; 3]);
    for wrong in [
        untrusted.replace("action: drop", "action: drop, version: 1"),
        untrusted.clone() + "versioning: {auto_increment: true}",
        untrusted.clone() + "reachability: {status_bits: true}",
        untrusted.clone() + "reachability: {echo_nonce: true}",
        untrusted.clone() + "reachability: {gleaning: true}",
        untrusted.clone() + "reachability: {probe_interval: 50ms}",
    ] {
        let message = Config::parse(&wrong, "a.yaml".as_ref()).unwrap_err().to_string();
        assert!(message.contains("trusted_underlay"), "{message}");
    }
}

#[test]
fn a_difference_is_named_as_one_for_a_reload_or_for_a_restart() {
    let compare = |old, new| {
        let (before, after) = (parse(FILE), parse(&FILE.replace(old, new)));
        let changes =
            before.differences(&after).into_iter().map(|it| format!("{} {:?}", it.key, it.verb));
        (Vec::from_iter(changes).join(", "), before.restart_keys(&after).join(", "))
    };
    for (old, new, reloads, restarts) in [
        ("version: 69", "version: 70", "", ""),
        ("192.0.2.254", "192.0.2.253", "routes Changed", ""),
        (
            "dpdk:",
            "reachability: {probe_losses: 5}\ndpdk:",
            "reachability.probe_losses Changed",
            "",
        ),
        ("dpdk:", "reachability: {probing: false}\ndpdk:", "", "reachability.probing"),
        ("dpdk:", "host: {route_table: 7}\ndpdk:", "", "host.import_routes or host.route_table"),
    ] {
        assert_eq!(compare(old, new), (reloads.into(), restarts.into()));
    }
}
