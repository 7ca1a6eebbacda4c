//! Registering the database with each Map-Server (RFC 9301 sections 5.6 and 8.2).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::{Config, Role, Server};
use locus_forward::DropReason;
use locus_timing::Deadlines;
use locus_wire::control::{self, MapNotify, MapRegister, Record, XtrId};
use locus_wire::{EidPrefix, MappingKey, Rloc};

use super::Database;
use crate::nonces::Nonces;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_mins(1);
/// A Map-Server keeps a registration this long.
const LIFETIME: Duration = Duration::from_mins(3);
/// The messages of a large database leave this far apart.
const SPACING: Duration = Duration::from_millis(1);

/// Only an ETR registers.
pub(crate) fn map_servers(config: &Config) -> &[Server] {
    if config.is(Role::Etr) { &config.mapping_system.servers } else { &[] }
}

/// For the messages that need an xTR-ID. A router that is given none goes by its first RLOC.
pub(crate) fn xtr_id(config: &Config, identity: Option<Rloc>) -> XtrId {
    let xtr = identity.map_or(0, |rloc| match rloc.0 {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    });
    config.mapping_system.xtr_id.unwrap_or(XtrId { xtr, site: 0 })
}

/// How things stand with one Map-Server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegistrationStatus {
    /// The Map-Server.
    pub server: IpAddr,
    /// How many prefixes the database has.
    pub prefixes: usize,
    /// How many of them it has acknowledged in the last three minutes.
    pub registered: usize,
}

/// As many prefixes as fit in one message to one server.
struct Batch {
    server: usize,
    prefixes: Vec<MappingKey>,
    /// Whether it takes them back. Then it is not renewed.
    withdraws: bool,
    /// Those of the last two tries. Each has a new one, or a replay check would drop it.
    nonces: [Option<u64>; 2],
    retry: Duration,
    /// When it was last acknowledged, and how many of its prefixes were.
    acknowledged: Option<(Instant, usize)>,
}

pub(super) struct Registration {
    servers: Vec<Server>,
    xtr_id: Option<XtrId>,
    interval: Duration,
    batches: Vec<Batch>,
    /// Prefixes that have left the database, each until a Map-Server would forget it anyway.
    withdrawals: BTreeMap<MappingKey, (Record, Instant)>,
    by_nonce: HashMap<u64, usize>,
    deadlines: Deadlines<usize>,
}

impl Registration {
    /// Has nothing to register until [`restart`](Self::restart).
    pub(super) fn new(config: &Config, identity: Option<Rloc>) -> Self {
        // A server that merges would take the router for another one after each new lease.
        let needs_id =
            !config.interface_locators.is_empty() && map_servers(config).iter().any(|it| it.merge);
        Self {
            servers: map_servers(config).to_vec(),
            xtr_id: config.mapping_system.xtr_id.or(needs_id.then(|| xtr_id(config, identity))),
            interval: config.mapping_system.register_interval,
            batches: Vec::new(),
            withdrawals: BTreeMap::new(),
            by_nonce: HashMap::new(),
            deadlines: Deadlines::default(),
        }
    }

    pub(super) fn configure(&mut self, now: Instant, config: &Config, database: &Database) {
        self.servers = map_servers(config).to_vec();
        self.interval = config.mapping_system.register_interval;
        self.restart(now, database, &[]);
    }

    /// Has the next [`restart`](Self::restart) take back a prefix that has left the database.
    pub(super) fn withdraw(&mut self, now: Instant, mut record: Record) {
        record.mapping.ttl = Duration::ZERO;
        self.withdrawals.insert(record.mapping.key(), (record, now + LIFETIME));
    }

    /// Registers everything at once, starting with what has `changed`, which is in order. An
    /// acknowledgement of what was sent before no longer counts.
    pub(super) fn restart(&mut self, now: Instant, database: &Database, changed: &[EidPrefix]) {
        self.withdrawals
            .retain(|&key, (_, lapses)| now < *lapses && database.exactly(key).is_none());
        self.batches.clear();
        for server in 0..self.servers.len() {
            // A server that cannot read a source drops the whole message, so those go apart.
            self.pack(server, database.prefixes().filter_map(|eid| database.record(eid)), false);
            self.pack(
                server,
                database.prefixes().flat_map(|eid| database.records(eid).skip(1)),
                false,
            );
            let withdrawals: Vec<_> =
                self.withdrawals.values().map(|(record, _)| record.clone()).collect();
            self.pack(server, withdrawals.into_iter(), true);
        }
        self.batches.sort_by_cached_key(|batch| {
            batch.prefixes.iter().all(|(eid, _)| changed.binary_search(eid).is_err())
        });
        self.by_nonce.clear();
        self.deadlines = Deadlines::default();
        (0..self.batches.len())
            .for_each(|index| self.deadlines.set(index, now + SPACING * index as u32));
    }

    fn pack(&mut self, server: usize, records: impl Iterator<Item = Record>, withdraws: bool) {
        let mut room = 0;
        for record in records {
            if record.size() > room {
                self.batches.push(Batch {
                    server,
                    prefixes: Vec::new(),
                    withdraws,
                    nonces: [None; 2],
                    retry: FIRST_RETRY,
                    acknowledged: None,
                });
                room = control::size_limit(self.servers[server].address) - MapNotify::OVERHEAD;
            }
            room = room.saturating_sub(record.size());
            self.batches
                .last_mut()
                .expect("there was room in it")
                .prefixes
                .push(record.mapping.key());
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// The next message to send, and where to.
    pub(super) fn poll(
        &mut self,
        now: Instant,
        database: &Database,
        nonces: &mut Nonces,
    ) -> Option<(IpAddr, Vec<u8>)> {
        let index = self.deadlines.pop_due(now)?;
        let (batch, nonce) = (&mut self.batches[index], nonces.rising(now));
        let Server { address, key, proxy_reply, merge } = &self.servers[batch.server];
        if batch.retry == 4 * FIRST_RETRY
            && batch.prefixes.first().map(|&(eid, _)| eid) == database.prefixes().next()
        {
            tracing::warn!(server = %address, "the Map-Server does not acknowledge; check the route, the key, and the prefixes and their versions");
        }
        batch.nonces[0].and_then(|oldest| self.by_nonce.remove(&oldest));
        batch.nonces = [batch.nonces[1], Some(nonce)];
        self.by_nonce.insert(nonce, index);
        if !batch.withdraws || batch.retry < LONGEST_RETRY {
            self.deadlines.set(index, now + batch.retry);
        }
        batch.retry = LONGEST_RETRY.min(2 * batch.retry);

        let record = |key| match batch.withdraws {
            true => self.withdrawals.get(&key).map(|(record, _)| record.clone()),
            false => database.exactly(key),
        };
        let records = batch.prefixes.iter().copied().filter_map(record).collect();
        let register = MapRegister {
            nonce,
            proxy_reply: *proxy_reply,
            merge: *merge,
            want_notify: true,
            use_ttl: false,
            records,
            xtr_id: self.xtr_id,
            unknown_records: 0,
        };
        Some((*address, register.sign(key)))
    }

    /// Takes a Map-Notify, if it has the nonce of a registration.
    pub(super) fn acknowledge(
        &mut self,
        now: Instant,
        notify: &MapNotify,
        bytes: &[u8],
        nonces: &mut Nonces,
    ) -> Option<Result<(), DropReason>> {
        let index = *self.by_nonce.get(&notify.nonce)?;
        let batch = &mut self.batches[index];
        let server = &self.servers[batch.server];
        if server.key.verify(bytes).is_none() {
            return Some(Err(DropReason::Unauthenticated));
        }
        for nonce in batch.nonces.iter().flatten() {
            self.by_nonce.remove(nonce);
        }
        if batch.withdraws {
            self.deadlines.cancel(index);
            return Some(Ok(()));
        }
        let is_echoed =
            |key: &&MappingKey| notify.records.iter().any(|record| record.mapping.key() == **key);
        let (accepted, refused): (Vec<&MappingKey>, Vec<_>) =
            batch.prefixes.iter().partition(is_echoed);
        if batch.acknowledged.is_none_or(|(_, before)| before != accepted.len()) {
            refused.iter().for_each(|(eid, _)| tracing::warn!(server = %server.address, %eid, "the Map-Server refuses a prefix"));
        }
        (batch.acknowledged, batch.retry) = (Some((now, accepted.len())), FIRST_RETRY);
        self.deadlines.set(index, now + nonces.jitter(self.interval));
        Some(Ok(()))
    }

    pub(super) fn statuses(&self, now: Instant) -> Vec<RegistrationStatus> {
        let status = |server: &Server| RegistrationStatus {
            server: server.address,
            prefixes: 0,
            registered: 0,
        };
        let mut statuses: Vec<_> = self.servers.iter().map(status).collect();
        for batch in self.batches.iter().filter(|batch| !batch.withdraws) {
            statuses[batch.server].prefixes += batch.prefixes.len();
            statuses[batch.server].registered += batch
                .acknowledged
                .filter(|&(at, _)| now < at + LIFETIME)
                .map_or(0, |(_, count)| count);
        }
        statuses
    }
}
