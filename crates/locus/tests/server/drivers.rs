//! A router's life on one model of NIC.

use std::path::Path;

use anyhow::{Result, ensure};
use locus_lab::{Lab, wait_for};

use crate::guest::{Guest, Model, Nic};
use crate::manual::{self, DOCTOR, with_log};
use crate::network::Network;

pub(crate) fn run(lab: &Lab, files: &Path, model: Model) -> Result<()> {
    let nics = ["site", "core", "spare"].map(|name| Nic { name, model });
    let network = Network::new(lab, &nics)?;
    network.bridge(&["underlay", "core"])?;
    let mut guest = manual::boot_installed(&network.rack, files, &nics)?;
    let [site, core, spare] = nics.map(|nic| guest.address(nic.name));
    let spare = format!("interfaces:\n  - {{name: spare, side: site, device: '{spare}'}}");
    with_log(&mut guest, |guest| {
        manual::deploy(guest, |example| {
            example.replace("SITE", &site).replace("CORE", &core).replace("interfaces:", &spare)
        })?;
        network.check_traffic()?;
        guest.run(DOCTOR)?;
        logs_only_what_matters(guest, model)?;
        shows_the_device(guest, model)?;
        reloads(guest)?;
        follows_the_link(guest, &network)?;
        misses_its_driver(guest, model)?;
        manual::edit(guest, |file| {
            file.replace("mtu: 1600", "mtu: 9000")
                .replace("name: site", "name: site\n    mtu: 9000")
        })
    })?;
    with_log(&mut guest.reboot()?, |guest| {
        manual::await_registration(guest)?;
        network.check_traffic()?;
        carries_jumbo_frames(&network)?;
        lets_devices_go(guest, &network)
    })
}

fn logs_only_what_matters(guest: &mut Guest, model: Model) -> Result<()> {
    let log = guest.log()?;
    let warning = format!("{} has no receive-side scaling", guest.address("core"));
    ensure!(log.contains(&warning) == (model != Model::Vmxnet3), "the warning about RSS is wrong");
    ensure!(!log.contains("EAL") && !log.contains("DPDK:"), "DPDK has logged a healthy start");
    Ok(())
}

fn shows_the_device(guest: &mut Guest, model: Model) -> Result<()> {
    let (driver, queues) = match model {
        Model::E1000 | Model::E1000e => ("net_e1000_em", 1),
        Model::Virtio => ("net_virtio", 2),
        Model::Vmxnet3 => ("net_vmxnet3", 2),
    };
    let core = guest.address("core");
    let row = guest.await_cell(("devices", &core, "link"), "up")?;
    ensure!(
        row["driver"] == driver && row["rx_queues"] == queues && row["tx_queues"] == queues,
        "{row:#}"
    );
    ensure!(row["counters"]["rx_good_packets"].as_u64() > Some(100), "{row:#}");
    Ok(())
}

fn reloads(guest: &mut Guest) -> Result<()> {
    manual::edit(guest, |file| file + "\nmap_cache: {static: {eid: 10.77.0.0/16, action: drop}}")?;
    guest.run("systemctl reload locus; locus show map-cache | grep 10.77.0.0/16")?;
    manual::edit(guest, |file| file + "\nnonsense: 1")?;
    ensure!(guest.attempt("systemctl reload locus")?.0 != 0, "a bad file was reloaded");
    manual::edit(guest, |file| file.replace("\nnonsense: 1", ""))
}

fn follows_the_link(guest: &mut Guest, network: &Network) -> Result<()> {
    for (is_up, link) in [(false, "down"), (true, "up")] {
        guest.set_link("core", is_up)?;
        guest.await_cell(("interfaces", "core", "link"), link)?;
    }
    network.check_traffic()
}

fn misses_its_driver(guest: &mut Guest, model: Model) -> Result<()> {
    let package = match model {
        Model::E1000 | Model::E1000e => "librte-net-e1000-23",
        Model::Virtio => "librte-net-virtio23",
        Model::Vmxnet3 => "librte-net-vmxnet3-23",
    };
    guest.run(&format!("dpkg --remove {package}"))?;
    let mut fixes = manual::apply_fixes(guest)?;
    fixes.dedup();
    ensure!(fixes == [format!("apt install {package}")], "the doctor prescribed {fixes:?}");
    Ok(())
}

/// The first size fills the core's MTU of 9000 once it is tunnelled. The others end around a buffer's end.
fn carries_jumbo_frames(network: &Network) -> Result<()> {
    let [near, far] = &network.hosts;
    network.hosts.iter().try_for_each(|host| host.ip("link set eth0 mtu 8964").map(drop))?;
    for size in [8936, 8151, 8150, 8115, 8114, 4055, 2007] {
        let ping = near.ping(2, &format!("-M do -s {size} 10.2.0.2"))?;
        ensure!(ping.answered == 2 && !ping.output.contains("wrong data"), "{}", ping.output);
    }
    near.transfer(far, "10.2.0.2".parse()?, 1 << 20)?;
    far.transfer(near, "fd00:1::2".parse()?, 1 << 20).map(drop)
}

fn lets_devices_go(guest: &mut Guest, network: &Network) -> Result<()> {
    let process = "systemctl show --value -p MainPID locus";
    let (before, spare, site) =
        (guest.run(process)?, guest.address("spare"), guest.address("site"));

    guest.run(&format!("echo {spare} >/sys/bus/pci/drivers/vfio-pci/unbind"))?;
    guest.await_cell(("interfaces", "spare", "link"), "down")?;
    guest.await_log(&format!("{spare} has been removed"))?;
    network.check_traffic()?;

    guest.unplug("site")?;
    guest.await_cell(("devices", &site, "removed"), true)?;
    guest.await_cell(("interfaces", "site", "link"), "down")?;
    wait_for("the slot to be empty", || {
        Ok((guest.attempt(&format!("test -e /sys/bus/pci/devices/{site}"))?.0 == 1).then_some(()))
    })?;
    // A packet for the site is now a counted drop.
    ensure!(network.hosts[1].ping(1, "-W 1 10.1.0.2")?.answered == 0);
    network.map_server.node.await_answer("192.0.2.1")?;

    ensure!(guest.run(process)? == before, "the router has restarted");
    guest
        .run("systemctl stop locus; systemctl show --value -p Result locus | grep -x success")
        .map(drop)
}
