//! Entries in JSON: one after another, or in an array as `locus show map-cache --json` prints them.

use std::collections::HashMap;

use indicatif::ParallelProgressIterator;
use locus_config::{EntryError, MAX_PROVISIONED_PREFIXES, ShownEntry, Step};
use rayon::prelude::*;
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::file::{Entry, Fault, Place, first_line};
use super::load::progress_bar;
use crate::management::protocol::MAX_REQUEST_BYTES;

/// A table's title may start with a bracket too, but then goes on with a word.
pub(super) fn is_json(text: &str) -> bool {
    let start = skip_blanks(text);
    let inside = start.strip_prefix('[').map_or(start, skip_blanks);
    inside.is_empty() || inside.starts_with(['{', '[', ']'])
}

pub(super) fn read(text: &str) -> Result<Vec<Entry>, Fault> {
    let values = split(text)?;
    let read = |&(value, is_in_array): &(&str, bool)| entry(text, value, is_in_array);
    let checked = values.par_iter().progress_with(progress_bar("Checking", values.len()));
    let entries: Vec<_> = checked.map(|value| read(value).ok()).while_some().collect();
    // Any thread may have met a fault, and the user is told of the first in the file.
    let faulty = values.par_iter().filter(|_| entries.len() < values.len());
    faulty.find_map_first(|value| read(value).err()).map_or(Ok(entries), Err)
}

/// What follows any spaces and comments.
fn skip_blanks(mut text: &str) -> &str {
    loop {
        // Each of several files that were joined may have had a byte-order mark.
        text = text.trim_start_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
        if !text.starts_with('#') && !text.starts_with("//") {
            return text;
        }
        text = &text[first_line(text).len()..];
    }
}

/// Where `part`, which is a slice of `text`, starts.
fn place(text: &str, part: &str) -> Place {
    Place { offset: part.as_ptr().addr() - text.as_ptr().addr(), cell: None }
}

/// The text of each entry, and whether it is in an array.
fn split(text: &str) -> Result<Vec<(&str, bool)>, Fault> {
    let (mut values, mut rest, mut is_in_array) = (Vec::new(), skip_blanks(text), false);
    while !rest.is_empty() {
        if let Some(after) = rest.strip_prefix(if is_in_array { ']' } else { '[' }) {
            (rest, is_in_array) = (skip_blanks(after), !is_in_array);
            continue;
        }
        if values.len() == MAX_PROVISIONED_PREFIXES {
            return Err(Fault::TooManyEntries);
        }
        let value = first_value(rest).map_err(|error| syntax_fault(text, rest, error))?;
        values.push((value, is_in_array));
        rest = skip_blanks(&rest[value.len()..]);
        rest = rest.strip_prefix(',').map_or(rest, skip_blanks);
    }
    if is_in_array {
        let complaint =
            "the file ends inside the array\n  fix: check that it is whole, and ends with `]`";
        return Err(Fault::At(
            Place { offset: text.trim_end().len(), cell: None },
            complaint.into(),
        ));
    }
    Ok(values)
}

fn first_value(text: &str) -> serde_json::Result<&str> {
    serde::Deserialize::deserialize(&mut Deserializer::from_str(text)).map(RawValue::get)
}

/// `error` is about the value that `rest` starts with.
fn syntax_fault(text: &str, rest: &str, error: serde_json::Error) -> Fault {
    // An entry on one line that is not closed is noticed only at the start of the next.
    let next = rest.lines().nth(1).unwrap_or_default().trim_start();
    let alone = next.starts_with('{').then(|| first_value(first_line(rest)).err()).flatten();
    let error = alone.unwrap_or(error);
    let lines = rest.split_inclusive('\n').take(error.line().saturating_sub(1));
    let within = lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
    let offset = (place(text, rest).offset + within).min(text.trim_end().len());
    let cause = without_position(&error.to_string()).replace("EOF", "the entry ends");
    Fault::At(
        Place { offset, cell: None },
        format!("this is not valid JSON: {cause}\n  fix: check the brackets, commas and quotes"),
    )
}

/// The position in a message of `serde_json` counts from the start of the entry.
fn without_position(message: &str) -> &str {
    message.rsplit_once(" at line ").map_or(message, |(cause, _)| cause)
}

/// Only in an array does the origin count, so that single entries are added whatever it says.
fn entry(text: &str, value: &str, is_in_array: bool) -> Result<Entry, Fault> {
    let start = place(text, value);
    if value.len() > MAX_REQUEST_BYTES {
        let cause = format!("the entry is longer than {MAX_REQUEST_BYTES} bytes");
        return Err(Fault::At(start, cause + "\n  fix: give each mapping an entry of its own"));
    }
    let json = &mut Deserializer::from_str(value);
    let shown = match is_in_array {
        true => locus_config::read_shown(json),
        false => locus_config::read_mapping(json).map(ShownEntry::Provisioned),
    };
    match shown {
        Ok(ShownEntry::Provisioned(mapping)) => Entry::new(mapping, start),
        Ok(ShownEntry::Learned(mapping)) => {
            let seconds_left = Some(mapping.ttl.as_secs() as u32);
            Ok(Entry { seconds_left, ..Entry::new(mapping, start)? })
        }
        Err(mut error) => {
            let at_fault = follow(value, &error.path);
            error = EntryError { cause: without_position(&error.cause).into(), ..error };
            Err(Fault::At(place(text, at_fault), error.to_string()))
        }
    }
}

/// The value at the end of `path`.
fn follow<'a>(value: &'a str, path: &[Step]) -> &'a str {
    let child = |value: &'a str, step: &Step| match step {
        Step::Key(key) => {
            serde_json::from_str::<HashMap<String, &RawValue>>(value).ok()?.remove(key)
        }
        Step::Index(at) => serde_json::from_str::<Vec<&RawValue>>(value).ok()?.get(*at).copied(),
    };
    path.iter().fold(value, |value, step| child(value, step).map_or(value, RawValue::get))
}
