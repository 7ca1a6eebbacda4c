//! What `locus show config` prints reads back as the same configuration.

use std::fs;
use std::io;
use std::path::Path;

use locus_config::{Config, Part, ServerConfig, Syntax};

const SECRET: &str = "hunter2";

/// Every key has a value other than its default here, unless another key rules that out.
const ROUTER: &str = r#"
roles: [itr, etr, rtr]
dpdk: {control_core: 2, worker_cores: [3, 4], hugepages: false, mbufs: 4095, idle: poll, eal_args: ["-v", "a: 'b' #c"]}
interfaces:
  - {name: "007", side: site, instance: 7, device: "net_af_packet0,iface=eth1", mtu: 9000, tcp_mss: 1300, addresses: 10.1.0.1/24}
  - {name: "null", side: site, instance: 7, device: net_af_packet0, vlan: 5, tcp_mss: auto, mac: "02:00:00:00:00:05", addresses: 10.5.0.1/24}
  - {name: "1e3", side: core, bond: {mode: lacp, members: ["3b:00.0", "3b:00.1,x=1"]}, tap: up0, addresses: [192.0.2.1/24, "2001:db8::1/64"]}
  - {name: b, side: core, bond: {mode: lacp, members: ["3b:00.0", "3b:00.1"]}, vlan: 9, addresses: [198.51.100.1/24, "2001:db8:1::1/64"]}
loopbacks: 203.0.113.1
native: {inbound: true}
hide_underlay: true
routes:
  - {prefix: 0.0.0.0/0, via: [192.0.2.254, 198.51.100.254]}
  - {prefix: "::/0", via: "fe80::1", interface: b}
  - {prefix: 10.9.0.0/16, via: 10.1.0.9, instance: 7}
neighbors: {interface: b, address: 198.51.100.2, mac: "02:00:00:00:00:22"}
database:
  - {eid: 10.1.0.0/24, instance: 7, version: 9, ttl: 1h 30s, locators: {rloc: 192.0.2.1, priority: 2, weight: 3, reachable: false}}
  - {eid: 10.1.0.0/24, instance: 7, source: 10.2.0.0/25, locators: {path: [{rloc: 192.0.2.9, lookup: true, probe: false, strict: false}, 192.0.2.1]}}
map_cache:
  capacity: 5
  recheck_interval: 1500ms
  static: [{eid: 10.0.0.0/8, action: resolve}, {eid: 0.0.0.0/0, action: native}, {eid: "::/0", action: drop}]
mapping_system:
  resolvers: 192.0.2.100
  servers: {address: 192.0.2.100, key: hunter2, key_id: 3, algorithm: hmac-sha1-96, proxy_reply: true, merge: true}
  subscribe: {key: hunter2}
  source_lookups: true
  xtr_id: "1e3"
  site_id: 18446744073709551615
  request_rate: 7
  reply_rate: 8
  register_interval: 9s
reachability: {probe_interval: 1s 5us, probe_losses: 9, require_authoritative: false, status_bits: false, use_lsb_timer: 1h, echo_nonce: false, gleaning: true}
versioning: {auto_increment: true, unheeded: deliver}
proxy: {petrs: {rloc: 192.0.2.50, weight: 1}}
traffic_engineering: {previous_hop: any, prefer_low_delay: true, recursive: true, max_headers: 3, tunnel_sources: {source: 10.1.0.0/25, instance: 7, rloc: 203.0.113.1}}
services: {name: 'São "Paulo", #1', to: "007", from: "null", via: 10.1.0.2, destinations: 10.2.0.0/16, on_failure: open, check_interval: 50ms}
multicast: {enabled: false, receivers: {interface: "007", group: 232.1.1.1, source: 10.2.0.2}, locator: {rloc: 232.9.9.9}, delivery_groups: 232.9.9.9, core: b}
host: {rate: 99, route_table: 7}
metrics: {listen: "[::1]:9"}
control_socket: a b.sock
state_dir: state
"#;

const PROXY: &str = "
roles: [pitr, petr]
trusted_underlay: false
interfaces: {name: core, side: core, bond: {mode: active-backup, members: net_null0}, addresses: 192.0.2.1/24}
proxy: {destinations: {eid: 10.0.0.0/8, instance: 3}, sources: 10.1.0.0/16}
reachability: {probing: false}
versioning: {older_source: deliver}
host: {import_routes: false}
";

const SERVER: &str = r#"
listen: ["[::1]:5", 127.0.0.1]
reply_rate: 5
sites:
  - {name: "no", instance: 4, more_specifics: true, prefixes: 10.1.0.0/16, groups: 232.0.0.0/8, proxy_reply: true, replay_check: true, max_prefixes: 2,
     keys: [{key: hunter2, key_id: 1}, {key: hunter2, algorithm: hmac-sha256-128}]}
subscribers: {rlocs: 192.0.2.0/24, xtr_id: "10", key: hunter2}
static: {eid: 10.7.0.0/24, ttl: 90s, action: drop}
"#;

/// The text of these parts in each syntax, with the secret put back beside each `key_id`.
fn with_secrets<I: Iterator<Item = Part>>(parts: impl Fn() -> I) -> [String; 2] {
    [(Syntax::Yaml, "key_id:"), (Syntax::Json, "\"key_id\":")].map(|(syntax, key_id)| {
        let mut out = Vec::new();
        locus_config::print(parts().map(Ok::<_, io::Error>), syntax, &mut out).unwrap();
        let text = String::from_utf8(out).unwrap();
        assert!(!text.contains(SECRET), "{text}");
        let is_json = serde_json::from_str::<serde_json::Value>(&text).is_ok();
        assert_eq!(is_json, syntax == Syntax::Json, "{text}");
        let in_block = format!("\n    key: {SECRET}\n    key_id:");
        let in_line = format!("\"key\": \"{SECRET}\", {key_id}");
        let pieces = text.split("\n    key_id:").map(|piece| piece.replace(key_id, &in_line));
        Vec::from_iter(pieces).join(&in_block)
    })
}

fn assert_reads_back(text: &str) {
    let (file, elsewhere) = (Path::new("/etc/locus/a.yaml"), Path::new("/tmp/b.yaml"));
    let secret = || SECRET.as_bytes().into();
    if text.contains("roles:") {
        let mut config = Config::parse(text, file).unwrap().config;
        let system = &mut config.mapping_system;
        let keys = system.servers.iter_mut().map(|it| &mut it.key).chain(&mut system.subscribe);
        keys.for_each(|key| key.secret = secret());
        let statics = || config.static_mappings.iter().map(Part::of_static);
        for written in with_secrets(|| [config.settings()].into_iter().chain(statics())) {
            let again = Config::parse(&written, elsewhere).map(|it| it.config);
            assert_eq!(again.as_ref(), Ok(&config), "{written}");
        }
    } else {
        let mut config = ServerConfig::parse(text, file).unwrap().config;
        let of_sites = config.sites.iter_mut().flat_map(|site| &mut site.keys);
        let keys = of_sites.chain(config.subscribers.iter_mut().map(|it| &mut it.key));
        keys.for_each(|key| key.secret = secret());
        for written in with_secrets(|| (0..).map_while(|position| config.part(position))) {
            let again = ServerConfig::parse(&written, elsewhere).map(|it| it.config);
            assert_eq!(again.as_ref(), Ok(&config), "{written}");
        }
    }
}

#[test]
fn every_example_and_released_file_reads_back_the_same() {
    for folder in ["../../configs", "../locus/tests/released/configs"] {
        let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
        let files = files.map(|it| it.unwrap().path());
        let files = Vec::from_iter(files.filter(|it| it.extension() == Some("yaml".as_ref())));
        assert!(files.len() > 10);
        for file in files {
            assert_reads_back(&fs::read_to_string(file).unwrap().replace("key_file:", "key:"));
        }
    }
}

#[test]
fn every_key_reads_back_the_same() {
    [ROUTER, PROXY, SERVER].into_iter().for_each(assert_reads_back);
}

#[test]
fn what_is_printed_is_refused_until_its_secrets_are_put_back() {
    let config = ServerConfig::parse(SERVER, "/a.yaml".as_ref()).unwrap().config;
    let (parts, mut out) = ((0..).map_while(|position| config.part(position)), Vec::new());
    locus_config::print(parts.map(Ok::<_, io::Error>), Syntax::Yaml, &mut out).unwrap();
    let error = ServerConfig::parse(str::from_utf8(&out).unwrap(), "/a.yaml".as_ref()).unwrap_err();
    assert_eq!(error.cause, "sites[0].keys[0]: this needs either `key` or `key_file`");
}
