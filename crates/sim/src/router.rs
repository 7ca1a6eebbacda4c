//! One router: a worker and the control thread, taking turns.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use locus_config::{Config, Interface, MAX_INTERFACES, Side};
use locus_control::versions::{Change, History, Millis, Outcome, Refusal, VersionedDatabase};
use locus_control::{
    CachedMapping, Control, DrainStatus, LocatorStatus, OwnMapping, PathStatus, PortFacts,
    ReceiverStatus, Seeds, Selection, Summary,
};
use locus_forward::notice::Notice;
use locus_forward::punt::{self, Punt};
use locus_forward::{
    BURST, Buffer, Burst, Counters, Departure, DropReason, Forwarder, HeapBuffer, Instructions,
    InterfaceId, Link, Mismatch, Operation, Output, PortId, Scratch, Totals, Traffic,
};
use locus_tables::Guard;
use locus_wire::control;
use strum::VariantArray;

use crate::neighbor::{self, ARP, Message};
use crate::{Frame, Ip, Mac, membership};

/// A frame that the router sent, with the name of its interface.
pub(crate) type Sent = (String, Frame);

/// A router whose links and clock are in the test's hands.
pub struct Router {
    /// Whether every neighbour answers at once, so that a test need not see ARP, or the MLD that
    /// Neighbor Discovery takes. It starts set.
    pub neighbors_answer: bool,
    /// The neighbours that do not answer even so.
    pub silent: HashSet<IpAddr>,
    /// The instructions of the pipeline, which start as a worker's.
    pub instructions: Instructions,
    /// Whether the control thread takes the worker's punts only when it is told to
    /// [`catch_up`](Self::catch_up), so that their queues fill.
    pub is_behind: bool,
    /// The warnings that changes to the database have given.
    pub warnings: Vec<String>,
    config: Config,
    down: HashSet<PortId>,
    control: Control,
    database: VersionedDatabase,
    /// The wall clock at the start.
    epoch: Millis,
    counters: Counters,
    scratch: Box<Scratch>,
    worker: WorkerOutput,
    punts: punt::Receiver<HeapBuffer>,
    started: Instant,
    now: Instant,
    reported_drops: Vec<u64>,
}

struct WorkerOutput {
    frames: Vec<(HeapBuffer, Departure)>,
    punts: punt::Sender<HeapBuffer>,
}

impl Output<HeapBuffer> for WorkerOutput {
    fn transmit(&mut self, frame: HeapBuffer, departure: Departure) {
        self.frames.push((frame, departure));
    }

    fn punt(&mut self, punt: Punt<HeapBuffer>) -> Result<(), DropReason> {
        self.punts.send(punt)
    }

    fn notify(&mut self, notice: Notice) {
        self.punts.notify(notice);
    }
}

fn is_smr(packet: &Ip) -> bool {
    let message = packet.udp_parts().filter(|(_, to, _)| to.port() == control::PORT);
    let message = message.and_then(|(.., data)| control::Message::parse(data).ok());
    matches!(message, Some(control::Message::Request(request)) if request.is_smr)
}

/// A router's configuration, which must be valid.
pub fn router_config(yaml: &str) -> Config {
    Config::parse(yaml, "test.yaml".as_ref()).unwrap_or_else(|error| panic!("{error}")).config
}

impl Router {
    /// A router with this configuration.
    pub fn new(yaml: &str) -> Self {
        Self::with_config(router_config(yaml))
    }

    /// The same from a configuration that has been read.
    pub fn with_config(config: Config) -> Self {
        let seeds = Seeds { random: [0; 32], epoch_millis: 1 };
        Self::start(Instant::now(), config, seeds, History::default())
    }

    pub(crate) fn start(now: Instant, config: Config, seeds: Seeds, history: History) -> Self {
        let epoch = seeds.epoch_millis;
        let Outcome { database, warnings, .. } = VersionedDatabase::start(epoch, &config, history);
        let facts = |port| PortFacts { mac: [2, 0, 0, 0, 0, port].into(), mtu: 9000 };
        let ports: Vec<_> = (0..config.devices.len() as u8).map(facts).collect();
        let (sender, punts) = punt::channel(seeds.random[0].into());
        Self {
            neighbors_answer: true,
            silent: HashSet::new(),
            down: HashSet::new(),
            is_behind: false,
            instructions: Instructions::detect(),
            scratch: Box::default(),
            control: Control::new(now, &config, database.snapshot(epoch), &ports, seeds),
            database,
            epoch,
            warnings,
            counters: Counters::new(MAX_INTERFACES),
            worker: WorkerOutput { frames: Vec::new(), punts: sender },
            punts,
            started: now,
            now,
            reported_drops: vec![0; DropReason::VARIANTS.len()],
            config,
        }
    }

    fn link(&self, interface: &str) -> Link {
        self.control.interfaces().all().iter().find(|it| *it.name == *interface).unwrap().link
    }

    fn cores(&self) -> impl Iterator<Item = &Interface> {
        self.config.interfaces.iter().filter(|interface| interface.side == Side::Core)
    }

    pub(crate) fn is_core(&self, interface: &str) -> bool {
        self.cores().any(|core| core.name == interface)
    }

    pub(crate) fn first_rloc(&self) -> IpAddr {
        let on_link = || self.cores().next().unwrap().addresses[0].addr();
        self.config.loopbacks.first().copied().unwrap_or_else(on_link)
    }

    /// The name of the interface that packets for this RLOC arrive on.
    pub(crate) fn core_with(&self, rloc: IpAddr) -> Option<String> {
        let interfaces = self.control.interfaces();
        let core = self.cores().find(|core| interfaces[InterfaceId(core.id as u16)].owns(rloc));
        let uplink = || self.cores().find(|core| self.is_up(&core.name)).or(self.cores().next());
        let core = core.or_else(|| uplink().filter(|_| self.config.loopbacks.contains(&rloc)));
        core.map(|core| core.name.clone())
    }

    /// Whether the link of an interface is up.
    pub fn is_up(&self, interface: &str) -> bool {
        !self.down.contains(&self.link(interface).port)
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.control.next_deadline()
    }

    /// What the Map-Cache holds.
    pub fn map_cache(&self) -> Vec<CachedMapping> {
        self.control.inspect().map_cache(self.now, Selection::ALL).0
    }

    /// What the database holds.
    pub fn database(&self) -> Vec<OwnMapping> {
        self.control.inspect().database(self.now, None).collect()
    }

    /// The paths that are in use.
    pub fn paths(&self) -> Vec<PathStatus> {
        self.control.inspect().paths(None, usize::MAX)
    }

    /// The groups that its links want.
    pub fn receivers(&self) -> Vec<ReceiverStatus> {
        self.control.inspect().receivers(self.now, None).collect()
    }

    /// The RLOCs that are drained.
    pub fn drains(&self) -> Vec<DrainStatus> {
        self.control.inspect().drains(self.now)
    }

    pub(crate) fn history(&self) -> &History {
        self.database.history()
    }

    /// The RLOCs that are probed.
    pub fn locators(&self) -> Vec<LocatorStatus> {
        self.control.inspect().locators(None).collect()
    }

    /// The control logic's figures.
    pub fn summary(&self) -> Summary {
        self.control.inspect().summary(self.now)
    }

    /// The link-layer address of an interface.
    pub fn mac(&self, interface: &str) -> Mac {
        self.link(interface).mac.octets()
    }

    /// The frame in which `packet` would reach an interface.
    pub fn frame(&self, interface: &str, packet: &Ip) -> Frame {
        let to = neighbor::mac_of_group(packet.destination).unwrap_or(self.mac(interface));
        let frame = Frame::new(neighbor::mac_of(packet.source), to, packet);
        Frame { vlan: self.link(interface).vlan.map(Into::into), ..frame }
    }

    /// What an interface has counted as received.
    pub fn received(&self, interface: &str) -> Traffic {
        Totals(&[&self.counters]).received(self.link(interface).interface)
    }

    /// Delivers frames to the port of an interface, in full bursts, and returns what is sent.
    pub fn receive_frames(
        &mut self,
        interface: &str,
        frames: impl IntoIterator<Item = Vec<u8>>,
    ) -> Vec<Sent> {
        let (port, mut frames, mut sent) =
            (self.link(interface).port, frames.into_iter().peekable(), Vec::new());
        while frames.peek().is_some() {
            let mut burst: Burst<_> =
                frames.by_ref().take(BURST).map(|frame| HeapBuffer::new(&frame)).collect();
            let (forwarder, guard) = (self.control.forwarder(), Guard::pin());
            Forwarder { instructions: self.instructions, ..forwarder.clone() }.receive(
                &mut self.scratch,
                port,
                &mut burst,
                &guard,
                &self.counters,
                &mut self.worker,
            );
            drop(guard);
            sent.extend(self.settle());
        }
        sent
    }

    /// Delivers packets to an interface, and returns what is sent.
    pub fn receive_all<'a>(
        &mut self,
        interface: &str,
        packets: impl IntoIterator<Item = &'a Ip>,
    ) -> Vec<Sent> {
        let frames: Vec<_> =
            packets.into_iter().map(|packet| self.frame(interface, packet).to_bytes()).collect();
        self.receive_frames(interface, frames)
    }

    /// Delivers a packet to an interface, and returns what is sent.
    pub fn receive(&mut self, interface: &str, packet: &Ip) -> Vec<Sent> {
        self.receive_all(interface, [packet])
    }

    /// Delivers a packet to `from`, and returns the one packet that must then leave on `to`.
    #[track_caller]
    pub fn pass(&mut self, from: &str, packet: &Ip, to: &str) -> Ip {
        match &self.receive(from, packet)[..] {
            [(interface, frame)] if interface == to => frame.ip(),
            other => panic!(
                "expected one frame on {to}, but got {other:?} and the drops {:?}",
                self.take_drops()
            ),
        }
    }

    /// Delivers a packet that must be dropped without a word but an SMR, and returns why.
    #[track_caller]
    pub fn refuse(&mut self, interface: &str, packet: &Ip) -> DropReason {
        self.refuse_frame(interface, self.frame(interface, packet).to_bytes())
    }

    /// The same for a frame.
    #[track_caller]
    pub fn refuse_frame(&mut self, interface: &str, frame: Vec<u8>) -> DropReason {
        self.take_drops();
        let mut sent = self.receive_frames(interface, [frame]);
        sent.retain(|(_, frame)| frame.ether_type == ARP || !is_smr(&frame.ip()));
        assert_eq!(sent, []);
        match self.take_drops()[..] {
            [(reason, 1)] => reason,
            ref other => panic!("expected one drop, but got {other:?}"),
        }
    }

    /// Takes the link of an interface up or down, and returns what is sent.
    pub fn set_link(&mut self, interface: &str, is_up: bool) -> Vec<Sent> {
        let port = self.link(interface).port;
        if is_up {
            self.down.remove(&port)
        } else {
            self.down.insert(port)
        };
        self.control.handle_link(self.now, port, is_up);
        self.change(Change::Link(self.control.inspect().rlocs_on(port), is_up)).unwrap()
    }

    /// Takes the database of another configuration, and returns what is sent.
    pub fn reload(&mut self, yaml: &str) -> Result<Vec<Sent>, Refusal> {
        self.change(Change::Reload(router_config(yaml).into()))
    }

    /// Does something to the control logic, and returns the result and what is sent.
    pub fn operate<T>(
        &mut self,
        action: impl FnOnce(&mut Control, Instant) -> T,
    ) -> (T, Vec<Sent>) {
        (action(&mut self.control, self.now), self.settle())
    }

    /// Takes all but the mappings of another configuration, and returns what is sent.
    pub fn reconfigure(&mut self, yaml: &str) -> Vec<Sent> {
        let mut new = router_config(yaml);
        new.carry_over(&self.config);
        assert_eq!(new.devices, self.config.devices);
        let old = std::mem::replace(&mut self.config, new);
        self.control.set_interfaces(self.now, &self.config);
        self.control.reconfigure(self.now, &old, &self.config);
        self.settle()
    }

    /// Has Linux add these addresses to the TAP of an interface, in place of any others. Returns what is sent.
    pub fn set_added_addresses(&mut self, interface: &str, addresses: &[&str]) -> Vec<Sent> {
        let addresses = addresses.iter().map(|it| it.parse().unwrap()).collect();
        self.control.set_added_addresses(self.now, self.link(interface).interface, addresses);
        self.change(Change::Addresses(self.control.added_rlocs())).unwrap()
    }

    /// Changes the database, and returns what is sent.
    pub fn change(&mut self, change: Change) -> Result<Vec<Sent>, Refusal> {
        let wall_clock = self.epoch + (self.now - self.started).as_millis() as Millis;
        let Outcome { database, warnings, .. } = self.database.apply(wall_clock, change)?;
        self.control.set_database(self.now, database.snapshot(wall_clock));
        self.database = database;
        self.warnings.extend(warnings);
        Ok(self.settle())
    }

    /// Lets time pass, and returns what is sent meanwhile.
    pub fn advance(&mut self, time: Duration) -> Vec<Sent> {
        let (end, mut sent, mut stages) = (self.now + time, Vec::new(), 0);
        while let Some(deadline) = self.control.next_deadline().filter(|&deadline| deadline <= end)
        {
            self.now = self.now.max(deadline);
            self.punts.set_uptime(self.now - self.started);
            self.control.handle_timeout(self.now);
            // Long work is done in stages.
            stages = if self.control.next_deadline() == Some(deadline) { stages + 1 } else { 0 };
            assert!(stages < 10_000, "a deadline was not dealt with");
            sent.extend(self.settle());
        }
        self.now = end;
        self.punts.set_uptime(end - self.started);
        sent
    }

    /// Has the control thread take all that waits for it, and returns what is sent.
    pub fn catch_up(&mut self) -> Vec<Sent> {
        self.take_punts();
        self.settle()
    }

    fn take_punts(&mut self) {
        while self.punts.drain().map(|punt| self.control.handle_punt(self.now, punt)).count() > 0 {}
        while self.punts.notices().map(|it| self.control.handle_notice(self.now, it)).count() > 0 {}
    }

    fn settle(&mut self) -> Vec<Sent> {
        if !self.is_behind {
            self.take_punts();
        }
        let mut frames = std::mem::take(&mut self.worker.frames);
        frames.extend(std::iter::from_fn(|| self.control.poll_transmit()));
        let mut sent = Vec::new();
        for (buffer, departure) in frames {
            self.counters.sent(departure, 1, buffer.bytes().len());
            let (name, frame) = (
                self.control.interfaces()[departure.interface].name.to_string(),
                Frame::parse(buffer.bytes()),
            );
            let link = self.link(&name);
            assert_eq!((frame.source, frame.vlan), (link.mac.octets(), link.vlan.map(Into::into)));
            assert!(buffer.bytes().len() >= 60, "a frame on {name} is too short for Ethernet");
            assert!(frame.payload.len() <= link.mtu.into(), "a frame exceeds the MTU of {name}");
            let group = (frame.ether_type != ARP).then(|| frame.ip().destination);
            let group = group.and_then(neighbor::mac_of_group);
            assert!(group.is_none_or(|mac| mac == frame.destination), "wrong group address");
            match self.neighbors_answer.then(|| Message::parse(&frame)).flatten() {
                Some(message) if message.sender.is_unspecified() => {}
                Some(message) if self.silent.contains(&message.target) => {}
                Some(message) if message.is_question && message.sender != message.target => {
                    let answer = Frame {
                        vlan: frame.vlan,
                        ..message.answer(neighbor::mac_of(message.target)).frame()
                    };
                    sent.extend(self.receive_frames(&name, [answer.to_bytes()]));
                }
                Some(_) => {}
                None if self.neighbors_answer && membership::is_solicited_node_report(&frame) => {}
                None if self.silent.iter().any(|&it| neighbor::mac_of(it) == frame.destination) => {
                }
                None => sent.push((name, frame)),
            }
        }
        sent
    }

    fn totals<T>(&self, read: impl FnOnce(Totals<'_>) -> T) -> T {
        read(Totals(&[&self.counters, self.control.counters()]))
    }

    /// The drops since the last call.
    pub fn take_drops(&mut self) -> Vec<(DropReason, u64)> {
        let counts: Vec<_> = DropReason::VARIANTS
            .iter()
            .map(|&reason| self.totals(|totals| totals.dropped(reason)))
            .collect();
        let before = std::mem::replace(&mut self.reported_drops, counts.clone());
        let new = DropReason::VARIANTS
            .iter()
            .zip(counts)
            .zip(before)
            .map(|((&reason, now), before)| (reason, now - before));
        new.filter(|&(_, count)| count > 0).collect()
    }

    /// How many packets were forwarded in this way.
    pub fn forwarded(&self, operation: Operation) -> u64 {
        self.totals(|totals| totals.forwarded(operation))
    }

    /// How many packets went on despite this difference in versions.
    pub fn mismatches(&self, kind: Mismatch) -> u64 {
        self.totals(|totals| totals.mismatches(kind))
    }

    /// How many frames an interface has received and sent.
    pub fn traffic(&self, interface: &str) -> (u64, u64) {
        let id = self.link(interface).interface;
        self.totals(|totals| (totals.received(id).packets, totals.sent(id).packets))
    }

    /// How many received packets have not yet been sent, consumed or dropped.
    pub fn pending(&self) -> i64 {
        self.totals(|totals| {
            let received: u64 =
                self.control.interfaces().ids().map(|id| totals.received(id).packets).sum();
            let forwarded: u64 =
                Operation::VARIANTS.iter().map(|&operation| totals.forwarded(operation)).sum();
            let dropped: u64 =
                DropReason::VARIANTS.iter().map(|&reason| totals.dropped(reason)).sum();
            received as i64 - (forwarded + dropped + totals.consumed()) as i64
        })
    }
}

/// Every test ends by checking that every packet is accounted for.
impl Drop for Router {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.is_behind = false;
            self.catch_up();
            self.advance(Duration::from_secs(10));
            assert_eq!(self.pending(), 0, "the counters do not add up");
        }
    }
}
