//! The ETR: the site's own mappings, their registration, replies about them, SMRs and drains.

mod database;
mod departures;
mod drains;
mod misdirected;
mod reach;
mod registration;
mod replies;
mod smrs;
mod stale_itrs;
pub mod versions;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use locus_config::{Config, Role};
use locus_forward::notice::{Misdirected, Stale};
use locus_forward::{DropReason, PortId};
use locus_wire::control::{MapNotify, MapRequest};
use locus_wire::{Age, EidPrefix, Mapping, Rloc};

pub(crate) use self::database::Database;
use self::departures::Departures;
pub use self::drains::DrainStatus;
use self::drains::{Drains, QUIET};
use self::misdirected::MisdirectedSenders;
use self::reach::Damping;
use self::registration::Registration;
pub use self::registration::RegistrationStatus;
pub(crate) use self::registration::{map_servers, xtr_id};
pub(crate) use self::replies::{Answer, ReplyLimit};
use self::smrs::{MAX_QUEUED, Smr, Smrs, Urgency};
use self::stale_itrs::{Action, StaleItrs};
use self::versions::DatabaseSnapshot;
use crate::context::Context;
use crate::ip::{Envelope, Reach, Routing};

/// A new registration gets this long to reach the Map-Server before ITRs are sent to ask it.
const SMR_DELAY: Duration = Duration::from_millis(100);
/// Mappings that change this soon after the RLOCs are taken to follow them.
const RENUMBERING: Duration = Duration::from_secs(2);
/// The most routers that one status names.
const MAX_NAMED: usize = 32;

/// What has happened to the site.
pub(crate) enum Event {
    /// The sites that this one talks to should be [told](Site::solicit) of these prefixes.
    MappingsChanged(Vec<EidPrefix>),
}

/// A mapping of the database.
#[derive(Clone, Debug)]
pub struct OwnMapping {
    /// As the router states it.
    pub mapping: Mapping,
    /// The time since its version changed, if that is on record.
    pub age: Option<Duration>,
    /// Some of the routers that have just used an older version.
    pub stale_itrs: Vec<Rloc>,
}

pub(crate) struct Site {
    is_etr: bool,
    /// Whether any data packet may cause an SMR, and not only one for the site's present or past prefixes.
    trusts_underlay: bool,
    database: Database,
    registration: Registration,
    /// When the router last gained or lost an RLOC.
    renumbered_at: Option<Instant>,
    reply_limit: ReplyLimit,
    smrs: Smrs,
    stale_itrs: StaleItrs,
    misdirected: MisdirectedSenders,
    departures: Departures,
    damping: Damping,
    drains: Drains,
    events: VecDeque<Event>,
}

impl Site {
    /// Has no mappings until [`set_database`](Self::set_database).
    pub(crate) fn new(config: &Config, routing: &Routing) -> Self {
        Self {
            is_etr: config.is(Role::Etr),
            trusts_underlay: config.trusted_underlay,
            database: Database::new(config, &routing.own_rlocs()),
            registration: Registration::new(config, routing.identity()),
            renumbered_at: None,
            reply_limit: ReplyLimit::new(config.mapping_system.reply_rate),
            smrs: Smrs::default(),
            stale_itrs: StaleItrs::default(),
            misdirected: MisdirectedSenders::default(),
            departures: Departures::default(),
            damping: Damping::default(),
            drains: Drains::default(),
            events: VecDeque::new(),
        }
    }

    pub(crate) fn reconfigure(&mut self, now: Instant, old: &Config, new: &Config) {
        if new.mapping_system != old.mapping_system {
            self.registration.configure(now, new, &self.database);
            self.reply_limit = ReplyLimit::new(new.mapping_system.reply_rate);
        }
    }

    pub(crate) fn set_database(&mut self, now: Instant, new: DatabaseSnapshot, cx: &mut Context) {
        let (mut changed, mut rtrs) = (Vec::new(), Vec::new());
        for (&eid, before) in self.database.replace(now, new.mappings).iter() {
            let old_version = before.first().map(|record| record.mapping.version);
            let version = self.database.mapping(eid).map(|after| after.version);
            let gone = before.iter().filter(|it| self.database.exactly(it.mapping.key()).is_none());
            gone.for_each(|record| self.registration.withdraw(now, record.clone()));
            if version != old_version {
                self.stale_itrs.restart(eid);
            }
            // A new version reaches the RTRs with their own traffic.
            let age = old_version.zip(version).and_then(|(old, new)| new.compared_to(old));
            if age != Some(Age::Newer) {
                rtrs.extend(before.iter().flat_map(|record| rtrs_of(&record.mapping)));
            }
            match (before.first(), version) {
                (Some(last), None) => {
                    self.departures.add(now, eid, last.mapping.ttl);
                    self.damping.forget(eid);
                }
                (None, _) => {
                    self.departures.remove(eid);
                    self.recall_senders(now, eid);
                }
                _ => {}
            }
            changed.push(eid);
        }
        // Before the new versions are out, or an ITR that was once behind would be dropped at once.
        self.act_for_stale_itrs(now, cx);
        self.database.publish_all(now);
        cx.ip.set_eids(changed.iter().map(|&eid| (eid, self.database.entry(eid))).collect());
        let has_departed = |&eid: &EidPrefix| (eid, self.database.mapping(eid).is_none());
        cx.ip.set_departed(&Vec::from_iter(changed.iter().map(has_departed)));
        cx.ip.set_other_etrs(self.is_etr && self.database.has_other_etrs());
        self.drains.replace(now, &new.drained, |rloc| self.database.is_own(rloc), &mut cx.ip);
        self.announce_change(now, changed, rtrs);
        self.review_reach(now, cx);
    }

    /// Takes the R bit and the status bit from the router's own locators in each prefix that its routes
    /// no longer lead to. The version stays, since the site's other ETRs would not know the new one.
    pub(crate) fn review_reach(&mut self, now: Instant, cx: &mut Context) {
        let mut losses = Vec::new();
        for eid in self.database.prefixes().filter(|_| self.is_etr) {
            let (reach, is_alone) =
                (cx.ip.routing().reach(eid), || !self.database.lists_other_etr(eid));
            losses.extend(self.damping.observe(now, eid, reach, is_alone).then_some((eid, reach)));
        }
        self.state_reach(now, losses, cx);
    }

    fn state_reach(&mut self, now: Instant, changes: Vec<(EidPrefix, Reach)>, cx: &mut Context) {
        for &(eid, reach) in &changes {
            if reach > self.database.reach(eid) {
                self.recall_senders(now, eid);
            }
            self.database.set_reach(now, eid, reach);
            if cx.log.allows(now) {
                match reach {
                    Reach::Nothing => tracing::warn!(%eid, "no route leads to the prefix any more"),
                    Reach::Part => tracing::warn!(%eid, "routes lead to only part of the prefix"),
                    Reach::Whole => tracing::info!(%eid, "routes lead to the prefix again"),
                }
            }
        }
        self.announce_locators(now, changes.into_iter().map(|(eid, _)| eid).collect());
    }

    /// Tells those that were sent away from a prefix that it is back.
    fn recall_senders(&mut self, now: Instant, eid: EidPrefix) {
        for smr in self.misdirected.take(eid) {
            self.smrs.add(now + SMR_DELAY, smr, Urgency::Ordinary);
        }
    }

    /// A router has sent a packet that should have gone elsewhere.
    pub(crate) fn handle_misdirected(
        &mut self,
        now: Instant,
        packet: Misdirected,
        cx: &mut Context,
    ) {
        let own = self.database.cover(packet.destination).filter(|_| self.is_etr);
        let smr = match (self.departure(packet.destination), own) {
            (Some(eid), _) => self.misdirected.observe(now, eid, packet),
            (None, Some(eid)) if self.database.reach(eid) != Reach::Whole => {
                self.misdirected.observe(now, eid, packet)
            }
            (None, None) if self.trusts_underlay => self.misdirected.observe_unknown(now, packet),
            (None, _) => None,
        };
        smr.into_iter().for_each(|smr| self.smrs.send(smr, cx));
    }

    /// The prefix with which `eid` has left the database, if it has.
    pub(crate) fn departure(&self, eid: EidPrefix) -> Option<EidPrefix> {
        let own = self.database.cover(eid);
        self.departures.cover(eid).filter(|&gone| own.is_none_or(|own| own.covers(gone)))
    }

    /// An RLOC whose link is down loses its R bit and its status bit. No traffic comes to it that
    /// could carry the news back, so the RTRs are told in any case.
    pub(crate) fn handle_link(&mut self, now: Instant, port: PortId, is_up: bool, cx: &Context) {
        let rlocs = cx.ip.routing().rlocs_on(port).into_iter();
        let changed = rlocs.flat_map(|rloc| self.database.set_link(now, rloc, is_up)).collect();
        self.announce_locators(now, changed);
    }

    /// The router may have gained or lost an RLOC.
    pub(crate) fn follow_rlocs(&mut self, now: Instant, cx: &mut Context) {
        let (rlocs, prefixes) = self.database.set_own(now, cx.ip.routing().rloc_states());
        self.renumbered_at = (!rlocs.is_empty()).then_some(now).or(self.renumbered_at);
        self.drains.restart(now, &rlocs, |rloc| self.database.is_own(rloc), &mut cx.ip);
        cx.ip.set_other_etrs(self.is_etr && self.database.has_other_etrs());
        self.announce_locators(now, prefixes);
    }

    fn announce_locators(&mut self, now: Instant, changed: BTreeSet<EidPrefix>) {
        let mappings = changed.iter().flat_map(|&eid| self.database.mappings(eid));
        let rtrs = mappings.flat_map(rtrs_of).collect();
        self.announce_change(now, changed.into_iter().collect(), rtrs);
    }

    /// Tells the Map-Servers, `rtrs`, and the sites that we talk to, which may know nothing of versions.
    fn announce_change(
        &mut self,
        now: Instant,
        changed: Vec<EidPrefix>,
        rtrs: Vec<(Rloc, EidPrefix)>,
    ) {
        if self.is_etr && !changed.is_empty() {
            self.registration.restart(now, &self.database, &changed);
            self.solicit(now, rtrs, &changed);
            self.events.push_back(Event::MappingsChanged(changed));
        }
    }

    /// Queues SMRs about the `changed` prefixes to routers, each given with a prefix that it knows.
    pub(crate) fn solicit(
        &mut self,
        now: Instant,
        peers: Vec<(Rloc, EidPrefix)>,
        changed: &[EidPrefix],
    ) {
        let mut by_peer = BTreeMap::<_, Vec<_>>::new();
        peers.into_iter().for_each(|(peer, theirs)| by_peer.entry(peer).or_default().push(theirs));
        let is_renumbering = self.renumbered_at.is_some_and(|at| now < at + RENUMBERING);
        for &eid in changed.iter().take(MAX_QUEUED) {
            let is_failure = is_renumbering || self.database.has_lost_link(eid);
            let urgency = if is_failure { Urgency::Failure } else { Urgency::Ordinary };
            for (&peer, theirs) in &by_peer {
                self.smrs.add(now + SMR_DELAY, Smr::new(peer, theirs, eid), urgency);
            }
        }
    }

    /// A router has sent a packet with an old version of a mapping.
    pub(crate) fn handle_stale(&mut self, now: Instant, stale: Stale, cx: &mut Context) {
        // The notice may be from before another change.
        if self.database.mapping(stale.eid).is_none_or(|own| own.version == stale.current) {
            self.stale_itrs.observe(now, stale);
            self.act_for_stale_itrs(now, cx);
        }
    }

    fn act_for_stale_itrs(&mut self, now: Instant, cx: &mut Context) {
        while let Some(action) = self.stale_itrs.poll() {
            match action {
                Action::Solicit(Stale { sender, eid, host, .. }) => {
                    self.smrs.send(Smr { peer: sender, theirs: eid, changed: host }, cx)
                }
                Action::SetUnheeding((eid, itr), is_unheeding) => {
                    if is_unheeding && cx.log.allows(now) {
                        tracing::warn!(%itr, %eid, "a router keeps to an old version, and heeds no SMR");
                    }
                    self.database.set_unheeding(eid, itr, is_unheeding);
                }
            }
        }
    }

    pub(crate) fn answer_request(
        &mut self,
        now: Instant,
        request: &MapRequest,
        envelope: Envelope,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let records_for = |eid, room| self.database.answer(eid, room).filter(|_| self.is_etr);
        let answer = Answer::new(request, envelope, &cx.ip, records_for)?;
        if !request.dont_reply {
            self.reply_limit.charge(now, &answer)?;
            answer.send(Vec::new(), &mut cx.ip);
        }
        Ok(())
    }

    /// Takes a Map-Notify, if it has the nonce of a registration.
    pub(crate) fn receive_notify(
        &mut self,
        now: Instant,
        notify: &MapNotify,
        bytes: &[u8],
        cx: &mut Context,
    ) -> Option<Result<(), DropReason>> {
        self.registration.acknowledge(now, notify, bytes, &mut cx.nonces)
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.database.next_deadline(),
            self.stale_itrs.next_deadline(),
            self.misdirected.next_deadline(),
            self.departures.next_deadline(),
            self.damping.next_deadline(),
            self.drains.next_deadline(),
            self.registration.next_deadline(),
            self.smrs.next_deadline(),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        self.database.handle_timeout(now);
        self.stale_itrs.handle_timeout(now);
        self.act_for_stale_itrs(now, cx);
        self.misdirected.handle_timeout(now);
        let expired = std::iter::from_fn(|| self.departures.pop_expired(now));
        cx.ip.set_departed(&Vec::from_iter(expired.map(|eid| (eid, false))));
        let returned = std::iter::from_fn(|| self.damping.pop_returned(now)).collect();
        self.state_reach(now, returned, cx);
        self.drains.handle_timeout(now);
        while let Some((server, message)) =
            self.registration.poll(now, &self.database, &mut cx.nonces)
        {
            cx.ip.send_message(server, &message);
        }
        self.smrs.handle_timeout(now, cx);
    }

    pub(crate) fn poll(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(crate) fn database(&self) -> &Database {
        &self.database
    }

    pub(crate) fn smrs_sent(&self) -> u64 {
        self.smrs.sent()
    }

    /// How many pairs there are of a router and a mapping that it has lately used an old version of.
    pub(crate) fn stale_itr_count(&self) -> usize {
        self.stale_itrs.len()
    }

    pub(crate) fn registrations(&self, now: Instant) -> Vec<RegistrationStatus> {
        self.registration.statuses(now)
    }

    /// The mappings after `last`, in order.
    pub(crate) fn mappings(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = OwnMapping> {
        self.database.after(now, last).map(move |(mapping, age)| {
            let stale = self.stale_itrs.behind_on(now, mapping.eid, QUIET);
            OwnMapping { stale_itrs: stale.take(MAX_NAMED).collect(), mapping, age }
        })
    }

    /// The drained RLOCs, in order.
    pub(crate) fn drains(&self, now: Instant) -> Vec<DrainStatus> {
        let is_registered = self.registrations(now).iter().all(|it| it.registered == it.prefixes);
        let status = |(rloc, rate, is_quiet): (_, _, Option<bool>)| {
            let has_it = |&(eid, _): &(EidPrefix, Rloc)| {
                let mut locators = self.database.mappings(eid).flat_map(|own| &own.locators);
                locators.any(|locator| locator.target.visits(rloc))
            };
            let stale: BTreeSet<_> =
                self.stale_itrs.behind(now, QUIET).filter(has_it).map(|(_, itr)| itr).collect();
            let is_safe = is_quiet.map(|is_quiet| is_quiet && is_registered && stale.is_empty());
            let stale_itrs = stale.into_iter().take(MAX_NAMED).collect();
            DrainStatus { rloc, rate, stale_itrs, is_registered, is_safe }
        };
        self.drains.all(now).map(status).collect()
    }
}

fn rtrs_of(mapping: &Mapping) -> impl Iterator<Item = (Rloc, EidPrefix)> {
    let hops = mapping.locators.iter().flat_map(|locator| locator.target.hops().rev().skip(1));
    hops.map(|hop| (hop.rloc, mapping.eid))
}
