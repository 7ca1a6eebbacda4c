//! What must come out of the router, and what did.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use anyhow::{Result, bail, ensure};
use locus_sim::{Frame, Ip, Mac, Tunnelled, pcap};
use locus_wire::control;

use super::router::mac_of;

const DATA_PORT: u16 = 4341;
/// The flag of a LISP header that has an Instance ID.
pub(super) const I_BIT: u8 = 0x08;

#[derive(Clone, Debug)]
pub(crate) struct Expected {
    pub(super) vlan: Option<u16>,
    pub(super) next_hop: IpAddr,
    /// From the outside in.
    pub(super) tunnels: Vec<Tunnel>,
    pub(super) inner: Ip,
}

#[derive(Clone, Debug)]
pub(super) struct Tunnel {
    /// It may go to any of these.
    pub(super) rlocs: Vec<IpAddr>,
    pub(super) instance: u32,
}

/// Whether the inner TTL must be exactly one less. Routers take from it in different ways.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ttl {
    Exact,
    Any,
}

/// Fails unless just these packets were sent. Only those of one flow need to be in order.
pub(crate) fn check(expected: &[&Expected], sent: &[Sent], ttl: Ttl) -> Result<()> {
    let mut flows: HashMap<_, VecDeque<_>> = HashMap::new();
    expected.iter().for_each(|it| flows.entry(flow(&it.inner)).or_default().push_back(it));
    for sent in sent {
        let next = flows.get_mut(&flow(&sent.inner)).and_then(VecDeque::pop_front);
        ensure!(
            next.is_some_and(|next| next.is(sent, ttl)),
            "a wrong packet came out: {sent:?}\ninstead of {next:?}"
        );
    }
    if let Some(lost) = flows.values().flatten().next() {
        bail!("{} of {} packets came out, and not {lost:?}", sent.len(), expected.len());
    }
    Ok(())
}

impl Expected {
    fn is(&self, sent: &Sent, ttl: Ttl) -> bool {
        let agree = |(tunnel, (rloc, instance)): (&Tunnel, &(IpAddr, u32))| {
            tunnel.rlocs.contains(rloc) && tunnel.instance == *instance
        };
        (sent.vlan, sent.receiver) == (self.vlan, mac_of(self.next_hop))
            && sent.tunnels.len() == self.tunnels.len()
            && self.tunnels.iter().zip(&sent.tunnels).all(agree)
            && sent.inner.with_ttl(self.inner.ttl) == self.inner
            && (ttl == Ttl::Any || sent.inner.ttl == self.inner.ttl)
    }
}

/// A frame that came out, taken apart.
#[derive(Debug)]
pub(crate) struct Sent {
    vlan: Option<u16>,
    receiver: Mac,
    /// The destination and instance of each, from the outside in.
    tunnels: Vec<(IpAddr, u32)>,
    inner: Ip,
}

impl Sent {
    /// The frames of a capture file, but for the router's own announcements and control messages.
    pub(crate) fn read(file: &Path) -> Vec<Self> {
        let frames = pcap::read(file).into_iter().map(|bytes| Frame::parse(&bytes));
        let unicast = frames.filter(|frame| frame.destination[0] & 1 == 0).map(Self::of);
        unicast.filter(|sent| port(&sent.inner) != Some(control::PORT)).collect()
    }

    fn of(frame: Frame) -> Self {
        let (mut inner, mut tunnels) = (frame.ip(), Vec::new());
        while port(&inner) == Some(DATA_PORT) {
            let Tunnelled { header: [flags, .., a, b, c, _], inner: next, .. } = inner.tunnelled();
            let instance = if flags & I_BIT == 0 { 0 } else { u32::from_be_bytes([0, a, b, c]) };
            tunnels.push((inner.destination, instance));
            inner = next;
        }
        Self { vlan: frame.vlan, receiver: frame.destination, tunnels, inner }
    }
}

fn flow(packet: &Ip) -> Option<(SocketAddr, SocketAddr)> {
    packet.udp_parts().map(|(source, destination, _)| (source, destination))
}

fn port(packet: &Ip) -> Option<u16> {
    flow(packet).map(|(_, destination)| destination.port())
}
