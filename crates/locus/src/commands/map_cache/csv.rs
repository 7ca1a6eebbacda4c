//! Entries in a table that a spreadsheet has saved. Each row is one locator.

use std::collections::{HashMap, hash_map};

use locus_config::{EntryError, MAX_PROVISIONED_PREFIXES, Step};
use locus_wire::{EidPrefix, Mapping};
use serde_json::json;

use super::csv_rows::{Row, Rows};
use super::file::{Entry, Fault, Place};
use crate::management::protocol;

const SEPARATORS: [u8; 3] = *b",;\t";
const REQUIRED: [&str; 2] = ["eid", "rloc"];
const OPTIONAL: [&str; 4] = ["instance", "priority", "weight", "version"];
/// Any other column might be meant to change the mappings, and so is refused.
const FOR_PEOPLE: [&str; 9] =
    ["#", "comment", "comments", "description", "name", "note", "notes", "remarks", "site"];
/// The header is among the first so many lines.
const MAX_TITLE_LINES: usize = 1000;

pub(super) fn read(text: &str) -> Result<Vec<Entry>, Fault> {
    let (header, rows) = Header::find(text)?;
    let mut mappings: HashMap<EidPrefix, (Mapping, Place)> = HashMap::new();
    for (count, row) in rows.enumerate() {
        let row = row?;
        if count == MAX_PROVISIONED_PREFIXES {
            return Err(Fault::TooManyEntries);
        }
        if header.is_repeated_by(&row) {
            continue;
        }
        let mapping = header.mapping(&row)?;
        match mappings.entry(mapping.eid) {
            hash_map::Entry::Occupied(mut it) => header.join(&mut it.get_mut().0, mapping, &row)?,
            hash_map::Entry::Vacant(it) => _ = it.insert((mapping, header.place(&row, "eid"))),
        }
    }
    mappings.into_values().map(|(mapping, place)| Entry::new(mapping, place)).collect()
}

/// The names of the columns, in lower case.
struct Header(Vec<String>);

impl Header {
    /// Also returns the rows below it. What is above it is a title.
    fn find(text: &str) -> Result<(Self, Rows<'_>), Fault> {
        let (mut offset, mut incomplete) = (0, None);
        for line in text.split_inclusive('\n').take(MAX_TITLE_LINES) {
            let end = offset + line.len();
            for separator in SEPARATORS {
                let Some(Ok(row)) = Rows::new(&text[..end], offset, separator).next() else {
                    continue;
                };
                let header = Self(row.cells.iter().map(|cell| cell.to_lowercase()).collect());
                match REQUIRED.map(|name| header.column(name)) {
                    [Some(_), Some(_)] => {
                        header.check(&row)?;
                        return Ok((header, Rows::new(text, end, separator)));
                    }
                    [Some(at), None] => incomplete = Some((row.place(at), "rloc")),
                    [None, Some(at)] => incomplete = Some((row.place(at), "eid")),
                    [None, None] => {
                        let addresses = row.cells.iter().filter(|it| protocol::prefix(it).is_ok());
                        if addresses.count() > 1 {
                            return Err(Self::missing(incomplete, row.place(0)));
                        }
                    }
                }
            }
            offset = end;
        }
        Err(Self::missing(incomplete, Place { offset: 0, cell: Some(1) }))
    }

    /// `incomplete` is a row that names only one of the required columns, with the other's name.
    fn missing(incomplete: Option<(Place, &str)>, wanted_at: Place) -> Fault {
        let (place, cause) = match incomplete {
            Some((place, name)) => (place, format!("the header has no column `{name}`")),
            None => (wanted_at, "this is not JSON, and has no header of a table above it".into()),
        };
        let remedy =
            "start the table with `eid,rloc`, with commas, semicolons or tabs between the columns";
        Fault::At(place, format!("{cause}\n  fix: {remedy}"))
    }

    fn check(&self, row: &Row) -> Result<(), Fault> {
        for (at, name) in self.0.iter().enumerate() {
            let complaint = if name.is_empty() || FOR_PEOPLE.contains(&&**name) {
                continue;
            } else if !REQUIRED.iter().chain(&OPTIONAL).any(|known| known == name) {
                let known = [&REQUIRED[..], &OPTIONAL].concat().join(", ");
                format!(
                    "the column {name:?} is not known\n  fix: use one of {known}, or call it `comment`"
                )
            } else if self.column(name) != Some(at) {
                format!("the column `{name}` is given twice\n  fix: keep one")
            } else {
                continue;
            };
            return Err(Fault::At(row.place(at), complaint));
        }
        Ok(())
    }

    fn column(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|own| own == name)
    }

    fn place(&self, row: &Row, name: &str) -> Place {
        row.place(self.column(name).unwrap_or_default())
    }

    /// As when two files have been joined.
    fn is_repeated_by(&self, row: &Row) -> bool {
        row.cells.len() == self.0.len()
            && row.cells.iter().zip(&self.0).all(|(cell, name)| cell.eq_ignore_ascii_case(name))
    }

    /// The mapping that has just the locator of this row.
    fn mapping(&self, row: &Row) -> Result<Mapping, Fault> {
        let fail =
            |name, complaint| Fault::At(self.place(row, name), format!("{name}: {complaint}"));
        let is_stray = |(at, cell): (usize, &String)| {
            !cell.is_empty() && self.0.get(at).is_none_or(String::is_empty)
        };
        let stray = row.cells.iter().enumerate().position(is_stray);
        if let Some(at) = stray.filter(|&at| !row.cells[at].starts_with('#')) {
            let remedy =
                "give each locator a row of its own, and a column of remarks the name `comment`";
            let cause = format!("{:?} is in a column that has no name", row.cells[at]);
            return Err(Fault::At(row.place(at), format!("{cause}\n  fix: {remedy}")));
        }
        let cell = |name| Some(&**row.cells.get(self.column(name)?)?).filter(|it| !it.is_empty());
        if let Some(name) = REQUIRED.into_iter().find(|name| cell(name).is_none()) {
            return Err(fail(
                name,
                "the cell is empty\n  fix: give each row an EID and an RLOC".into(),
            ));
        }
        let [instance, priority, weight, version] = OPTIONAL.map(|it| cell(it).map(plain_number));
        let entry = json!({
            "eid": cell("eid"), "instance": instance, "version": version,
            "locators": {"rloc": cell("rloc"), "priority": priority, "weight": weight},
        });
        locus_config::read_mapping(&entry).map_err(|EntryError { path, cause, remedy }| {
            let is_at_fault = |name: &&str| path.last() == Some(&Step::Key((*name).into()));
            let name = REQUIRED.into_iter().chain(OPTIONAL).find(is_at_fault).unwrap_or("eid");
            fail(name, format!("{cause}\n  fix: {remedy}"))
        })
    }

    /// Adds the mapping of a `row` to that of the earlier rows with its EID. Any of them may give the version.
    fn join(&self, earlier: &mut Mapping, later: Mapping, row: &Row) -> Result<(), Fault> {
        if earlier.version.is_null() {
            earlier.version = later.version;
        } else if !later.version.is_null() && later.version != earlier.version {
            let cause =
                format!("an earlier row gives {} version {}", earlier.eid, earlier.version.get());
            let complaint = format!("version: {cause}\n  fix: give all its rows the same version");
            return Err(Fault::At(self.place(row, "version"), complaint));
        }
        for locator in later.locators {
            locus_config::check_next_locator(&earlier.locators, &locator)
                .map_err(|it| Fault::At(self.place(row, "rloc"), format!("rloc: {it}")))?;
            earlier.locators.push(locator);
        }
        Ok(())
    }
}

/// A cell's format may show 75 as `75.00`, `75,0` or `7.5E+01`. What may be thousands, such as `1.000`, or may have
/// been rounded, such as `1.68E+07`, stays as it is and is refused.
fn plain_number(cell: &str) -> String {
    let (digits, exponent) = cell.split_once(['e', 'E']).unzip();
    let digits = digits.unwrap_or(cell);
    let (whole, decimals) = digits.split_once(['.', ',']).unwrap_or((digits, ""));
    let shifted = match exponent {
        Some(exponent) => exponent.parse().ok().and_then(|it| decimals.split_at_checked(it)),
        None => (decimals.len() < 3).then_some(("", decimals)),
    };
    match shifted {
        Some((moved, left)) if left.bytes().all(|digit| digit == b'0') => format!("{whole}{moved}"),
        _ => cell.into(),
    }
}
