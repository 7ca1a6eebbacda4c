//! The commands' end of the management socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use serde_json::Value;

use crate::management::{Request, Response};

/// A reload may have a very long file to read.
const PATIENCE: Duration = Duration::from_mins(2);

#[derive(Args)]
pub(crate) struct Client {
    /// The program's `control_socket`
    #[arg(long, value_name = "PATH", default_value = locus_config::DEFAULT_SOCKET)]
    socket: PathBuf,
}

impl Client {
    /// Sends a request, and gives the rows of the answer as they come. Warnings are printed.
    pub(crate) fn ask(&self, request: Request) -> Result<impl Iterator<Item = Result<Value>>> {
        let mut stream = UnixStream::connect(&self.socket).map_err(|error| {
            anyhow!("cannot connect to {}: {error}\n  fix: give the running program's `control_socket` with --socket, as its user", self.socket.display())
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all((serde_json::to_string(&request)? + "\n").as_bytes())?;
        let mut lines = BufReader::new(stream).lines();
        let mut next = move || loop {
            match serde_json::from_str(&lines.next().context("the program hung up")??)? {
                Response::Row(row) => return Ok(Some(row)),
                Response::Warning(message) => eprintln!("warning: {message}"),
                Response::Done(_) => return Ok(None),
                Response::Error(message) => bail!("{message}"),
            }
        };
        Ok(std::iter::from_fn(move || next().transpose()))
    }
}
