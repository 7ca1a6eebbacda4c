//! What the user is told when something is wrong.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};
use tempfile::TempDir;

use crate::support::{dpdk, examples, lab, locus, printed};

/// A copy of the program that runs as a user without privileges, and the folder that it is in.
fn nobody(node: &Node, subcommand: &str, config: &str) -> Result<(Command, TempDir)> {
    let folder = tempfile::tempdir()?;
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777))?;
    fs::write(folder.path().join("a.yaml"), config)?;
    // By another process, so that no thread of this one holds the program open for writing.
    Command::new("cp").arg(locus()).arg(folder.path()).status()?;
    let mut command = node.command("setpriv");
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "./locus",
        subcommand,
        "--config",
        "a.yaml",
    ]);
    command.current_dir(folder.path());
    Ok((command, folder))
}

fn as_nobody(node: &Node, subcommand: &str, config: &str) -> Result<std::process::Output> {
    let (mut command, _folder) = nobody(node, subcommand, config)?;
    Ok(command.output()?)
}

fn rtr_on(device: &str) -> String {
    format!(
        "roles: [rtr]\ninterfaces: [{{name: core, side: core, device: '{device}', addresses: 192.0.2.1/24}}]\n"
    )
}

#[test]
fn every_example_passes_the_check_without_root_or_devices() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("a")?;
    let files = fs::read_dir(examples())?.map(|file| file.unwrap().path());
    let files: Vec<_> = files.filter(|file| file.extension() == Some("yaml".as_ref())).collect();
    assert!(files.len() >= 10);
    for file in files {
        let output = as_nobody(&node, "check", &fs::read_to_string(&file)?)?;
        assert_eq!(
            (output.status.code(), &*printed(&output)),
            (Some(0), "a.yaml: ok\n"),
            "{file:?}"
        );
    }
    Ok(())
}

#[test]
fn check_and_run_report_a_bad_file_alike() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("a")?;
    for subcommand in ["check", "run"] {
        let output = as_nobody(&node, subcommand, &(rtr_on("net_null0") + "rotues: []\n"))?;
        assert_eq!(
            (output.status.code(), &*printed(&output)),
            (Some(1), "error: a.yaml:3: rotues: unknown key\n  fix: did you mean `routes`?\n")
        );
    }
    Ok(())
}

#[test]
fn what_the_machine_lacks_gets_a_plain_message() -> Result<()> {
    let lab = lab()?;
    let (node, usual) = (lab.node("a")?, dpdk(1));
    for (dpdk, device, message) in [
        (&*usual, "0000:ff:1f.7", "there is no PCI device 0000:ff:1f.7"),
        (&usual, "net_af_packet0,iface=absent", "there is no network interface absent"),
        (&usual, "net_af_packet0,iface=lo", "run as root, or with CAP_NET_RAW"),
        (&usual, "net_nonsense0", "net_nonsense0: cannot open the device"),
        (&usual.replace("false", "true, mbufs: 16777215"), "net_null0", "vm.nr_hugepages"),
        (
            &usual.replace("worker_cores: [", "worker_cores: [1023, "),
            "net_null0",
            "core 1023 is not available",
        ),
    ] {
        let output = as_nobody(&node, "run", &format!("{dpdk}{}", rtr_on(device)))?;
        let printed = printed(&output);
        assert!(
            output.status.code() == Some(1)
                && printed.contains(message)
                && printed.contains("\n  fix: "),
            "{printed}"
        );
    }
    Ok(())
}

#[test]
fn a_map_server_needs_no_root_and_lig_prints_its_mappings() -> Result<()> {
    let lab = lab()?;
    let config = "control_socket: socket
state_dir: state
static: [{eid: 10.2.0.0/24, instance: 7, version: 69, ttl: 15m, locators: [{path: [192.0.2.10, '2001:db8::2']}]}]";
    let node = lab.node("a")?;
    let (mut command, _folder) = nobody(&node, "map-server", config)?;
    let server = Process::spawn(&node, &mut command)?;
    wait_for("it to serve", || Ok(server.health().ok().filter(|&status| status == 200)))?;

    let lig = |arguments: &str| node.run(&format!("{} lig {arguments}", locus().display()));
    let text = lig("10.2.0.9 --instance 7 --resolver 127.0.0.1")?;
    for expected in ["[7]10.2.0.0/24  ttl 15m  version 69", "192.0.2.10 > 2001:db8::2"] {
        assert!(text.contains(expected), "{text}");
    }
    assert!(
        lig("10.2.0.9 --resolver ::1")?
            .contains("0.0.0.0/0  ttl 15m  not authoritative\n  negative: native")
    );

    let json: serde_json::Value = lig("10.2.0.9 -i 7 -r ::1 --json")?.parse()?;
    let record = &json["records"][0];
    assert_eq!((&record["version"], &record["ttl_seconds"]), (&69.into(), &900.into()));
    assert_eq!(record["locators"][0]["path"][1]["rloc"], "2001:db8::2");
    assert!(!server.stop()?.contains("WARN"));
    Ok(())
}
