//! The files in `state_dir`.

use std::fs;
use std::time::SystemTime;

use anyhow::{Context, Result};
use locus_lab::{Node, Process};
use serde_json::Value;

use super::released;
use crate::mesh::Mesh;
use crate::support::{locus, scrape_until, start_with_clock, stop};

/// These depend on when a table is asked for, so any value will do.
const VARYING: [&str; 5] = [
    "expires_seconds",
    "changed_seconds_ago",
    "packets_per_second",
    "registered",
    "safe_to_unplug",
];

fn read(name: &str) -> Result<String> {
    fs::read_to_string(released("state").join(name)).with_context(|| name.to_owned())
}

/// Leaves just these released files in the node's `state_dir`.
fn install(node: &Node, files: &[&str]) -> Result<()> {
    let folder = node.folder.join("state");
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir(&folder)?;
    files.iter().try_for_each(|name| Ok(fs::write(folder.join(name), read(name)?)?))
}

/// The Map-Server, started from `replay.json`, and a namespace for the router.
fn network() -> Result<(Mesh, Node)> {
    let mut mesh = Mesh::new("")?;
    let node = mesh.server.node.clone();
    mesh.server.stop()?;
    install(&node, &["replay.json"])?;
    mesh.server = Process::locus(&node, locus(), "map-server", &read("map-server.yaml")?)?;
    let router = mesh.node(1)?;
    router.connect("site", &mesh.lab.node("host1")?, "eth0")?;
    Ok((mesh, router))
}

/// Starts the router from these files, with its clock an hour before they were written. So nothing in them
/// has expired, and the clock alone gives nonces that are too low.
fn start_from(node: &Node, files: &[&str]) -> Result<Process> {
    let saved: Value = serde_json::from_str(&read("map-cache.json")?)?;
    let saved_at = saved["state"]["saved_at_millis"].as_i64().context("it has no time")? / 1000;
    let (clock, now) = (node.folder.join("clock"), SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
    fs::write(&clock, format!("{:+}", saved_at - 3600 - now as i64))?;
    install(node, files)?;
    start_with_clock(node, &clock, &read("router.yaml")?)
}

/// Whether `actual` has all that `expected` has. Its objects may have further fields.
fn has_all_of(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (Value::Object(actual), Value::Object(expected)) => expected.iter().all(|(key, value)| {
            actual.get(key).is_some_and(|it| match VARYING.contains(&key.as_str()) {
                true => value.is_null() || !it.is_null(),
                false => has_all_of(it, value),
            })
        }),
        (Value::Array(actual), Value::Array(expected)) => {
            actual.len() == expected.len()
                && actual.iter().zip(expected).all(|(it, value)| has_all_of(it, value))
        }
        _ => actual == expected,
    }
}

fn assert_restores(file: &str, tables: &[&str]) -> Result<()> {
    let (_mesh, node) = network()?;
    let router = start_from(&node, &[file])?;
    for table in tables {
        let actual = router.show(locus(), &[table, "--json"])?;
        let expected = read(&format!("show-{table}.json"))?;
        assert!(
            has_all_of(&serde_json::from_str(&actual)?, &serde_json::from_str(&expected)?),
            "`show {table}` prints {actual}instead of {expected}"
        );
    }
    stop(router)
}

#[test]
fn a_released_versions_file_restores_versions_and_drains() -> Result<()> {
    assert_restores("versions.json", &["database", "drains"])
}

#[test]
fn a_released_map_cache_file_restores_added_and_learned_entries() -> Result<()> {
    assert_restores("map-cache.json", &["map-cache"])
}

#[test]
fn a_released_replay_file_has_old_nonces_refused() -> Result<()> {
    let (mesh, node) = network()?;
    let router = start_from(&node, &[])?;
    assert_eq!(accepted_and_replayed(&mesh.server)?, (false, true));
    stop(router)
}

#[test]
fn a_released_nonces_file_keeps_nonces_rising_though_the_clock_is_behind() -> Result<()> {
    let (mesh, node) = network()?;
    let router = start_from(&node, &["nonces.json"])?;
    assert_eq!(accepted_and_replayed(&mesh.server)?, (true, false));
    stop(router)
}

/// Waits for Map-Registers, and says whether any were accepted, and whether any were refused as replays.
fn accepted_and_replayed(server: &Process) -> Result<(bool, bool)> {
    let outcomes = |metrics: &locus_lab::Metrics| {
        let any = |outcome| metrics.get("locus_map_server_messages_total", outcome) > 0;
        (any("registered"), any("replayed"))
    };
    Ok(outcomes(&scrape_until(server, "a Map-Register", |it| outcomes(it) != (false, false))?))
}
