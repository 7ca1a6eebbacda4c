//! How many packet buffers there are, how large, and where.

use anyhow::{Result, anyhow};
use dpdk::{AfPacket, Eal, Mempool, PoolSize, RING_SIZE};
use locus_config::{Config, Device, Hugepages};
use locus_forward::{BURST, punt};

use super::outlet::INBOX_DEPTH;

/// An Ethernet header with two tags, and the frame check sequence.
const FRAME_OVERHEAD: u16 = 26;
/// For DPDK's own structures and the devices' rings.
const RESERVE: u64 = 64 << 20;

/// A buffer of `net_af_xdp` must fit in a page with its headers, and the kernel takes 256 bytes of it.
const XDP_FRAME_LEN: u16 = 3072;
pub(super) const XDP_MAX_MTU: u16 = XDP_FRAME_LEN - 256 - FRAME_OVERHEAD;

/// The plan, which has to be made before DPDK starts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Memory {
    pool: PoolSize,
    /// For `net_af_xdp`, if a device has that driver.
    xdp_pool: Option<PoolSize>,
    pub(crate) uses_hugepages: bool,
}

impl Memory {
    /// `free` is the size of the free hugepages.
    pub(crate) fn plan(config: &Config, free: u64) -> Self {
        let for_mtus = config.interfaces.iter().map(|interface| interface.mtu + FRAME_OVERHEAD);
        let for_drivers = config
            .opened_devices()
            .filter_map(|device| AfPacket::parse(&device.name, &device.arguments));
        let frame_len =
            for_mtus.chain(for_drivers.map(|device| device.frame_len)).max().unwrap_or_default();
        let pool = PoolSize {
            count: config.dpdk.mbufs.unwrap_or_else(|| enough_buffers(config)),
            frame_len,
        };

        let has_xdp = config.opened_devices().any(Device::is_af_xdp);
        let xdp_pool = has_xdp.then_some(PoolSize { frame_len: XDP_FRAME_LEN, ..pool });
        let plan = Self { pool, xdp_pool, uses_hugepages: false };
        // Before DPDK 24.11, `net_af_xdp` gives the kernel too little of a pool that is on small pages.
        let are_needed = has_xdp || config.opened_devices().any(|device| device.is_pci);
        let uses_hugepages = match config.dpdk.hugepages {
            Hugepages::Off => false,
            Hugepages::Required => true,
            Hugepages::Auto => free >= plan.hugepage_bytes() || are_needed,
        };
        Self { uses_hugepages, ..plan }
    }

    fn pool_bytes(self) -> u64 {
        self.pool.memory() + self.xdp_pool.map_or(0, PoolSize::memory)
    }

    /// What it needs on each NUMA node that has a port.
    pub(crate) fn hugepage_bytes(self) -> u64 {
        self.pool_bytes() + RESERVE
    }

    /// Neither choice leaves files behind, so any number of routers can share a machine.
    pub(super) fn eal_arguments(self) -> Vec<String> {
        if self.uses_hugepages {
            return vec!["--in-memory".into()];
        }
        // A buffer that is smaller than a page may not cross into the next, which wastes up to half.
        let mebibytes = (2 * self.pool_bytes() + RESERVE) >> 20;
        vec!["--no-huge".into(), "--no-shconf".into(), format!("-m{mebibytes}")]
    }
}

/// Enough for every ring, queue and cache to be full at once.
fn enough_buffers(config: &Config) -> u32 {
    let devices = config.opened_devices().map(|device| device.bonded_by_driver().count().max(1));
    let (workers, ports) = (config.dpdk.worker_cores.len(), devices.sum::<usize>());
    let per_queue = 2 * usize::from(RING_SIZE) + BURST;
    let per_thread = PoolSize::MAX_CACHED as usize;
    let total = ports * (workers * per_queue + 2 * INBOX_DEPTH)
        + workers * (per_thread + BURST + punt::CAPACITY)
        + per_thread;
    (total + 1).next_power_of_two() as u32 - 1
}

/// A pool for each NUMA node that has a port.
pub(super) struct Pools<'eal> {
    eal: &'eal Eal,
    memory: Memory,
    pools: Vec<(Option<u32>, PoolSize, Mempool<'eal>)>,
}

impl<'eal> Pools<'eal> {
    pub(super) fn new(eal: &'eal Eal, memory: Memory) -> Self {
        Self { eal, memory, pools: Vec::new() }
    }

    /// The pool for a port on `node`, and the node that it is really on. Without hugepages, DPDK
    /// has one block of memory and cannot choose.
    pub(super) fn near(
        &mut self,
        node: Option<u32>,
        is_xdp: bool,
    ) -> Result<(Option<u32>, Mempool<'eal>)> {
        let node = node.filter(|_| self.memory.uses_hugepages);
        let size = self.memory.xdp_pool.filter(|_| is_xdp).unwrap_or(self.memory.pool);
        let mut alike = self.pools.iter().filter(|(_, other, _)| *other == size);
        if let Some(&(node, _, pool)) = alike.find(|(other, ..)| node.is_none() || *other == node) {
            return Ok((node, pool));
        }
        let pool = self.eal.create_pool(size, node).map_err(|error| {
            let place = node.map_or(String::new(), |node| format!(" on NUMA node {node}"));
            anyhow!(
                "{error}\n  fix: provide {} MiB{place}, or lower `dpdk.mbufs`",
                size.memory() >> 20
            )
        })?;
        self.pools.push((node, size, pool));
        Ok((node, pool))
    }

    /// Each with its size.
    pub(super) fn all(&self) -> Vec<(Mempool<'eal>, u32)> {
        self.pools.iter().map(|&(_, size, pool)| (pool, size.count)).collect()
    }

    pub(super) fn in_use(&self) -> u32 {
        self.pools.iter().map(|(.., pool)| pool.in_use()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(device: &str, hugepages: &str, free: u64) -> bool {
        let yaml = format!(
            "{{roles: rtr, dpdk: {{hugepages: {hugepages}}}, interfaces: [{{name: c, side: core, device: '{device}', addresses: 192.0.2.1/24}}]}}"
        );
        let config = Config::parse(&yaml, "test.yaml".as_ref()).unwrap().config;
        Memory::plan(&config, free).uses_hugepages
    }

    #[test]
    fn each_member_of_a_bond_gets_as_many_buffers_as_a_device() {
        let buffers = |interfaces: &str| {
            let yaml = format!(
                "{{roles: rtr, interfaces: [{{name: c, side: core, addresses: 192.0.2.1/24, {interfaces}}}]}}"
            );
            enough_buffers(&Config::parse(&yaml, "test.yaml".as_ref()).unwrap().config)
        };
        let members =
            |form: &str| String::from_iter((0..8).map(|n| form.replace('N', &n.to_string())));
        let apart = buffers(&format!(
            "device: net_null8{}",
            members("}, {name: dN, side: core, device: net_nullN")
        ));
        assert_eq!(
            buffers(&format!(
                "bond: {{mode: lacp, members: [{}net_null8]}}",
                members("net_nullN, ")
            )),
            apart
        );
        assert_eq!(
            buffers(&format!(
                "device: 'net_bonding0,{}slave=net_null8'",
                members("slave=net_nullN,")
            )),
            apart
        );
        assert!(apart > buffers("device: net_null0"));
    }

    #[test]
    fn hugepages_are_used_when_there_are_enough_and_demanded_for_pci_devices() {
        assert!(plan("net_null0", "auto", 1 << 30) && !plan("net_null0", "auto", 1 << 20));
        assert!(plan("3b:00.1", "auto", 0) && plan("net_null0", "true", 0));
        assert!(!plan("3b:00.1", "false", 1 << 30) && plan("net_af_xdp0,iface=a", "auto", 0));
    }
}
