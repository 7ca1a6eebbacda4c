//! The management socket.

use std::path::Path;
use std::sync::LazyLock;

use locus::OfflineRouter;
use locus_config::Config;
use locus_sim::router_config;
use serde_json::Value;

/// Its only possible neighbour is known, so that no change waits for one.
const CONFIG: &str = "
roles: [itr, etr, rtr]
interfaces:
  - {name: site, side: site, device: net_null0, addresses: 10.1.0.1/24}
  - {name: core, side: core, device: net_null1, addresses: [192.0.2.1/31, 192.0.2.11/32]}
routes: {prefix: 0.0.0.0/0, via: 192.0.2.0}
neighbors: {interface: core, address: 192.0.2.0, mac: '02:00:00:00:00:fe'}
database: {eid: 10.1.0.0/24, version: 69, locators: [{rloc: 192.0.2.1}, {rloc: 192.0.2.11}]}
map_cache: {static: {eid: 10.9.0.0/24, locators: {path: [192.0.2.7, 192.0.2.2]}}}
mapping_system: {resolvers: 192.0.2.100, servers: {address: 192.0.2.100, key: secret}}
";

/// Starts a router that has its state in `folder`.
pub(crate) fn start(folder: &Path) -> Result<OfflineRouter, String> {
    static PARSED: LazyLock<Config> = LazyLock::new(|| router_config(CONFIG));
    let mut config = PARSED.clone();
    config.management.state_dir = folder.into();
    OfflineRouter::start(config).map_err(|error| error.to_string())
}

/// The last line of the answer to a request. Every line must be JSON.
pub(crate) fn ask(router: &mut OfflineRouter, request: &[u8]) -> Value {
    let answer = router.request(request).unwrap();
    answer.lines().map(|line| serde_json::from_str(line).unwrap()).reduce(|_, last| last).unwrap()
}

/// Each line of the input is the request of one client, who is told how it has ended.
pub fn run(input: &[u8]) {
    let folder = crate::scratch_folder();
    let mut router = start(folder.path()).unwrap();
    for request in input.split(|&byte| byte == b'\n').take(16) {
        let last = ask(&mut router, request);
        assert!(["done", "error", "waiting"].iter().any(|key| last.get(key).is_some()), "{last}");
    }
    assert_eq!(ask(&mut router, br#"{"show": {"table": "map-cache"}}"#)["done"], true);
}

/// Each request, after one that adds an entry.
pub fn seeds() -> Vec<Vec<u8>> {
    let add = r#"{"add":[{"eid":"10.2.0.0/24","source":"10.1.0.0/25","version":7,"locators":[{"path":["192.0.2.1",{"rloc":"10.9.0.1","lookup":true}]}]}]}"#;
    let tables = "map-cache database locators interfaces neighbors routes drops workers drains paths receivers registrations";
    let listings = tables
        .split(' ')
        .map(|it| format!(r#"{{"show":{{"table":"{it}","instance":0,"prefix":"10.0.0.0/8"}}}}"#));
    let others = [
        r#"{"explain":{"source":"10.1.0.2","destination":"10.2.0.2","protocol":6,"size":1500,"source_port":1}}"#,
        r#"{"explain":{"source":"fd00::2","destination":"ff3e::1","sender":"192.0.2.2","interface":"core","instance":1}}"#,
        r#"{"capture":{"drops":["no_route"],"count":1,"seconds":0.5,"snap_length":64}}"#,
        r#"{"ping":{"address":"10.1.0.1","instance":0,"source":"10.1.0.1","sequence":1}}"#,
        r#"{"reload":{"dry_run":false}}"#,
        "{\"drain\":\"192.0.2.11\"}\n{\"undrain\":\"192.0.2.11\"}",
        r#"{"add_records":["000005a001180000004500010a0300000164ff0000010001c0000202"]}"#,
        r#"{"check_records":["000005a001180000004500010a0900000164ff0000010001c0000202"]}"#,
        r#"{"restore":[{"record":"000005a001180000004500010a0300000164ff0000010001c0000202","ttl_seconds":60}]}"#,
        r#"{"show":{"table":"config"}}"#,
        r#"{"remove":{"eid":"10.2.0.0/24","instance":0,"source":"10.1.0.0/25"}}"#,
        r#"{"clear":{"all":true,"prefix":"10.0.0.0/8"}}"#,
    ];
    listings
        .chain(others.map(Into::into))
        .map(|request| format!("{add}\n{request}").into())
        .collect()
}
