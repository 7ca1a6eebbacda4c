//! Bonds of PCI devices.

use std::path::Path;

use anyhow::Result;
use locus_lab::{Lab, OpenVswitch};

use crate::guest::{Guest, Model, Nic};
use crate::manual::{self, with_log};
use crate::network::Network;

const MEMBERS: [&str; 2] = ["left", "right"];

fn nics(members: [Model; 2]) -> [Nic; 3] {
    let member = |at: usize| Nic { name: MEMBERS[at], model: members[at] };
    [Nic { name: "site", model: Model::Virtio }, member(0), member(1)]
}

/// The doctor's fixes are all that binds the members to VFIO.
fn deploy(guest: &mut Guest, mode: &str) -> Result<()> {
    let (site, members) = (guest.address("site"), MEMBERS.map(|name| guest.address(name)));
    let bond = format!("bond: {{mode: {mode}, members: {members:?}}}");
    manual::deploy(guest, |it| it.replace("SITE", &site).replace("device: \"CORE\"", &bond))
}

fn await_use(guest: &mut Guest, member: &str, is_in_use: bool) -> Result<()> {
    guest.await_cell(("devices", &guest.address(member), "in_use"), is_in_use).map(drop)
}

fn unbind(guest: &mut Guest, member: &str) -> Result<()> {
    guest.run(&format!("driverctl unset-override {}", guest.address(member))).map(drop)
}

pub(crate) fn lacp(lab: &Lab, files: &Path) -> Result<()> {
    let nics = nics([Model::E1000e, Model::Virtio]);
    let network = Network::new(lab, &nics)?;
    let mut guest = manual::boot_installed(&network.rack, files, &nics)?;
    let switch = OpenVswitch::with_bond(&network.rack, &MEMBERS, &["underlay"])?;
    with_log(&mut guest, |guest| {
        deploy(guest, "lacp")?;
        switch.await_members(&MEMBERS)?;
        network.check_traffic()?;
        // The switch sees no change of link, so LACP has to tell it.
        for (lost, other) in [("left", "right"), ("right", "left")] {
            for (is_up, members) in [(false, &[other][..]), (true, &MEMBERS)] {
                guest.set_link(lost, is_up)?;
                await_use(guest, lost, is_up)?;
                switch.await_members(members)?;
                network.check_traffic()?;
            }
        }
        unbind(guest, "left")?;
        switch.await_members(&["right"])?;
        network.check_traffic()
    })
}

pub(crate) fn active_backup(lab: &Lab, files: &Path) -> Result<()> {
    let nics = nics([Model::Vmxnet3, Model::E1000]);
    let network = Network::new(lab, &nics)?;
    network.bridge(&["underlay", "left", "right"])?;
    with_log(&mut manual::boot_installed(&network.rack, files, &nics)?, |guest| {
        deploy(guest, "active-backup")?;
        network.check_traffic()?;
        for (lost, other) in [("left", "right"), ("right", "left")] {
            guest.set_link(lost, false)?;
            await_use(guest, other, true)?;
            network.check_traffic()?;
            guest.set_link(lost, true)?;
            guest.await_cell(("devices", &guest.address(lost), "link"), "up")?;
        }
        unbind(guest, "left")?;
        await_use(guest, "right", true)?;
        network.check_traffic()
    })
}
