//! The state machines, joined into one router.

mod discovery;
mod host;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use locus_config::{Config, Role};
use locus_forward::punt::{Arrival, Cause, Punt};
use locus_forward::{
    Buffer, Counters, Departure, DropReason, FlowHasher, Forwarder, HeapBuffer, InterfaceId,
    Output, PortId, Roles, Scope,
};
use locus_wire::{Rloc, ip};

use crate::interfaces::{self, PortFacts};
use crate::map_cache::MapCache;
use crate::neighbors::{Held, Neighbors};
use crate::rate::RateLimit;
use crate::reassembly::Reassembly;
use crate::routing::Routing;
use crate::tunnels::Tunnels;

/// Everything that a router does besides forwarding.
pub struct Control {
    /// The workers' pipeline, through which the router's own packets leave too.
    forwarder: Forwarder,
    counters: Arc<Counters>,
    routing: Routing,
    neighbors: Neighbors,
    tunnels: Tunnels,
    reassembly: Reassembly,
    error_limit: RateLimit,
    fragment_id: u32,
    outbox: Outbox,
}

/// What the control thread's own use of the pipeline has produced.
#[derive(Default)]
struct Outbox {
    frames: VecDeque<(HeapBuffer, Departure)>,
    punts: VecDeque<Punt<HeapBuffer>>,
}

impl Output<HeapBuffer> for Outbox {
    fn transmit(&mut self, frame: HeapBuffer, departure: Departure) {
        self.frames.push_back((frame, departure));
    }

    fn punt(&mut self, punt: Punt<HeapBuffer>) -> Result<(), DropReason> {
        self.punts.push_back(punt);
        Ok(())
    }
}

impl Control {
    /// Builds the tables. `ports` describes each of the configuration's devices. All links start up.
    pub fn new(now: Instant, config: &Config, ports: &[PortFacts]) -> Self {
        let interfaces = Arc::new(interfaces::build(config, ports));
        let mut routing = Routing::new(config, &interfaces);
        let mut neighbors = Neighbors::default();
        for neighbor in &config.neighbors {
            let station = (InterfaceId(neighbor.interface as u16), neighbor.address);
            neighbors.add_static(now, station, neighbor.mac, &mut routing);
        }

        let own_rlocs: Vec<_> =
            interfaces::addresses_in(&interfaces, Scope::Underlay).map(Rloc).collect();
        // Seeded by the RLOCs, flows keep their paths across a restart, yet each router differs.
        let mut seed = DefaultHasher::new();
        own_rlocs.hash(&mut seed);
        let mut tunnels = Tunnels::new(Arc::clone(&interfaces));
        let mut map_cache = MapCache::new(own_rlocs, config.trusted_underlay);
        for mapping in &config.static_mappings {
            map_cache.insert(mapping, |rloc| tunnels.to(rloc, &mut routing));
        }

        Self {
            counters: Arc::new(Counters::new(interfaces.all().len())),
            forwarder: Forwarder {
                roles: Roles {
                    itr: config.is(Role::Itr),
                    etr: config.is(Role::Etr),
                    rtr: config.is(Role::Rtr),
                },
                hasher: FlowHasher::new(seed.finish()),
                interfaces,
                underlay: routing.underlay().clone(),
                sites: routing.sites().clone(),
                rlocs: routing.rlocs().clone(),
                database: routing.database().clone(),
                map_cache: map_cache.reader().clone(),
            },
            routing,
            neighbors,
            tunnels,
            reassembly: Reassembly::default(),
            error_limit: RateLimit::per_second(host::ERRORS_PER_SECOND, host::ERROR_BURST),
            fragment_id: 0,
            outbox: Outbox::default(),
        }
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

    /// Takes the state of a port's link: when it is first known, and whenever it changes.
    pub fn handle_link(&mut self, now: Instant, port: PortId, is_up: bool) {
        self.routing.set_link(port, is_up);
        self.neighbors.flush_down_links(&mut self.routing);
        self.tunnels.reroute_all(&mut self.routing);
        if is_up {
            self.announce(port);
        }
        self.settle(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.neighbors.next_deadline(),
            self.tunnels.next_deadline(),
            self.reassembly.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.neighbors.handle_timeout(now, &mut self.routing);
        self.tunnels.handle_timeout(now, &mut self.routing);
        self.reassembly.handle_timeout(now, &self.counters);
        self.settle(now);
    }

    /// The next frame to send. Whoever sends it, or fails to, counts it.
    pub fn poll_transmit(&mut self) -> Option<(HeapBuffer, Departure)> {
        self.outbox.frames.pop_front()
    }

    /// Works off what one event has set in motion.
    fn settle(&mut self, now: Instant) {
        loop {
            if let Some(action) = self.neighbors.actions.pop_front() {
                self.carry_out(action);
            } else if let Some(punt) = self.outbox.punts.pop_front() {
                self.dispatch(now, punt);
            } else {
                return;
            }
        }
    }

    fn dispatch(&mut self, now: Instant, Punt { frame, cause, peer }: Punt<HeapBuffer>) {
        let is_ipv4 =
            |arrival: Arrival| ip::version(&frame.bytes()[arrival.at.into()..]) == Some(4);
        match cause {
            Cause::Discovery(interface) => {
                let fate = self.discover(now, interface, frame.bytes());
                self.count(fate);
            }
            Cause::Unresolved { departure, arrival } => {
                let held = Held { frame, departure, arrival };
                self.neighbors.send(now, (departure.interface, peer), held, &mut self.routing);
            }
            Cause::Local(arrival) | Cause::Fragment(arrival) if is_ipv4(arrival) => {
                self.receive::<Ipv4Addr>(now, arrival, frame.bytes());
            }
            Cause::Local(arrival) | Cause::Fragment(arrival) => {
                self.receive::<Ipv6Addr>(now, arrival, frame.bytes())
            }
            Cause::Rejected(arrival, error) => self.report(now, arrival, frame.bytes(), error),
        }
    }

    /// Counts a packet that ended here.
    fn count(&self, fate: Result<(), DropReason>) {
        match fate {
            Ok(()) => self.counters.consumed(1),
            Err(reason) => self.counters.dropped(reason, 1),
        }
    }
}
