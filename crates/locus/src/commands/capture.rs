//! `locus capture`.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use serde_json::Value;

use super::client::Client;
use crate::management::protocol::{Capture, Captured, Direction, Request};

/// The `if_tsresol` for nanoseconds.
const NANOSECONDS: u8 = 9;

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    capture: Capture,
    /// Write pcapng to this file, or with - to standard output, instead of running tshark
    #[arg(long, short, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Arguments for tshark
    #[arg(last = true, conflicts_with = "write")]
    tshark: Vec<String>,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(Options { capture, write, tshark, client }: Options) -> Result<()> {
    let mut answer = client.follow(&Request::Capture(capture))?;
    // A refusal comes before any file is touched.
    answer.next().transpose()?;
    let rows = answer.filter_map(Result::transpose);
    match write {
        Some(file) if file == Path::new("-") => record(rows, io::stdout()),
        Some(file) => {
            let opened =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&file);
            record(rows, opened.with_context(|| format!("cannot write {}", file.display()))?)
        }
        None => {
            let mut command = Command::new("tshark");
            let child =
                command.args(["-l", "-n", "-r", "-"]).args(tshark).stdin(Stdio::piped()).spawn();
            let mut child = child.map_err(|error| {
                anyhow!("cannot run tshark: {error}\n  fix: install it, or give --write FILE")
            })?;
            let recorded = record(rows, child.stdin.take().expect("it is piped"));
            ensure!(child.wait()?.success(), "tshark failed");
            recorded
        }
    }
}

/// Each frame is written as it comes, so that Ctrl-C leaves a whole file.
fn record(rows: impl Iterator<Item = Result<Value>>, mut out: impl Write) -> Result<()> {
    let (mut blocks, mut interfaces, mut count) = (PcapNgWriter::new(Vec::new())?, Vec::new(), 0);
    let mut flush =
        |bytes: &mut Vec<u8>| out.write_all(&std::mem::take(bytes)).and_then(|()| out.flush());
    flush(blocks.get_mut())?;
    eprintln!("Capturing.");
    for row in rows {
        let frame: Captured = serde_json::from_value(row?)?;
        let name = frame.interface.unwrap_or("drops".into());
        let id = interfaces.iter().position(|known| *known == name).unwrap_or(interfaces.len());
        if id == interfaces.len() {
            let options = vec![
                InterfaceDescriptionOption::IfName(name.clone().into()),
                InterfaceDescriptionOption::IfTsResol(NANOSECONDS),
            ];
            blocks.write_pcapng_block(InterfaceDescriptionBlock {
                linktype: DataLink::ETHERNET,
                snaplen: 0,
                options,
            })?;
            interfaces.push(name);
        }
        let direction =
            EnhancedPacketOption::Flags(if frame.direction == Direction::Out { 2 } else { 1 });
        let reason = frame.reason.map(|reason| EnhancedPacketOption::Comment(reason.into()));
        blocks.write_pcapng_block(EnhancedPacketBlock {
            interface_id: id as u32,
            timestamp: Duration::from_micros(frame.unix_micros),
            original_len: frame.length as u32,
            data: frame.frame.into(),
            options: [direction].into_iter().chain(reason).collect(),
        })?;
        flush(blocks.get_mut())?;
        count += 1;
    }
    eprintln!("Captured {count} frames.");
    Ok(())
}
