//! A table of the Internet's size from BIRD, and what a change costs in it and in an empty one.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use locus_lab::{Node, Process, wait_for};
use rand::prelude::*;
use serde_json::json;

use crate::bench::Bench;
use crate::forwarders::locus;
use crate::report::{Report, Spread};

const IPV4_ROUTES: usize = 1_000_000;
const IPV6_ROUTES: usize = 200_000;
const LONGEST_LOAD: Duration = Duration::from_mins(10);
/// Each is added, replaced and removed in a turn.
const CHANGED_PREFIXES: usize = 600;
/// Long enough for the router to finish one change before the next.
const GAP: Duration = Duration::from_millis(2);
const SETTLING: Duration = Duration::from_millis(200);

const ROUTER: &str = "roles: [rtr]
interfaces:
  - {name: core, side: core, device: 'net_af_packet0,iface=core', tap: locus0,
     addresses: [192.0.2.1/24, '2001:db8::1/64']}";

const BIRD: &str = "
router id 192.0.2.1;
protocol device {}
protocol kernel { scan time 3600; ipv4 { export all; }; }
protocol kernel { scan time 3600; ipv6 { export all; }; }
template bgp upstream { local as 65011; connect delay time 1; connect retry time 1; }
protocol bgp from upstream { neighbor 192.0.2.2 as 65000; ipv4 { import all; export none; }; }
protocol bgp from upstream { neighbor 2001:db8::2 as 65000; ipv6 { import all; export none; }; }
";

const PEER: &str = "
router id 192.0.2.2;
protocol device {}
template bgp locus { local as 65000; passive on; }
protocol bgp from locus { neighbor 192.0.2.1 as 65011; ipv4 { import none; export all; }; }
protocol bgp from locus { neighbor 2001:db8::1 as 65011; ipv6 { import none; export all; }; }
";

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let mut random = StdRng::seed_from_u64(1);
    let ((empty, _), (full, peer)) = (start(bench)?, start(bench)?);
    let (ipv4, ipv6) = (
        prefixes(IPV4_ROUTES, || ipv4_prefix(&mut random)),
        prefixes(IPV6_ROUTES, || ipv6_prefix(&mut random)),
    );
    let statics = [("ipv4", &ipv4), ("ipv6", &ipv6)].map(|(family, prefixes)| {
        let routes =
            String::from_iter(prefixes.iter().map(|it| format!("route {it} blackhole;\n")));
        format!("protocol static {{ {family};\n{routes}}}\n")
    });
    let _peer = Process::bird(&peer, &(PEER.to_owned() + &statics.concat()))?;
    wait_for("the peer", || Ok(peer.run("ss -Htl")?.contains("bgp").then_some(())))?;

    let (memory, spent) = (full.memory("VmRSS")?, processor_time(&full)?);
    let (_bird, started) = (Process::bird(&full.node, BIRD)?, Instant::now());
    let kernel_has_all = || {
        let ipv4 = full.node.run("grep -m1 Prefixes: /proc/net/fib_triestat")?;
        let ipv6 = full.node.run("cat /proc/net/rt6_stats")?;
        let ipv4: usize = ipv4.split_whitespace().last().context("no count")?.parse()?;
        let ipv6 = usize::from_str_radix(ipv6.split(' ').nth(3).context("no count")?, 16)?;
        anyhow::Ok(ipv4 >= IPV4_ROUTES && ipv6 >= IPV6_ROUTES)
    };
    // Listing the router's routes takes it seconds, so that waits until it may have them all.
    let (time, spent) = loop {
        ensure!(started.elapsed() < LONGEST_LOAD, "the table has not loaded:\n{}", full.log());
        sleep(Duration::from_secs(1));
        if kernel_has_all()? {
            await_quiet(&full)?;
            let so_far = (started.elapsed(), processor_time(&full)? - spent);
            if imported(&full)? == IPV4_ROUTES + IPV6_ROUTES {
                break so_far;
            }
        }
    };
    let mut add = |what, unit, value| report.add(what, unit, Spread::of([value]));
    add("Loading 1,200,000 routes by BGP", "s", time.as_secs_f64());
    add("The router's processor time for that", "s", spent);
    add("Memory for them", "MiB", full.memory("VmRSS")? - memory);

    for (how, gap) in [("alone", GAP), ("in a burst", Duration::ZERO)] {
        let (mut in_empty, mut in_full) = (Vec::new(), Vec::new());
        for _ in 0..bench.rounds {
            let candidates = std::iter::repeat_with(|| match random.random_ratio(1, 6) {
                true => ipv6_prefix(&mut random),
                false => ipv4_prefix(&mut random),
            });
            let mut seen = BTreeSet::new();
            let new = candidates
                .filter(|it| !ipv4.contains(it) && !ipv6.contains(it) && seen.insert(it.clone()));
            let new = Vec::from_iter(new.take(CHANGED_PREFIXES));
            in_empty.push(cost_of_change(&empty, &new, gap)?);
            in_full.push(cost_of_change(&full, &new, gap)?);
        }
        let ratio = Spread::of_ratios(&in_full, &in_empty);
        report.add(format!("A change {how}, in an empty table"), "µs", Spread::of(in_empty));
        report.add(format!("A change {how}, in the full table"), "µs", Spread::of(in_full));
        report.add("Full over empty", "times", ratio);
    }

    // Only a reading of the whole table shows that this route has gone with its source.
    full.node.ip("address add 172.16.0.1/32 dev lo")?;
    full.node.ip("route add 240.0.0.0/8 via 192.0.2.2 src 172.16.0.1")?;
    await_quiet(&full)?;
    // The new address has caused a reading too, and the router pauses after each.
    sleep(Duration::from_secs(20));
    ensure!(imported(&full)? == IPV4_ROUTES + IPV6_ROUTES + 1, "the changes have left routes");
    let spent = processor_time(&full)?;
    full.node.ip("address del 172.16.0.1/32 dev lo")?;
    await_quiet(&full)?;
    let spent = processor_time(&full)? - spent;
    ensure!(imported(&full)? == IPV4_ROUTES + IPV6_ROUTES, "the table was not read again");
    report.add("Processor time to read the IPv4 table again", "s", Spread::of([spent]));
    [empty, full].into_iter().try_for_each(Process::stop_router)
}

/// A router, and the node at the other end of its link.
fn start(bench: &Bench) -> Result<(Process, Node)> {
    let (node, peer) = (bench.node()?, bench.node()?);
    for each in [&node, &peer] {
        each.sysctl("ipv6/conf/default/disable_ipv6", "0")?;
    }
    node.connect("core", &peer, "eth0")?;
    node.hide_device("core")?;
    peer.configure("eth0", &["192.0.2.2/24", "2001:db8::2/64"], &[])?;
    Ok((locus::start(bench, &node, ROUTER, 1, "idle: adaptive")?, peer))
}

fn prefixes(count: usize, mut one: impl FnMut() -> String) -> BTreeSet<String> {
    let mut all = BTreeSet::new();
    while all.len() < count {
        all.insert(one());
    }
    all
}

/// Anywhere from 1.0.0.0 to 191.255.255.0 but in 127.0.0.0/8. Most are /24s.
fn ipv4_prefix(random: &mut StdRng) -> String {
    let len = if random.random_ratio(3, 5) { 24 } else { random.random_range(16..24) };
    let first = random.random_range(1..191);
    let bits = (first + u32::from(first >= 127)) << 24 | random.random_range(0..1 << 24);
    format!("{}/{len}", Ipv4Addr::from_bits(bits & u32::MAX << (32 - len)))
}

/// Anywhere in 2400::/6. Most are /48s.
fn ipv6_prefix(random: &mut StdRng) -> String {
    let len = if random.random_bool(0.5) { 48 } else { random.random_range(29..48) };
    let bits = 0x2400 << 112 | random.random::<u128>() >> 6;
    format!("{}/{len}", Ipv6Addr::from_bits(bits & u128::MAX << (128 - len)))
}

/// The router's processor time for each change in microseconds, beyond what it takes when idle.
fn cost_of_change(router: &Process, prefixes: &[String], gap: Duration) -> Result<f64> {
    let mut ip = router.node.command("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn()?;
    let mut input = ip.stdin.take().context("no pipe")?;
    let (before, started) = (processor_time(router)?, Instant::now());
    for (verb, host) in [("add", 2), ("replace", 3), ("del", 3)] {
        for prefix in prefixes {
            let network = if prefix.contains(':') { "2001:db8::" } else { "192.0.2." };
            input.write_all(format!("route {verb} {prefix} via {network}{host}\n").as_bytes())?;
            sleep(gap);
        }
        // Or a burst's changes to one prefix would reach the router as one.
        sleep(SETTLING);
    }
    drop(input);
    ensure!(ip.wait()?.success(), "ip has failed");
    let (after, time) = (processor_time(router)?, started.elapsed());
    sleep(time);
    let idle = processor_time(router)? - after;
    Ok((after - before - idle) * 1e6 / (3 * prefixes.len()) as f64)
}

/// That of the control thread and the `kernel` thread, in seconds.
fn processor_time(router: &Process) -> Result<f64> {
    Ok(thread_time(router, "locus")? + thread_time(router, "kernel")?)
}

fn thread_time(router: &Process, name: &str) -> Result<f64> {
    for task in fs::read_dir(format!("/proc/{}/task", router.id()))? {
        let task = task?.path();
        if fs::read_to_string(task.join("comm"))?.trim() == name {
            let figures = fs::read_to_string(task.join("schedstat"))?;
            return Ok(figures.split(' ').next().context("no time")?.parse::<f64>()? / 1e9);
        }
    }
    anyhow::bail!("the router has no thread called {name}")
}

fn await_quiet(router: &Process) -> Result<()> {
    wait_for("the import to end", || {
        let before = thread_time(router, "kernel")?;
        sleep(SETTLING);
        Ok((thread_time(router, "kernel")? - before < 0.001).then_some(()))
    })
}

/// How many of the kernel's routes `locus show routes` would list.
fn imported(router: &Process) -> Result<usize> {
    let mut stream = UnixStream::connect(router.socket())?;
    writeln!(stream, "{}", json!({"show": {"table": "routes"}}))?;
    let mut lines = BufReader::new(stream).lines();
    lines.try_fold(0, |count, line| Ok(count + usize::from(line?.contains("\"kernel\""))))
}
