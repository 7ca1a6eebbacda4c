//! The format of `registrations.journal`: a line with the format number, and then one for each saved item,
//! as a CRC-32 and JSON. A later line takes the place of an earlier one about the same thing.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use locus_map_server::Saved;
use serde::Deserialize;

use crate::state;

pub(super) const HEADER: &[u8] = b"{\"format\":1}\n";
const FORMAT: u32 = 1;

#[derive(Deserialize)]
struct Header {
    format: u32,
}

/// What an earlier run has left.
#[derive(Default)]
pub(super) struct Contents {
    pub(super) saved: Vec<Saved>,
    /// How long ago that run was last alive, unless that is not known or something is lost.
    pub(super) downtime: Option<Duration>,
}

pub(super) fn lines(items: &[Saved]) -> Vec<u8> {
    let mut out = Vec::new();
    for item in items {
        let json = serde_json::to_vec(item).expect("its keys are strings");
        out.extend(format!("{:08x} ", crc32fast::hash(&json)).bytes().chain(json).chain([b'\n']));
    }
    out
}

fn parse(line: &[u8]) -> Option<Saved> {
    let (checksum, json) = line.split_at_checked(9)?;
    let checksum = u32::from_str_radix(str::from_utf8(&checksum[..8]).ok()?, 16).ok()?;
    serde_json::from_slice(json).ok().filter(|_| checksum == crc32fast::hash(json))
}

/// `None` if there is no file. Damaged lines are left out. A later format is an error.
pub(super) fn read(path: &Path) -> Result<Option<Contents>> {
    let unreadable = |error: io::Error| tracing::warn!("cannot read {}: {error}", path.display());
    let file = match File::open(path) {
        Ok(file) => file,
        Err(error) => {
            let is_missing = error.kind() == ErrorKind::NotFound || !path.exists();
            return Ok((!is_missing).then(|| unreadable(error)).map(|()| Contents::default()));
        }
    };
    let downtime =
        file.metadata().and_then(|it| it.modified()).ok().and_then(|at| at.elapsed().ok());
    let mut lines = BufReader::new(file).split(b'\n');
    let header = lines.next().and_then(|line| serde_json::from_slice::<Header>(&line.ok()?).ok());
    header.as_ref().map_or(Ok(()), |header| state::check_format(path, header.format, FORMAT))?;
    let (mut saved, mut damaged) = (Vec::new(), usize::from(header.is_none()));
    for line in lines {
        match line.as_deref().map(parse) {
            Ok(Some(item)) => saved.push(item),
            Ok(None) if line.as_ref().is_ok_and(Vec::is_empty) => {}
            Ok(None) => damaged += 1,
            Err(_) => {
                damaged += 1;
                break;
            }
        }
    }
    if damaged > 0 {
        let aside = state::place_for_damaged(path);
        let copy = fs::copy(path, &aside).map(|_| format!("; a copy is {}", aside.display()));
        let (path, total) = (path.display(), damaged + saved.len() + usize::from(header.is_some()));
        tracing::warn!(
            "{path} is damaged ({damaged} of {total} lines are left out){}",
            copy.unwrap_or_default()
        );
    }
    Ok(Some(Contents { saved, downtime: downtime.filter(|_| damaged == 0) }))
}
