//! Which locators and paths work: RLOC-probing, echo-nonce, the health of ELPs, and service checks.
//!
//! A locator that fails either test is down. Each test speaks for itself, since probes and data take
//! different ports. One that answers probes still gets the packets that have no other way.

mod echo_nonce;
mod fault;
mod paths;
mod probe_replies;
mod probing;
mod services;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_config::Config;
use locus_forward::{DropReason, Listen, Service};
use locus_tables::{Table, TableReader};
use locus_wire::control::{MapReply, MapRequest, Record};
use locus_wire::{EidPrefix, Hop, InstanceId, Rloc};

use self::echo_nonce::EchoNonce;
pub use self::fault::Fault;
pub use self::paths::PathStatus;
use self::paths::Paths;
use self::probe_replies::{Asker, Known, ProbeReplyLimits};
pub use self::probing::LocatorStatus;
use self::probing::{Prober, Verdict};
use self::services::Services;
use crate::context::Context;
use crate::ip::{Datagram, Envelope, Health, IpStack, Routing};
use crate::map_cache::{MapCache, Needs};
use crate::site::{Answer, Site};

/// What probes mean for the Map-Cache.
pub(crate) enum Event {
    /// A probe that names this prefix waits for [its turn](Reachability::take_turn).
    ProbeDue(EidPrefix),
    /// One has been sent.
    ProbeSent(EidPrefix),
    /// Its answer, or the lack of one, suggests that the prefix's mapping has changed.
    Doubt(EidPrefix),
    /// A router cannot deliver the packets of a prefix, or can again.
    Refusal { eid: EidPrefix, rloc: Rloc, refuses: bool },
    /// A router has probed this one about a prefix that it would relay.
    Probed { eid: EidPrefix, prober: Rloc },
}

pub(crate) struct Reachability {
    prober: Option<Prober>,
    reply_limits: ProbeReplyLimits,
    echo_nonce: EchoNonce,
    paths: Paths,
    /// When delays are next compared, and how often, if they are.
    next_comparison: Option<(Instant, Duration)>,
    services: Services,
    events: VecDeque<Event>,
}

impl Reachability {
    pub(crate) fn new(now: Instant, config: &Config, routing: &mut Routing) -> Self {
        let compared = config.probing.filter(|_| config.traffic_engineering.prefers_low_delay);
        Self {
            prober: config.probing.map(Prober::new),
            reply_limits: ProbeReplyLimits::default(),
            echo_nonce: EchoNonce::default(),
            paths: Paths::default(),
            next_comparison: compared.map(|probing| (now, probing.interval)),
            services: Services::new(now, &config.services, routing),
            events: VecDeque::new(),
        }
    }

    pub(crate) fn reconfigure(&mut self, now: Instant, config: &Config, cx: &mut Context) {
        if let Some((prober, probing)) = self.prober.as_mut().zip(config.probing) {
            prober.configure(now, probing, &mut cx.nonces);
            self.next_comparison = self.next_comparison.map(|_| (now, probing.interval));
        }
    }

    /// Follows the next hops and paths that a mapping of `eid` has begun to use.
    pub(crate) fn watch(&mut self, now: Instant, needs: &Needs, eid: EidPrefix, cx: &mut Context) {
        if let Some(prober) = &mut self.prober {
            for &(rloc, subject) in &needs.probed {
                prober.watch(now, rloc, subject.unwrap_or(eid), &mut cx.nonces);
            }
        }
        self.unprobed(needs).for_each(|rloc| cx.ip.watch_rloc(rloc));
        needs.paths.iter().for_each(|(path, it)| self.paths.watch(path, it.unwrap_or(eid)));
    }

    pub(crate) fn unwatch(
        &mut self,
        now: Instant,
        needs: &Needs,
        eid: EidPrefix,
        cx: &mut Context,
    ) {
        if let Some(prober) = &mut self.prober {
            needs
                .probed
                .iter()
                .for_each(|&(rloc, it)| prober.unwatch(now, rloc, it.unwrap_or(eid)));
        }
        self.unprobed(needs).for_each(|rloc| cx.ip.unwatch_rloc(rloc));
        needs.paths.iter().for_each(|(path, it)| self.paths.unwatch(path, it.unwrap_or(eid)));
    }

    /// The next hops that have alternatives, and that no probe would find dead.
    fn unprobed(&self, needs: &Needs) -> impl Iterator<Item = Rloc> {
        let alternatives = needs.alternatives.iter();
        alternatives.filter(|&&(_, probe)| !probe || self.prober.is_none()).map(|&(rloc, _)| rloc)
    }

    /// Says whether the probe of an [`Event::ProbeDue`] may go, or else when to ask again.
    pub(crate) fn take_turn(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        turn: Result<(), Instant>,
        cx: &mut Context,
    ) {
        if let Some(prober) = &mut self.prober {
            prober.take_turn(now, eid, turn, &mut cx.nonces);
        }
    }

    /// Probes the next hops of a mapping that an SMR has named, about its prefix.
    pub(crate) fn check(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        map_cache: &MapCache,
        cx: &mut Context,
    ) {
        let probed =
            map_cache.caches().unicast().compiled_for(eid).flat_map(|it| &it.needs().probed);
        if let Some(prober) = &mut self.prober {
            prober.check(now, eid, probed.map(|&(rloc, _)| rloc), &mut cx.nonces);
        }
    }

    pub(crate) fn answer_probe(
        &mut self,
        now: Instant,
        probe: &MapRequest,
        envelope: Envelope,
        site: &Site,
        map_cache: &MapCache,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let (roles, cache) = (cx.ip.forwarder().roles, map_cache.caches().unicast());
        let known = Known { roles, site, cache, routing: cx.ip.routing() };
        let records_for = |eid, _| known.record(now, eid, Rloc(envelope.own)).map(|it| vec![it]);
        let answer = Answer::new(probe, envelope, &cx.ip, records_for)?;
        if probe.dont_reply {
            return Ok(());
        }
        let prober = answer.itr();
        let asker = match self.probe_status(prober) {
            _ if envelope.sender.ip() != prober.0 => Asker::Unverified,
            None => Asker::Prober,
            Some(_) => Asker::Peer,
        };
        self.reply_limits.charge(now, asker, &answer)?;
        // Only the first prefix may be asked for, or one probe could cause hundreds of Map-Requests.
        let relayed =
            Vec::from_iter(probe.queries.iter().map(|it| it.eid).filter(|&it| known.relays(it)));
        self.events.extend(relayed.first().map(|&eid| Event::Probed { eid, prober }));
        let paths = known.path_reports(
            &relayed,
            answer.room(),
            &self.paths,
            &next_hops(&cx.ip, &self.prober),
        );
        answer.send(paths, &mut cx.ip);
        Ok(())
    }

    /// An answer to a probe says only what works. Mappings come from the mapping system.
    pub(crate) fn receive_probe_reply(
        &mut self,
        now: Instant,
        reply: &MapReply,
        sender: Rloc,
        map_cache: &MapCache,
        cx: &Context,
    ) -> Result<(), DropReason> {
        let prober = self.prober.as_mut().ok_or(DropReason::UnsolicitedAnswer)?;
        let Some((rloc, eid, is_regular)) = prober.outstanding(reply.nonce) else {
            prober.note_fault(now, sender, Fault::WrongNonce);
            return Err(DropReason::UnsolicitedAnswer);
        };
        // An RTR has authority over no mapping, and some say so with an empty record.
        let is_proper =
            |record: &Record| record.authoritative || record.mapping.locators.is_empty();
        if prober.requires_authority() && !reply.records.iter().all(is_proper) {
            prober.note_fault(now, rloc, Fault::NotAuthoritative);
            return Err(DropReason::IrrelevantAnswer);
        }
        let cached = map_cache.caches().unicast().announced(eid);
        prober.answered(now, reply.nonce, Verdict::new(rloc, eid, &reply.records, cached.as_ref()));
        self.paths.take_reports(rloc, &reply.paths, is_regular, &next_hops(&cx.ip, &self.prober));
        self.handle_echo_bit(now, rloc, reply.echoes_nonces, cx);
        Ok(())
    }

    /// What claims to be the answer to a probe cannot be read.
    pub(crate) fn handle_unreadable_reply(&mut self, now: Instant, sender: Rloc) {
        self.prober.iter_mut().for_each(|prober| prober.note_fault(now, sender, Fault::Unreadable));
    }

    /// Takes the E bit of a Map-Reply, for an RLOC of its sender.
    pub(crate) fn handle_echo_bit(&mut self, now: Instant, rloc: Rloc, echoes: bool, cx: &Context) {
        if let Some(own) = cx.ip.tunnel_source(rloc).filter(|_| cx.ip.forwarder().trust.echoes) {
            self.echo_nonce.offered(now, rloc, own, echoes);
        }
    }

    /// A packet from `rloc` has asked for this nonce to be echoed.
    pub(crate) fn handle_echo_request(
        &mut self,
        now: Instant,
        rloc: Rloc,
        nonce: u32,
        cx: &Context,
    ) {
        if let Some(own) = cx.ip.tunnel_source(rloc) {
            self.echo_nonce.asked(now, rloc, own, nonce);
        }
    }

    /// One has echoed ours.
    pub(crate) fn handle_echo(&mut self, now: Instant, rloc: Rloc) {
        self.echo_nonce.echoed(now, rloc);
    }

    /// One has come without an echo.
    pub(crate) fn handle_no_echo(&mut self, now: Instant, rloc: Rloc, cx: &mut Context) {
        self.echo_nonce.heard(now, rloc, &mut cx.nonces);
    }

    /// Takes a datagram, if it is a service check on its way back.
    pub(crate) fn receive_service_check(&mut self, datagram: &Datagram) -> bool {
        self.services.returned(datagram.arrival().interface, datagram.data())
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.echo_nonce.next_deadline(),
            self.next_comparison.map(|(due, _)| due),
            self.services.next_deadline(),
            self.prober.as_ref().and_then(Prober::next_deadline),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, map_cache: &MapCache, cx: &mut Context) {
        self.echo_nonce.handle_timeout(now, |rloc| cx.ip.tunnel_source(rloc));
        self.compare_delays(now, map_cache, &cx.ip);
        while let Some((station, check)) = self.services.poll(now, &mut cx.nonces) {
            cx.ip.send_to_neighbor(now, station, &check);
        }
        if let Some(prober) = &mut self.prober {
            let interests = |eid| map_cache.caches().unicast().interest(now, eid);
            prober.handle_timeout(now, &mut cx.nonces, &interests, |rtr| {
                self.paths.next_subject(rtr)
            });
        }
    }

    /// Once a probe interval, steers each mapping away from its slow paths.
    fn compare_delays(&mut self, now: Instant, map_cache: &MapCache, ip: &IpStack) {
        let Some((due, interval)) = self.next_comparison.as_mut().filter(|(due, _)| now >= *due)
        else {
            return;
        };
        *due = now + *interval;
        let next_hops = next_hops(ip, &self.prober);
        for compiled in map_cache.caches().unicast().compiled() {
            let choices = compiled.set().peers().filter(|peers| peers.len() > 1);
            choices.for_each(|peers| self.paths.mark_slow(peers, &next_hops));
        }
    }

    /// Sends probes and changes tunnels as the tests have decided, as far as the next thing to report.
    pub(crate) fn poll(
        &mut self,
        now: Instant,
        map_cache: &MapCache,
        cx: &mut Context,
    ) -> Option<Event> {
        while let Some(action) = self.prober.as_mut().and_then(Prober::poll) {
            match action {
                probing::Action::AskForTurn(eid) => return Some(Event::ProbeDue(eid)),
                probing::Action::Probe { rloc, eid, nonce } => {
                    self.send_probe(now, rloc, subject(map_cache, rloc, eid), nonce, &mut cx.ip);
                    return Some(Event::ProbeSent(eid));
                }
                probing::Action::Review { rloc, was_up } => {
                    let status = self.probe_status(rloc).filter(|status| status.is_up != was_up);
                    status.inspect(|status| log_change(now, rloc, status.fault, cx));
                    cx.ip.set_tunnel_health(rloc, self.health(rloc));
                    self.paths.forget_reports(rloc, &next_hops(&cx.ip, &self.prober));
                }
                probing::Action::Doubt(eid) => return Some(Event::Doubt(eid)),
                probing::Action::SetRefusal { eid, rloc, refuses } => {
                    if refuses && cx.log.allows(now) {
                        tracing::info!(%rloc, %eid, "a locator is alive, and does not deliver a prefix");
                    }
                    return Some(Event::Refusal { eid, rloc, refuses });
                }
            }
        }
        while let Some(action) = self.echo_nonce.poll() {
            match action {
                echo_nonce::Action::Carry(rloc, nonce) => cx.ip.set_tunnel_nonce(rloc, nonce),
                echo_nonce::Action::SetAlive(rloc, is_alive) => {
                    if !is_alive {
                        log_change(now, rloc, Some(Fault::NoEcho), cx);
                    }
                    cx.ip.set_tunnel_health(rloc, self.health(rloc));
                }
            }
        }
        self.events.pop_front()
    }

    /// It names an ITR-RLOC of the probed family only, so that the answer proves the way that data takes.
    fn send_probe(
        &mut self,
        now: Instant,
        rloc: Rloc,
        eid: EidPrefix,
        nonce: u64,
        ip: &mut IpStack,
    ) {
        let source = ip.routing().source_toward(rloc.0);
        if source.is_none() {
            self.prober.iter_mut().for_each(|prober| prober.note_fault(now, rloc, Fault::NoRoute));
        }
        let itr_rlocs = source.into_iter().map(Rloc).collect();
        let probe = MapRequest { is_probe: true, ..MapRequest::new(nonce, eid, itr_rlocs) };
        ip.send_message(rloc.0, &probe.to_bytes());
    }

    /// Only packets can show that a path which has echoed no nonce works again.
    fn health(&self, rloc: Rloc) -> Health {
        let by_echo = if self.echo_nonce.is_down(rloc) { Health::LastResort } else { Health::Up };
        self.prober.as_ref().map_or(by_echo, |prober| prober.health(rloc).min(by_echo))
    }

    fn probe_status(&self, rloc: Rloc) -> Option<LocatorStatus> {
        self.prober.as_ref()?.status(rloc)
    }

    /// The RLOCs whose packets the workers are to watch for an echo.
    pub(crate) fn listening_table(&self) -> TableReader<Listen> {
        self.echo_nonce.listening().clone()
    }

    /// The RLOCs that are probed.
    pub(crate) fn peer_table(&self) -> TableReader<()> {
        self.prober.as_ref().map_or_else(|| Table::default().reader().clone(), Prober::peers)
    }

    pub(crate) fn service_table(&self) -> TableReader<Arc<Service>> {
        self.services.by_destination()
    }

    /// How many probed RLOCs are up, and how many down.
    pub(crate) fn locator_counts(&self) -> (usize, usize) {
        self.prober.as_ref().map_or((0, 0), Prober::counts)
    }

    /// The probed RLOCs after `last`, in order.
    pub(crate) fn locators(&self, last: Option<Rloc>) -> impl Iterator<Item = LocatorStatus> {
        let probed = self.prober.iter().flat_map(move |prober| prober.statuses(last));
        probed.map(|status| match status.is_up && self.echo_nonce.is_down(status.rloc) {
            true => LocatorStatus { is_up: false, fault: Some(Fault::NoEcho), ..status },
            false => status,
        })
    }

    /// The next `count` paths after `last`, in order.
    pub(crate) fn paths(
        &self,
        last: Option<&[Hop]>,
        count: usize,
        ip: &IpStack,
    ) -> Vec<PathStatus> {
        self.paths.statuses(last, count, &next_hops(ip, &self.prober))
    }

    /// Each service's name, and whether it is up.
    pub(crate) fn services(&self) -> impl Iterator<Item = (String, bool)> {
        self.services.states()
    }
}

/// What [`Paths`] wants to know of a next hop.
fn next_hops(
    ip: &IpStack,
    prober: &Option<Prober>,
) -> impl Fn(Rloc) -> (bool, Option<LocatorStatus>) {
    |rloc| (ip.is_tunnel_up(rloc), prober.as_ref().and_then(|prober| prober.status(rloc)))
}

/// An RTR fetches the mapping that a probe names. If one named a mapping that nobody uses, two RTRs
/// would have each other fetch it again whenever it expired.
fn subject(map_cache: &MapCache, rloc: Rloc, eid: EidPrefix) -> EidPrefix {
    let cache = map_cache.caches().unicast();
    match cache.is_unused_transit(eid) && cache.is_beside(eid, rloc) {
        true => EidPrefix::host(InstanceId::DEFAULT, rloc.0),
        false => eid,
    }
}

fn log_change(now: Instant, rloc: Rloc, fault: Option<Fault>, cx: &mut Context) {
    match fault {
        _ if !cx.log.allows(now) => {}
        None => tracing::info!(%rloc, "locator is no longer down"),
        Some(fault) => {
            let cause = <&str>::from(fault);
            tracing::info!(%rloc, cause, "locator is down: {}; {}", fault.meaning(), fault.remedy())
        }
    }
}
