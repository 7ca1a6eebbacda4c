//! `locus show`: a table of a running router or Map-Server.

use std::io::Write;

use anyhow::Result;
use clap::Args;
use locus_config::Syntax;
use serde_json::Value;

use super::client::Client;
use super::table;
use crate::management::protocol::{Listing, Request, Table};

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    listing: Listing,
    /// Print a JSON array, with one row on each line; for config, a JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(options: Options, out: &mut impl Write) -> Result<()> {
    let is_config = options.listing.table == Table::Config;
    let rows = options.client.ask(&Request::Show(options.listing))?;
    if is_config {
        let parts = rows.map(|row| Ok(serde_json::from_value(row?)?));
        return locus_config::print(
            parts,
            if options.json { Syntax::Json } else { Syntax::Yaml },
            out,
        );
    }
    if options.json { print_json(rows, out) } else { table::print(rows, out) }
}

fn print_json(rows: impl Iterator<Item = Result<Value>>, out: &mut impl Write) -> Result<()> {
    let mut separator = "[";
    for row in rows {
        write!(out, "{separator}\n  {}", row?)?;
        separator = ",";
    }
    Ok(writeln!(out, "{}]", if separator == "[" { "[" } else { "\n" })?)
}
