//! Frames between the links and the Linux host, which shares the router's addresses there.

use std::collections::VecDeque;
use std::time::Instant;

use locus_forward::{DropReason, HeapBuffer, InterfaceId, Output};
use locus_timing::RateLimit;
use locus_wire::{ethernet, ip};

use super::Control;

pub(super) struct Taps {
    /// To the host by unicast and to groups, so that a flood of these spares its sessions.
    inward: [RateLimit; 2],
    outward: RateLimit,
    frames: VecDeque<(InterfaceId, Vec<u8>)>,
}

impl Taps {
    pub(super) fn new(rate: u32) -> Self {
        let limit = RateLimit::per_second(rate, rate.div_ceil(10));
        Self { inward: [limit; 2], outward: limit, frames: VecDeque::new() }
    }

    pub(super) fn configure(&mut self, rate: u32) {
        *self = Self { frames: std::mem::take(&mut self.frames), ..Self::new(rate) };
    }
}

impl Control {
    /// The next frame for the TAP of an interface. It has no VLAN tag.
    pub fn poll_tap(&mut self) -> Option<(InterfaceId, Vec<u8>)> {
        self.taps.frames.pop_front()
    }

    /// Takes a frame from the TAP of an interface.
    pub fn handle_tap(&mut self, now: Instant, interface: InterfaceId, frame: &[u8]) {
        let link = self.forwarder.interfaces[interface].link;
        let fits = |&(_, at): &(_, usize)| frame.len() - at <= link.mtu.into();
        match ethernet::Header::parse(frame).filter(fits).filter(|_| self.taps.outward.allow(now)) {
            Some((header, at)) => {
                let frame = link.header(header.destination, header.ether_type).frame(&frame[at..]);
                self.outbox.transmit(HeapBuffer::new(&frame), link.departure(None));
            }
            None => self.counters.own_unsent(),
        }
    }

    pub(super) fn hand_to_host(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        if !self.forwarder.interfaces[interface].has_tap {
            return Err(DropReason::NoService);
        }
        let (header, at) = ethernet::Header::parse(frame).ok_or(DropReason::RuntFrame)?;
        if !self.taps.inward[usize::from(header.destination.is_group())].allow(now) {
            return Err(DropReason::HostLimit);
        }
        let untagged = ethernet::Header { vlan: None, ..header }.frame(&frame[at..]);
        self.taps.frames.push_back((interface, untagged));
        Ok(())
    }

    /// The same for an IP packet, which may have been put together from fragments.
    pub(super) fn hand_packet_to_host(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let link = self.forwarder.interfaces[interface].link;
        let ether_type =
            if ip::version(packet) == Some(4) { ethernet::IPV4 } else { ethernet::IPV6 };
        self.hand_to_host(now, interface, &link.header(link.mac, ether_type).frame(packet))
    }
}
