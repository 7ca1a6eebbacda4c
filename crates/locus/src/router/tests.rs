//! The real worker on real DPDK, polled by hand. DPDK starts once in a process, so this is one test.

use std::time::Instant;

use locus_forward::{DropReason, Operation, Totals};
use locus_sim::neighbor::Message;
use locus_sim::{Frame, Ip, address, pcap};
use locus_tables::Guard;

use super::*;

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// Good packets, and one for each kind of exception.
fn traffic() -> impl Iterator<Item = Vec<u8>> {
    let (out, back) = (Ip::udp("10.1.0.2", "10.2.0.2"), Ip::udp("10.2.0.2", "10.1.0.2"));
    let site = [
        out.clone(),
        out.with_ttl(1),
        Ip { dont_fragment: false, ..out.clone().sized(1500) },
        Ip::udp("10.1.0.2", "10.9.0.2"),
        Ip::udp("10.1.0.2", "10.1.0.77"),
        Ip::ping("10.1.0.2", "10.1.0.1", 8),
    ];
    let versioned =
        |version| back.tunnel_with([0x10, 0, 0, version, 0, 0, 0, 0], "192.0.2.2", "192.0.2.1");
    let core = [
        versioned(68),
        versioned(69),
        versioned(70),
        back.tunnel("192.0.2.2", "192.0.2.1"),
        out.tunnel("192.0.2.3", "192.0.2.1"),
    ];
    let frames = site.map(|packet| Frame::new([2; 6], MAC, &packet)).into_iter();
    let frames = frames
        .chain(core.map(|packet| Frame { vlan: Some(9), ..Frame::new([2; 6], MAC, &packet) }));
    frames
        .chain([Message::question(address("10.1.0.3"), address("10.1.0.1")).frame()])
        .map(|frame| frame.to_bytes())
}

#[test]
fn a_busy_worker_never_allocates_and_every_mbuf_comes_back() {
    let folder = tempfile::tempdir().unwrap();
    let replay = folder.path().join("in.pcap");
    pcap::write(&replay, traffic());
    let yaml = format!(
        "roles: [itr, etr, rtr]
dpdk: {{control_core: {}, hugepages: false}}
interfaces:
  - {{name: site, side: site, device: 'net_pcap0,rx_pcap={},infinite_rx=1', mac: '02:00:00:00:00:01', addresses: 10.1.0.1/24}}
  - {{name: core, side: core, device: net_pcap0, vlan: 9, mac: '02:00:00:00:00:01', addresses: 192.0.2.1/24}}
neighbors:
  - {{interface: core, address: 192.0.2.2, mac: '02:00:00:00:00:22'}}
  - {{interface: site, address: 10.1.0.2, mac: '02:00:00:00:00:02'}}
database: [{{eid: 10.1.0.0/24, version: 69, locators: [{{rloc: 192.0.2.1}}]}}]
map_cache: {{static: [{{eid: 10.2.0.0/24, locators: [{{rloc: 192.0.2.2}}]}}]}}
state_dir: {}",
        locus_lab::usable_cores().unwrap()[0],
        replay.display(), folder.path().display()
    );
    let config = Config::parse(&yaml, "test.yaml".as_ref()).unwrap().config;
    let saved = SavedState::load(&config).unwrap();
    let memory = Memory::plan(&config, 0);
    let eal = start_dpdk(&config, memory).unwrap();
    let mut pools = Pools::new(&eal, memory);
    let Assembly { mut workers, mut control, .. } =
        assemble("test.yaml".into(), config, saved, &eal, &mut pools).unwrap();

    let (mut guard, start) = (Guard::pin(), Instant::now());
    for round in 0..200 {
        let allocations =
            allocation_counter::measure(|| assert!((0..10).all(|_| workers[0].poll(&mut guard))));
        assert_eq!(allocations, allocation_counter::AllocationInfo::default());
        control.poll(start + std::time::Duration::from_millis(50) * round);
    }

    let status = Arc::clone(&workers[0].status);
    let totals = Totals(&[&status.counters]);
    assert!(
        [Operation::Encap, Operation::Decap, Operation::Reencap]
            .into_iter()
            .all(|op| totals.forwarded(op) > 10_000)
    );
    assert!(
        [DropReason::TtlExpired, DropReason::Throttled, DropReason::VersionNewer]
            .into_iter()
            .all(|reason| totals.dropped(reason) > 0)
    );
    assert!(pools.in_use() > 0);
    drop((workers, control));
    assert_eq!(pools.in_use(), 0);
}
