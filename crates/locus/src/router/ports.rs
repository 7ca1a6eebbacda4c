//! A port is what interfaces are on: one device, or a bond of several.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Instant;

use anyhow::Result;
use dpdk::{Eal, Queues, Report, Settings};
use locus_bond::Members;
use locus_config::{BondMode, Config};
use locus_control::PortFacts;
use locus_forward::{Counters, Departure, DropReason, Interface, InterfaceId, Interfaces, PortId};
use locus_wire::MacAddr;

use super::bond::{RunningBond, SharedBond};
use super::device::{Filter, Removed, RunningDevice};
use super::memory::Pools;
use super::outlet::Inbox;
use super::status::{DeviceStatus, Membership};

/// The control thread's side of a port.
pub(super) struct RunningPort<'eal> {
    id: PortId,
    config: locus_config::Device,
    /// The one that counts the LACPDUs that are sent.
    first_interface: InterfaceId,
    devices: Vec<RunningDevice<'eal>>,
    bond: Option<RunningBond>,
}

/// The workers' side.
pub(super) struct PortQueues<'eal> {
    /// Those of each device, and where the control thread leaves its frames for that.
    pub(super) devices: Vec<(Queues<'eal>, Arc<Inbox<'eal>>)>,
    pub(super) bond: Option<Arc<SharedBond>>,
}

/// What has happened to a port since it was last polled.
pub(super) struct Change {
    /// A device has another state.
    pub(super) of_devices: bool,
    /// Its addresses are now behind another port of the switch, which has yet to learn that.
    pub(super) has_moved: bool,
}

impl<'eal> RunningPort<'eal> {
    pub(super) fn start(
        config: &Config,
        id: PortId,
        eal: &'eal Eal,
        pools: &mut Pools<'eal>,
    ) -> Result<(Self, PortQueues<'eal>)> {
        let own = &config.devices[id.index()];
        let (mut settings, mut devices, mut queues) =
            (settings(config, id), Vec::new(), Vec::new());
        for part in own.parts() {
            let (device, its_queues) = RunningDevice::start(part, &settings, eal, pools)?;
            // The other members of a bond take the address of the first.
            settings
                .macs
                .iter_mut()
                .for_each(|mac| *mac = mac.or(Some(device.facts().mac.octets())));
            queues.push((its_queues, Arc::clone(device.inbox())));
            devices.push(device);
        }
        let macs = Vec::from_iter(devices.iter().map(|device| device.facts().mac));
        let bond = own.bond.as_ref().map(|bond| RunningBond::new(bond.mode, id, &macs));
        let queues =
            PortQueues { devices: queues, bond: bond.as_ref().map(|it| Arc::clone(it.shared())) };
        let first = config.interfaces.iter().position(|it| it.device == id.index());
        let first_interface = InterfaceId(first.unwrap_or_default() as u16);
        Ok((Self { id, config: own.clone(), first_interface, devices, bond }, queues))
    }

    pub(super) fn name(&self) -> &str {
        &self.config.name
    }

    pub(super) fn facts(&self) -> PortFacts {
        let all = self.devices.iter().map(RunningDevice::facts);
        all.fold(self.devices[0].facts(), |so_far, it| PortFacts {
            mtu: so_far.mtu.min(it.mtu),
            ..so_far
        })
    }

    /// Has its devices receive the frames of its interfaces, and the multicast that Neighbor Discovery and
    /// LACP need.
    pub(super) fn set_interfaces(&mut self, interfaces: &Interfaces) {
        let own = interfaces.all().iter().filter(|interface| interface.link.port == self.id);
        let groups =
            own.clone().flat_map(Interface::groups).map(|it| MacAddr::of_ipv6_group(it).octets());
        let (vlans, has_lacp) =
            (own.clone().map(|it| it.link.vlan.map_or(0, Into::into)), is_lacp(&self.config));
        let filter = Filter {
            vlans: vlans.chain(has_lacp.then_some(0)).collect(),
            macs: own.map(|it| it.link.mac.octets()).collect(),
            groups: groups.chain(has_lacp.then_some(locus_bond::GROUP)).collect(),
        };
        self.devices.iter_mut().for_each(|device| device.set_filter(&filter));
    }

    pub(super) fn is_up(&self) -> bool {
        self.in_use() != Members::NONE
    }

    fn in_use(&self) -> Members {
        self.bond.as_ref().map_or_else(|| self.links_up(), |bond| bond.shared().distributing())
    }

    fn links_up(&self) -> Members {
        (0..self.devices.len()).filter(|&at| self.devices[at].is_up()).collect()
    }

    /// Looks at the links, and runs LACP.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        closer: &Sender<Removed<'eal>>,
        counters: &Counters,
    ) -> Change {
        let changed =
            self.devices.iter_mut().map(|device| device.poll(closer)).filter(|&it| it).count();
        let (before, links_up) = (self.in_use(), self.links_up());
        let Some(bond) = &mut self.bond else {
            return Change { of_devices: changed > 0, has_moved: false };
        };
        let departure =
            Departure { interface: self.first_interface, port: self.id, operation: None };
        for (member, frame) in bond.update(now, links_up) {
            self.devices[member].send(&frame, departure, counters);
        }
        let after = bond.shared().distributing();
        for member in before.differences(after).iter() {
            let (bond, device) = (&self.config.name, self.devices[member].name());
            let state = if after.contains(member) { "in use" } else { "no longer in use" };
            tracing::info!(bond, device, "member is {state}");
        }
        let has_moved = before != after && bond.mode() == BondMode::ActiveBackup;
        Change { of_devices: changed > 0 || before != after, has_moved }
    }

    /// Sends a frame of the control thread.
    pub(super) fn send(&self, frame: &[u8], departure: Departure, counters: &Counters) {
        match self.bond.as_ref().map_or(Some(0), |bond| bond.shared().distributing().choose(frame))
        {
            Some(member) => self.devices[member].send(frame, departure, counters),
            None => counters.unsent(departure.operation, DropReason::NoRoute),
        }
    }

    /// Its own, and then those of any members.
    pub(super) fn statuses(&mut self) -> Vec<DeviceStatus> {
        let (name, in_use) = (&self.config.name, self.in_use());
        let mut statuses = Vec::from_iter(self.devices.iter_mut().map(|device| DeviceStatus {
            is_removed: device.is_removed(),
            ..DeviceStatus::new(device.name().into(), device.report())
        }));
        let membership =
            |is_in_use, partner| Some(Membership { bond: name.clone(), is_in_use, partner });
        let Some(bond) = &self.bond else {
            let members = self.config.bonded_by_driver().filter_map(|member| {
                let report = self.devices[0].report_on_member(&member)?;
                Some(DeviceStatus {
                    membership: membership(None, None),
                    ..DeviceStatus::new(member, report)
                })
            });
            return statuses.into_iter().chain(members).collect();
        };
        for (member, status) in statuses.iter_mut().enumerate() {
            status.membership = membership(Some(in_use.contains(member)), bond.partner(member));
            status.report.counters.extend(bond.counters(member));
        }
        let reports = statuses.iter().map(|status| &status.report);
        let whole = Report {
            driver: if is_lacp(&self.config) { "lacp" } else { "active-backup" }.into(),
            is_up: self.is_up(),
            speed: in_use.iter().filter_map(|it| statuses[it].report.speed).reduce(|a, b| a + b),
            rx_queues: reports.clone().map(|it| it.rx_queues).sum(),
            tx_queues: reports.map(|it| it.tx_queues).sum(),
            ..Report::default()
        };
        statuses.insert(0, DeviceStatus::new(name.clone(), whole));
        statuses
    }
}

fn is_lacp(device: &locus_config::Device) -> bool {
    device.bond.as_ref().is_some_and(|bond| bond.mode == BondMode::Lacp)
}

/// What a port's interfaces need of each of its devices.
fn settings(config: &Config, port: PortId) -> Settings {
    let interfaces = config.interfaces.iter().filter(|interface| interface.device == port.index());
    let vlans = interfaces.clone().map(|interface| interface.vlan.map_or(0, Into::into));
    Settings {
        queues: config.dpdk.worker_cores.len() as u16,
        mtu: interfaces.clone().map(|interface| interface.mtu).max().unwrap_or_default(),
        // LACPDUs have no tag.
        vlans: vlans.chain(is_lacp(&config.devices[port.index()]).then_some(0)).collect(),
        macs: interfaces.map(|interface| interface.mac.map(|mac| mac.octets())).collect(),
    }
}
