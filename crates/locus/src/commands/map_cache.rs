//! `locus map-cache`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ArgGroup, Args, Subcommand};
use indicatif::{ParallelProgressIterator, ProgressBar, ProgressStyle};
use locus_config::MAX_PROVISIONED_PREFIXES;
use locus_wire::EidPrefix;
use rayon::prelude::*;
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::client::Client;
use crate::management::protocol::{Clearing, Key, MAX_REQUEST_BYTES, Request};
use crate::record::HexRecord;

const MAX_FILE_BYTES: u64 = 512 << 20;
/// How much of a file goes into one request.
const BATCH_BYTES: usize = MAX_REQUEST_BYTES / 4;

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
    /// Add or replace the entries of a file, each a line of JSON in the form of `map_cache.static`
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
        Action::Load { file } => ("Added", load(&client, &file)?),
    };
    Ok(writeln!(out, "{verb} {count} {}.", if count == 1 { "entry" } else { "entries" })?)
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

/// Checks every line before it sends any, so that a mistake changes nothing.
fn load(client: &Client, file: &Path) -> Result<u64> {
    let name = file.display();
    let text = read(file).with_context(|| format!("cannot read {name}"))?;
    let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty());
    let lines: Vec<_> = lines.take(MAX_PROVISIONED_PREFIXES + 1).collect();
    ensure!(
        lines.len() <= MAX_PROVISIONED_PREFIXES,
        "{name} has over {MAX_PROVISIONED_PREFIXES} entries, which is more than a router takes"
    );
    let checked = lines.par_iter().progress_with(bar("Checking", lines.len())?);
    let checked = checked.map(|&(line, _)| check(line).ok()).while_some();
    let mut entries: Vec<_> = checked.collect();
    if entries.len() < lines.len() {
        let failure = |&(line, number): &(&str, usize)| {
            check(line).with_context(|| format!("{name}:{number}")).err()
        };
        return Err(lines.par_iter().find_map_first(failure).context("a line has failed")?);
    }
    // The router takes them much faster in order. Of two for one key, the later still wins.
    entries.par_sort_by_key(|&(eid, _)| eid);

    let (progress, mut records) =
        (bar("Loading", lines.len())?, entries.into_iter().map(|(_, record)| record).peekable());
    while records.peek().is_some() {
        let mut size = 0;
        let batch = std::iter::from_fn(|| {
            records.next_if(|record| {
                size += record.get().len();
                size <= BATCH_BYTES
            })
        });
        let added = count(client, &Request::AddRecords(batch.collect()));
        progress.inc(added.with_context(|| {
            format!(
                "{name} is loaded in part, with {} of its {} entries",
                progress.position(),
                lines.len()
            )
        })?);
    }
    progress.finish_and_clear();
    Ok(lines.len() as u64)
}

fn read(file: &Path) -> Result<String> {
    let input: Box<dyn Read> =
        if file == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(file)?) };
    let mut bytes = Vec::new();
    let len = input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64;
    ensure!(
        len <= MAX_FILE_BYTES,
        "it is larger than {} MiB\n  fix: load it in parts",
        MAX_FILE_BYTES >> 20
    );
    Ok(locus_config::decode(bytes))
}

fn check(line: &str) -> Result<(EidPrefix, Box<RawValue>)> {
    ensure!(line.len() <= MAX_REQUEST_BYTES, "the line is longer than {MAX_REQUEST_BYTES} bytes");
    let mut json = serde_json::Deserializer::from_str(line);
    let mapping = locus_config::read_mapping(&mut json).map_err(|error| anyhow!(error))?;
    json.end()?;
    let (eid, record) = (mapping.eid, to_raw_value(&HexRecord(mapping))?);
    ensure!(record.get().len() <= BATCH_BYTES, "the entry has too many hops");
    Ok((eid, record))
}

/// It is drawn only on a terminal.
fn bar(doing: &'static str, count: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{msg:8} {wide_bar} {human_pos}/{human_len} {eta}")?;
    Ok(ProgressBar::new(count as u64).with_style(style).with_message(doing))
}
