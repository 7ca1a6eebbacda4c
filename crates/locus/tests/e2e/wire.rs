//! Frames on a link: sending them, catching them, and having `tshark` judge them.

use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use locus_lab::{Node, wait_for};
use locus_sim::{Frame, pcap};
use nix::sys::socket::{
    self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, sockopt,
};

use crate::support::printed;

/// A packet socket on one interface. It sees what passes from the moment that it is opened, but for
/// what DPDK itself sends there.
pub(crate) struct Tap {
    socket: OwnedFd,
    interface: LinkAddr,
    frames: Vec<Vec<u8>>,
}

impl Tap {
    pub(crate) fn open(node: &Node, name: &str) -> Result<Self> {
        node.enter(|| {
            let mut addresses =
                nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == name);
            let interface = addresses
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .context("no such interface")?;
            let socket = socket::socket(
                AddressFamily::Packet,
                SockType::Raw,
                SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
                SockProtocol::EthAll,
            )?;
            socket::setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
            socket::bind(socket.as_raw_fd(), &interface)?;
            Ok(Self { socket, interface, frames: Vec::new() })
        })
    }

    pub(crate) fn send(&self, frame: &Frame) -> Result<()> {
        socket::send(self.socket.as_raw_fd(), &frame.to_bytes(), MsgFlags::empty())?;
        Ok(())
    }

    /// Every frame so far.
    pub(crate) fn frames(&mut self) -> &[Vec<u8>] {
        let mut buffer = [0; 16_384];
        while let Ok((len, Some(from))) =
            socket::recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer)
        {
            // Until it was bound, the socket listened on every interface.
            if from.ifindex() == self.interface.ifindex() {
                self.frames.push(buffer[..len].to_vec());
            }
        }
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
