//! The files that an operator gives the program and gets from it: `map-cache load` and `show config`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::Ipv4Addr;
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::Result;
use locus_lab::{Lab, Process, wait_for};
use serde_json::{Value, json};

use crate::mesh::{Mesh, xtr};
use crate::support::{lab, locus, printed, start, stop};

/// An RTR that is connected to nothing, with these further keys.
fn router(lab: &Lab, name: &str, keys: &str) -> Result<Process> {
    let core = "{name: core, side: core, device: 'net_null0,no-rx=1', addresses: 192.0.2.1/24}";
    start(&lab.node(name)?, 1, &format!("roles: rtr\ninterfaces:\n  - {core}\n{keys}\n"))
}

/// What `locus map-cache load` prints when it gets `text` on standard input.
fn load(router: &Process, text: &str) -> Result<String> {
    let file = router.node.folder.join("entries");
    fs::write(&file, text)?;
    let mut command = Command::new(locus());
    command.args(["map-cache", "load", "-", "--socket"]).arg(router.socket());
    Ok(printed(&command.stdin(File::open(file)?).output()?))
}

fn show_json(program: &Process, table: &str) -> Result<Value> {
    Ok(serde_json::from_str(&program.show(locus(), &[table, "--json"])?)?)
}

#[test]
fn show_clear_and_load_give_the_same_table() -> Result<()> {
    let mesh =
        Mesh::new("{eid: 10.3.0.0/24, version: 7, locators: {path: [192.0.2.10, 192.0.2.2]}}")?;
    let config = xtr(1, "map_cache: {static: {eid: 10.6.0.0/24, locators: {rloc: 192.0.2.6}}}");
    let (a, _b) = (mesh.site(1, &config)?, mesh.site(2, &xtr(2, ""))?);
    let tell = |line: &str| a.router.tell(locus(), &Vec::from_iter(line.split(' ')));
    tell(
        "map-cache add 10.5.0.0/24 -i 7 --source 10.1.0.0/25 --map-version 9 --path 192.0.2.9,192.0.2.5",
    )?;
    tell("map-cache add 10.2.0.0/16 --action resolve")?;
    a.host.ping(1, "10.2.0.2")?;
    for host in ["10.3.0.2", "172.16.0.1"] {
        a.host.ping(1, &format!("-W 0.1 {host}"))?;
    }
    wait_for("three learned entries", || {
        Ok((a.router.table("map-cache")?.len() == 6).then_some(()))
    })?;

    let table = || -> Result<Vec<Value>> {
        let mut rows = a.router.table("map-cache")?;
        for row in rows.iter_mut().filter(|row| row["expires_seconds"].as_u64() > Some(0)) {
            (row["origin"], row["expires_seconds"]) = ("learned".into(), "some".into());
        }
        Ok(rows)
    };
    let (before, shown) = (table()?, tell("show map-cache --json")?);
    for text in [format!("{:#}", serde_json::from_str::<Value>(&shown)?), shown.clone()] {
        assert_eq!(tell("map-cache clear --all")?, "Removed 5 entries.\n");
        let report = "Added 2 entries.\nRestored 3 entries that had been learned.\nSkipped 1 entry that the configuration has.\n";
        assert_eq!(load(&a.router, &text)?, report);
        assert_eq!(table()?, before);
    }
    // Adding the entry to resolve has the router forget what it had learned inside it.
    let again = load(&a.router, &shown)?;
    assert!(again.contains("Skipped 2 entries that the router has learned anew"), "{again}");
    assert_eq!(table()?, before);
    assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    stop(a.router)
}

#[test]
fn a_router_without_resolvers_adds_the_rows_of_every_origin() -> Result<()> {
    let lab = lab()?;
    let router = router(&lab, "rtr", "")?;
    let shown = include_str!("../released/state/show-map-cache.json");
    assert_eq!(load(&router, shown)?, "Added 6 entries.\n");
    let mut wanted: Vec<Value> = serde_json::from_str(shown)?;
    wanted
        .iter_mut()
        .for_each(|it| (it["origin"], it["expires_seconds"]) = ("added".into(), Value::Null));
    assert_eq!(router.table("map-cache")?, wanted);
    stop(router)
}

#[test]
fn a_file_whose_last_row_the_router_refuses_loads_nothing() -> Result<()> {
    let lab = lab()?;
    let keys = "trusted_underlay: false\nmap_cache: {static: {eid: 99.0.0.0/8, action: drop}}";
    let router = router(&lab, "rtr", keys)?;
    let row = |n: u32| format!("192.0.2.2;{}/32\r\n", Ipv4Addr::from_bits(11 << 24 | n));
    let good = format!("RLOC;EID;Version\r\n{}", String::from_iter((0..10_000).map(row)));
    for (last, cause) in [
        ("192.0.2.2;99.0.0.0/8", "99.0.0.0/8 is in the configuration"),
        ("192.0.2.2;98.0.0.0/8;5", "98.0.0.0/8 has a version, and `trusted_underlay` is false"),
    ] {
        let printed = load(&router, &format!("{good}{last}"))?;
        assert!(printed.starts_with(&format!("error: -:10002: {cause} (column 2)\n")), "{printed}");
        assert_eq!(router.table("map-cache")?.len(), 1);
    }
    assert_eq!(load(&router, &good)?, "Added 10000 entries.\n");
    stop(router)
}

#[test]
fn a_router_shows_the_configuration_in_force_and_a_reload_of_that_changes_nothing() -> Result<()> {
    let lab = lab()?;
    let entry = |n: u32| {
        format!(
            "{{eid: {}/32, locators: {{rloc: 192.0.2.2}}}}, ",
            Ipv4Addr::from_bits(11 << 24 | n)
        )
    };
    let statics = String::from_iter((0..20_000).map(entry));
    let server = "mapping_system: {servers: {address: 192.0.2.100, key: hunter2}}";
    let router =
        router(&lab, "rtr", &format!("{server}\nmap_cache: {{capacity: 5, static: [{statics}]}}"))?;
    router.tell(locus(), &["map-cache", "add", "10.9.0.0/16", "--action", "drop"])?;
    router.edit(|text| text.replace("capacity: 5", "capacity: 6"))?;
    assert_eq!(show_json(&router, "config")?["map_cache"]["capacity"], 5);

    // The answer is far longer than the socket holds, so the reload comes in the middle of it.
    let mut slow = BufReader::new(UnixStream::connect(router.socket())?);
    writeln!(slow.get_mut(), "{}", json!({"show": {"table": "config"}}))?;
    slow.read_line(&mut String::new())?;
    router.tell(locus(), &["reload"])?;
    assert!(slow.lines().last().unwrap()?.contains("reloaded while it was being shown"));

    let shown = show_json(&router, "config")?;
    assert_eq!(shown["map_cache"]["capacity"], 6);
    assert_eq!(shown["map_cache"]["static"].as_array().unwrap().len(), 20_000);
    assert_eq!(shown["interfaces"][0]["mtu"], 1500);
    let yaml = router.show(locus(), &["config"])?;
    assert!(!yaml.contains("hunter2") && !shown.to_string().contains("hunter2"));
    router.edit(|_| yaml.replace("key_id:", "key: hunter2, key_id:"))?;
    let report = router.tell(locus(), &["reload"])?;
    assert_eq!(report, "Reloaded.\n");
    assert!(router.show(locus(), &["config", "--instance", "0"]).is_err());
    stop(router)
}

#[test]
fn a_map_server_shows_the_configuration_in_force() -> Result<()> {
    let lab = lab()?;
    let site = |n| format!("  - {{name: Site {n}, key: hunter2, prefixes: 'fd00:{n}::/32'}}\n");
    let config = format!("listen: 127.0.0.1\nsites:\n{}", String::from_iter((1..=300).map(site)));
    let server = Process::locus(&lab.node("server")?, locus(), "map-server", &config)?;
    server.edit(|text| text.replace("Site 300", "São Paulo"))?;
    server.tell(locus(), &["reload"])?;
    let mut shown = show_json(&server, "config")?;
    assert_eq!(
        (&shown["sites"][299]["name"], &shown["reply_rate"]),
        (&json!("São Paulo"), &json!(10_000))
    );
    assert!(!shown.to_string().contains("hunter2"));

    let before = shown.clone();
    shown["sites"].as_array_mut().unwrap().iter_mut().for_each(|it| it["key"] = "hunter2".into());
    server.edit(|_| shown.to_string())?;
    server.tell(locus(), &["reload"])?;
    assert_eq!(show_json(&server, "config")?, before);
    server.stop().map(drop)
}

#[test]
fn a_site_keeps_its_name_in_tables_and_across_a_restart() -> Result<()> {
    let lab = lab()?;
    let (etr, node) = (lab.node("etr")?, lab.node("server")?);
    etr.silence()?;
    etr.connect("core", &node, "eth0")?;
    node.configure("eth0", &["192.0.2.100/24".to_owned()], &[] as &[String])?;
    let sites = "sites: {name: São Paulo, key: k, prefixes: 10.1.0.0/24, replay_check: true}";
    let server = Process::locus(&node, locus(), "map-server", sites)?;
    let config = "roles: etr
interfaces: {name: core, side: core, device: 'net_af_packet0,iface=core', addresses: 192.0.2.1/24}
database: {eid: 10.1.0.0/24, locators: {rloc: 192.0.2.1}}
mapping_system: {servers: {address: 192.0.2.100, key: k}}";
    let etr = start(&etr, 1, config)?;
    server.await_row("registrations", |row| row["site"] == "São Paulo")?;
    etr.signal(nix::sys::signal::Signal::SIGSTOP)?;
    server.stop()?;
    let server = Process::locus(&node, locus(), "map-server", sites)?;
    assert!(server.show(locus(), &["registrations"])?.contains("  São Paulo  192.0.2.1"));
    assert!(fs::read_to_string(node.folder.join("state/replay.json"))?.contains("\"São Paulo\""));
    server.stop().map(drop)
}

#[test]
fn a_service_keeps_its_name_in_the_log_and_the_metrics() -> Result<()> {
    let lab = lab()?;
    let keys = r#"  - {name: to, side: site, device: 'net_null1,no-rx=1', addresses: 172.16.1.1/24}
  - {name: from, side: site, device: 'net_null2,no-rx=1', addresses: 172.16.2.1/24}
services: {name: São "Paulo", to: to, from: from, via: 172.16.1.2, check_interval: 50ms}"#;
    let router = router(&lab, "rtr", keys)?;
    let labelled = r#"service="São \"Paulo\"""#;
    router.await_log(labelled)?;
    assert!(router.node.http_get(9342, "/metrics")?.1.contains(labelled));
    stop(router)
}
