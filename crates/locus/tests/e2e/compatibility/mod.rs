//! What commit fda582f offered to users still works.
//!
//! The files in `tests/released` are its examples, and what its program wrote and printed. The program may
//! come to offer more. A failure here means that an upgrade would break something, so mend the program and
//! leave the files as they are.

mod commands;
mod configs;
mod metrics;
mod state;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

fn released(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(name)
}

/// The lines of a released file, without comments and empty ones.
fn lines(name: &str) -> Result<Vec<String>> {
    let text = fs::read_to_string(released(name)).with_context(|| name.to_owned())?;
    let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let lines = Vec::from_iter(lines.map(String::from));
    assert!(!lines.is_empty(), "{name} is empty");
    Ok(lines)
}

#[track_caller]
fn assert_none_gone(name: &str, offered: &BTreeSet<String>) -> Result<()> {
    let gone = Vec::from_iter(lines(name)?.into_iter().filter(|line| !offered.contains(line)));
    assert!(gone.is_empty(), "these lines of {name} are no longer offered: {gone:#?}");
    Ok(())
}
