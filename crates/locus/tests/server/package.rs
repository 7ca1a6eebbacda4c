//! What `apt` and systemd do with the package.

use std::path::Path;

use anyhow::{Result, ensure};
use locus_lab::Lab;
use serde_json::Value;

use crate::guest::{Guest, Model, Nic};
use crate::manual::{self, with_log};
use crate::network::Network;

/// Some columns of each row, in order.
fn columns(guest: &mut Guest, table: &str, names: &[&str]) -> Result<Vec<String>> {
    let row =
        |row: &Value| Value::from_iter(names.iter().map(|&name| row[name].clone())).to_string();
    let mut rows = Vec::from_iter(guest.show(table)?.iter().map(row));
    rows.sort();
    Ok(rows)
}

pub(crate) fn upgrade(lab: &Lab, files: &Path) -> Result<()> {
    let nics = ["site", "core"].map(|name| Nic { name, model: Model::Virtio });
    let network = Network::new(lab, &nics)?;
    network.bridge(&["underlay", "core"])?;
    with_log(&mut Guest::boot(&network.rack, files, &nics)?, |guest| {
        let [site, core] = nics.map(|nic| guest.address(nic.name));
        manual::deploy(guest, "old", |example| {
            example.replace("SITE", &site).replace("CORE", &core)
                + "versioning: {auto_increment: true}"
        })?;
        network.check_traffic()?;
        guest.run("locus map-cache add 10.9.0.0/16 --action drop")?;
        // This raises the Map-Versions above those in the file.
        manual::edit(guest, |file| {
            file.replace("rloc: 192.0.2.1}", "rloc: 192.0.2.1, weight: 7}")
        })?;
        guest.run("systemctl reload locus")?;
        let state = |guest: &mut Guest| {
            let mappings = columns(guest, "map-cache", &["eid"])?;
            anyhow::Ok((mappings, columns(guest, "database", &["eid", "version"])?))
        };
        let before = state(guest)?;
        ensure!(before.0.len() == 3 && before.1.iter().all(|it| it.ends_with(",2]")), "{before:?}");
        ensure!(guest.attempt("locus show devices")?.0 != 0, "this is not the old program");

        manual::follow(guest, "Upgrading", "new")?;
        guest.run("locus show devices")?;
        let after = state(guest)?;
        ensure!(after == before, "{before:?} has become {after:?}");
        // The Map-Server refuses a nonce that has gone back.
        manual::await_registration(guest)?;
        network.check_traffic()
    })
}

pub(crate) fn map_server_and_removal(lab: &Lab, files: &Path) -> Result<()> {
    let mut guest = Guest::boot(&lab.node("rack")?, files, &[])?;
    manual::follow(&mut guest, "1. Install", "new")?;
    ensure!(guest.attempt("systemctl is-enabled locus locus-map-server")?.0 != 0);
    manual::follow(&mut guest, "A Map-Server", "new")?;
    let mut guest = guest.reboot()?;
    guest.run("systemctl is-system-running --wait || true; systemctl reload locus-map-server")?;
    guest.run("locus lig 10.2.7.1 -r 127.0.0.1 | grep 192.0.2.10")?;

    guest.run("dpkg --verify locus; apt remove locus")?;
    ensure!(guest.attempt("systemctl is-active locus-map-server")?.0 != 0, "it still runs");
    guest.run("test -s /etc/locus/map-server.yaml; test -d /var/lib/locus-map-server").map(drop)
}
