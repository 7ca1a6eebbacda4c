//! Ten minutes of traffic through four routers, while mappings, links and the Map-Server come and go.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use locus_lab::{Chain, Lab, Process, wait_for};

use crate::bench::Bench;
use crate::report::{Report, Spread};

const LENGTH: Duration = Duration::from_mins(10);
/// From the middle third of the rounds to the last. Each has its median, since the allocator gives memory
/// back in bursts.
const MOST_GROWTH_MIB: f64 = 8.0;
const MAPPINGS: u32 = 10_000;

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let lab = Lab::new(&format!("locus-soak-{}", std::process::id()))?;
    let mut chain = Chain::build(&lab, &bench.locus, "  register_interval: 1s", || Ok(()))?;
    let mut sizes = vec![Vec::new(); chain.routers.len()];
    let (began, mut rounds, mut sent, mut lost) = (Instant::now(), 0, 0, 0);
    while began.elapsed() < LENGTH {
        rounds += 1;
        let stream = chain
            .host_a
            .stream(&chain.host_b, "10.2.0.2".parse()?, || churn(bench, &chain, rounds));
        let ((), stream) =
            stream.with_context(|| format!("round {rounds}:\n{}", diagnostics(bench, &chain)))?;
        (sent, lost) = (sent + stream.sent, lost + stream.lost);
        if rounds % 10 == 0 {
            chain.map_server = chain.map_server.restart()?;
            wait_for("registrations", || {
                Ok((chain.map_server.table("registrations")?.len() == 4).then_some(()))
            })?;
        }
        for (router, sizes) in chain.routers.iter().zip(&mut sizes) {
            sizes.push(router.memory("VmRSS")?);
        }
    }
    let growth = |sizes: &Vec<f64>| {
        let thirds = Vec::from_iter(
            sizes.rchunks(sizes.len() / 3).map(|it| Spread::of(it.iter().copied()).median),
        );
        thirds[0] - thirds[1]
    };
    let growths: Vec<_> = sizes.iter().map(growth).collect();
    let received =
        |router: &Process| Ok(router.settled()?.sum("locus_interface_rx_packets_total") as f64);
    let received: Vec<_> = chain.routers.iter().map(received).collect::<Result<_>>()?;
    report.add("Rounds of churn", "", Spread::of([rounds.into()]));
    report.add("Received by a router, and all accounted for", "packets", Spread::of(received));
    report.add(format!("Lost of a stream of {sent}"), "packets", Spread::of([lost.into()]));
    report.add("A router's growth in the last third", "MiB", Spread::of(growths.clone()));
    report.add("Its size", "MiB", Spread::of(sizes.concat()));
    ensure!(growths.iter().all(|&growth| growth < MOST_GROWTH_MIB), "the memory is not flat");
    chain.routers.into_iter().try_for_each(Process::stop_router)
}

fn churn(bench: &Bench, chain: &Chain, round: u32) -> Result<()> {
    // Site B moves between its links, and the one that it has left flaps.
    let etr = [Chain::MAIN, Chain::SPARE][round as usize % 2];
    let version = Chain::FIRST_VERSION + round as u16;
    chain.restate_b(version, &[etr])?;
    chain.xtr_b().tell(&bench.locus, &["reload"])?;
    chain.follow(version, Instant::now())?;
    for state in ["down", "up"].into_iter().filter(|_| etr == Chain::MAIN) {
        chain.switch.ip(&format!("link set dev spare {state}"))?;
        sleep(Duration::from_millis(300));
    }

    // Mappings that no round has had before come and go, and a host scans addresses that have none.
    let line = |n| {
        let [eid, rloc] =
            [0x2000_0000, 0x6440_0000].map(|base| Ipv4Addr::from_bits(base + round * MAPPINGS + n));
        format!(r#"{{"eid": "{eid}/32", "locators": {{"rloc": "{rloc}"}}}}"#) + "\n"
    };
    let file = chain.switch.folder.join("entries.jsonl");
    fs::write(&file, String::from_iter((0..MAPPINGS).map(line)))?;
    for router in &chain.routers {
        router.tell(&bench.locus, &["map-cache", "load", &file.to_string_lossy()])?;
        router.tell(&bench.locus, &["map-cache", "clear", "--all", "--prefix", "32.0.0.0/8"])?;
    }
    let socket = chain.host_a.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    for n in 0..200 {
        let host =
            Ipv4Addr::from_bits(0x4000_0000 | (round * 200 + n).wrapping_mul(0x9e37_79b1) >> 3);
        socket.send_to(b"anyone?", (host, 9))?;
    }
    chain.routers[0].tell(&bench.locus, &["map-cache", "clear", "--prefix", "64.0.0.0/2"])?;
    chain.host_a.transfer(&chain.host_b, "fd00:2::2".parse()?, 1 << 20)?;
    // A router follows one SMR for a prefix in 3 seconds.
    sleep(Duration::from_secs(3));
    Ok(())
}

fn diagnostics(bench: &Bench, chain: &Chain) -> String {
    let tables = |router: &Process| {
        ["drops", "map-cache", "locators", "paths"]
            .map(|table| router.show(&bench.locus, &[table]).unwrap_or_default())
            .concat()
    };
    chain
        .routers
        .iter()
        .map(|router| format!("--- {} ---\n{}", router.node.name, tables(router)))
        .collect()
}
