//! How many packet buffers there are, how large, and where.

use std::fs;

use anyhow::{Result, anyhow, bail};
use dpdk::{AfPacket, Eal, Mempool, PoolSize, RING_SIZE};
use locus_config::{Config, Hugepages};
use locus_forward::{BURST, punt};

use super::egress::INBOX_DEPTH;

/// An Ethernet header with two tags, and the frame check sequence.
const FRAME_OVERHEAD: u16 = 26;
/// For DPDK's own structures and the devices' rings.
const RESERVE: u64 = 64 << 20;

/// The plan, which has to be made before DPDK starts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Memory {
    pool: PoolSize,
    pub(super) uses_hugepages: bool,
}

impl Memory {
    pub(super) fn plan(config: &Config) -> Result<Self> {
        Self::plan_with(config, free_hugepage_bytes())
    }

    fn plan_with(config: &Config, free: u64) -> Result<Self> {
        let for_mtus = config.interfaces.iter().map(|interface| interface.mtu + FRAME_OVERHEAD);
        let for_drivers = config
            .devices
            .iter()
            .filter_map(|device| AfPacket::parse(&device.name, &device.arguments));
        let frame_len =
            for_mtus.chain(for_drivers.map(|device| device.frame_len)).max().unwrap_or_default();
        let pool = PoolSize {
            count: config.dpdk.mbufs.unwrap_or_else(|| enough_buffers(config)),
            frame_len,
        };

        let needed = pool.memory() + RESERVE;
        let uses_hugepages = match config.dpdk.hugepages {
            Hugepages::Off => false,
            Hugepages::Required => true,
            Hugepages::Auto => free >= needed || config.devices.iter().any(|device| device.is_pci),
        };
        if uses_hugepages && free < needed {
            bail!(
                "the router needs {} MiB of hugepages, and {} MiB are free\n  fix: raise vm.nr_hugepages by {} with sysctl, or set `dpdk.hugepages: false`",
                needed >> 20,
                free >> 20,
                (needed - free).div_ceil(2 << 20),
            );
        }
        Ok(Self { pool, uses_hugepages })
    }

    /// Neither choice leaves files behind, so any number of routers can share a machine.
    pub(super) fn eal_arguments(self) -> Vec<String> {
        if self.uses_hugepages {
            return vec!["--in-memory".into()];
        }
        // A buffer that is smaller than a page may not cross into the next, which wastes up to half.
        let mebibytes = (2 * self.pool.memory() + RESERVE) >> 20;
        vec!["--no-huge".into(), "--no-shconf".into(), format!("-m{mebibytes}")]
    }
}

/// Enough for every ring, queue and cache to be full at once.
fn enough_buffers(config: &Config) -> u32 {
    let (workers, ports) = (config.dpdk.worker_cores.len(), config.devices.len());
    let per_queue = 2 * usize::from(RING_SIZE) + BURST;
    let per_thread = PoolSize::MAX_CACHED as usize;
    let total = ports * (workers * per_queue + 2 * INBOX_DEPTH)
        + workers * (per_thread + BURST + punt::CAPACITY)
        + per_thread;
    (total + 1).next_power_of_two() as u32 - 1
}

fn free_hugepage_bytes() -> u64 {
    let free = |size: fs::DirEntry| {
        let kibibytes: u64 = size
            .file_name()
            .to_str()?
            .strip_prefix("hugepages-")?
            .strip_suffix("kB")?
            .parse()
            .ok()?;
        let pages: u64 =
            fs::read_to_string(size.path().join("free_hugepages")).ok()?.trim().parse().ok()?;
        Some((pages * kibibytes) << 10)
    };
    fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten().filter_map(free).sum()
}

/// A pool for each NUMA node that has a port.
pub(super) struct Pools<'eal> {
    eal: &'eal Eal,
    memory: Memory,
    pools: Vec<(Option<u32>, Mempool<'eal>)>,
}

impl<'eal> Pools<'eal> {
    pub(super) fn new(eal: &'eal Eal, memory: Memory) -> Self {
        Self { eal, memory, pools: Vec::new() }
    }

    /// The pool for a port on `node`, and the node that it is really on. Without hugepages, DPDK
    /// has one block of memory and cannot choose.
    pub(super) fn near(&mut self, node: Option<u32>) -> Result<(Option<u32>, Mempool<'eal>)> {
        let node = node.filter(|_| self.memory.uses_hugepages);
        if let Some(&existing) =
            self.pools.iter().find(|(other, _)| node.is_none() || *other == node)
        {
            return Ok(existing);
        }
        let pool = self.eal.create_pool(self.memory.pool, node).map_err(|error| {
            let (size, place) = (
                self.memory.pool.memory() >> 20,
                node.map_or(String::new(), |node| format!(" on NUMA node {node}")),
            );
            anyhow!("{error}\n  fix: provide {size} MiB{place}, or lower `dpdk.mbufs`")
        })?;
        self.pools.push((node, pool));
        Ok((node, pool))
    }

    pub(super) fn in_use(&self) -> u32 {
        self.pools.iter().map(|(_, pool)| pool.in_use()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(device: &str, hugepages: &str, free: u64) -> Result<bool> {
        let yaml = format!(
            "{{roles: rtr, dpdk: {{hugepages: {hugepages}}}, interfaces: [{{name: c, side: core, device: '{device}', addresses: 192.0.2.1/24}}]}}"
        );
        let config = Config::parse(&yaml, "test.yaml".as_ref())?.config;
        Memory::plan_with(&config, free).map(|memory| memory.uses_hugepages)
    }

    #[test]
    fn hugepages_are_used_when_there_are_enough_and_demanded_for_pci_devices() {
        assert!(plan("net_null0", "auto", 1 << 30).unwrap());
        assert!(!plan("net_null0", "auto", 1 << 20).unwrap());
        assert!(!plan("3b:00.1", "false", 1 << 30).unwrap());
        for (device, hugepages) in [("3b:00.1", "auto"), ("net_null0", "true")] {
            assert!(
                plan(device, hugepages, 0).unwrap_err().to_string().contains("vm.nr_hugepages")
            );
        }
    }
}
