//! The Map-Server's UDP sockets, read and written in batches.

use std::io::{IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, SocketAddrV4, SocketAddrV6, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use locus_map_server::MapServer;
use locus_wire::control::PORT;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, SockaddrStorage, sockopt,
};

const BATCH: usize = 64;
/// Room for the longest datagram. At a power of two apart, all buffers would share one set of each cache.
const BUFFER: usize = (1 << 16) + 128;
/// Absorbs the registrations of many sites that start together, as far as the kernel allows.
const RECEIVE_BUFFER: usize = 8 << 20;

pub(super) struct Sockets {
    bound: Arc<Bound>,
    buffers: Vec<u8>,
}

struct Bound {
    all: Vec<(OwnedFd, SocketAddr)>,
    /// Datagrams that the kernel would not take.
    unsent: AtomicU64,
}

/// Sends from one socket where it can, and else from the first that can.
#[derive(Clone)]
pub(super) struct Outlet {
    bound: Arc<Bound>,
    preferred: Option<usize>,
}

impl Sockets {
    pub(super) fn bind(addresses: &[SocketAddr]) -> Result<Self> {
        let mut all = Vec::new();
        for &address in addresses {
            match open(address) {
                Ok(socket) => all.push((socket, address)),
                // The default is to listen on both families, and a machine may have only one.
                Err(Errno::EAFNOSUPPORT) if address.ip().is_unspecified() && !all.is_empty() => {}
                Err(error) => {
                    return Err(anyhow!(
                        "cannot listen on {address}: {}\n  fix: set `listen` to free addresses of this machine",
                        error.desc()
                    ));
                }
            }
        }
        let bound = Arc::new(Bound { all, unsent: AtomicU64::new(0) });
        Ok(Self { bound, buffers: vec![0; BATCH * BUFFER] })
    }

    pub(super) fn unsent(&self) -> u64 {
        self.bound.unsent.load(Ordering::Relaxed)
    }

    pub(super) fn outlet(&self, preferred: Option<usize>) -> Outlet {
        Outlet { bound: Arc::clone(&self.bound), preferred }
    }

    /// Waits up to `timeout` for datagrams, and returns the sockets that have some.
    pub(super) fn wait(&self, timeout: Duration) -> Result<Vec<usize>> {
        let mut waits: Vec<_> = self
            .bound
            .all
            .iter()
            .map(|(socket, _)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        match poll(&mut waits, PollTimeout::from(timeout.as_micros().div_ceil(1000) as u16)) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok((0..waits.len()).filter(|&index| waits[index].any() == Some(true)).collect())
    }

    /// Hands the server a batch from one socket.
    pub(super) fn receive(&mut self, index: usize, server: &mut MapServer) {
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
        let mut slices: Vec<_> =
            self.buffers.chunks_mut(BUFFER).map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let Ok(datagrams) = socket::recvmmsg(
            self.bound.all[index].0.as_raw_fd(),
            &mut headers,
            &mut slices,
            MsgFlags::MSG_DONTWAIT,
            None,
        ) else {
            return;
        };
        let now = Instant::now();
        for datagram in datagrams {
            if let Some(sender) = datagram.address.as_ref().and_then(to_std) {
                server.handle_datagram(now, sender, datagram.iovs().next().unwrap_or_default());
            }
        }
    }
}

impl Outlet {
    pub(super) fn send(&self, datagrams: &[(SocketAddr, Vec<u8>)]) {
        for run in datagrams.chunk_by(|a, b| self.index_for(a.0) == self.index_for(b.0)) {
            let sent =
                self.index_for(run[0].0).map_or(0, |index| send_all(&self.bound.all[index].0, run));
            self.bound.unsent.fetch_add((run.len() - sent) as u64, Ordering::Relaxed);
        }
    }

    /// The address that datagrams to `peer` come from.
    pub(super) fn source_toward(&self, peer: IpAddr) -> Option<IpAddr> {
        let peer = SocketAddr::new(peer, PORT);
        // Connecting sends nothing, and has the kernel choose for a socket that listens everywhere.
        let socket = UdpSocket::bind((self.bound.all[self.index_for(peer)?].1.ip(), 0)).ok()?;
        socket.connect(peer).and_then(|()| socket.local_addr()).map(|own| own.ip()).ok()
    }

    fn index_for(&self, to: SocketAddr) -> Option<usize> {
        let all = &self.bound.all;
        self.preferred.into_iter().chain(0..all.len()).find(|&index| reaches(all[index].1, to))
    }
}

fn reaches(own: SocketAddr, to: SocketAddr) -> bool {
    own.is_ipv4() == to.is_ipv4() && (to.ip().is_loopback() || !own.ip().is_loopback())
}

fn open(address: SocketAddr) -> nix::Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    let socket = socket::socket(
        family,
        SockType::Datagram,
        SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
        None,
    )?;
    if address.is_ipv6() {
        socket::setsockopt(&socket, sockopt::Ipv6V6Only, &true)?;
    }
    socket::setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER)?;
    socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(address))?;
    Ok(socket)
}

/// Returns how many the kernel took. A call stops at a datagram that fails, which is then skipped.
fn send_all(socket: &OwnedFd, mut datagrams: &[(SocketAddr, Vec<u8>)]) -> usize {
    let mut sent = 0;
    while !datagrams.is_empty() {
        let batch = &datagrams[..datagrams.len().min(BATCH)];
        let slices: Vec<_> = batch.iter().map(|(_, bytes)| [IoSlice::new(bytes)]).collect();
        let addresses: Vec<_> =
            batch.iter().map(|(to, _)| Some(SockaddrStorage::from(*to))).collect();
        let mut headers = MultiHeaders::preallocate(batch.len(), None);
        let taken = socket::sendmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &slices,
            addresses,
            [],
            MsgFlags::empty(),
        )
        .map_or(0, Iterator::count);
        sent += taken;
        datagrams = &datagrams[taken.max(1)..];
    }
    sent
}

fn to_std(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| SocketAddrV4::from(address).into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| SocketAddrV6::from(address).into()))
}
