//! The commands, their flags, and the fields of their JSON.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use locus_lab::{Process, wait_for};
use serde_json::Value;

use super::{assert_none_gone, lines};
use crate::mesh::{FAST_PROBES, Mesh, xtr};
use crate::support::{Sites, dpdk, lab, locus, printed};

/// Adds a line for a command, and for each of its flags, values, defaults and variables. Then it does the
/// same for the commands below it.
fn collect_usage(command: &str, offered: &mut BTreeSet<String>) -> Result<()> {
    let output = Command::new(locus()).args(command.split(' ').skip(1)).arg("-h").output()?;
    ensure!(output.status.success(), "{}", printed(&output));
    offered.insert(command.into());
    let (help, mut heading, mut name) = (printed(&output), "", String::new());
    for line in help.lines() {
        let term = line.trim().split("  ").next().unwrap_or_default();
        match heading {
            _ if !line.starts_with(' ') => heading = line,
            "Commands:" if term != "help" => collect_usage(&format!("{command} {term}"), offered)?,
            "Arguments:" | "Options:" => {
                let flags = term.split([' ', ',']).filter(|word| word.starts_with('-'));
                if heading == "Arguments:" {
                    name = format!("{command} argument");
                }
                for flag in flags.filter(|_| line.trim().starts_with('-')) {
                    name = format!("{command} {flag}");
                    offered.insert(name.clone());
                }
                for kind in ["default", "env", "possible values"] {
                    let list = line.split_once(&format!("[{kind}: "));
                    let list = list.and_then(|(_, rest)| rest.split([']', '=']).next());
                    let values = list.into_iter().flat_map(|list| list.split(", "));
                    // Any other is a description, whose words may change.
                    let values = values.filter(|value| !value.contains(' '));
                    offered.extend(values.map(|value| format!("{name} [{kind}] {value}")));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

#[test]
fn every_released_command_flag_and_default_is_still_offered() -> Result<()> {
    let mut offered = BTreeSet::new();
    collect_usage("locus", &mut offered)?;
    assert_none_gone("usage.txt", &offered)
}

/// Adds the path of each field, alone and with the type of its value.
fn collect_fields(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(members) => {
            members
                .iter()
                .for_each(|(key, it)| collect_fields(&format!("{path}.{key}"), it, fields));
            "object"
        }
        Value::Array(items) => {
            items.iter().for_each(|it| collect_fields(&format!("{path}[]"), it, fields));
            "list"
        }
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
    };
    fields.extend([path.to_owned(), format!("{path} {kind}")]);
}

/// Those of `expected` that a command's output lacks. They are fields if it is JSON, and else text.
fn lacking<'a>(output: &str, is_json: bool, expected: &'a [String]) -> Result<Vec<&'a String>> {
    let mut fields = BTreeSet::new();
    if is_json {
        collect_fields("", &serde_json::from_str(output)?, &mut fields);
    }
    let has = |line: &str| if is_json { fields.contains(line) } else { output.contains(line) };
    Ok(expected.iter().filter(|line| !has(line)).collect())
}

#[test]
fn every_released_command_works_and_prints_its_json_fields() -> Result<()> {
    let mesh = Mesh::new(
        "{eid: 10.2.0.0/24, version: 7, locators: {path: [192.0.2.10, 192.0.2.2]}},
         {eid: 10.3.0.0/24, source: 10.1.0.0/25, locators: {rloc: 192.0.2.2}}",
    )?;
    let rtr = mesh.rtr(10, "  subscribe: {key: news}")?;
    let receiver = "multicast: {receivers: {interface: site, group: 232.1.1.1, source: 10.2.0.2}}";
    let config = xtr(
        1,
        &format!("{FAST_PROBES}{receiver}\nroutes: {{prefix: 100.64.0.0/10, via: 192.0.2.2}}"),
    )
    .replace("192.0.2.1/24", "[192.0.2.1/24, 192.0.2.11/24]")
    .replace(
        "locators: [{rloc: 192.0.2.1}]",
        "version: 69, locators: [{rloc: 192.0.2.1}, {rloc: 192.0.2.11}]",
    );
    let any_source = "multicast: {receivers: {interface: site, group: 239.1.1.1}}";
    let other = xtr(2, any_source).replace("eid: 10.2.0.0/24,", "eid: 10.2.0.0/24, version: 7,");
    let (a, _b) = (mesh.site(1, &config)?, mesh.site(2, &other)?);
    assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    // For a row of `show drops`.
    assert_eq!(a.host.ping(1, "-t 1 10.2.0.2")?.answered, 0);
    let folder = &a.router.node.folder;
    fs::write(folder.join("entries.jsonl"), r#"{"eid": "10.8.0.0/24", "action": "drop"}"#)?;

    let run = |line: &str| {
        let mut command = mesh.server.node.command(locus());
        command.args(line.split(' ')).current_dir(folder).env("LOCUS_SOCKET", a.router.socket());
        let output = command.output()?;
        ensure!(output.status.success(), "locus {line}: {}", printed(&output));
        Ok(printed(&output))
    };
    for step in lines("commands.txt")?.chunk_by(|_, next| !next.starts_with("$ ")) {
        let line = step[0].strip_prefix("$ locus ").context("expected a command")?;
        let (is_json, expected, mut lacks) = (line.contains("--json"), &step[1..], Vec::new());
        // A table fills as the routers talk. Other commands change something, and run once.
        let waited = wait_for("the fields", || {
            lacks = lacking(&run(line)?, is_json, expected)?;
            Ok((lacks.is_empty() || !is_json).then_some(()))
        });
        assert!(lacks.is_empty(), "`locus {line}` does not print {lacks:#?}");
        waited?;
    }
    rtr.stop_router()
}

#[test]
fn the_json_log_has_its_released_fields() -> Result<()> {
    let lab = lab()?;
    let [first, second] = &Sites::new(&lab)?.xtrs;
    let mut fields = BTreeSet::new();
    for (node, name, config) in [
        (first, "run", dpdk(1) + &Sites::config(1)),
        (second, "map-server", "listen: 127.0.0.1".into()),
    ] {
        let mut command = node.command(locus());
        command.args([name, "--log-format", "json", "--log-level", "info"]);
        let log = Process::locus_as(node, &mut command, &config)?.stop()?;
        // DPDK writes lines of its own.
        for line in log.lines().filter(|line| line.starts_with('{')) {
            collect_fields(&format!("{name} "), &serde_json::from_str(line)?, &mut fields);
        }
    }
    assert_none_gone("log-fields.txt", &fields)
}
