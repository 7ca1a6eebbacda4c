//! `locus demo`.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use clap::Args;
use locus_lab::{Chain, Lab, Process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::signals::Flag;

const HOST_B: [&str; 2] = ["10.2.0.2", "fd00:2::2"];
const PINGS: usize = 3;
const TRANSFER_MIB: usize = 16;

#[derive(Args)]
pub(crate) struct Options {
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

pub(crate) fn run(options: &Options) -> Result<()> {
    if options.remove {
        let existed = Lab::remove(&options.name)?;
        println!("{}", if existed { "The lab is removed." } else { "There is no such lab." });
        return Ok(());
    }
    let interrupted = Flag::on(&[SIGINT, SIGTERM, SIGHUP])?;
    let proceed = || {
        ensure!(!interrupted.is_raised(), "interrupted; the lab is removed");
        Ok(())
    };

    let lab = Lab::new(&options.name)?;
    println!(
        "Starting four routers on DPDK, each in a network namespace of its own:\n\n{}\n",
        Chain::DIAGRAM
    );
    let chain = Chain::build(&lab, &std::env::current_exe()?, proceed)?;
    for address in HOST_B {
        proceed()?;
        ping(&chain, address)?;
    }
    for address in HOST_B {
        proceed()?;
        transfer(&chain, address.parse()?)?;
    }
    print_counters(&chain.routers)?;
    proceed()?;

    if options.keep {
        print_suggestions(&chain, &options.name)?;
        lab.keep(chain.routers);
    } else {
        chain.routers.into_iter().try_for_each(|router| router.stop().map(drop))?;
        drop(lab);
        println!(
            "\nEvery router stopped cleanly, and the lab is removed. Use --keep to explore it."
        );
    }
    Ok(())
}

fn ping(chain: &Chain, address: &str) -> Result<()> {
    let ping = chain.host_a.ping(PINGS, address)?;
    ensure!(ping.answered == PINGS, "pings were lost:\n{}", ping.output);
    println!("host-a pings {address}");
    ping.output
        .lines()
        .filter(|line| line.contains("bytes from"))
        .for_each(|line| println!("  {line}"));
    Ok(())
}

fn transfer(chain: &Chain, address: IpAddr) -> Result<()> {
    let transfer = chain.host_a.transfer(&chain.host_b, address, TRANSFER_MIB << 20)?;
    println!("host-a sends {TRANSFER_MIB} MiB over TCP to {address}");
    println!(
        "  took {:.2} s; SHA-256 {}... at both ends",
        transfer.elapsed.as_secs_f64(),
        &transfer.checksum[..16]
    );
    Ok(())
}

fn print_counters(routers: &[Process]) -> Result<()> {
    println!(
        "\n{:<6} {:>9} {:>8} {:>8} {:>8} {:>9}  dropped",
        "router", "received", "encap", "reencap", "decap", "consumed"
    );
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
        println!(
            "{:<6} {received:>9} {encap:>8} {reencap:>8} {decap:>8} {consumed:>9}  {drops}",
            router.node.name
        );
    }
    println!("(too_big is path MTU discovery at work; other_station is the neighbours' chatter.)");
    Ok(())
}

fn print_suggestions(chain: &Chain, name: &str) -> Result<()> {
    let (host, underlay, rtr) =
        (&chain.host_a.namespace, &chain.switch.namespace, &chain.routers[1].node);
    println!("\nThe lab is still up. As root, try:");
    println!("  ip netns exec {host} ping 10.2.0.2");
    println!("  ip netns exec {host} traceroute -n fd00:2::2");
    println!("  ip netns exec {underlay} tshark -i {} -f 'udp port 4341'", rtr.name);
    println!("  ip netns exec {} curl -s 127.0.0.1:9342/metrics", rtr.namespace);
    println!("  cat {}", rtr.folder.join("locus.yaml").display());
    println!(
        "and to remove it:\n  {} demo --remove --name {name}",
        std::env::current_exe()?.display()
    );
    Ok(())
}
