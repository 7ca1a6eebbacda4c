//! Seeing what a running router does: tables, explanations, captures, `top` and the log.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;

use anyhow::Result;
use locus_lab::{Chain, Process, wait_for};
use locus_sim::{Frame, Ip};
use serde_json::{Value, json};

use crate::support::{Sites, dpdk, lab, locus, printed, refusal, scrape_until, start, stop};
use crate::wire::Tap;

#[test]
fn every_table_shows_as_text_and_as_json() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let [router, _far] = sites
        .start(1, |config| config + "routes: [{prefix: 0.0.0.0/0, via: [192.0.2.8, 192.0.2.9]}]")?;
    assert_eq!(sites.hosts[0].ping(1, "-s 1000 10.2.0.2")?.answered, 1);
    sites.hosts[0].ping(1, "-t 1 10.2.0.2")?;
    router.settled()?;
    for (table, words) in [
        ("map-cache", "10.2.0.0/24  static  192.0.2.2 (1/100)"),
        ("database", "10.1.0.0/24"),
        ("locators", "192.0.2.2  up"),
        ("interfaces", "net_af_packet1  up"),
        ("neighbors", "10.1.0.2"),
        ("routes", "192.0.2.8, 192.0.2.9"),
        ("drops", "The TTL ran out."),
        ("workers", "BUSY_SECONDS"),
        ("registrations", "The table is empty."),
    ] {
        let text = router.show(locus(), &[table])?;
        assert!(text.contains(words), "{text}");
        let rows: Vec<Value> = serde_json::from_str(&router.show(locus(), &[table, "--json"])?)?;
        assert_eq!(rows.len(), text.lines().count() - 1, "{table}");
    }
    assert_eq!(
        router
            .show(locus(), &["routes", "--instance", "0", "--prefix", "10.1.0.9"])?
            .lines()
            .count(),
        2
    );
    let (core, worker) = (&router.table("interfaces")?[1], &router.table("workers")?[0]);
    assert!(
        ["rx_bytes", "tx_bytes"]
            .iter()
            .all(|key| (1078..2000).contains(&core[key].as_u64().unwrap())),
        "{core}"
    );
    assert!(worker["encap"] == 1 && worker["busy_seconds"].as_f64() > Some(0.0), "{worker}");
    stop(router)
}

#[test]
fn explain_follows_a_packet_through_every_role() -> Result<()> {
    let lab = lab()?;
    let chain = Chain::build(&lab, locus(), "", || Ok(()))?;
    let explain = |router: usize, more: &[&str]| {
        chain.routers[router].tell(locus(), &[&["explain", "10.1.0.2", "10.2.0.2"], more].concat())
    };
    assert!(explain(0, &[])?.contains("Result     held"));
    assert!(chain.routers[0].table("map-cache")?.is_empty(), "it asks for nothing");
    assert_eq!(chain.host_a.ping(1, "10.2.0.2")?.answered, 1);
    assert_eq!(
        explain(0, &[])?,
        "Arrives    on site
Database   10.1.0.0/24, version 69: 192.0.2.12 > 2001:db8::11 > 192.0.2.1 (1/100)
Map-Cache  10.2.0.0/24, learned, version 69: 192.0.2.11 > 2001:db8::12 > 192.0.2.2 (1/100)
Path       192.0.2.11 > 2001:db8::12 > 192.0.2.2
Tunnel     from 192.0.2.1 to 192.0.2.11
Versions   source 69, destination 69
Next hop   192.0.2.11 on core
MTU        1464
Result     forwarded: encap\n"
    );
    assert!(explain(1, &[])?.contains("from 2001:db8::11 to 2001:db8::12"));
    assert!(
        explain(1, &["--sender", "192.0.2.2"])?
            .contains("dropped: wrong_previous_hop. The outer source")
    );
    let answer: Value = serde_json::from_str(&explain(2, &["--size", "1465", "--json"])?)?;
    assert_eq!(
        json!([answer["sender"], answer["reason"], answer["mtu"]]),
        json!(["192.0.2.11", "too_big", 1464])
    );
    assert!(
        explain(3, &["--protocol", "tcp"])?
            .ends_with("10.2.0.2 on site\nMTU        1500\nResult     forwarded: decap\n")
    );
    assert!(
        refusal(&chain.routers[0], &["explain", "10.1.0.2", "fd00:2::2"]).contains("one family")
    );
    Ok(())
}

/// Starts `locus capture`, and waits until it records.
fn capture(router: &Process, arguments: &str) -> Result<Process> {
    let mut command = Command::new(locus());
    command.current_dir(&router.node.folder).env("LOCUS_SOCKET", router.socket());
    let capture = Process::spawn(
        &router.node.beside("capture")?,
        command.arg("capture").args(arguments.split(' ')),
    )?;
    capture.await_log("Capturing.")?;
    Ok(capture)
}

#[test]
fn a_capture_has_both_directions_of_an_interface_or_the_drops_and_ends_by_itself() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let [router, _far] = sites.start(1, |config| config + "reachability: {probing: false}")?;
    assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);

    let fields = "-T fields -e frame.interface_name -e frame.packet_flags_direction -e icmp.type -e frame.cap_len";
    let mut running = capture(
        &router,
        &format!("-i core --duration 30s --count 8 --snap-length 90 -- -Y icmp {fields}"),
    )?;
    assert!(refusal(&router, &["capture", "--write", "-"]).contains("another capture is running"));
    sites.hosts[0].ping(4, "10.2.0.2")?;
    assert!(running.wait()?.success());
    assert!(
        running.log().contains("core\t0x00000002\t8\t90\ncore\t0x00000001\t0\t90\n"),
        "{}",
        running.log()
    );

    // The first is a worker's drop, and the second the control thread's.
    let mut running =
        capture(&router, "--drops ttl_expired,neighbor_unresolved --count 2 --write drops.pcapng")?;
    sites.hosts[0].ping(1, "-W 1 10.9.0.2")?;
    sites.hosts[0].ping(1, "-t 1 10.2.0.2")?;
    sites.hosts[1].ping(1, "10.1.0.77")?;
    assert!(running.wait()?.success());
    let file = router.node.folder.join("drops.pcapng");
    let read = router
        .node
        .run(&format!("tshark -n -T fields -e frame.comment -e ip.dst -r {}", file.display()))?;
    assert_eq!(read, "ttl_expired\t10.2.0.2\nneighbor_unresolved\t10.1.0.77\n");

    // One that is killed frees the place.
    drop(capture(&router, "--write all.pcapng")?);
    wait_for("the place", || {
        Ok(router.tell(locus(), &["capture", "--duration", "1ms", "--write", "/dev/null"]).ok())
    })?;
    for (arguments, words) in [
        (["--drops", "tx_full"], "cannot be captured"),
        (["-i", "eth9"], "no interface eth9"),
        (["--duration", "2h"], "an hour"),
    ] {
        assert!(refusal(&router, &[&["capture"], &arguments[..]].concat()).contains(words));
    }
    stop(router)
}

#[test]
fn top_prints_rates_and_on_a_terminal_runs_until_q() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let [router, _far] = sites.start(1, |config| config)?;
    sites.hosts[0].ping(1, "-t 1 10.2.0.2")?;
    let (text, _) = sites.hosts[0]
        .stream(&sites.hosts[1], "10.2.0.2".parse()?, || router.tell(locus(), &["top"]))?;
    let site: Vec<_> = text.lines().nth(1).unwrap().split_whitespace().collect();
    assert!(site[..2] == ["site", "up"] && site[2] != "0", "{text}");
    assert!(
        ["BUSY", "ENCAP/S", "ttl_expired", "192.0.2.2  up"]
            .iter()
            .all(|words| text.contains(words)),
        "{text}"
    );

    let size = nix::pty::Winsize { ws_row: 40, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
    let pty = nix::pty::openpty(&size, None)?;
    let mut command = Command::new("setsid");
    command.args(["--ctty", "--wait"]).arg(locus()).args(["top", "--socket"]).arg(router.socket());
    let mut top = command.stdin(pty.slave.try_clone()?).stdout(pty.slave).spawn()?;
    drop(command);
    let (mut terminal, mut screen) = (File::from(pty.master), Vec::new());
    while !String::from_utf8_lossy(&screen).contains("RLOC") {
        let mut byte = [0];
        terminal.read_exact(&mut byte)?;
        screen.extend(byte);
    }
    terminal.write_all(b"q")?;
    assert!(top.wait()?.success());
    let _ = terminal.read_to_end(&mut screen);
    assert!(String::from_utf8_lossy(&screen).contains("\x1b[?1049l"), "the screen is given back");
    stop(router)
}

#[test]
fn a_json_log_is_all_json_and_a_flood_of_one_line_is_cut_short() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let config = Sites::config(1).replace("core, device", "core, mac: '02:00:00:00:00:01', device");
    drop(start(&sites.xtrs[0], 1, &(config + "reachability: {probe_interval: 50ms}"))?);
    let file = sites.xtrs[0].folder.join("locus.yaml");
    let run = || {
        let mut command = sites.xtrs[0].command(locus());
        command.args(["run", "--log-format", "json", "--config"]).arg(&file);
        command
    };
    let router = Process::spawn(&sites.xtrs[0], &mut run())?;
    wait_for("it to start", || Ok(router.health().ok().filter(|&status| status == 200)))?;
    let garbage =
        Ip::datagram("192.0.2.2".parse()?, "192.0.2.1".parse()?, (4342, 4342), b"\x1b[2J\nforged");
    Tap::open(&sites.xtrs[1], "core")?.send(&Frame::new([2; 6], [2, 0, 0, 0, 0, 1], &garbage))?;
    wait_for("lines to be left out", || {
        router.signal(nix::sys::signal::Signal::SIGHUP)?;
        Ok((router.metrics()?.sum("locus_log_lines_suppressed_total") > 0).then_some(()))
    })?;
    scrape_until(&router, "the garbage", |it| {
        it.get("locus_drops_total", "bad_control_message") == 1
    })?;
    let mut log = router.stop()?;
    fs::write(&file, dpdk(1))?;
    log += &printed(&run().output()?);
    let events: Vec<Value> = log.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    for (level, words) in [
        ("WARN", "exceeds the limit"),
        ("WARN", "dropped a control"),
        ("INFO", "forwarding"),
        ("ERROR", "`roles` is missing"),
    ] {
        assert!(
            events
                .iter()
                .any(|it| it["level"] == level && it["message"].as_str().unwrap().contains(words)),
            "{words}"
        );
    }
    assert!(!log.contains("forged"));
    Ok(())
}
