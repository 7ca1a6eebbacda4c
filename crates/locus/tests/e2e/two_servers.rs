//! The manual's two Map-Servers and two ETRs, of which each in turn is lost.

use std::fs;

use anyhow::{Context, Result};
use locus_lab::{Lab, Node, Process};
use serde_json::Value;

use crate::support::{lab, locus, scrape_until, start, stop};

const SERVERS: [&str; 2] = ["192.0.2.100", "192.0.2.101"];

/// The server's file and the ETR's in the manual.
fn manual() -> Result<[String; 2]> {
    let page =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/map-server.md"))?;
    let section = page.split("## Two servers").nth(1).context("the section is gone")?;
    let mut files = section.split("```yaml\n").skip(1).filter_map(|it| it.split("```").next());
    Ok([(); 2].map(|()| files.next().unwrap_or_default().into()))
}

fn machine(lab: &Lab, switch: &Node, name: &str, address: &str) -> Result<Node> {
    let node = lab.node(name)?;
    node.plug("eth0", switch)?;
    node.configure("eth0", &[format!("{address}/24")], &[])?;
    Ok(node)
}

fn server(node: &Node) -> Result<Process> {
    Process::locus(node, locus(), "map-server", &manual()?[0])
}

fn etr(lab: &Lab, switch: &Node, number: u8) -> Result<Process> {
    let node = lab.node(&format!("etr{number}"))?;
    node.silence()?;
    node.plug("core", switch)?;
    node.connect("site", &lab.node(&format!("host{number}"))?, "eth0")?;
    let config = manual()?[1]
        .replace("0000:3b:00.0", "net_af_packet0,iface=site")
        .replace("0000:3b:00.1", "net_af_packet1,iface=core")
        .replace("192.0.2.2/24", &format!("192.0.2.{number}/24"));
    let router = start(&node, 1, &config)?;
    for server in SERVERS {
        router
            .await_row("registrations", |row| row["server"] == server && row["registered"] == 1)?;
    }
    Ok(router)
}

/// Who gives `lig` the site's mapping.
fn answerer(client: &Node, server: &str) -> Result<String> {
    let printed =
        client.run(&format!("{} lig 10.2.0.9 --resolver {server} --json", locus().display()))?;
    let answer: Value = serde_json::from_str(&printed)?;
    assert_eq!(answer["records"][0]["locators"].as_array().map(Vec::len), Some(2), "{printed}");
    Ok(answer["from"].as_str().unwrap_or_default().into())
}

#[test]
fn lookups_survive_restarts_and_the_loss_of_either_server_and_of_an_etr() -> Result<()> {
    let lab = lab()?;
    let switch = lab.switch("underlay")?;
    let client = machine(&lab, &switch, "client", "192.0.2.77")?;
    let nodes =
        [machine(&lab, &switch, "ms1", SERVERS[0])?, machine(&lab, &switch, "ms2", SERVERS[1])?];
    let (first, second) = (server(&nodes[0])?, server(&nodes[1])?);
    let (survivor, lost) = (etr(&lab, &switch, 2)?, etr(&lab, &switch, 3)?);

    // Dropping a process kills it, here as soon as the registration is acknowledged.
    drop(first);
    answerer(&client, SERVERS[1])?;
    let first = server(&nodes[0])?;
    first.await_log("restored prefixes=1")?;
    second.stop()?;
    answerer(&client, SERVERS[0])?;
    let second = server(&nodes[1])?;
    second.await_log("restored prefixes=1")?;

    drop(lost);
    for (server, address) in [&first, &second].into_iter().zip(SERVERS) {
        assert_eq!(server.table("registrations")?.len(), 2);
        answerer(&client, address).map(|from| assert_ne!(from, "192.0.2.3"))?;
    }

    let journal = nodes[0].folder.join("state/registrations.journal");
    first.stop()?;
    let text = fs::read_to_string(&journal)?;
    assert!(!text.contains("change-me"));
    fs::write(&journal, text + "rubbish")?;
    let first = server(&nodes[0])?;
    first.await_log("registrations.journal is damaged (1 of")?;
    answerer(&client, SERVERS[0])?;
    stop(survivor)
}

#[test]
fn a_server_probes_an_etr_whose_version_keeps_another_from_registering() -> Result<()> {
    let lab = lab()?;
    let switch = lab.switch("underlay")?;
    let servers =
        [machine(&lab, &switch, "ms1", SERVERS[0])?, machine(&lab, &switch, "ms2", SERVERS[1])?];
    let servers = [server(&servers[0])?, server(&servers[1])?];
    let etrs = [etr(&lab, &switch, 2)?, etr(&lab, &switch, 3)?];
    for (etr, version) in etrs.iter().zip([70, 69]) {
        etr.edit(|it| {
            it.replace("    locators:", &format!("    version: {version}\n    locators:"))
        })?;
        etr.tell(locus(), &["reload"])?;
        servers[0].await_row("registrations", |row| row["version"] == 70)?;
    }
    scrape_until(&servers[0], "an answer to the server's probe", |metrics| {
        metrics.get("locus_map_server_messages_total", "probe_answered") > 0
    })?;
    let [newer, older] = etrs;
    drop(newer);
    servers[0].await_row("registrations", |row| row["version"] == 69)?;
    stop(older)
}
