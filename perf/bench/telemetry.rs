//! The port counters of another DPDK program, from DPDK's telemetry socket.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;

use anyhow::{Context, Result};
use locus_lab::{Node, wait_for};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, UnixAddr};
use serde_json::Value;

/// A command whose DPDK will put the socket in the node's folder.
pub(crate) fn command(node: &Node, program: impl AsRef<OsStr>) -> Command {
    let mut command = node.command(program);
    command.env("RUNTIME_DIRECTORY", &node.folder);
    command
}

pub(crate) struct Telemetry(OwnedFd);

impl Telemetry {
    pub(crate) fn connect(node: &Node) -> Result<Self> {
        let address = UnixAddr::new(&node.folder.join("dpdk/rte/dpdk_telemetry.v2"))?;
        let socket =
            socket::socket(AddressFamily::Unix, SockType::SeqPacket, SockFlag::SOCK_CLOEXEC, None)?;
        wait_for("DPDK's telemetry", || Ok(socket::connect(socket.as_raw_fd(), &address).ok()))?;
        let telemetry = Self(socket);
        telemetry.receive().map(|_greeting| telemetry)
    }

    /// One of a port's counters, such as `ipackets`.
    pub(crate) fn count(&self, port: u8, name: &str) -> Result<u64> {
        let count = self.ask(&format!("/ethdev/stats,{port}"))?[name].as_u64();
        count.with_context(|| format!("port {port} has no {name}"))
    }

    /// In Mbit/s, once the link is up.
    pub(crate) fn speed(&self, port: u8) -> Result<Option<f64>> {
        Ok(self.ask(&format!("/ethdev/link_status,{port}"))?["speed"].as_f64())
    }

    fn ask(&self, question: &str) -> Result<Value> {
        socket::send(self.0.as_raw_fd(), question.as_bytes(), MsgFlags::MSG_NOSIGNAL)?;
        Ok(self.receive()?[question.split(',').next().unwrap_or_default()].take())
    }

    fn receive(&self) -> Result<Value> {
        let mut bytes = vec![0; 1 << 16];
        let len = socket::recv(self.0.as_raw_fd(), &mut bytes, MsgFlags::empty())?;
        Ok(serde_json::from_slice(&bytes[..len])?)
    }
}
