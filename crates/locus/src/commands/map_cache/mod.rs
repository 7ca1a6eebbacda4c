//! `locus map-cache`.

mod csv;
mod csv_rows;
mod file;
mod json;
mod load;

use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::client::Client;
use crate::management::protocol::{Clearing, Key, Request};

#[derive(Args)]
pub(super) struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    client: Client,
}

#[derive(Subcommand)]
enum Action {
    /// Add or replace an entry, which stays until it is removed
    Add(Entry),
    /// Remove an entry that was added or learned
    Remove(Key),
    /// Remove learned entries
    Clear(Clearing),
    /// Add or replace the entries of a file: CSV, lines of JSON, or what `show map-cache --json` prints
    Load {
        /// The file, or - for standard input
        file: PathBuf,
    },
}

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).multiple(true).args(["rloc", "path", "action"])))]
struct Entry {
    #[command(flatten)]
    key: Key,
    /// A locator; repeat it for several with equal shares
    #[arg(long)]
    rloc: Vec<IpAddr>,
    /// A locator that is a path: its hops, with commas between
    #[arg(long, value_name = "HOPS")]
    path: Vec<String>,
    /// In place of locators: drop, native, or resolve to ask the mapping system
    #[arg(long)]
    action: Option<String>,
    /// Its Map-Version
    #[arg(long = "map-version", value_name = "NUMBER")]
    version: Option<u16>,
}

pub(super) fn run(Options { action, client }: Options, out: &mut impl Write) -> Result<()> {
    let (verb, count) = match action {
        Action::Add(entry) => ("Added", count(&client, &Request::Add(vec![entry.to_json()?]))?),
        Action::Remove(key) => ("Removed", count(&client, &Request::Remove(key))?),
        Action::Clear(clearing) => ("Removed", count(&client, &Request::Clear(clearing))?),
        Action::Load { file } => return load::run(&client, &file, out),
    };
    Ok(writeln!(out, "{verb} {}.", entries(count))?)
}

fn entries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "entry" } else { "entries" })
}

fn count(client: &Client, request: &Request) -> Result<u64> {
    client.ask_one(request)?["entries"].as_u64().context("the answer has no count")
}

impl Entry {
    fn to_json(&self) -> Result<Box<RawValue>> {
        let paths = self
            .path
            .iter()
            .map(|path| json!({"path": Vec::from_iter(path.split(',').map(str::trim))}));
        let locators: Vec<_> =
            self.rloc.iter().map(|rloc| json!({"rloc": rloc})).chain(paths).collect();
        let Key { eid, instance, source } = self.key;
        Ok(to_raw_value(&json!({
            "eid": eid, "instance": instance, "source": source,
            "version": self.version, "action": self.action, "locators": locators,
        }))?)
    }
}

#[cfg(test)]
mod tests;
