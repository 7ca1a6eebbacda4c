//! The real program, when its disk, links, peers, clock, buffers or threads fail it.

use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Result, ensure};
use locus_lab::{PacketSocket, Process, wait_for};
use locus_sim::{Flood, Frame, Ip};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::sys::{ptrace, wait};
use nix::unistd::{Pid, mkfifo};

use crate::mesh::{FAST_PROBES, Mesh, xtr};
use crate::support::{
    Sites, dpdk, lab, locus, refusal, scrape_until, stall, start, start_with_clock, stop, threads,
};

/// Writes a file of so many mappings, each with an RLOC of its own, and returns its path.
fn mappings(router: &Process, count: u32) -> Result<String> {
    let line = |n: u32| {
        let [_, a, b, c] = n.to_be_bytes();
        format!(r#"{{"eid": "11.{a}.{b}.{c}/32", "locators": {{"rloc": "100.{a}.{b}.{c}"}}}}"#)
            + "\n"
    };
    let file = router.node.folder.join("entries.jsonl");
    fs::write(&file, String::from_iter((0..count).map(line)))?;
    Ok(file.display().to_string())
}

/// Site 1's xTR with a version, a second RLOC and a way to those mappings, which it does not probe.
fn config() -> String {
    let locators = "version: 69, locators: [{rloc: 192.0.2.1}, {rloc: 192.0.2.11}]";
    let config = Sites::config(1).replace("192.0.2.1/24", "[192.0.2.1/24, 192.0.2.11/24]");
    config.replace("locators: [{rloc: 192.0.2.1}]", locators)
        + "routes: {prefix: 100.0.0.0/8, via: 192.0.2.2}\nreachability: {probing: false}\n"
}

fn entries(router: &Process) -> Result<u64> {
    Ok(router.metrics()?.sum("locus_map_cache_entries"))
}

#[test]
fn kill_9_in_the_middle_of_a_write_leaves_the_last_whole_state() -> Result<()> {
    let lab = lab()?;
    let node = &Sites::new(&lab)?.xtrs[0];
    let (router, state) = (start(node, 1, &config())?, node.folder.join("state"));
    router.tell(locus(), &["map-cache", "load", &mappings(&router, 10)?])?;
    wait_for("the first save", || Ok(state.join("map-cache.json").exists().then_some(())))?;

    // A pipe in the place of the next file holds the router in the middle of writing it.
    let (new, mut half) = (state.join("map-cache.new"), [0; 100_000]);
    mkfifo(&new, Mode::S_IRWXU)?;
    router.tell(locus(), &["map-cache", "load", &mappings(&router, 5000)?])?;
    let mut pipe = File::open(&new)?;
    pipe.read_exact(&mut half)?;
    // Dropping it sends SIGKILL.
    drop(router);
    fs::remove_file(&new).and_then(|()| fs::write(&new, half))?;

    let router = start(node, 1, &config())?;
    assert_eq!(entries(&router)?, 11);
    router.tell(locus(), &["map-cache", "load", &mappings(&router, 20)?])?;
    stop(router)?;
    assert_eq!(entries(&start(node, 1, &config())?)?, 21);
    Ok(())
}

/// A small file system of its own.
struct Disk(PathBuf);

impl Disk {
    fn mount(&self, options: &str) -> Result<()> {
        let status = Command::new("mount")
            .args(["-t", "tmpfs", "-o", options, "none"])
            .arg(&self.0)
            .status()?;
        ensure!(status.success(), "cannot mount {}", self.0.display());
        Ok(())
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
fn a_full_or_read_only_disk_stops_no_traffic_and_what_waited_is_saved_later() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let (node, _peer) = (&sites.xtrs[0], start(&sites.xtrs[1], 1, &Sites::config(2))?);
    let disk = Disk(node.folder.join("state"));
    fs::create_dir(&disk.0)?;
    disk.mount("size=64k")?;
    let router = start(node, 1, &config())?;
    let (drain, undrain) = (["drain", "192.0.2.11", "--wait", "0s"], ["undrain", "192.0.2.11"]);

    // A Map-Cache that does not fit must leave room for the versions.
    router.tell(locus(), &["map-cache", "load", &mappings(&router, 2000)?])?;
    router.await_log("No space left")?;
    router.tell(locus(), &drain)?;
    assert!(fs::write(disk.0.join("ballast"), [0; 65_536]).is_err());
    assert!(refusal(&router, &undrain).contains("cannot be saved"));
    assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);
    disk.mount("remount,size=1m")?;
    stop(router)?;

    disk.mount("remount,ro")?;
    let router = start(node, 1, &config())?;
    assert_eq!((entries(&router)?, &router.table("database")?[0]["version"]), (2001, &70.into()));
    assert!(
        refusal(&router, &undrain).contains("cannot be saved")
            && router.log().contains("Read-only")
    );
    assert_eq!(sites.hosts[0].ping(1, "10.2.0.2")?.answered, 1);
    stop(router)
}

#[test]
fn traffic_returns_after_a_link_has_flapped() -> Result<()> {
    let mesh = Mesh::new("")?;
    let versioned = xtr(2, "versioning: {auto_increment: true}")
        .replace("locators:", "version: 4090, locators:");
    let (a, b) = (mesh.site(1, &xtr(1, FAST_PROBES))?, mesh.site(2, &versioned)?);
    assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    for (state, is_up) in [("down", 0), ("up", 1)].repeat(8) {
        mesh.set_link(&b.router, state)?;
        a.host.enter(|| {
            Ok(std::net::UdpSocket::bind("0.0.0.0:0")?.send_to(b"meanwhile", "10.2.0.2:9")?)
        })?;
        scrape_until(&b.router, "the link", |it| it.get("locus_interface_up", "core") == is_up)?;
    }
    b.router.await_row("database", |row| row["version"] == 11)?;
    wait_for("the new version", || {
        let is_answered = a.host.ping(1, "10.2.0.2")?.answered == 1;
        Ok((is_answered && a.router.table("map-cache")?[0]["version"] == 11).then_some(()))
    })?;
    stop(a.router).and(stop(b.router))
}

#[test]
fn a_map_server_that_is_killed_costs_no_packet_and_is_filled_again() -> Result<()> {
    let mesh = Mesh::new("")?;
    let site = |n| mesh.site(n, &xtr(n, "  register_interval: 1s"));
    let (a, b) = (site(1)?, site(2)?);
    let (_server, stream) = a.host.stream(&b.host, "10.2.0.2".parse()?, || {
        let server = mesh.server.restart()?;
        wait_for("registrations", || {
            Ok(server.table("registrations").ok().filter(|it| it.len() == 4))
        })?;
        Ok(server)
    })?;
    assert_eq!((stream.lost, a.host.ping(1, "fd00:2::2")?.answered), (0, 1));
    stop(a.router).and(stop(b.router))
}

#[test]
fn a_step_of_the_wall_clock_expires_nothing_and_takes_no_nonce_backwards() -> Result<()> {
    let mesh = Mesh::new("")?;
    mesh.server.edit(|config| config.replace("prefixes:", "replay_check: true, prefixes:"))?;
    mesh.server.tell(locus(), &["reload"])?;
    let config = xtr(1, "  register_interval: 1s");
    let (a, _b) = (mesh.site(1, &config)?, mesh.site(2, &xtr(2, ""))?);
    let (node, offset) = (a.router.node.clone(), a.router.node.folder.join("offset"));
    let start = || start_with_clock(&node, &offset, &config);
    let step = |to| {
        fs::write(offset.with_extension("new"), to)
            .and_then(|()| fs::rename(offset.with_extension("new"), &offset))
    };
    let registers_again = || {
        let count =
            |it: &locus_lab::Metrics| it.get("locus_map_server_messages_total", "registered");
        let before = count(&mesh.server.metrics()?);
        scrape_until(&mesh.server, "registrations", |it| count(it) > before + 2)
    };
    stop(a.router)?;
    step("+0")?;
    let router = start()?;
    assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    for (to, year) in [("@2099-01-01 00:00:00", "\n2099-"), ("@2001-01-01 00:00:00", "\n2001-")] {
        step(to)?;
        // A refused reload leaves a line in the log, with the time.
        router.edit(|config| config + "?")?;
        wait_for("the step", || {
            Ok(router.tell(locus(), &["reload"]).err().filter(|_| router.log().contains(year)))
        })?;
        registers_again()?;
        assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    }
    assert_eq!(router.metrics()?.sum("locus_map_requests_total"), 1);
    stop(router)?;
    let router = start()?;
    assert_eq!(registers_again()?.get("locus_map_server_messages_total", "replayed"), 0);
    assert_eq!(entries(&router)?, 1);
    stop(router)
}

#[test]
fn a_router_that_has_run_out_of_mbufs_recovers() -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let config = dpdk(1).replace("hugepages", "mbufs: 1023, hugepages")
        + &config().replace("core, device", "core, mac: '02:00:00:00:00:01', device");
    let router = Process::locus(&sites.xtrs[0], locus(), "run", &config)?;
    let _peer = start(&sites.xtrs[1], 1, &Sites::config(2))?;

    // With the control thread stalled, each kind of packet for it fills a queue with 256 mbufs.
    let (control, cable) =
        (Pid::from_raw(router.id() as i32), PacketSocket::open(&sites.xtrs[1], "core")?);
    stall(&router, control)?;
    let mac = [2, 0, 0, 0, 0, 1];
    for number in 0..300 {
        let [request, probe] = [Flood::Requests, Flood::Probes].map(|it| it.frame(number, mac));
        let reply =
            Ip::datagram(request.ip().source, request.ip().destination, (4342, 4342), &[0x20; 12]);
        let others =
            [reply, Ip::ping("192.0.2.2", "192.0.2.1", 16)].map(|it| Frame::new([2; 6], mac, &it));
        [request, probe]
            .into_iter()
            .chain(others)
            .try_for_each(|frame| cable.send(&frame.to_bytes()))?;
        let wanted = 850.min(4 * u64::from(number));
        scrape_until(&router, "the frames", |it| {
            it.get("locus_interface_rx_packets_total", "core") >= wanted
        })?;
    }
    let received = router.metrics()?.get("locus_interface_rx_packets_total", "core");
    assert!(received < 1200, "it had mbufs for all {received} frames");

    ptrace::detach(control, None)?;
    wait_for(
        "an answer",
        || Ok((sites.hosts[0].ping(1, "10.2.0.2")?.answered == 1).then_some(())),
    )?;
    stop(router)
}

#[test]
fn changes_wait_for_a_stalled_worker() -> Result<()> {
    let lab = lab()?;
    let router = start(&Sites::new(&lab)?.xtrs[0], 1, &config())?;
    let (file, worker) = (mappings(&router, 200_000)?, threads(&router, "worker-")?[0].0);
    router.tell(locus(), &["map-cache", "load", &file])?;
    stall(&router, worker)?;
    thread::scope(|scope| {
        let clearing = scope.spawn(|| router.tell(locus(), &["map-cache", "clear", "--all"]));
        let paused =
            router.await_log("changes wait for a stalled worker").and_then(|()| entries(&router));
        ptrace::detach(worker, None)?;
        assert!(paused? > 100_000);
        clearing.join().unwrap()
    })?;
    assert_eq!(entries(&router)?, 1);
    stop(router)
}

#[test]
fn a_stalled_worker_ends_the_process_once_it_has_held_up_a_change_for_too_long() -> Result<()> {
    let lab = lab()?;
    let mut router = start(&Sites::new(&lab)?.xtrs[0], 1, &config())?;
    router.tell(locus(), &["map-cache", "load", &mappings(&router, 100_000)?])?;
    let worker = threads(&router, "worker-")?[0].0;
    stall(&router, worker)?;
    let mut clearing = Command::new(locus());
    clearing.args(["map-cache", "clear", "--all", "--socket"]).arg(router.socket());
    let mut clearing = clearing.stderr(Stdio::null()).spawn()?;
    assert_exits_over_stall(&mut router, worker, "has held up a change")?;
    assert!(!clearing.wait()?.success());
    Ok(())
}

#[test]
fn a_stalled_worker_ends_the_process_before_old_entries_fill_the_memory() -> Result<()> {
    let lab = lab()?;
    let mut router = start(&Sites::new(&lab)?.xtrs[0], 1, &config())?;
    router.tell(locus(), &["map-cache", "load", &mappings(&router, 200_000)?])?;
    let worker = threads(&router, "worker-")?[0].0;
    stall(&router, worker)?;
    // Each change of the route replaces the path to every RLOC.
    for gateway in 2..10 {
        router.edit(|config| {
            config.replace(
                &format!("via: 192.0.2.{gateway}}}"),
                &format!("via: 192.0.2.{}}}", gateway + 1),
            )
        })?;
        if router.tell(locus(), &["reload"]).is_err() {
            break;
        }
    }
    assert_exits_over_stall(&mut router, worker, "old table entries")
}

fn assert_exits_over_stall(router: &mut Process, worker: Pid, words: &str) -> Result<()> {
    if router.await_log(words).is_err() {
        router.signal(Signal::SIGKILL)?;
    }
    // A process has not ended until its tracer has seen each thread go.
    wait::waitpid(worker, Some(wait::WaitPidFlag::__WALL))?;
    assert_eq!(router.wait()?.code(), Some(1), "{}", router.log());
    assert!(router.log().contains(words), "{}", router.log());
    Ok(())
}
