//! Frames between the links and the Linux kernel, which shares the router's addresses there.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use locus_forward::punt::Arrival;
use locus_forward::{DropReason, Interface, InterfaceId, Interfaces, Scope};
use locus_timing::RateLimit;
use locus_wire::{ethernet, ip};

use super::{ip_frame, routable_addresses};

pub(super) struct Taps {
    interfaces: Arc<Interfaces>,
    /// The addresses of the sites that Linux has too, each with its interface.
    shared: HashMap<(Scope, IpAddr), InterfaceId>,
    rate: u32,
    /// The core's TAPs share theirs, and each in a site has its own, so that no tenant starves another.
    limits: HashMap<Option<InterfaceId>, Limits>,
    frames: VecDeque<(InterfaceId, Vec<u8>)>,
}

struct Limits {
    /// To the kernel by unicast and to groups, so that a flood of these spares its sessions.
    inward: [RateLimit; 2],
    outward: RateLimit,
}

impl Taps {
    pub(super) fn new(interfaces: Arc<Interfaces>, rate: u32) -> Self {
        let (shared, limits, frames) = Default::default();
        let mut taps = Self { interfaces: Arc::default(), shared, rate, limits, frames };
        taps.set_interfaces(interfaces);
        taps
    }

    pub(super) fn configure(&mut self, rate: u32) {
        self.rate = rate;
        self.limits.clear();
    }

    pub(super) fn set_interfaces(&mut self, interfaces: Arc<Interfaces>) {
        let sites =
            interfaces.all().iter().filter(|it| it.has_tap() && it.scope != Scope::Underlay);
        let own = |site: &Interface| {
            Vec::from_iter(
                routable_addresses(site).map(|own| ((site.scope, own), site.link.interface)),
            )
        };
        self.shared = sites.flat_map(own).collect();
        self.limits.retain(|id, _| id.is_none_or(|id| interfaces[id].has_tap()));
        self.interfaces = interfaces;
    }

    fn limits(&mut self, id: InterfaceId) -> &mut Limits {
        let limit = RateLimit::per_second(self.rate, self.rate.div_ceil(10));
        let own = (self.interfaces[id].scope != Scope::Underlay).then_some(id);
        self.limits.entry(own).or_insert(Limits { inward: [limit; 2], outward: limit })
    }

    /// The interface on whose TAP the kernel is to get a packet for the router's address `own`, if any. That
    /// is where it has come in, if it can be. What a tunnel has brought goes where the address is.
    pub(super) fn recipient(&self, arrival: Arrival, own: IpAddr) -> Option<InterfaceId> {
        let interface = &self.interfaces[arrival.interface];
        let direct =
            (interface.scope == arrival.scope && interface.has_tap()).then_some(arrival.interface);
        if arrival.scope == Scope::Underlay || !ip::is_routable(own) {
            return direct;
        }
        self.shared.get(&(arrival.scope, own)).map(|&owner| direct.unwrap_or(owner))
    }

    /// The next frame for the kernel.
    pub(super) fn poll(&mut self) -> Option<(InterfaceId, Vec<u8>)> {
        self.frames.pop_front()
    }

    /// The header and payload of a frame of the kernel's, unless it is too long or over the limit.
    pub(super) fn take_from_kernel<'f>(
        &mut self,
        now: Instant,
        id: InterfaceId,
        frame: &'f [u8],
    ) -> Option<(ethernet::Header, &'f [u8])> {
        let (interface, (header, at)) = (&self.interfaces[id], ethernet::Header::parse(frame)?);
        let fits = interface.has_tap() && frame.len() - at <= interface.link.mtu.into();
        (fits && self.limits(id).outward.allow(now)).then(|| (header, &frame[at..]))
    }

    /// Queues a received frame for the kernel.
    pub(super) fn give_frame(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        frame: &[u8],
    ) -> Result<(), DropReason> {
        if !self.interfaces[interface].has_tap() {
            return Err(DropReason::NoService);
        }
        let (header, at) = ethernet::Header::parse(frame).ok_or(DropReason::RuntFrame)?;
        if !self.limits(interface).inward[usize::from(header.destination.is_group())].allow(now) {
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
