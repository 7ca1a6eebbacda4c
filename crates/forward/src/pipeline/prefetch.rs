//! A look ahead at a whole burst, so that its Map-Cache lookups miss the processor's cache together
//! rather than one after another. It only warms the cache, so a wrong guess does no harm.

use std::net::{Ipv4Addr, Ipv6Addr};

use arrayvec::ArrayVec;
use locus_tables::Guard;
use locus_wire::ip::{self, Family};
use locus_wire::{InstanceId, ethernet, lisp, udp};

use super::{BURST, Forwarder};
use crate::{Buffer, PortId, Scope};

/// A smaller Map-Cache stays in a core's own cache, where looking ahead costs more than it saves.
const WORTHWHILE_ENTRIES: usize = 16_384;

impl Forwarder {
    #[inline(always)]
    pub(super) fn prefetch<B: Buffer>(&self, port: PortId, burst: &[B], guard: &Guard) {
        if self.map_cache.len() >= WORTHWHILE_ENTRIES {
            self.prefetch_mappings(port, burst, guard);
        }
    }

    #[inline(never)]
    fn prefetch_mappings<B: Buffer>(&self, port: PortId, burst: &[B], guard: &Guard) {
        let mut v4 = ArrayVec::<_, BURST>::new();
        let mut v6 = ArrayVec::<_, BURST>::new();
        for (instance, packet) in
            burst.iter().filter_map(|frame| self.overlay_packet(port, frame.bytes()))
        {
            if let Ok(header) = Ipv4Addr::parse_quoted(packet) {
                v4.push((instance, header.destination));
            } else if let Ok(header) = Ipv6Addr::parse_quoted(packet) {
                v6.push((instance, header.destination));
            }
        }
        self.map_cache.prefetch(&v4, guard);
        self.map_cache.prefetch(&v6, guard);
    }

    /// The packet in `frame` whose destination is likely to be looked up in the Map-Cache.
    #[inline(always)]
    fn overlay_packet<'a>(&self, port: PortId, frame: &'a [u8]) -> Option<(InstanceId, &'a [u8])> {
        let (ethernet, at) = ethernet::Header::parse(frame)?;
        let packet = &frame[at..];
        match self.interfaces.find(port, ethernet.vlan)?.scope {
            Scope::Site(instance) => Some((instance, packet)),
            Scope::Underlay if self.roles.rtr => {
                let outer_len = if ip::version(packet)? == 4 {
                    Ipv4Addr::HEADER_LEN
                } else {
                    Ipv6Addr::HEADER_LEN
                };
                let (lisp, inner) =
                    lisp::Header::parse(packet.get(outer_len + udp::HEADER_LEN..)?)?;
                Some((lisp.instance(), inner))
            }
            Scope::Underlay => None,
        }
    }
}
