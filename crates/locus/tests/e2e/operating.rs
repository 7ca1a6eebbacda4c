//! Changing a running router: reloads, provisioning, restarts, and the socket that all of it goes through.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use anyhow::Result;
use locus_lab::{Process, wait_for};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::mesh::{Mesh, xtr};
use crate::support::{Sites, lab, locus, printed, refusal, scrape_until, start, stop};

fn tell(router: &Process, line: &str) -> Result<String> {
    router.tell(locus(), &Vec::from_iter(line.split(' ')))
}

/// Each entry as its prefix and its origin.
fn entries(router: &Process) -> Result<Vec<String>> {
    let rows = router.table("map-cache")?;
    Ok(rows
        .iter()
        .map(|row| format!("{} {}", row["eid"], row["origin"]).replace('"', ""))
        .collect())
}

#[test]
fn a_reload_changes_mappings_routes_neighbors_and_timers_under_load_and_says_so() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    // Site 2 is also 198.51.100.2 and .3, which site 1 needs routes for.
    let more = "[192.0.2.2/24, 192.0.2.22/24, 198.51.100.2/32, 198.51.100.3/32]";
    let _far = start(&sites.xtrs[1], 1, &Sites::config(2).replace("192.0.2.2/24", more))?;
    let first = Sites::config(1).replace("rloc: 192.0.2.2", "rloc: 198.51.100.2");
    let router = start(
        &sites.xtrs[0],
        1,
        &(first + "routes: [{prefix: 198.51.100.2/32, via: 192.0.2.2}]\n"),
    )?;
    let changes = "map_cache.static 10.2.0.0/24: changed
routes 198.51.100.3/32: added
routes 198.51.100.2/32: removed
neighbors 10.1.0.9 on site: added
reachability.probe_interval: changed\n";
    let ((), stream) = sites.hosts[0].stream(&sites.hosts[1], "10.2.0.2".parse()?, || {
        router.edit(|old| {
            old.replace("198.51.100.2", "198.51.100.3").replace("via: 192.0.2.2", "via: 192.0.2.22")
                + "neighbors: [{interface: site, address: 10.1.0.9, mac: '02:00:00:00:00:09'}]\nreachability: {probe_interval: 1s}\n"
        })?;
        assert_eq!(tell(&router, "reload --dry-run")?, format!("{changes}A reload would succeed. Nothing is changed.\n"));
        assert!(tell(&router, "explain 10.1.0.2 10.2.0.2")?.contains("to 198.51.100.2"));
        assert_eq!(tell(&router, "reload")?, format!("{changes}Reloaded.\n"));
        router.await_row("locators", |row| row["rloc"] == "198.51.100.3" && row["probes"].as_u64() > Some(1))
            .map(drop)
    })?;
    assert_eq!(stream.lost, 0);
    assert!(tell(&router, "explain 10.1.0.2 10.2.0.2")?.contains("192.0.2.22 on core"));
    assert!(tell(&router, "show neighbors --prefix 10.1.0.9")?.contains("static"));
    assert!(!tell(&router, "show routes")?.contains("198.51.100.2"));

    // One setting that needs a restart keeps the rest out too.
    router.edit(|old| old.replace("198.51.100.3}", "192.0.2.2}") + "trusted_underlay: false\n")?;
    router.signal(Signal::SIGHUP)?;
    let metrics =
        scrape_until(&router, "the refusal", |it| it.get("locus_reloads_total", "refused") == 1)?;
    assert_eq!(
        (
            metrics.get("locus_reloads_total", "applied"),
            metrics.sum("locus_last_reload_successful")
        ),
        (1, 0)
    );
    assert!(
        refusal(&router, &["reload", "--dry-run"])
            .contains("only a restart can change trusted_underlay")
    );
    assert!(tell(&router, "show map-cache")?.contains("198.51.100.3"));
    stop(router)
}

#[test]
fn a_reload_changes_a_key_without_showing_it() -> Result<()> {
    let mesh = Mesh::new("")?;
    let site = mesh.site(1, &xtr(1, ""))?;
    for program in [&mesh.server, &site.router] {
        program.edit(|old| old.replace("change-me-1", "new-secret"))?;
    }
    tell(&mesh.server, "reload")?;
    let before = mesh.server.metrics()?.get("locus_map_server_messages_total", "registered");
    assert_eq!(
        tell(&site.router, "reload")?,
        "mapping_system.servers 192.0.2.100: changed\nReloaded.\n"
    );
    scrape_until(&mesh.server, "the new key", |it| {
        it.get("locus_map_server_messages_total", "registered") > before
    })?;
    assert!(!site.router.log().contains("secret"));
    Ok(())
}

#[test]
fn entries_are_added_loaded_and_removed_and_outlive_reloads_and_kill_9() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let config = Sites::config(1).replace("10.2.0.0/24", "10.8.0.0/24");
    let (router, _far) =
        (start(&sites.xtrs[0], 1, &config)?, start(&sites.xtrs[1], 1, &Sites::config(2))?);
    assert_eq!(tell(&router, "map-cache add 10.2.0.0/24 --rloc 192.0.2.2")?, "Added 1 entry.\n");
    assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);
    for (command, words) in [
        ("add 10.8.0.0/24 --action drop", "is in the configuration"),
        ("remove 10.8.0.0/24", "is in the configuration"),
        ("remove 10.7.0.0/24", "no entry for just 10.7.0.0/24"),
        ("add 10.7.0.1/24 --rloc 192.0.2.2", "write 10.7.0.0/24"),
        ("add 10.7.0.0/24 --path 192.0.2.9,192.0.2.9", "list each RTR once"),
    ] {
        let printed = tell(&router, &format!("map-cache {command}")).unwrap_err().to_string();
        assert!(printed.contains(words), "{printed}");
    }

    let line = |n: u32| json!({"eid": format!("11.{}.{}.0/24", n >> 8, n & 255), "instance": n % 2, "locators": [{"rloc": "192.0.2.2"}]});
    let lines: String = (0..20_000).map(|n| format!("{}\r\n", line(n))).collect();
    let file = router.node.folder.join("entries.jsonl");
    let load = format!("map-cache load {}", file.display());
    fs::write(&file, format!("{lines}{{\"eid\": \"12.0.0.0/8\"}}"))?;
    assert!(
        tell(&router, &load)
            .unwrap_err()
            .to_string()
            .contains("entries.jsonl:20001: the mapping has no locators")
    );
    assert_eq!(entries(&router)?.len(), 2);
    fs::write(&file, lines)?;
    assert_eq!(tell(&router, &load)?, "Added 20000 entries.\n");
    assert_eq!(tell(&router, "reload")?, "Reloaded.\n");
    assert_eq!(tell(&router, "map-cache clear")?, "Removed 0 entries.\n");
    assert_eq!(
        tell(&router, "map-cache clear --all --instance 1 --prefix 11.0.0.0/16")?,
        "Removed 128 entries.\n"
    );
    assert_eq!(tell(&router, "map-cache remove 11.0.0.0/24")?, "Removed 1 entry.\n");

    let before = entries(&router)?;
    let saved =
        || fs::read_to_string(router.node.folder.join("state/map-cache.json")).unwrap_or_default();
    wait_for("it to be saved", || {
        Ok((saved().matches("record").count() == before.len() - 1).then_some(()))
    })?;
    drop(router);
    let router = start(&sites.xtrs[0], 1, &config)?;
    assert_eq!((entries(&router)?, &*before[0]), (before.clone(), "10.2.0.0/24 added"));

    assert_eq!(tell(&router, "show map-cache --prefix 11.70.3.9")?.lines().count(), 2);
    let rows: Vec<Value> =
        serde_json::from_str(&tell(&router, "show map-cache --json -i 0 -p 11.70.0.0/16")?)?;
    assert_eq!(rows.len(), 128);
    let mut show = Command::new(locus());
    show.args(["show", "map-cache", "--socket"]).arg(router.socket());
    let mut show = show.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    assert!(
        BufReader::new(show.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()?
            .starts_with("INSTANCE")
    );
    let output = show.wait_with_output()?;
    assert_eq!((output.status.code(), &*printed(&output)), (Some(0), ""), "the pipe was closed");
    stop(router)
}

#[test]
fn a_loaded_entry_is_the_same_as_a_static_one_and_the_later_line_wins() -> Result<()> {
    let hops = json!([{"rloc": "192.0.2.9", "probe": true, "strict": true}, {"rloc": "192.0.2.8", "probe": false}, "192.0.2.2"]);
    let locators = json!([
        {"path": hops, "priority": 3, "weight": 7},
        {"rloc": "2001:db8::2", "priority": 255, "reachable": false},
    ]);
    let wanted = [
        json!({"eid": "10.7.0.0/24", "source": "10.1.0.0/25", "version": 9, "locators": locators}),
        json!({"eid": "fd00:7::/48", "action": "native"}),
        json!({"eid": "10.7.0.0/24", "instance": 16_777_215, "action": "drop"}),
    ];
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let config = |entries: &[Value]| {
        let interfaces =
            "[{name: core, side: core, device: 'net_null0,no-rx=1', addresses: 192.0.2.1/24}]";
        format!("roles: rtr\ninterfaces: {interfaces}\nmap_cache: {{static: {}}}\n", json!(entries))
    };
    let (configured, loaded) =
        (start(&sites.xtrs[0], 1, &config(&wanted))?, start(&sites.xtrs[1], 1, &config(&[]))?);
    let (file, outdated) =
        (loaded.node.folder.join("entries.jsonl"), json!({"eid": "fd00:7::/48", "action": "drop"}));
    fs::write(
        &file,
        [&outdated]
            .into_iter()
            .chain(wanted.iter().rev())
            .map(|line| format!("{line}\n"))
            .collect::<String>(),
    )?;
    tell(&loaded, &format!("map-cache load {}", file.display()))?;
    let mut rows = loaded.table("map-cache")?;
    rows.iter_mut().for_each(|row| row["origin"] = "static".into());
    assert_eq!((rows.len(), rows), (3, configured.table("map-cache")?));
    stop(configured).and(stop(loaded))
}

#[test]
fn a_restarted_router_forwards_from_its_saved_map_cache_and_then_checks_it() -> Result<()> {
    let mesh = Mesh::new("")?;
    let pinned = xtr(1, "").replace("name: site,", "name: site, mac: '02:00:00:00:00:01',");
    let (a, _b) = (mesh.site(1, &pinned)?, mesh.site(2, &xtr(2, ""))?);
    for host in ["10.2.0.2", "fd00:2::2"] {
        assert_eq!(a.host.ping(1, host)?.answered, 1);
    }
    let node = a.router.node.clone();
    stop(a.router)?;
    mesh.server.signal(Signal::SIGSTOP)?;

    let router = start(&node, 1, &pinned)?;
    assert_eq!(entries(&router)?, ["10.2.0.0/24 restored", "fd00:2::/64 restored"]);
    assert!(
        (86_000..86_400)
            .contains(&router.table("map-cache")?[0]["expires_seconds"].as_u64().unwrap())
    );
    assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    assert_eq!(router.settled()?.sum("locus_map_cache_misses_total"), 0);
    mesh.server.signal(Signal::SIGCONT)?;
    router.await_row("map-cache", |row| row["origin"] == "learned")?;
    assert_eq!(entries(&router)?, ["10.2.0.0/24 learned", "fd00:2::/64 restored"]);
    assert_eq!(tell(&router, "map-cache clear")?, "Removed 2 entries.\n");
    stop(router)
}

#[test]
fn a_second_router_takes_neither_the_socket_nor_the_state() -> Result<()> {
    let lab = lab()?;
    let node = &Sites::new(&lab)?.xtrs[0];
    let router = start(node, 1, &Sites::config(1))?;
    let (first, second) =
        (fs::read_to_string(node.folder.join("locus.yaml"))?, node.folder.join("second.yaml"));
    for (old, new, words) in [
        ("locus.sock", "other.sock", "another router is using"),
        ("state_dir: state", "state_dir: other", "locus.sock is in use"),
    ] {
        fs::write(&second, first.replace(old, new) + "metrics: {listen: '127.0.0.1:9343'}")?;
        let output = node.command(locus()).args(["run", "--config"]).arg(&second).output()?;
        assert!(
            !output.status.success() && printed(&output).contains(words),
            "{}",
            printed(&output)
        );
    }
    assert_eq!(fs::metadata(router.socket())?.permissions().mode() & 0o777, 0o600);
    assert_eq!(entries(&router)?, ["10.2.0.0/24 static"]);
    stop(router)
}

#[test]
fn slow_and_broken_clients_get_in_nobodys_way() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let [router, _far] = sites.start(1, |config| config)?;
    let send = |bytes: &[u8]| {
        let mut stream = UnixStream::connect(router.socket())?;
        let _ = stream.write_all(bytes);
        anyhow::Ok(BufReader::new(stream))
    };
    let entries = (0..5000).map(|n| json!({"eid": format!("fd11:{n}::/32"), "action": "drop"}));
    let request = json!({"add": Vec::from_iter(entries)}).to_string() + "\n";
    let answer: Vec<_> = send(request.as_bytes())?.lines().collect::<Result<_, _>>()?;
    assert_eq!(answer, [r#"{"row":{"entries":5000}}"#, r#"{"done":true}"#]);

    // These neither finish their request nor read their answer.
    let _idle = [send(b"{\"sh")?, send(b"{\"show\": {\"table\": \"map-cache\"}}\n")?];
    for bad in [
        &b"\xff\n"[..],
        b"{\"show\": {\"table\": \"none\"}}\n",
        b"{\"add\": [7]}\n",
        b"{\"add_records\": [\"000005a001\"]}\n",
        &vec![b' '; 2 << 20],
    ] {
        assert!(send(bad)?.lines().next().unwrap()?.starts_with(r#"{"error":"#));
    }
    // ARP takes the control thread.
    assert_eq!(
        (sites.hosts[0].ping(1, "10.2.0.2")?.answered, router.table("database")?.len()),
        (1, 1)
    );
    stop(router)
}

#[test]
fn past_their_limits_both_sockets_refuse_at_once_and_in_words() -> Result<()> {
    let lab = lab()?;
    let router = start(&Sites::new(&lab)?.xtrs[0], 1, &Sites::config(1))?;
    let long = format!("/metrics?{}", "a".repeat(20_000));
    assert!(!matches!(router.node.http_get(9342, &long), Ok((200, _))));
    let endless = refusal(&router, &["map-cache", "load", "/dev/zero"]);
    assert!(endless.contains("larger than 512 MiB"), "{endless}");

    let connect =
        |_| Ok((TcpStream::connect("127.0.0.1:9342")?, UnixStream::connect(router.socket())?));
    let idle: Vec<_> = router.node.enter(|| (0..64).map(connect).collect())?;
    assert_eq!(router.health()?, 429);
    assert!(refusal(&router, &["show", "drops"]).contains("too many clients"));
    drop(idle);
    wait_for("room", || {
        Ok(router.table("drops").ok().filter(|_| router.health().is_ok_and(|it| it == 200)))
    })?;
    stop(router)
}
