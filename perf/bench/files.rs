//! A scenario as files, for running the router by hand or under a profiler.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::forwarders::{Replay, SINK, locus};
use crate::scenario::Scenario;

/// A name as its files have it, such as `encapsulate-10000-mappings`.
pub(crate) fn stem(name: &str) -> String {
    name.to_lowercase().replace([',', ':', '(', ')'], "").replace([' ', '/'], "-")
}

/// Writes the replay file, the router's configuration, and the mappings that are too many for that.
pub(crate) fn write(folder: &Path, name: &str, scenario: &Scenario) -> Result<()> {
    fs::create_dir_all(folder)?;
    let stem = stem(name);
    let path = folder.canonicalize()?.join(&stem);
    let replay = Replay::write(path.with_extension("pcap"), scenario);
    let config = format!(
        "dpdk: {{mbufs: {}}}\ncontrol_socket: locus.sock\nstate_dir: {stem}.state\n{}",
        replay.mbufs(),
        scenario.router.to_yaml([&replay.device(), SINK])
    );
    fs::write(path.with_extension("yaml"), config)?;
    match scenario.router.mappings_to_load() {
        [] => println!("{}.{{pcap,yaml}}", path.display()),
        mappings => {
            locus::write_mappings(&path.with_extension("jsonl"), mappings)?;
            println!("{}.{{pcap,yaml,jsonl}}", path.display());
        }
    }
    Ok(())
}
