//! `locus explain`.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use super::client::Client;
use super::table::cell;
use crate::management::protocol::{Packet, Request};

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    packet: Packet,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(options: Options, out: &mut impl Write) -> Result<()> {
    let answer = options.client.ask_one(&Request::Explain(options.packet))?;
    if options.json {
        return Ok(writeln!(out, "{answer:#}")?);
    }
    let mut line = |label: &str, text: String| writeln!(out, "{label:<10} {text}");
    let tunnel = part(", in a tunnel from ", &answer["sender"]);
    line("Arrives", format!("on {}{tunnel}", cell(&answer["interface"])))?;
    for (label, key) in [("Database", "database"), ("Map-Cache", "map_cache")] {
        line(label, entry(&answer[key]))?;
    }
    if let Some(hops) = answer["path"].as_array().filter(|hops| !hops.is_empty()) {
        line("Path", Vec::from_iter(hops.iter().map(cell)).join(" > "))?;
    }
    for copy in answer["sent"].as_array().into_iter().flatten() {
        let [from, to, source, destination, next_hop, interface] = [
            "outer_source",
            "outer_destination",
            "source_version",
            "destination_version",
            "next_hop",
            "interface",
        ]
        .map(|key| cell(&copy[key]));
        if !copy["outer_source"].is_null() {
            line("Tunnel", format!("from {from} to {to}"))?;
            line("Versions", format!("source {source}, destination {destination}"))?;
        }
        let wait = if copy["resolved"] == true {
            ""
        } else {
            ", once it answers ARP or Neighbor Discovery"
        };
        line("Next hop", format!("{next_hop} on {interface}{wait}"))?;
    }
    if !answer["mtu"].is_null() {
        line("MTU", cell(&answer["mtu"]))?;
    }
    let details =
        [part(": ", &answer["op"]), part(": ", &answer["reason"]), part(". ", &answer["meaning"])];
    Ok(line("Result", cell(&answer["result"]) + &details.concat())?)
}

fn entry(mapping: &Value) -> String {
    if mapping.is_null() {
        return "no entry".into();
    }
    let parts = [
        ("", "eid"),
        (" from ", "source"),
        (", ", "origin"),
        (", version ", "version"),
        (": ", "action"),
        (": ", "locators"),
    ];
    parts.map(|(before, key)| part(before, &mapping[key])).concat()
}

/// The value after these words, or nothing if there is none.
fn part(before: &str, value: &Value) -> String {
    Some(cell(value))
        .filter(|text| text != "-")
        .map(|text| format!("{before}{text}"))
        .unwrap_or_default()
}
