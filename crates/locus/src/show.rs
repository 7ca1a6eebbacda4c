//! `locus show`: a table of a running router or Map-Server.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use serde_json::Value;

use crate::client::Client;
use crate::management::{Request, Table};

#[derive(Args)]
pub(crate) struct Options {
    /// The table
    table: Table,
    #[command(flatten)]
    client: Client,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let rows = options.client.ask(Request::Show(options.table))?;
    if options.json { print_json(rows, out) } else { print_table(rows, out) }
}

fn print_json(rows: impl Iterator<Item = Result<Value>>, out: &mut impl Write) -> Result<()> {
    let mut separator = "[";
    for row in rows {
        write!(out, "{separator}\n  {}", row?)?;
        separator = ",";
    }
    Ok(writeln!(out, "{}]", if separator == "[" { "[" } else { "\n" })?)
}

/// Aligns the columns, and leaves out those that are empty throughout.
fn print_table(rows: impl Iterator<Item = Result<Value>>, out: &mut impl Write) -> Result<()> {
    let mut lines: Vec<Vec<String>> = Vec::new();
    for row in rows {
        let Value::Object(fields) = row? else { continue };
        if lines.is_empty() {
            lines.push(fields.keys().map(|key| key.to_uppercase()).collect());
        }
        lines.push(fields.values().map(cell).collect());
    }
    let Some(headings) = lines.first() else { return Ok(writeln!(out, "The table is empty.")?) };
    let shown =
        (0..headings.len()).filter(|&column| lines[1..].iter().any(|line| line[column] != "-"));
    let columns: Vec<_> = shown
        .map(|column| (column, lines.iter().map(|line| line[column].len()).max().unwrap_or(0)))
        .collect();
    for line in &lines {
        let cells: Vec<_> =
            columns.iter().map(|&(column, width)| format!("{:width$}", line[column])).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

pub(crate) fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(_) => locator(value),
        other => other.to_string(),
    }
}

/// As in `192.0.2.10 > 192.0.2.2 (1/100)`, with its priority and weight.
fn locator(locator: &Value) -> String {
    let down = if locator["reachable"] == false { ", down" } else { "" };
    format!("{} ({}/{}{down})", target(locator), locator["priority"], locator["weight"])
}

fn target(of: &Value) -> String {
    let joined = |key, separator| {
        Some(of.get(key)?.as_array()?.iter().map(target).collect::<Vec<_>>().join(separator))
    };
    joined("path", " > ")
        .or_else(|| joined("replication", " & "))
        .unwrap_or_else(|| cell(&of["rloc"]))
}
