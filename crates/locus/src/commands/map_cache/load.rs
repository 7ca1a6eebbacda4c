//! `locus map-cache load`. The command and then the router check every entry before any is added, so that a
//! mistake changes nothing.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;

use super::file::{BATCH_BYTES, Entry, MappingFile};
use super::{count, entries};
use crate::commands::client::Client;
use crate::management::protocol::{LearnedRecord, Listing, Objection, Request, Table};

/// What a request has around a record, at most.
const FRAMING_BYTES: usize = 40;

pub(super) fn run(client: &Client, path: &Path, out: &mut impl Write) -> Result<()> {
    let file = MappingFile::open(path)?;
    let mut to_add = file.entries()?;
    let is_learned = |entry: &Entry| entry.seconds_left.is_some();
    // A router that cannot ask for them again keeps them for good.
    let learned: Vec<_> = match to_add.iter().any(is_learned) && has_resolvers(client)? {
        true => to_add.extract_if(.., |entry| is_learned(entry)).collect(),
        false => Vec::new(),
    };
    let configured = check(client, &file, &mut to_add)?;

    let progress = progress_bar("Loading", to_add.len() + learned.len());
    let send = |request: Request| {
        let taken = count(client, &request).with_context(|| {
            let (done, all) = (progress.position(), to_add.len() + learned.len());
            format!("{} is loaded in part, with {done} of its {all} entries", file.name)
        });
        taken.inspect(|&taken| progress.inc(taken))
    };
    let add = |batch: &[Entry]| {
        send(Request::AddRecords(batch.iter().map(|it| it.record.clone()).collect()))
    };
    let added = batches(&to_add).map(add).sum::<Result<u64>>()?;
    let restore = |batch: &[Entry]| {
        let record = |it: &Entry| LearnedRecord {
            record: it.record.clone(),
            ttl_seconds: it.seconds_left.unwrap_or_default(),
        };
        send(Request::Restore(batch.iter().map(record).collect()))
    };
    // More-specifics go in before their covers, so that no packet meets a wrong cover.
    let backward = Vec::from_iter(batches(&learned)).into_iter().rev();
    let restored = backward.map(restore).sum::<Result<u64>>()?;
    progress.finish_and_clear();

    writeln!(out, "Added {}.", entries(added))?;
    for (number, verb, which) in [
        (restored, "Restored", "that had been learned"),
        (configured, "Skipped", "that the configuration has"),
        (
            learned.len() as u64 - restored,
            "Skipped",
            "that the router has learned anew or cannot learn now",
        ),
    ] {
        if number > 0 {
            writeln!(out, "{verb} {} {which}.", entries(number))?;
        }
    }
    Ok(())
}

fn has_resolvers(client: &Client) -> Result<bool> {
    let request = Request::Show(Listing { table: Table::Config, instance: None, prefix: None });
    let first = client.ask(&request)?.next().context("the answer is empty")??;
    Ok(first.pointer("/settings/mapping_system/resolvers/0").is_some())
}

/// Asks the router whether it would take all of these. Takes out those that its configuration already has, and
/// returns their number.
fn check(client: &Client, file: &MappingFile, to_add: &mut Vec<Entry>) -> Result<u64> {
    let (progress, mut is_configured) = (progress_bar("Asking", to_add.len()), Vec::new());
    for batch in batches(to_add) {
        let start = is_configured.len();
        is_configured.resize(start + batch.len(), false);
        let records = batch.iter().map(|it| it.record.clone()).collect();
        for row in client.ask(&Request::CheckRecords(records))? {
            let Objection { index, refusal } = Objection::deserialize(row?)?;
            let entry = batch.get(index).context("the answer is about another entry")?;
            refusal.map_or(Ok(()), |refusal| Err(file.error(entry.place, &refusal)))?;
            is_configured[start + index] = true;
        }
        progress.inc(batch.len() as u64);
    }
    progress.finish_and_clear();
    let mut flags = is_configured.iter();
    to_add.retain(|_| flags.next() == Some(&false));
    Ok((is_configured.len() - to_add.len()) as u64)
}

/// As many as fit in a request. The learned entries of one prefix stay together, since they expire together.
fn batches(mut rest: &[Entry]) -> impl Iterator<Item = &[Entry]> {
    std::iter::from_fn(move || {
        let (mut len, mut bytes) = (0, 0);
        for group in rest.chunk_by(|a, b| a.key.0 == b.key.0 && a.seconds_left.is_some()) {
            bytes += group.iter().map(|it| it.record.get().len() + FRAMING_BYTES).sum::<usize>();
            if len > 0 && bytes > BATCH_BYTES {
                break;
            }
            len += group.len();
        }
        rest.split_off(..len).filter(|batch| !batch.is_empty())
    })
}

/// It is drawn only on a terminal.
pub(super) fn progress_bar(doing: &'static str, count: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:8} {wide_bar} {human_pos}/{human_len} {eta}");
    ProgressBar::new(count as u64).with_style(style.expect("it is a template")).with_message(doing)
}
