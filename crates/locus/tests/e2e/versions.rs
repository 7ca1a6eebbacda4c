//! Map-Versions in the real program: reloads, drains, and what is kept on disk.

use std::fs;
use std::time::Instant;

use anyhow::Result;
use locus_lab::{Chain, Lab, Process, wait_for};
use locus_sim::{Frame, Ip};
use nix::sys::signal::Signal;

use crate::support::{Sites, lab, locus, refusal, scrape_until, start, stop};
use crate::wire::{Tap, dissect};

fn chain(lab: &Lab) -> Result<Chain> {
    Chain::build(lab, locus(), "", || Ok(()))
}

#[test]
fn one_way_traffic_takes_a_new_version_to_every_hop_and_loses_nothing() -> Result<()> {
    let lab = lab()?;
    let chain = chain(&lab)?;
    let (mut first_hop, mut last_hop) =
        (Tap::open(&chain.switch, "xtr-a")?, Tap::open(&chain.switch, "spare")?);
    let ((), stream) = chain.host_a.stream(&chain.host_b, "10.2.0.2".parse()?, || {
        chain.restate_b(70, &[Chain::SPARE])?;
        chain.xtr_b().signal(Signal::SIGHUP)?;
        chain.follow(70, Instant::now()).map(drop)
    })?;
    assert_eq!(stream.lost, 0);

    let fields = "lisp-data.srcmapver lisp-data.dstmapver lisp-data.lsb";
    assert_eq!(dissect(first_hop.frames(), "lisp-data", fields)?[0], "69 69 0x00000001");
    assert_eq!(dissect(last_hop.frames(), "lisp-data", fields)?.last().unwrap(), "0 70");
    assert!(
        chain.xtr_b().metrics()?.get("locus_version_mismatches_total", "older_destination") > 0
    );
    chain.routers.into_iter().try_for_each(stop)
}

#[test]
fn a_drained_link_can_be_unplugged_without_loss() -> Result<()> {
    let lab = lab()?;
    let chain = chain(&lab)?;
    chain.restate_b(70, &[Chain::SPARE, Chain::MAIN])?;
    let tell = |arguments: &[&str]| chain.xtr_b().tell(locus(), arguments);
    assert!(tell(&["reload"])?.contains("10.2.0.0/24: changed, at version 70"));
    let ((), stream) = chain.host_a.stream(&chain.host_b, "10.2.0.2".parse()?, || {
        let printed = tell(&["drain", Chain::SPARE])?;
        for words in ["version 71", "0 packets/s", "old version: 192.0.2.12", "safe to unplug"] {
            assert!(printed.contains(words), "{printed}");
        }
        chain.switch.ip("link set dev spare down")?;
        chain.follow(71, Instant::now())?;
        chain.switch.ip("link set dev spare up")?;
        scrape_until(chain.xtr_b(), "the link", |metrics| {
            metrics.get("locus_interface_up", "spare") == 1
        })?;
        assert!(tell(&["undrain", Chain::SPARE])?.contains("version 72"));
        chain.follow(72, Instant::now()).map(drop)
    })?;
    assert_eq!(stream.lost, 0);
    assert!(refusal(chain.xtr_b(), &["undrain", Chain::SPARE]).contains("is not drained"));
    assert!(refusal(&chain.map_server, &["drain", Chain::SPARE]).contains("Map-Server"));
    assert!(chain.map_server.tell(locus(), &["reload"])?.contains("Reloaded"));
    Ok(())
}

/// The xTR of site 1 at version 69, with a second RLOC.
fn versioned() -> String {
    Sites::config(1).replace("192.0.2.1/24", "[192.0.2.1/24, 192.0.2.11/24]").replace(
        "locators: [{rloc: 192.0.2.1}]",
        "version: 69, locators: [{rloc: 192.0.2.1}, {rloc: 192.0.2.11}]",
    )
}

fn version(router: &Process) -> Result<u64> {
    Ok(router.table("database")?[0]["version"].as_u64().unwrap())
}

#[test]
fn a_reload_is_refused_whole_and_says_why() -> Result<()> {
    let lab = lab()?;
    let router = start(&Sites::new(&lab)?.xtrs[0], 1, &versioned())?;
    for (old, new, words) in [
        ("rloc: 192.0.2.11", "rloc: 192.0.2.12", "set its `version` to 70"),
        ("version: 69", "version: 70, colour: red", "locus.yaml:6"),
        ("[itr, etr]", "[etr]", "only a restart can change roles"),
    ] {
        router.edit(|config| config.replace(old, new))?;
        let printed = refusal(&router, &["reload"]);
        assert!(printed.contains(words) && router.log().contains(words), "{printed}");
        router.edit(|config| config.replace(new, old))?;
    }
    assert!(router.show(locus(), &["database"])?.contains("192.0.2.11 (1/100)"));
    assert_eq!((version(&router)?, &*router.tell(locus(), &["reload"])?), (69, "Reloaded.\n"));
    stop(router)
}

#[test]
fn neither_kill_9_nor_a_bad_disk_takes_a_version_backwards() -> Result<()> {
    let lab = lab()?;
    let node = &Sites::new(&lab)?.xtrs[0];
    let router = start(node, 1, &versioned())?;
    router.tell(locus(), &["drain", "192.0.2.11", "--wait", "0s"])?;
    // Dropping it sends SIGKILL.
    drop(router);
    let router = start(node, 1, &versioned())?;
    assert_eq!((version(&router)?, router.table("drains")?.len()), (70, 1));

    // Nothing can be written where a folder has the name.
    let state = node.folder.join("state");
    fs::create_dir(state.join("versions.new"))?;
    assert!(refusal(&router, &["undrain", "192.0.2.11"]).contains("cannot be saved"));
    assert_eq!(version(&router)?, 70);
    fs::remove_dir(state.join("versions.new"))?;
    stop(router)?;

    let damaged = fs::read_to_string(state.join("versions.json"))?.replace(":70,", ":7000,");
    fs::write(state.join("versions.json"), &damaged)?;
    let router = start(node, 1, &versioned())?;
    assert!(router.log().contains("versions.json is damaged"));
    assert!(
        fs::read_dir(state)?
            .any(|file| fs::read_to_string(file.unwrap().path()).unwrap() == damaged)
    );
    stop(router)
}

#[test]
fn with_the_opt_in_a_lost_link_takes_the_next_version() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let router = start(&sites.xtrs[0], 1, &(versioned() + "versioning: {auto_increment: true}"))?;
    for (state, expected) in [("down", 70), ("up", 71)] {
        sites.xtrs[1].ip(&format!("link set dev core {state}"))?;
        router.await_row("database", |row| row["version"] == expected)?;
    }
    stop(router)
}

#[test]
fn each_kind_of_drop_is_counted_and_logged_but_floods_no_log() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let config = versioned()
        .replace("core, device", "core, mac: '02:00:00:00:00:01', device")
        .replace("database: [", "database: [{eid: 10.1.0.128/25, locators: [{rloc: 192.0.2.1}]}, ")
        .replace("10.2.0.0/24,", "10.2.0.0/24, version: 7,");
    let router = start(&sites.xtrs[0], 1, &config)?;
    let tap = Tap::open(&sites.xtrs[1], "core")?;
    for (host, source, destination, reason) in [
        ("10.1.0.2", 0x70, 70, "version_newer"),
        ("10.1.0.2", 0x70, 0, "version_null"),
        ("10.1.0.200", 0x70, 69, "version_unexpected"),
        ("10.1.0.2", 0x60, 69, "source_version_older"),
    ] {
        let header = [0x10, 0, source, destination, 0, 0, 0, 0];
        let packet = Ip::udp("10.2.0.2", host).tunnel_with(header, "192.0.2.2", "192.0.2.1");
        (0..200).try_for_each(|_| tap.send(&Frame::new([2; 6], [2, 0, 0, 0, 0, 1], &packet)))?;
        scrape_until(&router, reason, |metrics| metrics.get("locus_drops_total", reason) == 200)?;
        let lines = wait_for("a log line", || {
            Ok(Some(router.log().matches(reason).count()).filter(|&count| count > 0))
        })?;
        assert!(lines < 20, "{}", router.log());
    }
    stop(router)
}

/// Site 2 stands for the world outside LISP.
#[test]
fn a_proxy_joins_a_site_to_hosts_outside() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let proxy = Sites::config(2)
        .replace("[itr, etr]", "[pitr, petr]")
        .replace("side: site", "side: core")
        .replace("database", "#")
        .replace("10.1.0.0/24,", "10.1.0.0/24, version: 69,");
    let site = versioned().replace("10.2.0.0/24,", "10.2.0.0/24, version: 1234,");
    let routers = [start(&sites.xtrs[0], 1, &site)?, start(&sites.xtrs[1], 1, &proxy)?];
    let taps = [Tap::open(&sites.xtrs[0], "core")?, Tap::open(&sites.xtrs[1], "core")?];
    assert_eq!(sites.hosts[1].ping(1, "10.1.0.2")?.answered, 1);
    let fields = "lisp-data.srcmapver lisp-data.dstmapver";
    for (mut tap, received) in taps.into_iter().zip(["0 69", "69 1234"]) {
        assert_eq!(dissect(tap.frames(), "lisp-data", fields)?, [received]);
    }
    routers.into_iter().try_for_each(stop)
}
