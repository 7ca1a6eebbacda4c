//! Routers and Map-Servers on one underlay, which can be made unreliable.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use locus_config::ServerConfig;
use locus_control::versions::History;
use locus_map_server::{LastNonces, MapServer, Saved};
use locus_wire::control::{Message, PORT};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::membership::{self, Report};
use crate::router::Sent;
use crate::{Ip, Router, address, router_config};

/// How long a packet takes to cross the underlay.
pub const LATENCY: Duration = Duration::from_millis(1);

/// What the underlay does to control messages. It leaves data alone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    /// The share that is lost.
    pub loss: f64,
    /// The share that arrives twice.
    pub duplication: f64,
    /// Each is late by up to this much, and so may be overtaken.
    pub jitter: Duration,
}

/// What becomes of a control message from some address.
pub enum Rewrite {
    /// It goes as it is.
    Keep,
    /// It is never sent.
    Lose,
    /// These bytes go in its place.
    Replace(Vec<u8>),
}

/// A packet that was put on the underlay.
#[derive(Clone, Debug)]
pub struct Carried {
    /// When, since the network began.
    pub at: Duration,
    /// The packet.
    pub packet: Ip,
}

impl Carried {
    /// The control message in it, if it has one.
    pub fn message(&self) -> Option<Message> {
        let (source, destination, data) = self.packet.udp_parts()?;
        [source.port(), destination.port()].contains(&PORT).then(|| Message::parse(data).unwrap())
    }
}

/// A packet that a router has sent elsewhere than into the underlay.
#[derive(Clone, Debug)]
pub struct OnLink {
    /// The router's first RLOC.
    pub router: IpAddr,
    /// The name of its interface.
    pub interface: String,
    /// The packet.
    pub packet: Ip,
}

/// What a Map-Server has saved.
#[derive(Default)]
struct ServerState {
    nonces: LastNonces,
    saved: Vec<Saved>,
    stopped: Option<Instant>,
}

/// Every address on it reaches every other, and a group reaches the routers that have reported it. A
/// router's site is its interface `site`.
pub struct Network {
    /// It starts fine.
    pub impairment: Impairment,
    /// Addresses that nothing reaches or leaves.
    pub cut_off: HashSet<IpAddr>,
    /// Addresses that control messages reach, and data does not.
    pub filtered: HashSet<IpAddr>,
    /// How much longer than usual packets take to reach these addresses.
    pub delays: HashMap<IpAddr, Duration>,
    /// What passes from a router's interface `dirty` to its interface `clean`. At first all does.
    pub scrubber: fn(&Ip) -> bool,
    /// Changes or loses control messages on their way, so that a router passes for another make.
    pub rewrite: Box<dyn Fn(IpAddr, Message) -> Rewrite>,
    /// Each group of the underlay, with the first RLOC of each member.
    pub members: BTreeSet<(IpAddr, IpAddr)>,
    /// What has been put on the underlay, whether or not it arrived.
    pub carried: Vec<Carried>,
    /// What routers have sent into their sites.
    pub delivered: Vec<Ip>,
    /// The same for all their links but the underlay.
    pub on_links: Vec<OnLink>,
    routers: Vec<Router>,
    servers: BTreeMap<IpAddr, MapServer>,
    server_states: HashMap<IpAddr, ServerState>,
    /// By the time of arrival.
    in_flight: BTreeMap<Instant, Vec<Ip>>,
    random: StdRng,
    started: Instant,
    now: Instant,
}

impl Network {
    /// An empty network. The seed decides what it loses and its routers' nonces.
    pub fn new(seed: u64) -> Self {
        let now = Instant::now();
        Self {
            impairment: Impairment::default(),
            cut_off: HashSet::new(),
            filtered: HashSet::new(),
            delays: HashMap::new(),
            scrubber: |_| true,
            rewrite: Box::new(|_, _| Rewrite::Keep),
            members: BTreeSet::new(),
            carried: Vec::new(),
            on_links: Vec::new(),
            delivered: Vec::new(),
            routers: Vec::new(),
            servers: BTreeMap::new(),
            server_states: HashMap::new(),
            in_flight: BTreeMap::new(),
            random: StdRng::seed_from_u64(seed),
            started: now,
            now,
        }
    }

    /// The time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// Starts a router, in place of any that has its first RLOC.
    pub fn start_router(&mut self, yaml: &str) {
        self.start_with(yaml, History::default());
    }

    /// Replaces the router that has this RLOC by one that finds its state.
    pub fn restart_router(&mut self, rloc: &str, yaml: &str) {
        let history = self.router(rloc).history().clone();
        self.start_with(yaml, history);
    }

    fn start_with(&mut self, yaml: &str, history: History) {
        let epoch_millis = (self.now - self.started).as_millis() as u64 + 1;
        let seeds = locus_control::Seeds { random: self.random.random(), epoch_millis };
        let router = Router::start(self.now, router_config(yaml), seeds, history);
        self.routers.retain(|old| old.core_with(router.first_rloc()).is_none());
        self.routers.push(router);
    }

    /// Starts a Map-Server, or reloads the one that is there.
    pub fn start_server(&mut self, at: &str, yaml: &str) {
        let (config, now) = (server_config(yaml), self.now);
        if !self.servers.contains_key(&address(at)) {
            self.server_states.remove(&address(at));
        }
        self.servers
            .entry(address(at))
            .and_modify(|server| server.reconfigure(now, &config))
            .or_insert_with(|| MapServer::new(now, &config, LastNonces::new()));
        self.serve(address(at), |_| ());
    }

    /// Replaces a Map-Server by one that remembers nothing.
    pub fn restart_server(&mut self, at: &str, yaml: &str) {
        self.stop_server(at);
        self.start_server(at, yaml);
    }

    /// Replaces a Map-Server, running or stopped, by one that finds what it had saved.
    pub fn restart_server_with_state(&mut self, at: &str, yaml: &str) {
        let (now, state) = (self.now, self.server_states.entry(address(at)).or_default());
        let mut server = MapServer::new(now, &server_config(yaml), state.nonces.clone());
        let downtime = now - state.stopped.take().unwrap_or(now);
        server.restore(now, std::mem::take(&mut state.saved), Some(downtime));
        state.saved = server.saved_page(&mut Default::default(), usize::MAX);
        self.servers.insert(address(at), server);
        self.serve(address(at), |_| ());
    }

    /// Ends a Map-Server without warning.
    pub fn stop_server(&mut self, at: &str) {
        if self.servers.remove(&address(at)).is_some() {
            self.server_states.entry(address(at)).or_default().stopped = Some(self.now);
        }
    }

    /// The router with this RLOC.
    pub fn router(&mut self, rloc: &str) -> &mut Router {
        let index = self.index_of(address(rloc)).unwrap();
        &mut self.routers[index]
    }

    fn index_of(&self, rloc: IpAddr) -> Option<usize> {
        self.routers.iter().position(|router| router.core_with(rloc).is_some())
    }

    /// The Map-Server at this address.
    pub fn server(&mut self, at: &str) -> &mut MapServer {
        self.servers.get_mut(&address(at)).unwrap()
    }

    /// Does something to a router, and carries what it sends.
    pub fn act(&mut self, rloc: &str, action: impl FnOnce(&mut Router) -> Vec<Sent>) {
        self.act_on(self.index_of(address(rloc)).unwrap(), action);
    }

    /// Hands a router a packet from its site.
    pub fn send(&mut self, rloc: &str, packet: &Ip) {
        self.act(rloc, |router| router.receive("site", packet));
    }

    /// Delivers a control message at once, as if from a peer that the test plays.
    pub fn inject(&mut self, from: &str, to: &str, message: &[u8]) {
        let packet = Ip::datagram(address(from), address(to), (PORT, PORT), message);
        self.deliver(&packet.with_udp_checksum());
    }

    /// Lets time pass.
    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            let deadlines = (self.routers.iter().map(Router::next_deadline))
                .chain(self.servers.values().map(MapServer::next_deadline))
                .chain([self.in_flight.keys().next().copied(), Some(end)]);
            let next = deadlines.flatten().min().unwrap().max(self.now);
            let step = next - std::mem::replace(&mut self.now, next);
            (0..self.routers.len()).for_each(|at| self.act_on(at, |router| router.advance(step)));
            for at in self.servers.keys().copied().collect::<Vec<_>>() {
                self.serve(at, |server| server.handle_timeout(next));
            }
            match self.in_flight.remove(&next) {
                Some(packets) => packets.iter().for_each(|packet| self.deliver(packet)),
                None if next == end => return,
                None => {}
            }
        }
    }

    fn deliver(&mut self, packet: &Ip) {
        let (now, to) = (self.now, packet.destination);
        if let Some((sender, _, data)) = packet.udp_parts() {
            self.serve(to, |server| server.handle_datagram(now, sender, data));
        }
        let members = self.members.iter().filter(|(group, _)| *group == to).map(|&(_, rloc)| rloc);
        for rloc in members.chain([to]).collect::<Vec<_>>() {
            // A switch sends nothing back to where it came from.
            let sender = self.index_of(packet.source).filter(|_| to.is_multicast());
            if let Some(index) = self.index_of(rloc).filter(|&index| Some(index) != sender) {
                self.act_on(index, |it| it.receive(&it.core_with(rloc).unwrap(), packet));
            }
        }
    }

    fn serve(&mut self, at: IpAddr, event: impl FnOnce(&mut MapServer)) {
        let Some(server) = self.servers.get_mut(&at) else { return };
        event(server);
        let state = self.server_states.entry(at).or_default();
        state.saved.extend(server.take_unsaved());
        state.nonces.extend(server.take_last_nonces().unwrap_or_default());
        let own = |to: IpAddr| Some(at).filter(|at| at.is_ipv4() == to.is_ipv4());
        let next = || server.poll_transmit().or_else(|| server.poll_probe(own));
        let datagrams: Vec<(SocketAddr, _)> = std::iter::from_fn(next).collect();
        for (to, data) in datagrams {
            self.carry(Ip::datagram(at, to.ip(), (PORT, to.port()), &data).with_udp_checksum());
        }
    }

    fn act_on(&mut self, index: usize, action: impl FnOnce(&mut Router) -> Vec<Sent>) {
        let router = self.routers[index].first_rloc();
        let mut sent = VecDeque::from(action(&mut self.routers[index]));
        while let Some((interface, frame)) = sent.pop_front() {
            let packet = frame.ip();
            if !self.routers[index].is_core(&interface) {
                match &*interface {
                    "site" => self.delivered.push(packet.clone()),
                    "dirty" if (self.scrubber)(&packet) => {
                        sent.extend(self.routers[index].receive("clean", &packet));
                    }
                    _ => {}
                }
                self.on_links.push(OnLink { router, interface, packet });
            } else if membership::message(&packet).is_none() {
                self.carry(packet);
            } else if let Some(Report { group, is_member, .. }) = Report::parse(&packet) {
                self.members.remove(&(group, router));
                self.members.extend(is_member.then_some((group, router)));
            }
        }
    }

    fn carry(&mut self, packet: Ip) {
        let mut carried = Carried { at: self.now - self.started, packet };
        match carried.message().map(|message| (self.rewrite)(carried.packet.source, message)) {
            None | Some(Rewrite::Keep) => {}
            Some(Rewrite::Lose) => return,
            Some(Rewrite::Replace(bytes)) => {
                let (from, to, _) = carried.packet.udp_parts().unwrap();
                let ports = (from.port(), to.port());
                carried.packet =
                    Ip::datagram(from.ip(), to.ip(), ports, &bytes).with_udp_checksum();
            }
        }
        let (packet, random) = (&carried.packet, &mut self.random);
        let impairment = carried.message().map_or_else(Impairment::default, |_| self.impairment);
        let is_cut =
            [packet.source, packet.destination].iter().any(|end| self.cut_off.contains(end));
        let is_filtered =
            self.filtered.contains(&packet.destination) && carried.message().is_none();
        if !is_cut && !is_filtered && !random.random_bool(impairment.loss) {
            for _ in 0..=u8::from(random.random_bool(impairment.duplication)) {
                let delay = self.delays.get(&packet.destination).copied().unwrap_or_default();
                let arrival =
                    self.now + LATENCY + delay + impairment.jitter.mul_f64(random.random());
                self.in_flight.entry(arrival).or_default().push(packet.clone());
            }
        }
        self.carried.push(carried);
    }
}

/// Reads a Map-Server's configuration.
pub fn server_config(yaml: &str) -> ServerConfig {
    ServerConfig::parse(yaml, "test.yaml".as_ref()).unwrap_or_else(|error| panic!("{error}")).config
}
