//! The ITR and RTR: Map-Cache entries, Map-Requests and their pacing, held packets and subscriptions.

mod cache;
mod held_packets;
mod peer_search;
mod provisioning;
mod replies;
mod requests;
mod resolvers;
mod subscriptions;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_config::Config;
use locus_forward::DropReason;
use locus_wire::control::{Ecm, MapRequest, PORT};
use locus_wire::lisp::StatusBits;
use locus_wire::{EidPrefix, MapVersion, Rloc};

use self::cache::{Action, Caches, GLEANED_TTL};
pub(crate) use self::cache::{Cache, Compiled, Interest, Needs};
pub use self::cache::{CachedMapping, Origin, Selection};
use self::held_packets::{HOLD_TIME, HeldPackets};
use self::peer_search::PeerSearch;
pub use self::provisioning::ProvisionError;
use self::replies::Answered;
use self::requests::{DueRequest, Reason, Requests};
use self::subscriptions::Subscriber;
use crate::context::Context;
use crate::ip::{Missed, Routing};
use crate::site::Site;

/// What has happened to the Map-Cache.
pub(crate) enum Event {
    /// A mapping of this prefix has begun to use these locators.
    LocatorsUsed(Arc<Compiled>, EidPrefix),
    /// It has ceased to.
    LocatorsReleased(Arc<Compiled>, EidPrefix),
    /// The ETR that has this RLOC has sent a Map-Reply, with or without the E bit.
    EtrAnswered { rloc: Rloc, echoes_nonces: bool },
    /// An SMR has named a mapping of this prefix.
    Solicited(EidPrefix),
    /// Some of the ETRs that were [looked for](MapCache::find_peers), each with a prefix of its own.
    PeersFound { peers: Vec<(Rloc, EidPrefix)>, changed: Arc<[EidPrefix]> },
}

pub(crate) struct MapCache {
    caches: Caches,
    requests: Requests,
    answered: Answered,
    held: HeldPackets,
    subscriber: Subscriber,
    peer_search: PeerSearch,
    /// Whether a Map-Request names the source of its packet.
    source_lookups: bool,
    events: VecDeque<Event>,
}

impl MapCache {
    pub(crate) fn new(now: Instant, config: &Config, routing: &Routing) -> Self {
        Self {
            caches: Caches::new(config, &routing.own_rlocs()),
            requests: Requests::new(now, &config.mapping_system),
            answered: Answered::default(),
            held: HeldPackets::default(),
            subscriber: Subscriber::new(config, routing.identity()),
            peer_search: PeerSearch::default(),
            source_lookups: config.mapping_system.source_lookups,
            events: VecDeque::new(),
        }
    }

    /// The router's place on a path depends on these, and its subscriptions name one.
    pub(crate) fn set_own_rlocs(&mut self, now: Instant, rlocs: &[Rloc]) {
        self.caches.set_own_rlocs(now, rlocs);
    }

    pub(crate) fn reconfigure(&mut self, now: Instant, old: &Config, new: &Config) {
        if new.mapping_system != old.mapping_system {
            self.requests.configure(now, &new.mapping_system);
            self.subscriber.configure(new);
            self.source_lookups = new.mapping_system.source_lookups;
        }
        self.caches.configure(now, new);
    }

    /// Keeps a packet that missed the Map-Cache, and asks for the address that it missed.
    pub(crate) fn handle_miss(
        &mut self,
        now: Instant,
        packet: Missed,
        host: EidPrefix,
        cx: &mut Context,
    ) {
        let cache = self.caches.of_mut(host);
        // The mapping may have come while the packet was in the worker's queue.
        if cache.decides(packet.source(), host) {
            return cx.ip.retry(packet);
        }
        if self.requests.is_paused(host, now + HOLD_TIME) {
            return cx.ip.give_up(&packet, DropReason::MapCacheMiss);
        }
        let from = match self.requests.is_wanted(host) {
            true => Some(now),
            false if self.requests.has_room() => cache.next_trigger(now, host, HOLD_TIME),
            false => None,
        };
        let Some(from) = from else { return cx.ip.give_up(&packet, DropReason::MissOverflow) };
        let reason = Reason::Miss(EidPrefix::host(host.instance, packet.source()));
        self.requests.want(now, host, reason, from, now + HOLD_TIME);
        if let Some(refused) = self.held.hold(now, host, packet) {
            cx.ip.give_up(&refused, DropReason::MissOverflow);
        }
    }

    /// A packet for `host` found no locator that works.
    pub(crate) fn handle_no_locator(&mut self, now: Instant, host: EidPrefix) {
        self.caches.unicast_mut().report_no_locator(now, host);
    }

    /// A packet has shown that a mapping at version `held`, or one of its hops, may have changed.
    pub(crate) fn handle_outdated(&mut self, now: Instant, eid: EidPrefix, held: MapVersion) {
        self.caches.unicast_mut().report_outdated(now, eid, held);
    }

    /// A packet has brought other Locator-Status-Bits for a mapping, under this version.
    pub(crate) fn handle_status_bits(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        version: MapVersion,
        bits: StatusBits,
        cx: &mut Context,
    ) {
        self.caches.unicast_mut().report_status(now, eid, version, bits, &mut cx.ip);
    }

    /// Replies can flow at once, while the mapping system is asked whether they go the right way.
    pub(crate) fn glean(
        &mut self,
        now: Instant,
        host: EidPrefix,
        own_host: EidPrefix,
        sender: Rloc,
        cx: &mut Context,
    ) {
        if self.requests.has_room()
            && self.caches.unicast_mut().glean(now, host, sender, &mut cx.ip)
        {
            self.requests.want(now, host, Reason::Miss(own_host), now, now + GLEANED_TTL);
            self.finish_learning(now, host, cx);
        }
    }

    /// Deployed routers put the changed EID in the source field. Others may put theirs in the records.
    pub(crate) fn receive_smr(&mut self, now: Instant, smr: &MapRequest) -> Result<(), DropReason> {
        let records =
            smr.queries.iter().map(|query| query.eid).filter(|_| smr.source_eid.is_none());
        let mut is_known = false;
        for changed in smr.source_eid.into_iter().chain(records) {
            is_known |= self.caches.of_mut(changed).solicit(now, changed);
            // Nobody can be asked about a static mapping, but its locators can be probed.
            let probed = self.caches.unicast().probed_cover(changed);
            is_known |= probed.is_some();
            self.events.extend(probed.map(Event::Solicited));
        }
        is_known.then_some(()).ok_or(DropReason::UnknownEid)
    }

    /// Keeps the mapping that a probe names fresh, or asks for it, so that an RTR knows a path before
    /// it is needed.
    pub(crate) fn keep_for_prober(&mut self, now: Instant, eid: EidPrefix, prober: Rloc) {
        let cache = self.caches.unicast_mut();
        // The RTRs of different classes of service must not keep each other's entries alive.
        if !cache.is_beside(eid, prober)
            && !cache.touch(now, eid)
            && cache.resolves()
            && self.requests.has_room()
        {
            self.requests.want(now, eid, Reason::Miss(eid.first()), now, now + HOLD_TIME);
        }
    }

    /// Lets a probe name `eid` now, or says when to try again. Probes and Map-Requests for one prefix
    /// share its pace.
    pub(crate) fn take_turn(&mut self, now: Instant, eid: EidPrefix) -> Result<(), Instant> {
        self.requests.take_for_probe(now, eid)
    }

    /// Collects whether a mapping has been used, so that it is not taken to be in use for ever.
    pub(crate) fn note_use(&mut self, now: Instant, eid: EidPrefix) {
        self.caches.unicast_mut().note_use(now, eid);
    }

    /// A probe has given reason to think that the mapping of `eid` has changed.
    pub(crate) fn doubt(&mut self, now: Instant, eid: EidPrefix) {
        self.caches.unicast_mut().doubt(now, eid);
    }

    /// Makes a router the last resort for the packets to `eid`, or takes that back.
    pub(crate) fn set_refusal(&mut self, eid: EidPrefix, rloc: Rloc, refuses: bool) {
        self.caches.unicast_mut().set_refusal(eid, rloc, refuses);
    }

    /// Starts to look for the ETRs of the sites that ours talks to, which should hear of `changed`.
    pub(crate) fn find_peers(&mut self, now: Instant, changed: Vec<EidPrefix>) {
        self.peer_search.start(now, changed);
        self.events.extend(self.peer_search.advance(now, self.caches.unicast()));
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.caches.next_deadline(),
            self.peer_search.next_deadline(),
            self.held.next_deadline(),
            self.requests.next_deadline(),
        ])
    }

    /// The requests that are due go with [`send_next_request`](Self::send_next_request).
    pub(crate) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        self.caches.handle_timeout(now);
        self.events.extend(self.peer_search.advance(now, self.caches.unicast()));
        while let Some(packets) = self.held.pop_expired(now) {
            packets.iter().for_each(|packet| cx.ip.give_up(packet, DropReason::MapCacheMiss));
        }
    }

    /// Does what changes to the entries call for, as far as the next thing to report.
    pub(crate) fn poll(&mut self, now: Instant, cx: &mut Context) -> Option<Event> {
        while let Some(action) = self.caches.poll() {
            match action {
                Action::Ask(eid, reason, from, until) => {
                    self.requests.want(now, eid, reason, from, until)
                }
                Action::Republish(key @ (eid, _)) => {
                    self.caches.of_mut(eid).republish(now, key, None, &mut cx.ip);
                    self.release_held(eid, cx);
                }
                Action::Keep(locators, eid) => return Some(Event::LocatorsUsed(locators, eid)),
                // This waits, so that what is known of a locator outlives the mapping that it came with.
                Action::Release(locators, eid) => {
                    self.events.push_back(Event::LocatorsReleased(locators, eid))
                }
            }
        }
        self.events.pop_front()
    }

    /// Returns whether a request was due.
    pub(crate) fn send_next_request(
        &mut self,
        now: Instant,
        site: &Site,
        cx: &mut Context,
    ) -> bool {
        let Some(due) = self.requests.poll(now, &mut cx.nonces) else { return false };
        let DueRequest { eid, reason, nonce, resolver, subscribes } = due;
        let mut request = MapRequest::new(nonce, eid, cx.ip.routing().itr_rlocs(resolver));
        request.source_eid = if let Reason::Miss(source) = reason { Some(source) } else { None };
        if self.source_lookups || eid.is_group() {
            // A Map-Server tells of a group's receivers for as long as it is asked for one of our hosts.
            let any = eid.widened(0);
            let own = site.database().first_inside(any).filter(|_| eid.is_group());
            let source = request.source_eid.or(own.map(|own| own.mapping.eid.first()));
            request.queries[0].source = Some(source.unwrap_or(any).prefix);
        }
        request.is_smr_invoked = reason == Reason::Smr;
        if subscribes {
            self.subscriber.mark(&mut request);
        }
        cx.ip.send_message(resolver, &Ecm { reply_port: PORT, request }.to_bytes());
        true
    }

    /// Sends the held packets for the hosts inside `cover` that now have a mapping.
    fn release_held(&mut self, cover: EidPrefix, cx: &mut Context) {
        for host in self.held.hosts(cover).collect::<Vec<_>>() {
            let cache = self.caches.of(host);
            for packet in self.held.take(host, |packet| cache.decides(packet.source(), host)) {
                cx.ip.retry(packet);
            }
        }
    }

    pub(crate) fn caches(&self) -> &Caches {
        &self.caches
    }

    pub(crate) fn requests(&self) -> &Requests {
        &self.requests
    }

    pub(crate) fn held_count(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn take_resolution_times(&mut self) -> Vec<Duration> {
        self.requests.take_resolution_times()
    }
}
