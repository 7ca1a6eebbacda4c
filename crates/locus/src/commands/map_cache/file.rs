//! The file of `locus map-cache load`: which format it has, and the entries that it gives.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use locus_config::{MAX_PROVISIONED_PREFIXES, MAX_SOURCES};
use locus_wire::{Mapping, MappingKey};
use rayon::prelude::*;
use serde_json::value::{RawValue, to_raw_value};

use super::{csv, json};
use crate::management::protocol::MAX_REQUEST_BYTES;
use crate::record::HexRecord;

const MAX_FILE_BYTES: u64 = 512 << 20;
/// How much of a file goes into one request, and so the most that one entry may take.
pub(super) const BATCH_BYTES: usize = MAX_REQUEST_BYTES / 4;

/// A place in the text.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// In bytes.
    pub(super) offset: usize,
    /// In a table, the number of the cell in the row that starts there.
    pub(super) cell: Option<u32>,
}

/// Why a file is refused.
pub(super) enum Fault {
    /// The text has the cause and the remedy.
    At(Place, String),
    TooManyEntries,
}

/// A mapping, in the form in which it is sent.
pub(super) struct Entry {
    pub(super) key: MappingKey,
    pub(super) record: Box<RawValue>,
    /// What is left of the TTL of one that was learned.
    pub(super) seconds_left: Option<u32>,
    pub(super) place: Place,
}

impl Entry {
    pub(super) fn new(mapping: Mapping, place: Place) -> Result<Self, Fault> {
        let key = mapping.key();
        match to_raw_value(&HexRecord(mapping)) {
            Ok(record) if record.get().len() <= BATCH_BYTES => {
                Ok(Self { key, record, seconds_left: None, place })
            }
            _ => Err(Fault::At(place, "the entry has too many hops\n  fix: leave some out".into())),
        }
    }
}

pub(super) struct MappingFile {
    pub(super) name: String,
    /// Its lines end with LF.
    text: String,
}

impl MappingFile {
    /// `-` is standard input.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let bytes = read(path).with_context(|| format!("cannot read {name}"))?;
        Self::new(name, bytes)
    }

    pub(super) fn new(name: String, bytes: Vec<u8>) -> Result<Self> {
        ensure!(
            !bytes.starts_with(b"PK\x03\x04") && !bytes.starts_with(b"\xd0\xcf\x11\xe0"),
            "{name} is a workbook or an archive\n  fix: save the sheet as CSV"
        );
        let mut text = locus_config::decode(bytes);
        if text.contains('\r') {
            text = text.replace("\r\n", "\n");
            text = text.replace('\r', "\n");
        }
        Ok(Self { name, text })
    }

    /// In order of their keys, in which the router takes them much faster. Of two for one key, the later wins.
    pub(super) fn entries(&self) -> Result<Vec<Entry>> {
        let read = if json::is_json(&self.text) { json::read } else { csv::read };
        let mut entries = read(&self.text).map_err(|fault| match fault {
            Fault::At(place, complaint) => self.error(place, &complaint),
            Fault::TooManyEntries => anyhow!(
                "{} has over {MAX_PROVISIONED_PREFIXES} entries, which is more than a router takes",
                self.name
            ),
        })?;
        entries.par_sort_unstable_by_key(|it| (it.key, std::cmp::Reverse(it.place.offset)));
        entries.dedup_by_key(|entry| entry.key);
        for of_one_prefix in entries.chunk_by(|a, b| a.key.0 == b.key.0) {
            let mut by_source = of_one_prefix.iter().filter(|it| it.key.1.is_some());
            if let Some(Entry { key: (eid, _), place, .. }) = by_source.nth(MAX_SOURCES) {
                let cause = format!("{eid} has entries for over {MAX_SOURCES} sources");
                return Err(
                    self.error(*place, &(cause + "\n  fix: join some into shorter prefixes"))
                );
            }
        }
        Ok(entries)
    }

    /// Adds the line and the column to a cause, which may have a remedy on a second line.
    pub(super) fn error(&self, Place { offset, cell }: Place, complaint: &str) -> anyhow::Error {
        let before = &self.text[..self.text.floor_char_boundary(offset)];
        let line = before.matches('\n').count() + 1;
        let characters = before.rsplit('\n').next().unwrap_or_default().chars();
        let column = cell.unwrap_or_else(|| characters.count() as u32 + 1);
        let (cause, remedy) = complaint.split_at(complaint.find('\n').unwrap_or(complaint.len()));
        anyhow!("{}:{line}: {cause} (column {column}){remedy}", self.name)
    }
}

/// The line that `text` starts with, without its ending.
pub(super) fn first_line(text: &str) -> &str {
    text.split('\n').next().unwrap_or_default()
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let input: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    let len = input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64;
    ensure!(
        len <= MAX_FILE_BYTES,
        "it is larger than {} MiB\n  fix: load it in parts",
        MAX_FILE_BYTES >> 20
    );
    Ok(bytes)
}
