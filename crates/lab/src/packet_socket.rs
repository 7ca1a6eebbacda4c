//! Whole frames on one interface.

use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use nix::sys::socket::{
    self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, sockopt,
};

use crate::Node;

/// It sees what passes from the moment that it is opened, but for what DPDK itself sends there.
pub struct PacketSocket {
    socket: OwnedFd,
    interface: LinkAddr,
}

impl PacketSocket {
    /// Opens one on the interface of this name.
    pub fn open(node: &Node, name: &str) -> Result<Self> {
        node.enter(|| {
            let mut addresses =
                nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == name);
            let interface = addresses
                .find_map(|entry| entry.address?.as_link_addr().copied())
                .context("no such interface")?;
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket =
                socket::socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll)?;
            socket::setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
            socket::bind(socket.as_raw_fd(), &interface)?;
            Ok(Self { socket, interface })
        })
    }

    /// Sends a frame.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        Ok(socket::send(self.socket.as_raw_fd(), frame, MsgFlags::empty()).map(drop)?)
    }

    /// The next frame, if one has come.
    pub fn receive(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 16_384];
        loop {
            let (len, from) =
                socket::recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer).ok()?;
            // Until it was bound, the socket listened on every interface.
            if from?.ifindex() == self.interface.ifindex() {
                return Some(buffer[..len].into());
            }
        }
    }
}
