//! The example configurations.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use locus_lab::Process;

use super::released;
use crate::support::{lab, locus, printed, start};

/// The example without what ties it to a machine: its cores, devices and paths.
fn for_the_lab(example: &str) -> String {
    let (mut text, mut is_kept) = (String::new(), true);
    for line in example.lines() {
        if line.starts_with(char::is_alphabetic) {
            let keys = ["dpdk:", "control_socket:", "state_dir:"];
            is_kept = !keys.iter().any(|key| line.starts_with(key));
        }
        text.extend(is_kept.then(|| format!("{line}\n")));
    }
    (0..4).fold(text, |text, index| {
        text.replace(&format!("0000:3b:00.{index}"), &format!("net_null{index},no-rx=1"))
    })
}

#[test]
fn every_released_example_passes_the_check_and_starts() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("a")?;
    let far_end = lab.node("b")?;
    ["eth1", "eth2"].into_iter().try_for_each(|link| node.connect(link, &far_end, link))?;
    let files: Vec<_> = fs::read_dir(released("configs"))?.collect::<Result<_, _>>()?;
    assert_eq!(files.len(), 11);
    for file in files.iter().map(fs::DirEntry::path) {
        let output = Command::new(locus()).args(["check", "--config"]).arg(&file).output()?;
        assert_eq!(printed(&output), format!("{}: ok\n", file.display()));

        let config = for_the_lab(&fs::read_to_string(&file)?);
        let node = node.beside(&file.file_name().unwrap().to_string_lossy())?;
        let program = match file.ends_with("map-server.yaml") {
            true => Process::locus(&node, locus(), "map-server", &config),
            false => start(&node, 1, &config),
        };
        program.and_then(Process::stop).with_context(|| file.display().to_string())?;
    }
    Ok(())
}
