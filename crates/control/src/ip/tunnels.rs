//! The path to each remote RLOC: its next hop, its outer addresses and its MTU.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ipnet::IpNet;
use locus_forward::{Endpoints, OutgoingNonce, Tunnel, TunnelPath};
use locus_tables::{Guard, RcuCell};
use locus_timing::Deadlines;
use locus_wire::ip::{Header, protocol};
use locus_wire::{Family, Rloc, lisp, udp};

use super::routing::Routing;
use crate::interner::Interner;

/// How long a lowered path MTU holds before the link's is tried again (RFC 1191 section 6.3).
const PATH_MTU_LIFETIME: Duration = Duration::from_mins(10);

/// What tests have found out about an RLOC, worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Down,
    /// It gets only the packets that have no other way.
    LastResort,
    Up,
}

#[derive(Default)]
pub(super) struct Tunnels {
    tunnels: Interner<Rloc, Tunnel>,
    /// The far ends in order. Some may have no tunnel any more.
    ends: BTreeSet<IpAddr>,
    /// How many of them make it worth removing those.
    most_ends: usize,
    /// That of the RLOCs that are not up.
    health: HashMap<Rloc, Health>,
    nonces: HashMap<Rloc, Arc<OutgoingNonce>>,
    path_mtus: HashMap<Rloc, usize>,
    path_mtu_expiries: Deadlines<Rloc>,
}

impl Tunnels {
    /// The one tunnel to `rloc`.
    pub(super) fn to(&mut self, rloc: Rloc, routing: &mut Routing) -> Arc<Tunnel> {
        self.tunnels.get(&rloc).unwrap_or_else(|| {
            let tunnel = Tunnel { path: RcuCell::default(), is_last_resort: false.into(), rloc };
            let tunnel = self.tunnels.insert(rloc, tunnel);
            self.add_end(rloc);
            self.reroute(rloc, routing);
            tunnel
        })
    }

    fn add_end(&mut self, rloc: Rloc) {
        self.ends.insert(rloc.0);
        if self.ends.len() > self.most_ends {
            self.ends.retain(|&end| self.tunnels.get(&Rloc(end)).is_some());
            self.most_ends = 2 * self.ends.len();
        }
    }

    /// Follows a change in the underlay's routes to these prefixes.
    pub(super) fn reroute_inside(
        &self,
        prefixes: impl Iterator<Item = IpNet>,
        routing: &mut Routing,
    ) {
        let ends =
            prefixes.flat_map(|prefix| self.ends.range(prefix.network()..=prefix.broadcast()));
        BTreeSet::from_iter(ends).into_iter().for_each(|&end| self.reroute(Rloc(end), routing));
    }

    /// Follows a change in any of the underlay's routes.
    pub(super) fn reroute_all(&self, routing: &mut Routing) {
        self.tunnels.values().for_each(|tunnel| self.reroute(tunnel.rloc, routing));
    }

    pub(super) fn set_health(&mut self, rloc: Rloc, health: Health, routing: &mut Routing) {
        match health {
            Health::Up => self.health.remove(&rloc),
            _ => self.health.insert(rloc, health),
        };
        self.reroute(rloc, routing);
    }

    pub(super) fn is_up(&self, rloc: Rloc) -> bool {
        self.tunnels.get(&rloc).is_some_and(|tunnel| {
            !tunnel.is_last_resort.load(Relaxed) && tunnel.path.get(&Guard::pin()).is_some()
        })
    }

    /// The near end of the tunnel to `rloc`, if there is one.
    pub(super) fn source(&self, rloc: Rloc, routing: &Routing) -> Option<IpAddr> {
        self.tunnels.get(&rloc).and_then(|_| routing.source_toward(rloc.0))
    }

    pub(super) fn set_nonce(
        &mut self,
        rloc: Rloc,
        nonce: Option<Arc<OutgoingNonce>>,
        routing: &mut Routing,
    ) {
        if self.nonces.get(&rloc).map(Arc::as_ptr) != nonce.as_ref().map(Arc::as_ptr) {
            self.nonces.remove(&rloc);
            self.nonces.extend(nonce.map(|nonce| (rloc, nonce)));
            self.reroute(rloc, routing);
        }
    }

    fn reroute(&self, rloc: Rloc, routing: &mut Routing) {
        if let Some(tunnel) = self.tunnels.get(&rloc) {
            // A gateway may forward although it is too busy to answer.
            let path = self.path(rloc, routing);
            let is_silent =
                path.as_ref().is_some_and(|it| routing.next_hops().is_silent(&it.next_hop));
            tunnel.is_last_resort.store(is_silent || self.health.contains_key(&rloc), Relaxed);
            tunnel.path.set(path);
        }
    }

    fn path(&self, rloc: Rloc, routing: &mut Routing) -> Option<TunnelPath> {
        let ways = match rloc.0 {
            _ if self.health.get(&rloc) == Some(&Health::Down) => return None,
            group if group.is_multicast() => vec![routing.way_to_group(group)?],
            address => routing.ways_to(address),
        };
        let link_mtus = ways.iter().map(|(_, next_hop)| usize::from(next_hop.link.mtu));
        let mtu = link_mtus.chain(self.path_mtus.get(&rloc).copied()).min()?;
        let through = |(source, next_hop)| {
            let endpoints = Endpoints::new(source, rloc.0)?;
            Some(TunnelPath {
                next_hop,
                endpoints,
                nonce: self.nonces.get(&rloc).cloned(),
                inner_mtu: mtu.saturating_sub(endpoints.overhead()) as u16,
                spread: None,
            })
        };
        let paths: Vec<_> = ways.into_iter().filter_map(through).collect();
        let first = paths.first()?.clone();
        Some(TunnelPath { spread: (paths.len() > 1).then(|| paths.into()), ..first })
    }

    /// Whether the start of a packet, as an ICMP error quotes it, fits one of the tunnels.
    pub(super) fn may_have_sent<A: Family>(&self, outer: &Header<A>, quoted: &[u8]) -> bool {
        let (tunnel, guard) = (self.tunnels.get(&Rloc(outer.destination.into())), Guard::pin());
        let Some(path) = tunnel.as_ref().and_then(|it| it.path.get(&guard)) else { return false };
        let mut paths = path.spread.iter().flat_map(|paths| paths.iter()).chain([path]);
        has_our_udp_header(outer, quoted)
            && paths.any(|it| {
                it.endpoints.source() == outer.source.into()
                    && outer.len <= it.next_hop.link.mtu.into()
            })
    }

    /// Acts on an ICMP Too Big from the underlay (RFC 9300 section 7.2), if it quotes a packet that
    /// this router could have sent and that really would not fit. Returns whether it does.
    pub(super) fn too_big<A: Family>(
        &mut self,
        now: Instant,
        mtu: usize,
        quoted: &[u8],
        routing: &mut Routing,
    ) -> bool {
        let Ok(outer) = A::parse_quoted(quoted) else { return false };
        let rloc = Rloc(outer.destination.into());
        let is_plausible =
            self.may_have_sent(&outer, quoted) && (A::MIN_MTU..outer.len).contains(&mtu);
        if is_plausible && self.path_mtus.get(&rloc).is_none_or(|&current| mtu < current) {
            tracing::info!(%rloc, mtu, "path MTU lowered");
            self.path_mtus.insert(rloc, mtu);
            self.path_mtu_expiries.set(rloc, now + PATH_MTU_LIFETIME);
            self.reroute(rloc, routing);
        }
        is_plausible
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.path_mtu_expiries.next()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, routing: &mut Routing) {
        while let Some(rloc) = self.path_mtu_expiries.pop_due(now) {
            self.path_mtus.remove(&rloc);
            self.reroute(rloc, routing);
        }
    }
}

/// Whether a quoted packet has the ports and the length that the router gives LISP data.
pub(super) fn has_our_udp_header<A: Family>(outer: &Header<A>, quoted: &[u8]) -> bool {
    udp::Header::parse(outer.payload(quoted)).is_some_and(|udp| {
        outer.protocol == protocol::UDP
            && udp.destination_port == lisp::DATA_PORT
            && lisp::SOURCE_PORTS.contains(&udp.source_port)
            && usize::from(udp.len) + A::HEADER_LEN == outer.len
    })
}
