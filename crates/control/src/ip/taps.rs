//! Frames between the links and the Linux kernel, which shares the router's addresses there.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use locus_forward::{DropReason, InterfaceId, Interfaces, Link};
use locus_timing::RateLimit;
use locus_wire::ethernet;

use super::ip_frame;

pub(super) struct Taps {
    interfaces: Arc<Interfaces>,
    /// To the kernel by unicast and to groups, so that a flood of these spares its sessions.
    inward: [RateLimit; 2],
    outward: RateLimit,
    frames: VecDeque<(InterfaceId, Vec<u8>)>,
}

fn limit(rate: u32) -> RateLimit {
    RateLimit::per_second(rate, rate.div_ceil(10))
}

impl Taps {
    pub(super) fn new(interfaces: Arc<Interfaces>, rate: u32) -> Self {
        Self { interfaces, inward: [limit(rate); 2], outward: limit(rate), frames: VecDeque::new() }
    }

    pub(super) fn configure(&mut self, rate: u32) {
        (self.inward, self.outward) = ([limit(rate); 2], limit(rate));
    }

    /// The next frame for the kernel.
    pub(super) fn poll(&mut self) -> Option<(InterfaceId, Vec<u8>)> {
        self.frames.pop_front()
    }

    /// A frame of the kernel's as it goes on the link, unless it is too long or over the limit.
    pub(super) fn take_from_kernel(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        frame: &[u8],
    ) -> Option<(Link, Vec<u8>)> {
        let (link, (header, at)) =
            (self.interfaces[interface].link, ethernet::Header::parse(frame)?);
        (frame.len() - at <= link.mtu.into() && self.outward.allow(now))
            .then(|| (link, link.header(header.destination, header.ether_type).frame(&frame[at..])))
    }

    /// Queues a received frame for the kernel.
    pub(super) fn give_frame(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        if !self.interfaces[interface].has_tap {
            return Err(DropReason::NoService);
        }
        let (header, at) = ethernet::Header::parse(frame).ok_or(DropReason::RuntFrame)?;
        if !self.inward[usize::from(header.destination.is_group())].allow(now) {
            return Err(DropReason::HostLimit);
        }
        let untagged = ethernet::Header { vlan: None, ..header }.frame(&frame[at..]);
        self.frames.push_back((interface, untagged));
        Ok(())
    }

    /// The same for an IP packet, which may have been put together from fragments.
    pub(super) fn give_packet(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let link = self.interfaces[interface].link;
        self.give_frame(now, interface, &ip_frame(&link, link.mac, packet))
    }
}
