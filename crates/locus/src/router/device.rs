//! The control thread's side of one DPDK device, from its start until it is removed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use anyhow::{Result, anyhow};
use dpdk::{AfPacket, Eal, Fault, Mempool, Port, Queues, Report, Settings};
use locus_control::PortFacts;
use locus_forward::{Counters, Departure, DropReason};

use super::exit_at_once;
use super::frame::Frame;
use super::memory::{Pools, XDP_MAX_MTU};
use super::outlet::Inbox;

/// A removed device and its name, for the thread that closes it.
pub(super) type Removed<'eal> = (String, Port<'eal>);

/// What a device has to let in.
#[derive(Clone, Default)]
pub(super) struct Filter {
    /// With 0 for untagged frames.
    pub(super) vlans: BTreeSet<u16>,
    pub(super) macs: BTreeSet<[u8; 6]>,
    pub(super) groups: BTreeSet<[u8; 6]>,
}

pub(super) struct RunningDevice<'eal> {
    name: String,
    /// `None` once it has been let go.
    port: Option<Port<'eal>>,
    facts: PortFacts,
    filter: Filter,
    pool: Mempool<'eal>,
    /// For the control thread's frames alone, so that no amount of data delays ARP or LACP.
    inbox: Arc<Inbox<'eal>>,
    is_up: bool,
    is_removed: bool,
    last_report: Report,
}

impl<'eal> RunningDevice<'eal> {
    pub(super) fn start(
        device: &locus_config::Device,
        settings: &Settings,
        eal: &'eal Eal,
        pools: &mut Pools<'eal>,
    ) -> Result<(Self, Queues<'eal>)> {
        let name = device.name.clone();
        let explain = |error| {
            anyhow!(
                "{name}: {error}\n  fix: see DPDK's messages above; check the device's name and arguments, and have `locus doctor` check that its driver is installed"
            )
        };
        let af_packet = AfPacket::parse(&name, &device.arguments);
        let most = if device.is_af_xdp() { XDP_MAX_MTU } else { u16::MAX };
        let mtu = af_packet.as_ref().map_or(most, AfPacket::max_mtu).min(settings.mtu);
        let arguments = af_packet.map_or(device.arguments.clone(), |device| device.arguments);
        let opened = eal.open(&name, &arguments).map_err(explain)?;
        let (node, pool) = pools.near(opened.numa_node(), device.is_af_xdp())?;
        let (mut port, queues) =
            opened.start(&Settings { mtu, ..settings.clone() }, pool, node).map_err(explain)?;

        let facts = PortFacts { mac: port.mac().into(), mtu: port.mtu() };
        let (rx_queues, tx_queues) = (queues.rx.len(), queues.tx.len());
        tracing::info!(device = name, mac = %facts.mac, mtu = facts.mtu, rx_queues, tx_queues, checksum_offload = port.verifies_checksums(), "port started");
        if facts.mtu < settings.mtu {
            tracing::warn!("{name} cannot take an MTU of {}; using {}", settings.mtu, facts.mtu);
        }
        warn_of_idle_workers(&name, &queues, settings.queues.into());
        let (last_report, port, inbox) = (port.report(), Some(port), Inbox::new());
        Ok((
            Self {
                name,
                port,
                facts,
                filter: Filter::default(),
                pool,
                inbox,
                is_up: false,
                is_removed: false,
                last_report,
            },
            queues,
        ))
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn facts(&self) -> PortFacts {
        self.facts
    }

    pub(super) fn inbox(&self) -> &Arc<Inbox<'eal>> {
        &self.inbox
    }

    pub(super) fn is_up(&self) -> bool {
        self.is_up
    }

    pub(super) fn is_removed(&self) -> bool {
        self.is_removed
    }

    /// Has it receive what its interfaces need. It is told only what has changed.
    pub(super) fn set_filter(&mut self, new: &Filter) {
        let (old, own) = (std::mem::replace(&mut self.filter, new.clone()), self.facts.mac);
        let Some(port) = self.usable_port() else { return };
        port.set_vlans(new.vlans.clone());
        if new.macs.difference(&old.macs).any(|&mac| mac != own.octets()) {
            port.set_promiscuous();
        }
        if new.groups != old.groups {
            port.join(new.groups.iter().copied());
        }
    }

    /// Looks at the link, and returns whether it has changed. A removed device goes to `closer` once the
    /// workers have dropped its queues.
    pub(super) fn poll(&mut self, closer: &Sender<Removed<'eal>>) -> bool {
        let (Some(port), before) = (&mut self.port, (self.is_up, self.is_removed)) else {
            return false;
        };
        match port.fault() {
            None => self.is_up = port.is_up(),
            Some(Fault::Reset) => exit_at_once(&anyhow!("{} has been reset", self.name)),
            Some(Fault::Removed) => (self.is_up, self.is_removed) = (false, true),
        }
        if self.is_removed && !before.1 {
            tracing::error!(
                "{} has been removed, and its link is down\n  fix: put it back, and restart the router",
                self.name
            );
        }
        if let Some(port) = self.port.take_if(|port| self.is_removed && !port.has_queues()) {
            let _ = closer.send((self.name.clone(), port));
        }
        before != (self.is_up, self.is_removed)
    }

    /// What the device says about itself, or last said.
    pub(super) fn report(&mut self) -> Report {
        if let Some(port) = self.usable_port() {
            self.last_report = port.report();
        }
        let speed = self.last_report.speed.filter(|_| self.is_up);
        Report { is_up: self.is_up, speed, ..self.last_report.clone() }
    }

    /// The same for a device that DPDK's own bonding driver has made a member of this one.
    pub(super) fn report_on_member(&mut self, name: &str) -> Option<Report> {
        self.usable_port()?.report_on_member(name)
    }

    fn usable_port(&mut self) -> Option<&mut Port<'eal>> {
        self.port.as_mut().filter(|port| port.fault().is_none())
    }

    /// Leaves a copy of a frame for the worker that sends for the control thread.
    pub(super) fn send(&self, frame: &[u8], departure: Departure, counters: &Counters) {
        match self.pool.alloc(frame.len()) {
            Some(mut mbuf) => {
                mbuf.bytes_mut().copy_from_slice(frame);
                self.inbox.post(Frame(mbuf), departure, counters);
            }
            None => counters.unsent(departure.operation, DropReason::NoBuffer),
        }
    }
}

fn warn_of_idle_workers(name: &str, queues: &Queues<'_>, workers: usize) {
    let is_short = queues.rx.len().min(queues.tx.len()) < workers;
    let shortage = "fewer queues than there are workers";
    if workers > 1 && !queues.are_spread {
        let also = if is_short { format!(" and {shortage}") } else { String::new() };
        tracing::warn!(
            "{name} has no receive-side scaling (RSS){also}, so one worker may get all its packets while the others idle"
        );
    } else if is_short {
        tracing::warn!("{name} has {shortage}, so they share the load unevenly");
    }
}

/// Closes removed devices. That can take seconds, for which the control thread must not stop.
pub(super) fn close_all<'eal>(removed: impl IntoIterator<Item = Removed<'eal>>) {
    for (name, port) in removed {
        drop(port);
        tracing::info!(device = name, "device released");
    }
}
