//! Threads: several of them, pinned, undisturbed and watched.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Context, Result};
use locus_sim::{Frame, Ip, pcap};
use nix::sys::{ptrace, wait};

use crate::support::{Sites, lab, scrape_until, stall, start, stop, threads};

/// Sends many flows and a TCP stream through two routers with two workers each.
fn exercise_two_workers(edit: impl Fn(String) -> String) -> Result<()> {
    let lab = lab()?;
    let sites = Sites::new(&lab)?;
    let routers = sites.start(2, edit)?;
    let receiver = sites.hosts[1].enter(|| Ok(UdpSocket::bind("10.2.0.2:9")?))?;
    receiver.set_read_timeout(Some(Duration::from_secs(60)))?;
    for flow in 0..100u8 {
        sites.hosts[0]
            .enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?.send_to(&[flow], "10.2.0.2:9")?))?;
        let mut data = [0];
        assert_eq!((receiver.recv(&mut data)?, data), (1, [flow]));
    }
    for router in &routers {
        let metrics = router.metrics()?;
        assert_eq!(
            metrics
                .series("locus_worker_rx_packets_total")
                .filter(|&(_, frames)| frames > 20)
                .count(),
            2
        );
    }
    sites.hosts[0].transfer(&sites.hosts[1], "10.2.0.2".parse()?, 4 << 20)?;

    let workers = threads(&routers[0], "worker-")?;
    assert_eq!(workers.len(), 2);
    for (_, status) in workers {
        let core = status
            .lines()
            .next()
            .and_then(|name| name.split('-').nth(1))
            .context("no core in the name")?;
        assert!(status.contains(&format!("Cpus_allowed_list:\t{core}\n")), "{status}");
    }
    routers.into_iter().try_for_each(stop)
}

#[test]
fn two_pinned_workers_share_the_flows() -> Result<()> {
    exercise_two_workers(|config| config.replace(",iface=", ",qpairs=2,iface="))
}

#[test]
fn a_worker_without_a_queue_on_a_device_sends_through_another() -> Result<()> {
    exercise_two_workers(|config| {
        let receiving =
            if config.contains("addresses: 10.1.") { "iface=site" } else { "iface=core" };
        config.replace(receiving, &format!("qpairs=2,{receiving}"))
    })
}

#[test]
fn a_busy_worker_makes_no_system_call_and_a_stalled_one_is_unhealthy() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("xtr")?;
    let (file, packet) = (node.folder.join("in.pcap"), Ip::udp("10.1.0.2", "10.2.0.2"));
    let packets = [packet.with_ttl(1), Ip::ping("10.1.0.2", "10.1.0.1", 8), packet];
    pcap::write(
        &file,
        packets.map(|packet| Frame::new([2; 6], [2, 0, 0, 0, 0, 1], &packet).to_bytes()),
    );
    let config = Sites::config(1)
        .replace(
            "'net_af_packet0,iface=site'",
            &format!(
                "'net_pcap0,rx_pcap={},infinite_rx=1', mac: '02:00:00:00:00:01'",
                file.display()
            ),
        )
        .replace("net_af_packet1,iface=core", "net_null0,no-rx=1");
    let router = start(
        &node,
        1,
        &(config + "neighbors: [{interface: core, address: 192.0.2.2, mac: '02:00:00:00:00:22'}]"),
    )?;
    let worker = threads(&router, "worker-")?[0].0;

    stall(&router, worker)?;

    // From here on the worker would stop at its first system call, and forward nothing more.
    let before = router.metrics()?.sum("locus_packets_total");
    ptrace::syscall(worker, None)?;
    scrape_until(&router, "a million packets", |metrics| {
        metrics.sum("locus_packets_total") > before + 1_000_000
    })?;
    assert_eq!(router.health()?, 200);
    ptrace::interrupt(worker)?;
    wait::waitpid(worker, Some(wait::WaitPidFlag::__WALL))?;
    ptrace::detach(worker, None)?;
    router.stop_router()
}
