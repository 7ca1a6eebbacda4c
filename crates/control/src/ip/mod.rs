//! The router as an IP node: interfaces, routes, neighbours, tunnels, ICMP, reassembly and TAPs.
//!
//! Every frame from a worker comes here first, and every packet of the router's own leaves from here.

mod changes;
mod conflicts;
mod discovery;
mod from_kernel;
mod icmp_errors;
mod interfaces;
mod local;
mod messages;
mod neighbors;
mod ping;
mod pipeline;
mod reassembly;
mod routing;
mod solicited_nodes;
mod taps;
mod time_exceeded;
mod tunnels;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use locus_config::Config;
use locus_forward::notice::Notice;
use locus_forward::punt::{Arrival, Cause, Punt};
use locus_forward::{
    Buffer, Counters, DatabaseEntry, Departure, DropReason, Forwarder, HeapBuffer, InterfaceId,
    Interfaces, Link, OutgoingNonce, OwnRloc, PortId, Tunnel,
};
use locus_wire::{EidPrefix, MacAddr, Rloc, ethernet, icmp};

pub(crate) use self::changes::has_same_hosts;
use self::conflicts::Conflicts;
use self::icmp_errors::IcmpErrors;
pub use self::interfaces::{AddedRlocs, PortFacts};
pub(crate) use self::interfaces::{InterfaceSource, routable_addresses};
pub(crate) use self::messages::{Datagram, Envelope};
pub use self::neighbors::NeighborStatus;
use self::neighbors::{Held, Neighbors};
use self::ping::Pings;
pub use self::ping::{Echo, EchoId, EchoOutcome, PingError};
pub(crate) use self::pipeline::Missed;
use self::pipeline::Pipeline;
use self::reassembly::Reassembly;
pub(crate) use self::routing::{Reach, Routing};
pub use self::routing::{RouteChange, RouteOrigin, RouteStatus, Station};
use self::solicited_nodes::SolicitedNodes;
use self::taps::Taps;
pub(crate) use self::tunnels::Health;
use self::tunnels::Tunnels;

/// What has come that is not for the IP layer. Whoever takes a frame has it [counted](IpStack::count).
pub(crate) enum Event {
    /// Routes have come into use or gone out of it, and so the sites' [`Reach`] may have changed.
    RoutesChanged,
    /// The interfaces or their addresses are no longer these.
    InterfacesChanged(Arc<Interfaces>),
    /// The control thread's own use of the pipeline has given a notice.
    Notice(Notice),
    /// A packet has missed the Map-Cache with this host.
    Miss(Missed, EidPrefix),
    /// A packet for this host has been dropped, since no locator of its mapping works.
    NoLocator(EidPrefix),
    /// A datagram of the LISP control plane.
    ControlMessage(Datagram),
    /// Any other UDP datagram to the router. One that nobody takes is [refused](IpStack::refuse).
    Datagram(Datagram),
    /// IGMP or MLD.
    Membership { frame: HeapBuffer, arrival: Arrival, kernel_has_copy: bool },
}

pub(crate) struct IpStack {
    pipeline: Pipeline,
    source: InterfaceSource,
    routing: Routing,
    neighbors: Neighbors,
    tunnels: Tunnels,
    reassembly: Reassembly,
    errors: IcmpErrors,
    conflicts: Conflicts,
    solicited_nodes: SolicitedNodes,
    pings: Pings,
    taps: Taps,
    events: VecDeque<Event>,
    unknown_records: u64,
    /// A time that has passed, and so the deadline of work that is due at once.
    started: Instant,
}

impl IpStack {
    /// The `seed` is for the identifications and delays of the router's own packets.
    pub(crate) fn new(
        now: Instant,
        config: &Config,
        source: InterfaceSource,
        mut routing: Routing,
        forwarder: Forwarder,
        seed: u64,
    ) -> Self {
        let mut neighbors = Neighbors::default();
        neighbors.configure(now, &config.neighbors, &mut routing);
        Self {
            taps: Taps::new(Arc::clone(routing.interfaces()), config.kernel.rate),
            pipeline: Pipeline::new(forwarder, seed),
            routing,
            neighbors,
            tunnels: Tunnels::default(),
            reassembly: Reassembly::default(),
            errors: IcmpErrors::new(config),
            conflicts: Conflicts::default(),
            solicited_nodes: SolicitedNodes::default(),
            pings: Pings::default(),
            events: VecDeque::new(),
            source,
            unknown_records: 0,
            started: now,
        }
    }

    pub(crate) fn forwarder(&self) -> &Forwarder {
        self.pipeline.forwarder()
    }

    pub(crate) fn interfaces(&self) -> &Arc<Interfaces> {
        self.routing.interfaces()
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        self.pipeline.counters()
    }

    pub(crate) fn routing(&self) -> &Routing {
        &self.routing
    }

    /// The neighbours after `last`, in order.
    pub(crate) fn neighbors(&self, last: Option<Station>) -> impl Iterator<Item = NeighborStatus> {
        self.neighbors.statuses(last)
    }

    pub(crate) fn silent_neighbors(&self) -> usize {
        self.neighbors.silent_count()
    }

    pub(crate) fn reconfigure(&mut self, now: Instant, old: &Config, new: &Config) {
        self.neighbors.configure(now, &new.neighbors, &mut self.routing);
        if new.routes != old.routes {
            self.routing.configure(&new.routes);
            self.follow_routes();
        }
        self.errors.configure(new);
        self.taps.configure(new.kernel.rate);
        self.act_for_neighbors();
    }

    pub(crate) fn import_routes(&mut self, changes: Vec<RouteChange>) {
        self.routing.change(RouteOrigin::Kernel, &changes);
        let prefixes = changes.iter().map(|&((_, prefix), _)| prefix);
        self.tunnels.reroute_inside(prefixes, &mut self.routing);
    }

    pub(crate) fn handle_link(&mut self, now: Instant, port: PortId, is_up: bool) {
        self.routing.set_link(port, is_up);
        self.neighbors.flush_down_links(&mut self.routing);
        self.follow_routes();
        if is_up {
            self.announce_addresses(now, port);
        }
        self.act_for_neighbors();
    }

    fn follow_routes(&mut self) {
        self.tunnels.reroute_all(&mut self.routing);
        if !matches!(self.events.back(), Some(Event::RoutesChanged)) {
            self.events.push_back(Event::RoutesChanged);
        }
    }

    /// Resolves these gateways and the next hops toward these RLOCs. Returns whether all are known.
    pub(crate) fn prepare(&mut self, now: Instant, gateways: &[Station], rlocs: &[Rloc]) -> bool {
        let ways = rlocs.iter().flat_map(|rloc| self.routing.ways_to(rloc.0));
        let mut stations: Vec<_> = ways.map(|(_, it)| (it.link.interface, it.address)).collect();
        stations.extend(gateways);
        stations.retain(|&station| !self.neighbors.prepare(now, station, &mut self.routing));
        self.act_for_neighbors();
        stations.is_empty()
    }

    /// Adds and removes prefixes of the database.
    pub(crate) fn set_eids(&mut self, eids: Vec<(EidPrefix, Option<Arc<DatabaseEntry>>)>) {
        self.routing.set_eids(eids);
    }

    /// Says of each prefix whether it is one that has left the database.
    pub(crate) fn set_departed(&mut self, eids: &[(EidPrefix, bool)]) {
        self.routing.set_departed(eids);
    }

    /// Says whether other ETRs could take the sites' traffic, if a gateway in a site fell silent.
    pub(crate) fn set_other_etrs(&mut self, has_other_etrs: bool) {
        self.routing.next_hops_mut().set_other_etrs(has_other_etrs);
    }

    /// Has an RLOC that nothing probes watched by ARP or Neighbor Discovery, if it is a neighbour.
    pub(crate) fn watch_rloc(&mut self, rloc: Rloc) {
        self.routing.next_hops_mut().add_rloc(rloc);
    }

    /// Takes back one [`watch_rloc`](Self::watch_rloc).
    pub(crate) fn unwatch_rloc(&mut self, rloc: Rloc) {
        self.routing.next_hops_mut().remove_rloc(rloc);
    }

    /// A gateway that is dead from the start is found out before it has lost any packets.
    fn start_watching(&mut self, now: Instant) {
        let (gateways, rlocs) = self.routing.next_hops_mut().take_news();
        let ways = rlocs.into_iter().flat_map(|rloc| {
            self.routing.ways_to(rloc).into_iter().filter(move |(_, it)| it.address == rloc)
        });
        for station in ways.map(|(_, it)| (it.link.interface, it.address)).chain(gateways.clone()) {
            self.neighbors.hasten(now, station);
        }
        gateways.into_iter().for_each(|it| _ = self.neighbors.prepare(now, it, &mut self.routing));
    }

    pub(crate) fn set_own_rloc(&mut self, rloc: Rloc, state: OwnRloc) {
        if self.routing.listed_rlocs().contains(&rloc) {
            self.routing.set_rloc(rloc, Some(state));
        }
    }

    /// The one tunnel to `rloc`.
    pub(crate) fn tunnel_to(&mut self, rloc: Rloc) -> Arc<Tunnel> {
        self.tunnels.to(rloc, &mut self.routing)
    }

    /// The near end of the tunnel to `rloc`, if there is one.
    pub(crate) fn tunnel_source(&self, rloc: Rloc) -> Option<IpAddr> {
        self.tunnels.source(rloc, &self.routing)
    }

    pub(crate) fn is_tunnel_up(&self, rloc: Rloc) -> bool {
        self.tunnels.is_up(rloc)
    }

    /// Takes an RLOC out of all its mappings, or puts it back, with one write.
    pub(crate) fn set_tunnel_health(&mut self, rloc: Rloc, health: Health) {
        self.tunnels.set_health(rloc, health, &mut self.routing);
    }

    /// Sets what the packets to `rloc` carry for the echo-nonce algorithm.
    pub(crate) fn set_tunnel_nonce(&mut self, rloc: Rloc, nonce: Option<Arc<OutgoingNonce>>) {
        self.tunnels.set_nonce(rloc, nonce, &mut self.routing);
    }

    /// Hands a packet of the router's own to a neighbour, whatever the routes say.
    pub(crate) fn send_to_neighbor(&mut self, now: Instant, station: Station, packet: &[u8]) {
        let link = self.interfaces()[station.0].link;
        let frame = HeapBuffer::new(&ip_frame(&link, MacAddr::default(), packet));
        let held = Held { frame, departure: link.departure(None), arrival: None };
        self.send_when_resolved(now, station, held);
    }

    /// Sends a packet of the router's own to a group on one link.
    pub(crate) fn send_to_group(&mut self, link: &Link, group: IpAddr, packet: &[u8]) {
        self.pipeline.send_frame(link, &ip_frame(link, MacAddr::of_group(group), packet));
    }

    fn send_when_resolved(&mut self, now: Instant, station: Station, frame: Held) {
        self.neighbors.send(now, station, frame, &mut self.routing);
        self.act_for_neighbors();
    }

    /// Puts a packet that has waited for its mapping through the pipeline again.
    pub(crate) fn retry(&mut self, packet: Missed) {
        self.pipeline.retry(packet);
    }

    /// Counts a packet that cannot wait for its mapping.
    pub(crate) fn give_up(&mut self, packet: &Missed, reason: DropReason) {
        self.pipeline.give_up(packet, reason);
    }

    /// Counts a received frame that ends here.
    pub(crate) fn count(&mut self, frame: &[u8], fate: Result<(), DropReason>) {
        self.pipeline.count(frame, fate);
    }

    pub(crate) fn take_dropped(&mut self, keep_watching: bool) -> Vec<(Vec<u8>, DropReason)> {
        self.pipeline.take_dropped(keep_watching)
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<(HeapBuffer, Departure)> {
        self.pipeline.poll_transmit()
    }

    pub(crate) fn poll_tap(&mut self) -> Option<(InterfaceId, Vec<u8>)> {
        self.taps.poll()
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.neighbors.next_deadline(),
            self.reassembly.next_deadline(),
            self.tunnels.next_deadline(),
            self.conflicts.next_deadline(),
            self.solicited_nodes.next_deadline(),
            self.routing.is_republishing().then_some(self.started),
            self.routing.next_hops().has_news().then_some(self.started),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.start_watching(now);
        self.neighbors.handle_timeout(now, &mut self.routing);
        self.reassembly.handle_timeout(now, self.pipeline.counters());
        self.tunnels.handle_timeout(now, &mut self.routing);
        self.send_due_reports(now);
        self.send_due_probes(now);
        self.routing.republish_some();
        self.act_for_neighbors();
    }

    /// Keeps a frame from a worker for the next [`poll`](Self::poll).
    pub(crate) fn queue_punt(&mut self, punt: Punt<HeapBuffer>) {
        self.pipeline.queue_punt(punt);
    }

    /// Deals with the frames that wait, as far as the next one that is for another part.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<Event> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Some(event);
            }
            if let Some(notice) = self.pipeline.poll_notice() {
                return Some(Event::Notice(notice));
            }
            let punt = self.pipeline.poll_punt()?;
            if let Some(event) = self.handle_punt(now, punt) {
                return Some(event);
            }
        }
    }

    fn handle_punt(&mut self, now: Instant, punt: Punt<HeapBuffer>) -> Option<Event> {
        let Punt { frame, cause, peer } = punt;
        match cause {
            Cause::Discovery { interface, .. } => {
                let fate = self.receive_discovery(now, interface, frame.bytes());
                self.count(frame.bytes(), fate);
                self.act_for_neighbors();
                None
            }
            Cause::ForKernel(interface) => {
                let fate = self.taps.give_frame(now, interface, frame.bytes());
                self.count(frame.bytes(), fate);
                None
            }
            Cause::Unresolved { departure, arrival } => {
                let station = (departure.interface, peer);
                self.send_when_resolved(now, station, Held { frame, departure, arrival });
                None
            }
            Cause::Rejected(arrival, error) => {
                self.errors.report(now, arrival, frame.bytes(), error, &mut self.pipeline);
                None
            }
            Cause::NoLocator(arrival) => {
                let error = icmp::Error::HostUnreachable;
                self.errors.report(now, arrival, frame.bytes(), error, &mut self.pipeline);
                Some(Event::NoLocator(EidPrefix::host(arrival.scope.instance(), peer)))
            }
            Cause::Local(arrival) | Cause::Fragment(arrival) | Cause::Control { arrival, .. } => {
                self.receive_local(now, arrival, frame)
            }
            Cause::Membership(arrival) => {
                let copy = self.taps.give_frame(now, arrival.interface, frame.bytes());
                Some(Event::Membership { frame, arrival, kernel_has_copy: copy.is_ok() })
            }
            Cause::Miss { arrival, source: (instance, source), is_own } => {
                let packet = Missed::new(frame, arrival, source, is_own);
                Some(Event::Miss(packet, EidPrefix::host(instance, peer)))
            }
        }
    }
}

/// The frame that carries an IP packet over `link`.
pub(crate) fn ip_frame(link: &Link, destination: MacAddr, packet: &[u8]) -> Vec<u8> {
    let ether_type = if is_ipv4(packet) { ethernet::IPV4 } else { ethernet::IPV6 };
    link.header(destination, ether_type).frame(packet)
}

pub(crate) fn is_ipv4(packet: &[u8]) -> bool {
    locus_wire::ip::version(packet) == Some(4)
}
