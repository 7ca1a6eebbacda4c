//! The commands' end of the management socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use serde_json::Value;

use crate::management::protocol::{Listing, Request, Response, Table};

/// A reload may have a very long file to read.
const TIMEOUT: Duration = Duration::from_mins(2);

#[derive(Args)]
pub(super) struct Client {
    /// The program's `control_socket`
    #[arg(long, global = true, env = "LOCUS_SOCKET", value_name = "PATH", default_value = locus_config::DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Client {
    /// Sends a request, and gives the rows of the answer as they come. Warnings are printed.
    pub(super) fn ask(
        &self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<Value>> + use<>> {
        Ok(self.follow(request)?.filter_map(Result::transpose))
    }

    /// The same, with `None` for each sign of life between rows.
    pub(super) fn follow(
        &self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<Option<Value>>> + use<>> {
        let mut stream = UnixStream::connect(&self.socket).map_err(|error| {
            anyhow!("cannot connect to {}: {error}\n  fix: give the running program's `control_socket` with --socket, as its user", self.socket.display())
        })?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let line = serde_json::to_string(request)? + "\n";
        stream
            .write_all(line.as_bytes())
            .map_err(|error| anyhow!("the program hung up: {error}"))?;
        let mut lines = BufReader::new(stream).lines();
        let mut next = move || loop {
            match serde_json::from_str(&lines.next().context("the program hung up")??)? {
                Response::Row(row) => return Ok(Some(Some(row))),
                Response::Waiting(_) => return Ok(Some(None)),
                Response::Warning(message) => eprintln!("warning: {message}"),
                Response::Done(_) => return Ok(None),
                Response::Error(message) => bail!("{message}"),
            }
        };
        Ok(std::iter::from_fn(move || next().transpose()))
    }

    /// The one row of an answer.
    pub(super) fn ask_one(&self, request: &Request) -> Result<Value> {
        self.ask(request)?.collect::<Result<Vec<_>>>()?.pop().context("the answer is empty")
    }

    /// A whole table.
    pub(super) fn table(&self, table: Table) -> Result<Vec<Value>> {
        self.ask(&Request::Show(Listing { table, instance: None, prefix: None }))?.collect()
    }
}
