//! The limits on what the operator can put in a Map-Cache.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use anyhow::Result;
use serde_json::json;

use crate::support::{Sites, lab, locus, printed, refusal, start, stop};

/// A router with a static entry of 10.2.0.0/24 for each of so many sources, from 11.0.0.0 on.
fn with_sources(count: u32) -> String {
    let entry = |number| {
        let source = Ipv4Addr::from_bits(11 << 24 | number);
        json!({"eid": "10.2.0.0/24", "source": format!("{source}/32"), "action": "drop"})
    };
    let entries = String::from_iter((0..count).map(|number| format!("{},\n", entry(number))));
    Sites::config(1).replace("static: [", &format!("static: [{entries}"))
}

#[test]
fn a_file_with_over_10_000_sources_for_one_prefix_is_refused() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let check = |count| {
        fs::write(&file, with_sources(count))?;
        Command::new(locus()).args(["check", "--config"]).arg(file.path()).output()
    };
    assert!(check(10_000)?.status.success());
    let output = check(10_001)?;
    let words = "10.2.0.0/24 has entries for over 10000 sources";
    assert!(!output.status.success() && printed(&output).contains(words), "{}", printed(&output));
    Ok(())
}

#[test]
fn a_prefix_with_10_000_sources_takes_another_only_once_one_is_removed() -> Result<()> {
    let lab = lab()?;
    let router = start(&Sites::new(&lab)?.xtrs[0], 1, &with_sources(9999))?;
    let add = |eid, source| ["map-cache", "add", eid, "--source", source, "--action", "drop"];
    router.tell(locus(), &add("10.2.0.0/24", "12.0.0.1"))?;
    let printed = refusal(&router, &add("10.2.0.0/24", "12.0.0.2"));
    assert!(printed.contains("10.2.0.0/24 has entries for 10000 sources"), "{printed}");

    // Neither a replacement nor another prefix counts.
    router.tell(locus(), &add("10.2.0.0/24", "12.0.0.1"))?;
    router.tell(locus(), &add("10.3.0.0/24", "12.0.0.2"))?;
    router.tell(locus(), &["map-cache", "remove", "10.2.0.0/24", "--source", "12.0.0.1"])?;
    router.tell(locus(), &add("10.2.0.0/24", "12.0.0.2"))?;
    stop(router)
}

#[test]
fn a_file_of_over_4_million_entries_is_refused_before_any_is_read() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let load = |count| {
        fs::write(folder.path().join("entries"), "{}\n".repeat(count))?;
        let mut command = Command::new(locus());
        command.args(["map-cache", "load", "entries", "--socket", "none"]).current_dir(&folder);
        command.output().map(|output| printed(&output))
    };
    assert!(load(4_000_000)?.contains("entries:1: "));
    assert!(load(4_000_001)?.contains("entries has over 4000000 entries"));
    Ok(())
}
