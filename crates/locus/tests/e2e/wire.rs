//! Frames on a link: sending them, catching them, and having `tshark` judge them.

use std::process::Command;

use anyhow::{Result, ensure};
use locus_lab::{Node, PacketSocket, wait_for};
use locus_sim::{Frame, pcap};

use crate::support::printed;

/// A packet socket that keeps what it has seen.
pub(crate) struct Tap {
    socket: PacketSocket,
    frames: Vec<Vec<u8>>,
}

impl Tap {
    pub(crate) fn open(node: &Node, name: &str) -> Result<Self> {
        Ok(Self { socket: PacketSocket::open(node, name)?, frames: Vec::new() })
    }

    pub(crate) fn send(&self, frame: &Frame) -> Result<()> {
        self.socket.send(&frame.to_bytes())
    }

    /// Every frame so far.
    pub(crate) fn frames(&mut self) -> &[Vec<u8>] {
        self.frames.extend(std::iter::from_fn(|| self.socket.receive()));
        &self.frames
    }

    /// Waits for a frame that satisfies `condition`.
    pub(crate) fn expect(
        &mut self,
        what: &str,
        condition: impl Fn(&Frame) -> bool,
    ) -> Result<Frame> {
        wait_for(what, || {
            Ok(self.frames().iter().map(|frame| Frame::parse(frame)).find(&condition))
        })
    }
}

/// For each frame that passes `filter`, a line with these fields. Fails if `tshark` finds fault with
/// any frame at all.
pub(crate) fn dissect(frames: &[Vec<u8>], filter: &str, fields: &str) -> Result<Vec<String>> {
    let file = tempfile::NamedTempFile::new()?;
    pcap::write(file.path(), frames.iter().cloned());
    let tshark = |filter: &str, fields: &str| {
        let mut command = Command::new("tshark");
        command.args([
            "-n",
            "-o",
            "ip.check_checksum:TRUE",
            "-o",
            "udp.check_checksum:TRUE",
            "-o",
            "udp.ignore_ipv6_zero_checksum:TRUE",
        ]);
        command.args(["-T", "fields", "-E", "separator=/s", "-Y", filter, "-r"]).arg(file.path());
        let output = command.args(fields.split(' ').flat_map(|field| ["-e", field])).output()?;
        ensure!(output.status.success(), "tshark failed: {}", printed(&output));
        Ok(String::from_utf8(output.stdout)?
            .lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect::<Vec<_>>())
    };
    let faults = tshark(
        "_ws.malformed || _ws.expert.severity == error || _ws.expert.group == \"Checksum\"",
        "frame.number _ws.expert.message",
    )?;
    ensure!(faults.is_empty(), "tshark objects: {faults:#?}");
    tshark(filter, fields)
}
