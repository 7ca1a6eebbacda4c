//! The limit on the Maximum Segment Size (MSS) that a TCP SYN announces.
//!
//! An MSS bounds the segments that come back. A host's SYN is therefore fitted to the way that its answers
//! will take from here, and also to its own, which is the best guide to what the far router will do.

use std::net::{Ipv4Addr, Ipv6Addr};

use locus_wire::ip::protocol;
use locus_wire::{Envelope, Family, TcpMss, tcp};

use super::{Chooser, Frames};
use crate::flow::Flow;
use crate::pipeline::exception::Exception;
use crate::pipeline::packet::Packet;
use crate::{InterfaceId, Link};

impl Chooser<'_, '_> {
    /// Gives a limit to each SYN that enters or leaves by an interface with a `tcp_mss`.
    #[inline(always)]
    pub(super) fn limit_mss_of_syns(&mut self, frames: Frames<'_>) {
        let lanes = &self.packets.lanes;
        for place in
            (lanes.syn & lanes.readable).when(self.router.interfaces.get(self.guard).clamps_mss)
        {
            if let Some(limit) = self.mss_limit(place, frames) {
                self.ways.set_mss_limit(place, limit);
            }
        }
    }

    #[inline(never)]
    fn mss_limit(&self, place: usize, frames: Frames<'_>) -> Option<u16> {
        let (packet, interfaces) = (&self.packets[place], self.router.interfaces.get(self.guard));
        let (exit, mtu, enters_tunnel) = match self.exceptions.get(place) {
            None => {
                let way = self.ways.get(place)?;
                let link = &way.next_hop.link;
                (link.interface, way.tunnels.mtu(link.mtu), way.tunnels.overhead() > 0)
            }
            Some(Exception::UnknownHost) => {
                let link = &interfaces[self.ways.link(place)].link;
                (link.interface, link.mtu, false)
            }
            Some(_) => return None,
        };
        let bytes = &frames(place)[packet.extent()];
        let (ports, may_fragment) = match packet.is_ipv6() {
            false => read::<Ipv4Addr>(bytes),
            true => read::<Ipv6Addr>(bytes),
        }?;
        // An error quotes the packet as it came.
        if packet.len > mtu && !may_fragment {
            return None;
        }
        let entrance = &interfaces[InterfaceId(packet.interface)];
        let settings = [entrance.tcp_mss, interfaces[exit].tcp_mss];
        let fitting = settings.contains(&TcpMss::Auto).then(|| {
            let back = match self.packets.via(place) {
                None => entrance.link.mtu,
                Some(via) => (self.mtu_back(packet, ports, enters_tunnel)).unwrap_or_else(|| {
                    self.least_mtu_back(&entrance.link, packet.at - via.outer_at)
                }),
            };
            tcp::mss_for(mtu.min(back), packet.is_ipv6())
        });
        let limits = settings.into_iter().filter_map(|setting| match setting {
            TcpMss::Off => None,
            TcpMss::Auto => fitting,
            TcpMss::Fixed(limit) => Some(limit),
        });
        limits.min()
    }

    /// The MTU of the tunnel that the answers to a packet will take, if that is known yet. Those to a packet
    /// that `is_relayed` come out of a tunnel themselves.
    fn mtu_back(&self, packet: &Packet, ports: u32, is_relayed: bool) -> Option<u16> {
        let (router, guard, from, to) =
            (self.router, self.guard, &packet.destination, &packet.source);
        let [[_, sender @ ..], [_, receiver @ ..]] = [from.words(), to.words()];
        let transport = ports.rotate_left(16) ^ u32::from(protocol::TCP);
        let flow = Flow(router.hasher.hash(sender, receiver, transport));
        let set = router.map_cache.find(from, to, guard)?.value.locators()?;
        let choices = if is_relayed { set.onward() } else { &set.ingress };
        let (choice, path) = choices.pick(flow, guard)?;
        if is_relayed || !router.recursion.is_used {
            return Some(path.inner_mtu);
        }
        let (path, etr) = (path.for_flow(&flow), choice.etr());
        let by_class = router.recursion.sources.find(from, guard).map(|found| *found.value);
        let middle = self.middle_ends(by_class, path, etr.copied())?;
        let outer = match etr.is_none_or(|etr| path.endpoints.ends_at(etr)) {
            true => self.way_to_etr(&middle, flow).ok()?.map(|(outer, _)| outer),
            false => Some(path),
        };
        let nested = outer.map(|outer| outer.inner_mtu.saturating_sub(middle.overhead() as u16));
        Some(nested.unwrap_or(path.inner_mtu))
    }

    /// What is left of a link's MTU by the longest headers that the router can put on, or by those that
    /// it has `taken_off` if they are longer.
    fn least_mtu_back(&self, link: &Link, taken_off: u16) -> u16 {
        let mut rlocs = self.router.rloc_list.get(self.guard).into_iter().flatten();
        let each = match rlocs.any(|(rloc, _)| rloc.is_ipv6()) {
            true => Envelope::<Ipv6Addr>::LEN,
            false => Envelope::<Ipv4Addr>::LEN,
        };
        let longest = if self.router.recursion.is_used { 2 * each } else { each };
        link.mtu.saturating_sub(taken_off.max(longest as u16))
    }
}

/// The two ports of a packet as they lie in memory, and whether it may be split.
fn read<A: Family>(packet: &[u8]) -> Option<(u32, bool)> {
    let header = A::parse(packet).ok()?;
    Some((u32::from_ne_bytes(*header.payload(packet).first_chunk()?), header.may_fragment))
}
