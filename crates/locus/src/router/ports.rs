//! Starting the configured devices.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow};
use dpdk::{AfPacket, Eal, Mempool, Port, Queues, Settings};
use locus_config::Config;
use locus_control::PortFacts;
use locus_forward::{Interface, Interfaces, PortId};
use locus_wire::MacAddr;

use super::memory::{Pools, XDP_MAX_MTU};

/// The control thread's side of a port.
pub(super) struct RunningPort<'eal> {
    pub(super) name: String,
    pub(super) port: Port<'eal>,
    pub(super) pool: Mempool<'eal>,
}

/// Three lists in the order of the configuration's devices.
#[derive(Default)]
pub(super) struct Ports<'eal> {
    pub(super) running: Vec<RunningPort<'eal>>,
    pub(super) queues: Vec<Queues<'eal>>,
    pub(super) facts: Vec<PortFacts>,
}

impl RunningPort<'_> {
    /// Has the device receive the multicast that Neighbor Discovery needs on `port`.
    pub(super) fn join_groups(&mut self, port: PortId, interfaces: &Interfaces) {
        let own = interfaces.all().iter().filter(|interface| interface.link.port == port);
        let groups = own.flat_map(Interface::groups).map(|it| MacAddr::of_ipv6_group(it).octets());
        self.port.join(BTreeSet::from_iter(groups).into_iter());
    }
}

impl<'eal> Ports<'eal> {
    pub(super) fn start(config: &Config, eal: &'eal Eal, pools: &mut Pools<'eal>) -> Result<Self> {
        let mut ports = Self::default();
        for (index, device) in config.devices.iter().enumerate() {
            let interfaces = config.interfaces.iter().filter(|interface| interface.device == index);
            let settings = Settings {
                queues: config.dpdk.worker_cores.len() as u16,
                mtu: interfaces.clone().map(|interface| interface.mtu).max().unwrap_or_default(),
                vlans: interfaces
                    .clone()
                    .map(|interface| interface.vlan.map_or(0, Into::into))
                    .collect(),
                macs: interfaces.map(|interface| interface.mac.map(|mac| mac.octets())).collect(),
            };
            ports.add(device, &settings, eal, pools)?;
        }
        Ok(ports)
    }

    fn add(
        &mut self,
        device: &locus_config::Device,
        settings: &Settings,
        eal: &'eal Eal,
        pools: &mut Pools<'eal>,
    ) -> Result<()> {
        let name = device.name.clone();
        let explain = |error| {
            anyhow!(
                "{name}: {error}\n  fix: see DPDK's messages above; check the device's name and arguments, and that its driver is installed"
            )
        };
        let af_packet = AfPacket::parse(&name, &device.arguments);
        let most = if device.is_af_xdp() { XDP_MAX_MTU } else { u16::MAX };
        let mtu = af_packet.as_ref().map_or(most, AfPacket::max_mtu).min(settings.mtu);
        let arguments = af_packet.map_or(device.arguments.clone(), |device| device.arguments);
        let opened = eal.open(&name, &arguments).map_err(explain)?;
        let (node, pool) = pools.near(opened.numa_node(), device.is_af_xdp())?;
        let (port, queues) =
            opened.start(&Settings { mtu, ..settings.clone() }, pool, node).map_err(explain)?;

        let facts = PortFacts { mac: port.mac().into(), mtu: port.mtu() };
        let (rx_queues, tx_queues) = (queues.rx.len(), queues.tx.len());
        tracing::info!(device = name, mac = %facts.mac, mtu = facts.mtu, rx_queues, tx_queues, checksum_offload = port.verifies_checksums(), "port started");
        if facts.mtu < settings.mtu {
            tracing::warn!("{name} cannot take an MTU of {}; using {}", settings.mtu, facts.mtu);
        }
        if rx_queues.min(tx_queues) < settings.queues.into() {
            tracing::warn!(
                "{name} has fewer queues than there are workers, so they share the load unevenly"
            );
        }
        self.running.push(RunningPort { name, port, pool });
        self.queues.push(queues);
        self.facts.push(facts);
        Ok(())
    }
}
