//! Registering the groups that the sites want (RFC 8378 section 5.1.2).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use locus_config::{Config, Server};
use locus_timing::{Deadlines, RateLimit};
use locus_wire::control::{MapRegister, Record, XtrId};
use locus_wire::{Locator, Mapping, MappingKey, NegativeAction, Replica, Rloc, Target};

use crate::context::Context;
use crate::site;

/// The level of a receiver's site in a replication list.
const LEVEL: u8 = 128;
/// Nothing acknowledges these, so each change is sent twice.
const REPEAT: Duration = Duration::from_secs(1);
/// Short, so that a sender that misses a notification soon catches up.
const TTL: Duration = Duration::from_mins(1);
const PER_SECOND: u32 = 1000;
const MAX_BACKLOG: usize = 16_384;

pub(super) struct GroupRegistration {
    servers: Vec<Server>,
    /// Always sent, so that the router stays one receiver whichever RLOC it registers from.
    xtr_id: XtrId,
    locator: Option<Target>,
    interval: Duration,
    wanted: BTreeSet<MappingKey>,
    /// Each key, and whether the message is the first about a change.
    deadlines: Deadlines<(MappingKey, bool)>,
    limit: RateLimit,
}

impl GroupRegistration {
    pub(super) fn new(config: &Config, identity: Option<Rloc>) -> Self {
        let system = &config.mapping_system;
        Self {
            servers: site::map_servers(config).to_vec(),
            xtr_id: site::xtr_id(config, identity),
            locator: config.multicast.locator.clone(),
            interval: system.register_interval,
            wanted: BTreeSet::new(),
            deadlines: Deadlines::default(),
            limit: RateLimit::per_second(PER_SECOND, PER_SECOND / 10),
        }
    }

    pub(super) fn configure(&mut self, now: Instant, config: &Config) {
        self.servers = site::map_servers(config).to_vec();
        self.interval = config.mapping_system.register_interval;
        self.restart(now);
    }

    pub(super) fn set(&mut self, now: Instant, key: MappingKey, is_wanted: bool) {
        if is_wanted {
            self.wanted.insert(key)
        } else {
            self.wanted.remove(&key)
        };
        self.deadlines.set((key, true), now);
    }

    /// Registers everything again, since the router's RLOC or its servers may have changed.
    pub(super) fn restart(&mut self, now: Instant) {
        self.wanted.iter().for_each(|&key| self.deadlines.set((key, true), now));
    }

    /// Whether hosts have come and gone so fast that renewals would soon be late.
    pub(super) fn is_behind(&self) -> bool {
        self.deadlines.len() > self.wanted.len() + MAX_BACKLOG
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next().map(|due| self.limit.ready_at().map_or(due, |ready| ready.max(due)))
    }

    /// Sends the registrations and withdrawals that are due.
    pub(super) fn send_due(&mut self, now: Instant, cx: &mut Context) {
        while let Some(key) = self.pop_due(now) {
            for server in &self.servers {
                let Some(own) = cx.ip.routing().source_toward(server.address) else { continue };
                let message = self.message(key, Rloc(own), cx.nonces.rising(now));
                cx.ip.send_message(server.address, &message.sign(&server.key));
            }
        }
    }

    fn pop_due(&mut self, now: Instant) -> Option<MappingKey> {
        self.next_deadline().filter(|&due| due <= now)?;
        let (key, is_first) = self.deadlines.pop()?;
        self.limit.allow(now);
        if is_first || self.wanted.contains(&key) {
            self.deadlines.set((key, false), now + if is_first { REPEAT } else { self.interval });
        }
        Some(key)
    }

    /// The message about a key, to a server that sees the router as `own`.
    fn message(&self, key @ (eid, source): MappingKey, own: Rloc, nonce: u64) -> MapRegister {
        let replica =
            Replica { level: LEVEL, target: self.locator.clone().unwrap_or(Target::Rloc(own)) };
        let locators =
            vec![Locator { multicast_priority: 1, ..Target::Replication(vec![replica]).into() }];
        let ttl = if self.wanted.contains(&key) { TTL } else { Duration::ZERO };
        let mapping =
            Mapping { source, locators, ..Mapping::negative(eid, NegativeAction::NoAction, ttl) };
        MapRegister {
            nonce,
            proxy_reply: true,
            merge: true,
            want_notify: false,
            use_ttl: false,
            records: vec![Record { mapping, authoritative: true }],
            xtr_id: Some(self.xtr_id),
            unknown_records: 0,
        }
    }
}
