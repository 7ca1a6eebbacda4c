//! A Map-Server and Map-Resolver (RFC 9301 section 8) with publish/subscribe (RFC 9437).
//!
//! Like the router's control logic it does no I/O and reads no clock. [`MapServer`] takes the time
//! and a datagram, and gives back datagrams and its next deadline.

mod agreement;
mod announcements;
mod authentication;
mod combine;
mod encoded;
mod groups;
mod look_up;
mod outcome;
mod probes;
mod register;
mod registration;
mod registry;
mod replay;
mod resolve;
mod retries;
mod saved;
mod sites;
mod subscribers;
mod subscriptions;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use locus_config::ServerConfig;
use locus_timing::{KeyedRateLimit, RateLimit};
use locus_wire::EidPrefix;
use locus_wire::control::{Ecm, Message};
use strum::EnumCount;

pub use self::agreement::Disagreement;
use self::announcements::Announcements;
use self::authentication::Authenticator;
pub use self::outcome::Outcome;
use self::probes::Probes;
pub use self::registry::Listing;
use self::registry::Registry;
pub use self::replay::LastNonces;
use self::replay::ReplayCheck;
use self::retries::Retries;
pub use self::saved::{Saved, SavedCursor};
use self::sites::Sites;
use self::subscribers::Subscribers;
pub use self::subscriptions::SubscriptionListing;
use self::subscriptions::Subscriptions;

/// The longest that a TTL can make a registration or a subscription last.
const MAX_LIFETIME: Duration = Duration::from_hours(7 * 24);
/// How long a Map-Notify waits when its receiver is at the limit on replies.
const THROTTLE: Duration = Duration::from_millis(100);

/// The server's whole state.
pub struct MapServer {
    sites: Sites,
    subscribers: Subscribers,
    registry: Registry,
    subscriptions: Subscriptions,
    announcements: Announcements,
    authenticator: Authenticator,
    replay_check: ReplayCheck,
    probes: Probes,
    retries: Retries,
    /// Until when sites may have yet to reach the server after its restart.
    recovering_until: Option<Instant>,
    reply_limit: KeyedRateLimit,
    /// For the requests that go on to each ETR.
    forwarding_limit: KeyedRateLimit,
    /// For log lines that the network can cause.
    log_limit: RateLimit,
    outcomes: [u64; Outcome::COUNT],
    unknown_records: u64,
    outbox: VecDeque<(SocketAddr, Vec<u8>)>,
    /// The Map-Notifies for Map-Registers.
    acknowledgements: VecDeque<(SocketAddr, Vec<u8>)>,
}

impl MapServer {
    /// A server that nobody has registered with. `last_nonces` is what an earlier run remembered.
    pub fn new(now: Instant, config: &ServerConfig, last_nonces: LastNonces) -> Self {
        let mut server = Self {
            sites: Sites::default(),
            subscribers: Subscribers::default(),
            registry: Registry::default(),
            subscriptions: Subscriptions::default(),
            announcements: Announcements::default(),
            authenticator: Authenticator::new(),
            replay_check: ReplayCheck::new(now, last_nonces),
            probes: Probes::default(),
            retries: Retries::default(),
            recovering_until: None,
            reply_limit: reply_limit(config),
            forwarding_limit: reply_limit(config),
            log_limit: RateLimit::per_second(1, 20),
            outcomes: [0; _],
            unknown_records: 0,
            outbox: VecDeque::new(),
            acknowledgements: VecDeque::new(),
        };
        server.reconfigure(now, config);
        server
    }

    /// Takes other sites, static mappings and subscribers. Registrations and subscriptions that they
    /// no longer allow are dropped, and subscribers hear of what has changed.
    pub fn reconfigure(&mut self, now: Instant, config: &ServerConfig) {
        (self.reply_limit, self.forwarding_limit) = (reply_limit(config), reply_limit(config));
        if !self.sites.are(&config.sites) {
            self.sites = Sites::new(&config.sites);
            self.registry.review_sites(&self.sites);
        }
        self.registry.set_statics(&config.static_mappings);
        if !self.subscribers.are(&config.subscribers) {
            self.subscribers = Subscribers::new(&config.subscribers);
            self.review_subscribers();
        }
        self.handle_timeout(now);
    }

    /// Takes a datagram.
    pub fn handle_datagram(&mut self, now: Instant, sender: SocketAddr, bytes: &[u8]) {
        let message = Message::parse(bytes);
        self.unknown_records += message.as_ref().map_or(0, Message::unknown_records) as u64;
        let outcome = match message {
            Ok(Message::Encapsulated(ecm)) => self.resolve(now, sender, &ecm, Some(bytes)),
            Ok(Message::Request(request)) => {
                self.resolve(now, sender, &Ecm { reply_port: sender.port(), request }, None)
            }
            Ok(Message::Register(register)) => self.register(now, sender, register, bytes),
            Ok(Message::NotifyAck(ack)) => (self.announcements.acknowledge(&ack, bytes))
                .unwrap_or_else(|| self.subscriptions.acknowledge(now, &ack, bytes)),
            Ok(Message::Reply(reply)) => self.receive_reply(now, &reply),
            Ok(Message::Notify(_)) => Outcome::Ignored,
            Err(error) => self.complain(now, sender, Outcome::Malformed, format_args!("{error}")),
        };
        self.outcomes[outcome as usize] += 1;
        self.follow_changes(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        let deadlines = [
            self.registry.next_deadline(),
            self.subscriptions.next_deadline(),
            self.announcements.next_deadline(),
            self.probes.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.registry.expire(now);
        self.advance_probes(now);
        self.follow_changes(now);
        // An RTR is to have a path before an ITR takes it.
        self.send_announcements(now);
        self.notify_subscribers(now);
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        self.acknowledgements.pop_front().or_else(|| self.outbox.pop_front())
    }

    /// Takes the datagrams that acknowledge registrations, for a caller that sends them only when it has
    /// saved what [`take_unsaved`](Self::take_unsaved) gives.
    pub fn take_acknowledgements(&mut self) -> Vec<(SocketAddr, Vec<u8>)> {
        self.acknowledgements.drain(..).collect()
    }

    /// The nonces that must outlive the process, of the sites where they have changed since the last call.
    pub fn take_last_nonces(&mut self) -> Option<LastNonces> {
        Some(self.replay_check.take_unsaved()).filter(|nonces| !nonces.is_empty())
    }

    /// How many datagrams have had this outcome.
    pub fn count(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize]
    }

    /// How many records of an unknown kind it has stepped over.
    pub fn unknown_records(&self) -> u64 {
        self.unknown_records
    }

    /// How many prefixes have a mapping, and how many subscriptions there are.
    pub fn sizes(&self) -> (usize, usize) {
        (self.registry.len(), self.subscriptions.len())
    }

    /// How many prefixes there are about which ETRs disagree.
    pub fn disagreements(&self) -> usize {
        self.registry.disagreements.len()
    }

    /// The mappings of the next `count` prefixes after `last`.
    pub fn registrations(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
        count: usize,
    ) -> Vec<Listing> {
        self.registry.page(now, last, count)
    }

    /// The subscriptions to the next `count` prefixes after `last`.
    pub fn subscriptions(&self, last: Option<EidPrefix>, count: usize) -> Vec<SubscriptionListing> {
        self.subscriptions.page(last, count)
    }

    /// Does what changes in the registry call for.
    fn follow_changes(&mut self, now: Instant) {
        while let Some((etr, key)) = self.registry.pop_doubted() {
            self.probes.start(now, etr, key);
        }
        while let Some(change) = self.registry.changes.pop() {
            self.announce(now, &change);
            if change.is_published && !change.key.0.is_group() {
                self.subscriptions.changed(
                    now,
                    change.key.0,
                    change.is_withdrawn && change.key.1.is_none(),
                    &self.registry.served,
                );
            }
        }
    }

    fn complain(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        outcome: Outcome,
        why: std::fmt::Arguments<'_>,
    ) -> Outcome {
        if self.log_limit.allow(now) {
            tracing::warn!(%sender, outcome = <&str>::from(outcome), "{why}");
        }
        outcome
    }
}

fn reply_limit(config: &ServerConfig) -> KeyedRateLimit {
    KeyedRateLimit::new(RateLimit::per_second(config.reply_rate, config.reply_rate))
}
