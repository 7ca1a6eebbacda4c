//! The state machines, joined into one router.

mod discovery;
mod etr;
mod explain;
mod host;
mod itr;
mod messages;
mod multicast;
mod notices;
mod operation;
mod outbox;
mod probes;
mod site;
mod status;
mod subscriber;
mod taps;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_config::Config;
use locus_forward::notice::Notice;
use locus_forward::punt::{Arrival, Cause, Punt};
use locus_forward::{
    Buffer, Counters, Departure, DropReason, FlowHasher, Forwarder, Groups, HeapBuffer,
    Instructions, Interface, PortId, Scope,
};
use locus_tables::Table;
use locus_timing::RateLimit;
use locus_wire::{EidPrefix, Rloc, icmp, ip};
use strum::EnumCount;

use self::etr::ReplyLimits;
pub use self::explain::{Explanation, Fate, Hypothesis, Sending};
pub use self::operation::Unprovisioned;
use self::outbox::Outbox;
use self::site::PeerSearch;
pub use self::status::{OwnMapping, Summary};
use self::subscriber::Subscriber;
use self::taps::Taps;
use crate::cache::{Caches, Origin};
use crate::database::Database;
use crate::drains::Drains;
use crate::echoes::Echoes;
use crate::groups::{Delivery, GroupRegistration, Receivers};
use crate::holding::{Holding, Missed};
use crate::interfaces::{self, PortFacts};
use crate::neighbors::{Held, Neighbors};
use crate::nonces::{Nonces, Seeds};
use crate::paths::Paths;
use crate::probing::Prober;
use crate::reassembly::Reassembly;
use crate::registration::Registration;
use crate::requests::Requests;
use crate::routing::Routing;
use crate::services::Services;
use crate::settings;
use crate::solicitation::Solicitations;
use crate::staleness::Staleness;
use crate::tunnels::Tunnels;
use crate::versions::DatabaseSnapshot;

/// Everything that a router does besides forwarding.
pub struct Control {
    /// The workers' pipeline, through which the router's own packets leave too.
    forwarder: Forwarder,
    counters: Arc<Counters>,
    outbox: Outbox,
    nonces: Nonces,
    /// For log lines that the network can cause.
    log_limit: RateLimit,
    /// For those about drops, by reason, so that a flood of one kind hides no other.
    drop_log_limits: [RateLimit; DropReason::COUNT],

    // As an IP router.
    routing: Routing,
    neighbors: Neighbors,
    reassembly: Reassembly,
    error_limit: RateLimit,
    taps: Taps,

    // As an ITR or RTR.
    caches: Caches,
    tunnels: Tunnels,
    requests: Requests,
    source_lookups: bool,
    holding: Holding,
    prober: Option<Prober>,
    paths: Paths,
    /// When delays are next compared, and how often, if they are.
    next_comparison: Option<(Instant, Duration)>,
    services: Services,
    echoes: Echoes,
    subscriber: Subscriber,

    // As an ETR.
    database: Database,
    registration: Registration,
    solicitations: Solicitations,
    smrs_sent: u64,
    peer_search: Option<PeerSearch>,
    staleness: Staleness,
    drains: Drains,
    reply_limits: ReplyLimits,

    // For multicast.
    receivers: Receivers,
    delivery: Delivery,
    group_registration: GroupRegistration,
}

impl Control {
    /// Builds the tables. `ports` describes each of the configuration's devices. All links start up.
    pub fn new(
        now: Instant,
        config: &Config,
        database: DatabaseSnapshot,
        ports: &[PortFacts],
        seeds: Seeds,
    ) -> Self {
        let interfaces = Arc::new(interfaces::build(config, ports));
        let mut routing = Routing::new(config, &interfaces);
        let mut neighbors = Neighbors::default();
        neighbors.configure(now, &config.neighbors, &mut routing);

        let own_rlocs: Vec<_> =
            interfaces::addresses_in(&interfaces, Scope::Underlay).map(Rloc).collect();
        // Seeded by the RLOCs, flows keep their paths across a restart, yet each router differs.
        let mut seed = DefaultHasher::new();
        own_rlocs.hash(&mut seed);
        let system = &config.mapping_system;
        let (caches, echoes) = (Caches::new(config, &own_rlocs), Echoes::default());
        let (receivers, delivery) =
            (Receivers::new(now, &config.multicast, &interfaces), Delivery::new(now, config));
        let services = Services::new(now, &config.services, &mut routing);
        let compared = config.probing.filter(|_| config.traffic_engineering.prefers_low_delay);
        let (subscriber, prober) =
            (Subscriber::new(config, &own_rlocs), config.probing.map(Prober::new));
        let mut control = Self {
            counters: Arc::new(Counters::new(interfaces.all().len())),
            forwarder: Forwarder {
                instructions: Instructions::detect(),
                roles: settings::roles(config),
                trust: settings::trust(config),
                resolves: !system.resolvers.is_empty(),
                hasher: FlowHasher::new(seed.finish()),
                interfaces,
                rlocs: routing.rlocs().clone(),
                rloc_list: Arc::clone(routing.rloc_list()),
                underlay: routing.underlay().clone(),
                sites: routing.sites().clone(),
                database: routing.database().clone(),
                map_cache: caches.unicast.reader().clone(),
                listening: echoes.listening().clone(),
                peers: prober
                    .as_ref()
                    .map_or_else(|| Table::default().reader().clone(), Prober::peers),
                proxy: settings::proxy(config),
                recursion: settings::recursion(config),
                services: services.by_destination(),
                groups: Groups {
                    serves_sites: config.multicast.serves_sites,
                    map_cache: caches.groups.reader().clone(),
                    receivers: receivers.reader().clone(),
                    joined: delivery.reader().clone(),
                },
            },
            outbox: Outbox::default(),
            nonces: Nonces::new(now, seeds),
            log_limit: RateLimit::per_second(1, 20),
            drop_log_limits: [RateLimit::per_second(1, 1); _],
            routing,
            neighbors,
            reassembly: Reassembly::default(),
            error_limit: RateLimit::per_second(host::ERRORS_PER_SECOND, host::ERROR_BURST),
            taps: Taps::new(config.kernel.rate),
            caches,
            tunnels: Tunnels::default(),
            requests: Requests::new(now, system),
            source_lookups: system.source_lookups,
            holding: Holding::default(),
            prober,
            paths: Paths::default(),
            next_comparison: compared.map(|probing| (now, probing.interval)),
            echoes,
            services,
            registration: Registration::new(system, settings::servers(config)),
            database: Database::new(config, &own_rlocs),
            staleness: Staleness::default(),
            drains: Drains::default(),
            solicitations: Solicitations::default(),
            smrs_sent: 0,
            peer_search: None,
            reply_limits: ReplyLimits::new(system.reply_rate),
            receivers,
            delivery,
            group_registration: GroupRegistration::new(config, subscriber.id),
            subscriber,
        };
        control.set_database(now, database);
        config
            .static_mappings
            .iter()
            .for_each(|it| control.provision(now, it.clone(), Origin::Static));
        control
    }

    /// The pipeline over this router's tables. Each worker takes a clone.
    pub fn forwarder(&self) -> &Forwarder {
        &self.forwarder
    }

    /// What became of the packets that workers handed over.
    pub fn counters(&self) -> &Arc<Counters> {
        &self.counters
    }

    /// Takes a frame from a worker.
    pub fn handle_punt(&mut self, now: Instant, punt: Punt<impl Buffer>) {
        let Punt { frame, cause, peer } = punt;
        self.outbox.punts.push_back(Punt { frame: HeapBuffer::new(frame.bytes()), cause, peer });
        self.settle(now);
    }

    /// Takes a notice from a worker.
    pub fn handle_notice(&mut self, now: Instant, notice: Notice) {
        self.outbox.notices.push_back(notice);
        self.settle(now);
    }

    /// Takes the state of a port's link: when it is first known, and whenever it changes.
    pub fn handle_link(&mut self, now: Instant, port: PortId, is_up: bool) {
        self.routing.set_link(port, is_up);
        self.neighbors.flush_down_links(&mut self.routing);
        self.tunnels.reroute_all(&mut self.routing);
        if is_up {
            self.announce(port);
            let is_asked = |it: &&Interface| {
                it.link.port == port
                    && it.scope != Scope::Underlay
                    && self.forwarder.groups.serves_sites
            };
            let sites = self.forwarder.interfaces.all().iter().filter(is_asked);
            sites.for_each(|site| self.receivers.ask(now, site.link.interface, None));
        }
        self.restate_database(now, port, is_up);
        self.group_registration.restart(now);
        self.settle(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.neighbors.next_deadline(),
            self.reassembly.next_deadline(),
            self.caches.unicast.next_deadline(),
            self.caches.groups.next_deadline(),
            self.next_comparison.map(|(due, _)| due),
            self.services.next_deadline(),
            self.receivers.next_deadline(),
            self.delivery.next_deadline(),
            self.group_registration.next_deadline(),
            self.tunnels.next_deadline(),
            self.requests.next_deadline(),
            self.holding.next_deadline(),
            self.prober.as_ref().and_then(Prober::next_deadline),
            self.registration.next_deadline(),
            self.peer_search.as_ref().map(|search| search.started),
            self.solicitations.next_deadline(),
            self.echoes.next_deadline(),
            self.database.next_deadline(),
            self.staleness.next_deadline(),
            self.drains.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.neighbors.handle_timeout(now, &mut self.routing);
        self.reassembly.handle_timeout(now, &self.counters);
        self.caches.unicast.handle_timeout(now);
        self.caches.groups.handle_timeout(now);
        self.tunnels.handle_timeout(now, &mut self.routing);
        self.echoes.handle_timeout(now, |rloc| self.tunnels.source(rloc, &self.routing));
        self.database.handle_timeout(now);
        self.staleness.handle_timeout(now);
        self.drains.handle_timeout(now);
        self.search_peers(now);
        self.compare_delays(now);
        self.keep_groups(now);
        while let Some((station, check)) = self.services.poll(now, &mut self.nonces) {
            self.send_to(now, station, &check);
        }
        while let Some(packets) = self.holding.pop_expired(now) {
            packets.iter().for_each(|packet| self.give_up(packet, DropReason::MapCacheMiss));
        }
        if let Some(prober) = &mut self.prober {
            prober.handle_timeout(now, &mut self.requests, &mut self.nonces, &mut self.paths);
        }
        while let Some((server, message)) =
            self.registration.poll(now, &self.database, &mut self.nonces)
        {
            self.send_message(server, &message);
        }
        while let Some(smr) = self.solicitations.poll(now) {
            self.solicit_request(smr);
        }
        self.settle(now);
    }

    /// The next frame to send. Whoever sends it, or fails to, counts it.
    pub fn poll_transmit(&mut self) -> Option<(HeapBuffer, Departure)> {
        let (mut frame, departure) = self.outbox.frames.pop_front()?;
        frame.pad();
        Some((frame, departure))
    }

    /// Works off what one event has set in motion.
    fn settle(&mut self, now: Instant) {
        loop {
            if let Some(action) = self.neighbors.actions.pop_front() {
                self.carry_out_for_neighbors(action);
            } else if let Some(action) = self
                .caches
                .unicast
                .actions
                .pop_front()
                .or_else(|| self.caches.groups.actions.pop_front())
            {
                self.carry_out_for_cache(now, action);
            } else if let Some(action) =
                self.prober.as_mut().and_then(|prober| prober.actions.pop_front())
            {
                self.carry_out_for_prober(now, action);
            } else if let Some(action) = self.echoes.actions.pop_front() {
                self.carry_out_for_echoes(now, action);
            } else if let Some((key, is_wanted)) = self.receivers.changes.pop_front() {
                self.group_registration.set(now, key, is_wanted);
            } else if let Some(key) = self.group_registration.poll(now) {
                self.register_group(now, key);
            } else if !self.staleness.actions.is_empty() {
                self.carry_out_for_staleness(now);
            } else if let Some(notice) = self.outbox.notices.pop_front() {
                self.react(now, notice);
            } else if let Some(punt) = self.outbox.punts.pop_front() {
                self.dispatch(now, punt);
            } else if let Some(question) = self.requests.poll(now, &mut self.nonces) {
                self.ask(question);
            } else {
                return;
            }
        }
    }

    fn dispatch(&mut self, now: Instant, Punt { frame, cause, peer }: Punt<HeapBuffer>) {
        let is_ipv4 =
            |arrival: Arrival| ip::version(&frame.bytes()[arrival.at.into()..]) == Some(4);
        match cause {
            Cause::Discovery { interface, .. } => {
                let fate = self.discover(now, interface, frame.bytes());
                self.count(frame.bytes(), fate);
            }
            Cause::ForKernel(interface) => {
                let fate = self.hand_to_host(now, interface, frame.bytes());
                self.count(frame.bytes(), fate);
            }
            Cause::Unresolved { departure, arrival } => {
                let held = Held { frame, departure, arrival };
                self.neighbors.send(now, (departure.interface, peer), held, &mut self.routing);
            }
            Cause::Local(arrival) | Cause::Fragment(arrival) | Cause::Control { arrival, .. }
                if is_ipv4(arrival) =>
            {
                self.receive::<Ipv4Addr>(now, arrival, frame.bytes());
            }
            Cause::Local(arrival) | Cause::Fragment(arrival) | Cause::Control { arrival, .. } => {
                self.receive::<Ipv6Addr>(now, arrival, frame.bytes())
            }
            Cause::Membership(arrival) => {
                let fate = match is_ipv4(arrival) {
                    true => self.receive_membership::<Ipv4Addr>(now, arrival, frame.bytes()),
                    false => self.receive_membership::<Ipv6Addr>(now, arrival, frame.bytes()),
                };
                let is_hosts_too = self.hand_to_host(now, arrival.interface, frame.bytes()).is_ok();
                self.count(frame.bytes(), if is_hosts_too { Ok(()) } else { fate });
            }
            Cause::Miss { arrival, source: (instance, source), is_own } => self.miss(
                now,
                Missed { frame, arrival, source, is_own },
                EidPrefix::host(instance, peer),
            ),
            Cause::NoLocator(arrival) => {
                self.caches
                    .unicast
                    .report_stranded(now, EidPrefix::host(arrival.scope.instance(), peer));
                self.report(now, arrival, frame.bytes(), icmp::Error::HostUnreachable);
            }
            Cause::Rejected(arrival, error) => self.report(now, arrival, frame.bytes(), error),
        }
    }
}
