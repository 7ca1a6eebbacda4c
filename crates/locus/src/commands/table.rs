//! Rows of JSON as aligned text.

use std::io::Write;

use anyhow::Result;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::logging::escape;

/// Columns are measured over so many rows at a time, so that a long table takes little memory.
const BLOCK: usize = 4096;

/// Aligns the columns. Those that are empty throughout a short table are left out.
pub(super) fn print(
    mut rows: impl Iterator<Item = Result<Value>>,
    out: &mut impl Write,
) -> Result<()> {
    let mut columns: Vec<(usize, usize)> = Vec::new();
    loop {
        let block: Vec<_> = rows.by_ref().take(BLOCK).collect::<Result<_>>()?;
        let objects = block.iter().filter_map(Value::as_object);
        let mut lines: Vec<Vec<_>> =
            objects.clone().map(|it| it.values().map(cell).collect()).collect();
        if columns.is_empty() {
            let Some(first) = objects.clone().next() else {
                return Ok(writeln!(out, "The table is empty.")?);
            };
            let is_shown = |&column: &usize| {
                lines.len() == BLOCK || lines.iter().any(|line| line[column] != "-")
            };
            columns = (0..first.len()).filter(is_shown).map(|column| (column, 0)).collect();
            lines.insert(0, first.keys().map(|key| key.to_uppercase()).collect());
        }
        for (column, width) in &mut columns {
            *width = lines.iter().map(|line| line[*column].width()).fold(*width, usize::max);
        }
        for line in &lines {
            let cells: Vec<_> =
                columns.iter().map(|&(column, width)| padded(&line[column], width)).collect();
            writeln!(out, "{}", cells.join("  ").trim_end())?;
        }
        if block.len() < BLOCK {
            return Ok(());
        }
    }
}

/// By the columns that it takes on a terminal, which are neither its bytes nor its characters.
fn padded(text: &str, width: usize) -> String {
    format!("{text}{}", " ".repeat(width - text.width()))
}

pub(super) fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => escape(text),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(fields) if fields.contains_key("priority") => locator(value),
        Value::Object(counters) => {
            let raised = counters.iter().filter(|(_, count)| **count != 0);
            cell(&raised.map(|(name, count)| format!("{name}={count}")).collect())
        }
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn columns_are_aligned_by_what_a_terminal_shows() {
        let rows = ["São Paulo", "東京", "a\tb"].map(|site| Ok(json!({"site": site, "n": 1})));
        let mut out = Vec::new();
        super::print(rows.into_iter(), &mut out).unwrap();
        let wanted = "SITE       N\nSão Paulo  1\n東京       1\na\\tb       1\n";
        assert_eq!(String::from_utf8(out).unwrap(), wanted);
    }
}
