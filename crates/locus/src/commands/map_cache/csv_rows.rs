//! The rows of a table in CSV, without blank rows and comments.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::file::{Fault, Place, first_line};

/// As many as a spreadsheet has.
const MAX_COLUMNS: usize = 16_384;
/// What a spreadsheet puts in a cell whose formula has failed. A row that starts with one is no comment.
const FORMULA_ERRORS: [&str; 7] =
    ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"];

pub(super) struct Row {
    offset: usize,
    /// Without the spaces and quotes around them.
    pub(super) cells: Vec<String>,
}

impl Row {
    /// `column` counts from 0.
    pub(super) fn place(&self, column: usize) -> Place {
        Place { offset: self.offset, cell: Some(column as u32 + 1) }
    }
}

pub(super) struct Rows<'a> {
    text: &'a str,
    offset: usize,
    separator: char,
    reader: Reader,
}

impl<'a> Rows<'a> {
    /// The rows from `offset` on.
    pub(super) fn new(text: &'a str, offset: usize, separator: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(separator).build();
        Self { text, offset, separator: separator.into(), reader }
    }

    /// A spreadsheet puts quotes around a comment that has a separator in it. A header may start with a
    /// column `#`.
    fn is_comment(&self, line: &str) -> bool {
        let start = line.trim_start_matches([' ', '\t', '"']);
        let first_cell = start.split([self.separator, '"']).next().unwrap_or_default();
        let is_header = || first_cell == "#" && line.to_lowercase().contains("rloc");
        (start.starts_with('#') || start.starts_with("//"))
            && !FORMULA_ERRORS.contains(&first_cell)
            && !is_header()
    }

    fn row(&mut self) -> Result<Row, Fault> {
        let (mut row, mut cell) = (Row { offset: self.offset, cells: Vec::new() }, Vec::new());
        let (mut cell_start, mut piece) = (self.offset, [0; 128]);
        loop {
            let input = &self.text.as_bytes()[self.offset..];
            let (outcome, read, written) = self.reader.read_field(input, &mut piece);
            self.offset += read;
            cell.extend_from_slice(&piece[..written]);
            let is_last = match outcome {
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => continue,
                ReadFieldResult::Field { record_end } => record_end,
                ReadFieldResult::End => true,
            };
            let fail = |it: &str| Err(Fault::At(row.place(row.cells.len()), it.into()));
            // The reader would take all the rows below for a part of this cell.
            let spelt =
                self.text[cell_start..self.offset].trim_end_matches([self.separator, '\n', ' ']);
            if spelt.starts_with('"') && (spelt.len() == 1 || !spelt.ends_with('"')) {
                return fail(
                    "the cell does not end with the quote that it starts with\n  fix: close the quote, or remove it",
                );
            } else if row.cells.len() == MAX_COLUMNS {
                return fail(
                    "the row has too many cells\n  fix: give each locator a line of its own",
                );
            }
            row.cells.push(tidy(&String::from_utf8_lossy(&cell), is_last).into());
            if is_last {
                return Ok(row);
            }
            cell.clear();
            cell_start = self.offset;
        }
    }
}

/// The last cell of a row may have a comment after it.
fn tidy(cell: &str, is_last: bool) -> &str {
    let is_blank =
        |it: char| it.is_whitespace() || matches!(it, '\u{feff}' | '\u{200b}' | '\u{1a}');
    let comment =
        cell.find(" #").filter(|&at| is_last && !FORMULA_ERRORS.contains(&cell[at..].trim()));
    let cell = cell[..comment.unwrap_or(cell.len())].trim_matches(is_blank);
    // The reader leaves the quotes that come after a space.
    cell.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(cell)
}

impl Iterator for Rows<'_> {
    type Item = Result<Row, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.offset < self.text.len() {
            let line = first_line(&self.text[self.offset..]);
            if line.is_empty() || self.is_comment(line) {
                self.offset += line.len() + 1;
                continue;
            }
            match self.row() {
                Ok(row) if row.cells.iter().all(String::is_empty) => {}
                outcome => return Some(outcome),
            }
        }
        None
    }
}
