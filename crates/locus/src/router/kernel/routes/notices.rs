//! The socket on which the kernel announces changes.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{setsockopt, sockopt};

use super::super::netlink::RawMessage;
use super::message::Message;

/// The kernel doubles this, and then has room for some 20,000 notices.
const QUEUE_BYTES: usize = 8 << 20;
const LONGEST_NOTICE: usize = 1 << 17;
/// How many are taken at a time, so that a stream of them holds up nothing else.
const BATCH: usize = 2048;
const GROUPS: [u32; 5] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
];

pub(super) struct Notices {
    socket: Socket,
    table: u32,
    buffer: Vec<u8>,
}

pub(super) struct Batch {
    pub(super) messages: Vec<Message>,
    pub(super) end: End,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    CaughtUp,
    MoreWaiting,
    /// Some that came after these are lost.
    Overflow,
}

impl Notices {
    pub(super) fn open(table: u32) -> io::Result<Self> {
        Ok(Self { socket: subscribe()?, table, buffer: Vec::with_capacity(LONGEST_NOTICE) })
    }

    pub(super) fn wait(&self, timeout: Duration) {
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        let _ = poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout);
    }

    pub(super) fn take(&mut self) -> io::Result<Batch> {
        let mut messages = Vec::new();
        for _ in 0..BATCH {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, libc::MSG_TRUNC) {
                Ok(len) if len == self.buffer.len() => messages.extend(
                    RawMessage::all(&self.buffer).filter_map(|it| Message::parse(it, self.table)),
                ),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    return Ok(Batch { messages, end: End::CaughtUp });
                }
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return Err(error),
                _ => {
                    // What the old socket holds is from before the loss, and would undo newer changes.
                    self.socket = subscribe()?;
                    return Ok(Batch { messages, end: End::Overflow });
                }
            }
        }
        Ok(Batch { messages, end: End::MoreWaiting })
    }
}

fn subscribe() -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    // Only the first may exceed `net.core.rmem_max`, and it is refused in a user namespace.
    setsockopt(&socket, sockopt::RcvBufForce, &QUEUE_BYTES)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &QUEUE_BYTES))?;
    GROUPS.iter().try_for_each(|&group| socket.add_membership(group))?;
    // Linux has had nexthop objects since 5.3.
    let _ = socket.add_membership(libc::RTNLGRP_NEXTHOP);
    Ok(socket)
}
