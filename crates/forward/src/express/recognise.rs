//! The first pass: runs of frames that begin alike, so that the interface and the families are settled
//! once for each run.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use locus_tables::Address;
use locus_wire::{Family, InstanceId, ethernet, lisp, udp};

use super::{Express, Lane};
use crate::{Buffer, InterfaceId, OwnRloc, PortId, Scope};

pub(super) const UNTAGGED: usize = ethernet::HEADER_LEN;
pub(super) const TAGGED: usize = ethernet::HEADER_LEN + ethernet::TAG_LEN;

/// Whole frames to this station, each long enough for the headers that their kind has.
pub(super) struct Run {
    /// Their places in the burst.
    pub(super) frames: Range<usize>,
    /// The place of the first one's lookup in its lane.
    pub(super) first_lookup: usize,
    /// Where their first IP header starts.
    pub(super) at: usize,
    pub(super) kind: Kind,
    /// The family of their last IP header.
    pub(super) is_ipv6: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// From hosts of this instance.
    Site(InstanceId),
    /// To one of the router's RLOCs, and perhaps LISP data.
    OverIpv4,
    /// The same.
    OverIpv6,
}

/// The frames from `start` on, of which the first has `header`. That is `AT` bytes long.
#[derive(Clone, Copy)]
struct Rest<'a, B, const AT: usize> {
    burst: &'a [B],
    start: usize,
    header: ethernet::Header,
}

impl<'g> Express<'g> {
    /// The interface that counts the frame at `start`, and the run that it begins, if it does.
    #[inline(always)]
    pub(super) fn recognise<B: Buffer>(
        &mut self,
        port: PortId,
        burst: &[B],
        start: usize,
    ) -> (InterfaceId, Option<Run>) {
        let interfaces = &self.router.interfaces;
        let parsed = ethernet::Header::parse(burst[start].bytes())
            .and_then(|(header, at)| Some((header, at, interfaces.find(port, header.vlan)?)));
        let Some((header, at, interface)) = parsed else {
            return (interfaces.main(port).link.interface, None);
        };
        let header = ethernet::Header { destination: interface.link.mac, ..header };
        let run = match at {
            UNTAGGED => self.run(&Rest::<B, UNTAGGED> { burst, start, header }, interface.scope),
            _ => self.run(&Rest::<B, TAGGED> { burst, start, header }, interface.scope),
        };
        (interface.link.interface, run.filter(|run| !run.frames.is_empty()))
    }

    #[inline(always)]
    fn run<const AT: usize>(
        &mut self,
        rest: &Rest<'_, impl Buffer, AT>,
        scope: Scope,
    ) -> Option<Run> {
        match (scope, rest.header.ether_type) {
            (Scope::Site(_), _) if !self.starts_plainly() => None,
            (Scope::Site(instance), ethernet::IPV4) => Some(self.v4.take_from_site(rest, instance)),
            (Scope::Site(instance), ethernet::IPV6) => Some(self.v6.take_from_site(rest, instance)),
            (Scope::Underlay, ethernet::IPV4) => self.tunnelled(rest, |express| &express.v4),
            (Scope::Underlay, ethernet::IPV6) => self.tunnelled(rest, |express| &express.v6),
            _ => None,
        }
    }

    /// Whether the router is an ITR whose sites send nothing but packets for one tunnel.
    #[inline(always)]
    fn starts_plainly(&self) -> bool {
        self.router.roles.itr && !self.router.recursion.is_used && self.router.services.is_empty()
    }

    /// A run from the underlay is for one RLOC, and has one family inside.
    #[inline(always)]
    fn tunnelled<O: Address, const AT: usize>(
        &mut self,
        rest: &Rest<'_, impl Buffer, AT>,
        lane: impl Fn(&Self) -> &Lane<'g, O>,
    ) -> Option<Run> {
        let (packet, roles) = (&rest.burst[rest.start].bytes()[AT..], self.router.roles);
        let &first = packet
            .get(O::HEADER_LEN + lisp::OVERHEAD)
            .filter(|_| roles.etr || self.v4.relays_plainly())?;
        let own = O::destination_of(packet);
        match lane(self).rlocs.lookup(Scope::Underlay.instance(), own)?.value {
            OwnRloc::Active if Ipv4Addr::looks_plain(first) => {
                Some(self.v4.take_from_tunnel(rest, own))
            }
            OwnRloc::Active if Ipv6Addr::looks_plain(first) => {
                Some(self.v6.take_from_tunnel(rest, own))
            }
            _ => None,
        }
    }
}

impl<A: Address> Lane<'_, A> {
    #[inline(never)]
    fn take_from_site<const AT: usize>(
        &mut self,
        rest: &Rest<'_, impl Buffer, AT>,
        instance: InstanceId,
    ) -> Run {
        self.take::<A, AT>(rest, Kind::Site(instance), 0, |packet| {
            Some((instance, A::destination_of(packet)))
        })
    }

    /// An ETR wants the mapping of the inner source, and an RTR that of the inner destination.
    #[inline(never)]
    fn take_from_tunnel<O: Address, const AT: usize>(
        &mut self,
        rest: &Rest<'_, impl Buffer, AT>,
        own: O,
    ) -> Run {
        let kind = if O::VERSION == 4 { Kind::OverIpv4 } else { Kind::OverIpv6 };
        let is_etr = self.router.roles.etr;
        self.take::<O, AT>(rest, kind, O::HEADER_LEN + lisp::OVERHEAD, |packet| {
            let (header, inner) = lisp::Header::parse(&packet[O::HEADER_LEN + udp::HEADER_LEN..])?;
            let wanted = if is_etr { A::source_of(inner) } else { A::destination_of(inner) };
            (O::destination_of(packet) == own && A::looks_plain(inner[0]))
                .then(|| (header.instance(), wanted))
        })
    }

    /// Takes frames of family `F` that have room for a packet after `overhead` bytes, for as long as
    /// `key` finds something to look up in them.
    #[inline(always)]
    fn take<F: Address, const AT: usize>(
        &mut self,
        &Rest { burst, start, header }: &Rest<'_, impl Buffer, AT>,
        kind: Kind,
        overhead: usize,
        key: impl Fn(&[u8]) -> Option<(InstanceId, A)>,
    ) -> Run {
        let header = ethernet::Header { ether_type: F::ETHER_TYPE, ..header };
        let first_lookup = self.lookups.len();
        self.lookups.extend(burst[start..].iter().map_while(|frame| {
            let bytes = frame.bytes();
            let is_alike = bytes.len() >= AT + overhead + A::SHORTEST_PLAIN
                && header.leads::<AT>(bytes)
                && frame.is_whole();
            if is_alike { key(&bytes[AT..]) } else { None }
        }));
        let frames = start..start + self.lookups.len() - first_lookup;
        Run { frames, first_lookup, at: AT, kind, is_ipv6: A::VERSION == 6 }
    }
}
