//! `locus demo`.

use std::io::Write;
use std::net::IpAddr;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Args;
use locus_lab::{Chain, Lab, Process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::signals::Flag;

const HOST_B: [&str; 2] = ["10.2.0.2", "fd00:2::2"];
const PINGS: usize = 3;
const TRANSFER_MIB: usize = 16;

#[derive(Args)]
pub(super) struct Options {
    /// Leave the lab up, and print what to try
    #[arg(long)]
    keep: bool,
    /// Remove a lab that was kept
    #[arg(long, conflicts_with = "keep")]
    remove: bool,
    /// What the names of the lab's namespaces start with
    #[arg(long, default_value = "locus")]
    name: String,
}

pub(super) fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    if options.remove {
        let existed = Lab::remove(&options.name)?;
        writeln!(out, "{}", if existed { "The lab is removed." } else { "There is no such lab." })?;
        return Ok(());
    }
    let interrupted = Flag::on(&[SIGINT, SIGTERM, SIGHUP])?;
    let proceed = || {
        ensure!(!interrupted.is_raised(), "interrupted; the lab is removed");
        Ok(())
    };

    let lab = Lab::new(&options.name)?;
    writeln!(
        out,
        "Starting four routers on DPDK and a Map-Server, each in a network namespace of its own:\n\n{}\n",
        Chain::DIAGRAM
    )?;
    let program = std::env::current_exe()?;
    let chain = Chain::build(&lab, &program, "", proceed)?;
    writeln!(
        out,
        "Both sites have registered. The Map-Caches are empty, so the first packets wait for mappings."
    )?;
    for address in HOST_B {
        proceed()?;
        ping(&chain, address, out)?;
    }
    for address in HOST_B {
        proceed()?;
        transfer(&chain, address.parse()?, out)?;
    }
    proceed()?;
    change_locators(&chain, &program, out)?;
    print_mappings(&chain, &program, out)?;
    print_counters(&chain.routers, out)?;
    proceed()?;

    if options.keep {
        print_suggestions(&chain, &program, &options.name, out)?;
        lab.keep(chain.into_processes());
    } else {
        chain.into_processes().try_for_each(|process| process.stop().map(drop))?;
        drop(lab);
        writeln!(
            out,
            "\nEvery router stopped cleanly, and the lab is removed. Use --keep to explore it."
        )?;
    }
    Ok(())
}

fn ping(chain: &Chain, address: &str, out: &mut impl Write) -> Result<()> {
    let ping = chain.host_a.ping(PINGS, address)?;
    ensure!(ping.answered == PINGS, "pings were lost:\n{}", ping.output);
    writeln!(out, "host-a pings {address}")?;
    ping.output
        .lines()
        .filter(|line| line.contains("bytes from"))
        .try_for_each(|line| writeln!(out, "  {line}"))?;
    Ok(())
}

fn transfer(chain: &Chain, address: IpAddr, out: &mut impl Write) -> Result<()> {
    let transfer = chain.host_a.transfer(&chain.host_b, address, TRANSFER_MIB << 20)?;
    writeln!(out, "host-a sends {TRANSFER_MIB} MiB over TCP to {address}")?;
    writeln!(
        out,
        "  took {:.2} s; SHA-256 {}... at both ends",
        transfer.elapsed.as_secs_f64(),
        &transfer.checksum[..16]
    )?;
    Ok(())
}

fn change_locators(chain: &Chain, program: &Path, out: &mut impl Write) -> Result<()> {
    let version = Chain::FIRST_VERSION + 1;
    writeln!(
        out,
        "\nhost-a streams to host-b, whose mapping is cached for 24 hours. xtr-b moves to {} and reloads:",
        Chain::SPARE
    )?;
    let ((reloaded, hops), stream) =
        chain.host_a.stream(&chain.host_b, HOST_B[0].parse()?, || {
            chain.restate_b(version, &[Chain::SPARE, Chain::MAIN])?;
            let start = Instant::now();
            Ok((chain.xtr_b().tell(program, &["reload"])?, chain.follow(version, start)?))
        })?;
    reloaded.lines().try_for_each(|line| writeln!(out, "  {line}"))?;
    for (router, time) in hops {
        writeln!(out, "  {router} has version {version} after {} ms", time.as_millis())?;
    }
    ensure!(stream.lost == 0, "{} of {} packets were lost", stream.lost, stream.sent);
    Ok(writeln!(out, "  all {} packets arrived", stream.sent)?)
}

fn print_mappings(chain: &Chain, program: &Path, out: &mut impl Write) -> Result<()> {
    let rtr = &chain.routers[1];
    writeln!(out, "\n{} has learned:", rtr.node.name)?;
    Ok(write!(out, "{}", rtr.show(program, &["map-cache"])?)?)
}

fn print_counters(routers: &[Process], out: &mut impl Write) -> Result<()> {
    writeln!(
        out,
        "\n{:<6} {:>9} {:>8} {:>8} {:>8} {:>9}  dropped",
        "router", "received", "encap", "reencap", "decap", "consumed"
    )?;
    for router in routers {
        let metrics = router.metrics()?;
        let [encap, reencap, decap] =
            ["encap", "reencap", "decap"].map(|op| metrics.get("locus_packets_total", op));
        let (received, consumed) = (
            metrics.sum("locus_interface_rx_packets_total"),
            metrics.sum("locus_consumed_packets_total"),
        );
        let drops: Vec<_> =
            metrics.drops().iter().map(|(reason, count)| format!("{count} {reason}")).collect();
        let drops = if drops.is_empty() { "0".into() } else { drops.join(", ") };
        writeln!(
            out,
            "{:<6} {received:>9} {encap:>8} {reencap:>8} {decap:>8} {consumed:>9}  {drops}",
            router.node.name
        )?;
    }
    writeln!(
        out,
        "(too_big is path MTU discovery at work; other_station is the neighbours' chatter.)"
    )?;
    Ok(())
}

fn print_suggestions(
    chain: &Chain,
    program: &Path,
    name: &str,
    out: &mut impl Write,
) -> Result<()> {
    let (host, underlay, rtr) =
        (&chain.host_a.namespace, &chain.switch.namespace, &chain.routers[1].node);
    writeln!(out, "\nThe lab is still up. As root, try:")?;
    writeln!(out, "  ip netns exec {host} ping 10.2.0.2")?;
    writeln!(out, "  ip netns exec {host} traceroute -n fd00:2::2")?;
    writeln!(out, "  ip netns exec {underlay} tshark -i {} -f 'udp port 4341'", rtr.name)?;
    writeln!(out, "  ip netns exec {} curl -s 127.0.0.1:9342/metrics", rtr.namespace)?;
    let (locus, server) = (program.display(), &chain.map_server);
    writeln!(
        out,
        "  ip netns exec {} {locus} lig 10.2.0.2 --resolver 192.0.2.100",
        server.node.namespace
    )?;
    writeln!(out, "  {locus} show registrations --socket {}", server.socket().display())?;
    writeln!(
        out,
        "  {locus} drain {} --socket {}",
        Chain::SPARE,
        chain.xtr_b().socket().display()
    )?;
    writeln!(out, "  cat {}", rtr.folder.join("locus.yaml").display())?;
    writeln!(out, "and to remove it:\n  {} demo --remove --name {name}", program.display())?;
    Ok(())
}
