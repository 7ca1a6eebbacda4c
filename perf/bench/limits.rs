//! How a start grows with ten times the configuration, and what it takes to refuse one past a limit.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use locus_lab::{Process, dpdk_section};

use crate::bench::Bench;
use crate::report::{Report, Spread};

const ROUTER: &str = "roles: [itr, etr]
interfaces:
  - {name: core, side: core, device: 'net_null0,no-rx=1', addresses: 192.0.2.1/24}
  - {name: site, side: site, device: 'net_null1,no-rx=1', addresses: 10.1.0.1/24}
";

/// What there are many of, how many are usual, the start of their list, and one of them.
type Growth = (&'static str, u32, &'static str, fn(u32) -> String);

const GROWTHS: [Growth; 5] = [
    ("static mappings", 100_000, "map_cache:\n  static:\n", |n| {
        format!("{{eid: {}, locators: [{{rloc: 192.0.2.{}}}]}}", prefix(n), 2 + n % 200)
    }),
    ("database entries", 10_000, "database:\n", |n| {
        format!("{{eid: {}, version: 1, locators: [{{rloc: 192.0.2.1}}]}}", prefix(n))
    }),
    ("routes", 10_000, "routes:\n", |n| {
        format!("{{prefix: {}, via: 192.0.2.{}}}", prefix(n), 2 + n % 200)
    }),
    ("interfaces", 400, "", |n| {
        format!(
            "{{name: v{n}, side: site, device: net_null1, vlan: {}, instance: {n}, addresses: 10.2.0.1/24}}",
            n + 1
        )
    }),
    ("sites", 10_000, "sites:\n", |n| format!("{{name: s{n}, key: {n}, prefixes: {}}}", prefix(n))),
];

fn prefix(number: u32) -> String {
    format!("{}/24", Ipv4Addr::from_bits((0x20_0000 + number) << 8))
}

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    for (what, usual, list, entry) in GROWTHS {
        let (subcommand, start) = match what {
            "sites" => ("map-server", "listen: 127.0.0.1\n".into()),
            _ => ("run", dpdk_section(bench.control_core, &[bench.worker_core]) + ROUTER),
        };
        for count in [usual, 10 * usual] {
            let entries = String::from_iter((0..count).map(|n| format!("  - {}\n", entry(n))));
            let (node, began) = (bench.node()?, Instant::now());
            let program = Process::locus(
                &node,
                &bench.locus,
                subcommand,
                &format!("{start}{list}{entries}"),
            )?;
            report.add(
                format!("Start with {count} {what}"),
                "s",
                Spread::of([began.elapsed().as_secs_f64()]),
            );
            report.add("Its peak memory", "MiB", Spread::of([program.memory("VmHWM")?]));
            fs::remove_file(node.folder.join("locus.yaml"))?;
        }
    }
    let level = |n: usize| format!("a{}: &a{0} [{}]\n", n + 1, format!("*a{n}, ").repeat(100));
    let aliases = format!("a0: &a0 [{}]\n{}{}", "x, ".repeat(10_000), level(0), level(1));
    for (what, text) in [
        ("too many bytes", "#".repeat(129 << 20)),
        ("too many values", format!("[{}]", "1,".repeat(60 << 20))),
        ("too many brackets", "[".repeat(100 << 20)),
        ("too many levels", "- ".repeat(30_000_000)),
        ("aliases of 100 million values", aliases.clone()),
        ("the same in 100 MiB of comments", "#".repeat(100 << 20) + "\n" + &aliases),
    ] {
        let [seconds, kibibytes] = refuse(bench, &text)?;
        report.add(format!("Refusing a file with {what}"), "s", Spread::of([seconds]));
        report.add("Its peak memory", "MiB", Spread::of([kibibytes / 1024.0]));
    }
    Ok(())
}

fn refuse(bench: &Bench, text: &str) -> Result<[f64; 2]> {
    let file = bench.node()?.folder.join("locus.yaml");
    fs::write(&file, text)?;
    let output = Command::new("time")
        .arg("--format=%e %M")
        .arg(&bench.locus)
        .args(["check", "--config"])
        .arg(&file)
        .output()?;
    fs::remove_file(file)?;
    let printed = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.code() == Some(1) && printed.contains("fix:"), "{printed}");
    let (seconds, size) =
        printed.lines().last().and_then(|line| line.split_once(' ')).context("no figures")?;
    Ok([seconds.parse()?, size.parse()?])
}
