//! The ICMP errors that the router sends.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use locus_config::Config;
use locus_forward::punt::Arrival;
use locus_forward::{Forwarder, Handling, Interfaces, Scope};
use locus_tables::Guard;
use locus_timing::RateLimit;
use locus_wire::ip::Header;
use locus_wire::{Family, icmp, lisp};

use super::interfaces::{address_toward, addresses_in};
use super::is_ipv4;
use super::pipeline::{Pipeline, outer_packet};

const PER_SECOND: u32 = 1000;
const BURST: u32 = 100;

/// The source of ICMP errors from a router that has no IPv4 address (RFC 7600 section 4.8).
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

pub(super) struct IcmpErrors {
    limit: RateLimit,
    /// For those of the underlay's routers, so that a flood of them holds back none of our own.
    passing_limit: RateLimit,
    hides_underlay: bool,
}

impl IcmpErrors {
    pub(super) fn new(config: &Config) -> Self {
        let limit = RateLimit::per_second(PER_SECOND, BURST);
        Self { limit, passing_limit: limit, hides_underlay: config.hides_underlay }
    }

    pub(super) fn configure(&mut self, config: &Config) {
        self.hides_underlay = config.hides_underlay;
    }

    /// Tells the sender of `packet` that its TTL has run out at a router of the underlay, in the name of
    /// that `reporter`. Returns `None` if the sender is not to know.
    pub(super) fn pass_on<A: Family>(
        &mut self,
        now: Instant,
        scope: Scope,
        reporter: IpAddr,
        packet: &[u8],
        pipeline: &mut Pipeline,
    ) -> Option<()> {
        let names = [reporter, stand_in(reporter), stand_in(stand_in(reporter))];
        let source = names.into_iter().filter_map(A::of).find(|name| name.is_routable())?;
        let report =
            icmp::Error::TimeExceeded.report(source, packet).filter(|_| !self.hides_underlay)?;
        if self.passing_limit.allow(now) {
            pipeline.originate(scope, &report);
        }
        Some(())
    }

    /// Tells the sender of a packet that could not be forwarded why.
    pub(super) fn report(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: &[u8],
        error: icmp::Error,
        pipeline: &mut Pipeline,
    ) {
        match is_ipv4(&frame[arrival.at.into()..]) {
            true => self.report_in::<Ipv4Addr>(now, arrival, frame, error, pipeline),
            false => self.report_in::<Ipv6Addr>(now, arrival, frame, error, pipeline),
        }
    }

    fn report_in<A: Family>(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: &[u8],
        error: icmp::Error,
        pipeline: &mut Pipeline,
    ) {
        let packet = &frame[arrival.at.into()..];
        let Ok(header) = A::parse(packet) else { return };
        // An RTR may have no mapping for the sender, and has none for the ITR of a tunnel inside. Then
        // the previous hop is told instead, as by any router of the underlay, and the news travels back
        // one hop with each packet.
        if let (icmp::Error::TooBig(mtu), Some(outer)) = (error, outer_packet(arrival))
            && (lisp::is_data(header.protocol, header.payload(packet))
                || !has_way_back(pipeline.forwarder(), arrival.scope, &header))
        {
            let error = icmp::Error::TooBig(mtu + (arrival.at - outer.at));
            return self.report(now, outer, frame, error, pipeline);
        }
        if let Some(source) =
            source(&pipeline.forwarder().interfaces.snapshot(), arrival, header.source)
        {
            self.send(now, arrival.scope, source, error, packet, pipeline);
        }
    }

    /// Sends an error about `packet` from a given address.
    pub(super) fn send<A: Family>(
        &mut self,
        now: Instant,
        scope: Scope,
        source: A,
        error: icmp::Error,
        packet: &[u8],
        pipeline: &mut Pipeline,
    ) {
        if let Some(report) = error.report(source, packet).filter(|_| self.limit.allow(now)) {
            pipeline.originate(scope, &report);
        }
    }
}

fn has_way_back<A: Family>(forwarder: &Forwarder, scope: Scope, header: &Header<A>) -> bool {
    let (instance, guard) = (scope.instance(), Guard::pin());
    let found = forwarder.map_cache.lookup(instance, header.destination, header.source, &guard);
    found.map_or(forwarder.resolves, |it| matches!(it.value.handling, Handling::Tunnelled { .. }))
}

/// The best address of the peer's family to send an error from. An RTR has no EID and uses an RLOC, or
/// a stand-in of the other family for it, so that `traceroute` still shows the hop.
fn source<A: Family>(interfaces: &Interfaces, arrival: Arrival, peer: A) -> Option<A> {
    let interface = &interfaces[arrival.interface];
    let nearest = address_toward(interface, peer.into());
    let in_scope = nearest
        .filter(|_| interface.scope == arrival.scope)
        .into_iter()
        .chain(addresses_in(interfaces, arrival.scope));
    let rlocs = nearest.into_iter().chain(addresses_in(interfaces, Scope::Underlay));
    in_scope
        .chain(rlocs)
        .chain(addresses_in(interfaces, Scope::Underlay).map(stand_in))
        .find_map(A::of)
}

/// What stands for an address of the underlay in the other family.
fn stand_in(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(address) => IpAddr::V6(address.to_ipv6_mapped()),
        IpAddr::V6(_) => IpAddr::V4(DUMMY_ADDRESS),
    }
}
