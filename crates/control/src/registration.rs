//! Registering the database with each Map-Server (RFC 9301 sections 5.6 and 8.2).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::{MappingSystem, Server};
use locus_forward::DropReason;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;
use locus_wire::control::{self, MapNotify, MapRegister, XtrId};

use crate::database::Database;
use crate::nonces::Nonces;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_mins(1);
/// A Map-Server keeps a registration this long.
const LIFETIME: Duration = Duration::from_mins(3);
/// The messages of a large database leave this far apart.
const SPACING: Duration = Duration::from_millis(1);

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
    prefixes: Vec<EidPrefix>,
    /// Those of the last two tries. Each has a new one, or a replay check would drop it.
    nonces: [Option<u64>; 2],
    retry: Duration,
    /// When it was last acknowledged, and how many of its prefixes were.
    acknowledged: Option<(Instant, usize)>,
}

pub(crate) struct Registration {
    servers: Vec<Server>,
    xtr_id: Option<XtrId>,
    interval: Duration,
    batches: Vec<Batch>,
    by_nonce: HashMap<u64, usize>,
    deadlines: Deadlines<usize>,
}

impl Registration {
    pub(crate) fn new(
        now: Instant,
        config: &MappingSystem,
        servers: &[Server],
        database: &Database,
    ) -> Self {
        let mut batches: Vec<Batch> = Vec::new();
        for (server, Server { address, .. }) in servers.iter().enumerate() {
            let mut room = 0;
            for record in database.prefixes().filter_map(|eid| database.record(eid)) {
                if record.size() > room {
                    batches.push(Batch {
                        server,
                        prefixes: Vec::new(),
                        nonces: [None; 2],
                        retry: FIRST_RETRY,
                        acknowledged: None,
                    });
                    room = control::size_limit(*address) - MapNotify::OVERHEAD;
                }
                room = room.saturating_sub(record.size());
                batches.last_mut().expect("there was room in it").prefixes.push(record.mapping.eid);
            }
        }
        let (servers, xtr_id, interval) =
            (servers.to_vec(), config.xtr_id, config.register_interval);
        let mut registration = Self {
            servers,
            xtr_id,
            interval,
            batches,
            by_nonce: HashMap::new(),
            deadlines: Deadlines::default(),
        };
        registration.restart(now);
        registration
    }

    /// Registers everything at once. An acknowledgement of what was sent before no longer counts.
    pub(crate) fn restart(&mut self, now: Instant) {
        self.by_nonce.clear();
        for (index, batch) in self.batches.iter_mut().enumerate() {
            batch.retry = FIRST_RETRY;
            self.deadlines.set(index, now + SPACING * index as u32);
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// The next message to send, and where to.
    pub(crate) fn poll(
        &mut self,
        now: Instant,
        database: &Database,
        nonces: &mut Nonces,
    ) -> Option<(IpAddr, Vec<u8>)> {
        let index = self.deadlines.pop_due(now)?;
        let (batch, nonce) = (&mut self.batches[index], nonces.rising(now));
        let Server { address, key, proxy_reply, merge } = &self.servers[batch.server];
        if batch.retry == 4 * FIRST_RETRY
            && batch.prefixes.first().copied() == database.prefixes().next()
        {
            tracing::warn!(server = %address, "the Map-Server does not acknowledge; check the route, the key and its prefixes");
        }
        batch.nonces[0].and_then(|oldest| self.by_nonce.remove(&oldest));
        batch.nonces = [batch.nonces[1], Some(nonce)];
        self.by_nonce.insert(nonce, index);
        self.deadlines.set(index, now + batch.retry);
        batch.retry = LONGEST_RETRY.min(2 * batch.retry);

        let records = batch.prefixes.iter().filter_map(|&eid| database.record(eid)).collect();
        let register = MapRegister {
            nonce,
            proxy_reply: *proxy_reply,
            merge: *merge,
            want_notify: true,
            use_ttl: false,
            records,
            xtr_id: self.xtr_id,
        };
        Some((*address, register.sign(key)))
    }

    /// Takes a Map-Notify, if it has the nonce of a registration.
    pub(crate) fn acknowledge(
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
        let is_echoed =
            |eid: &&EidPrefix| notify.records.iter().any(|record| record.mapping.eid == **eid);
        let (accepted, refused): (Vec<&EidPrefix>, Vec<_>) =
            batch.prefixes.iter().partition(is_echoed);
        if batch.acknowledged.is_none_or(|(_, before)| before != accepted.len()) {
            refused.iter().for_each(|eid| tracing::warn!(server = %server.address, %eid, "the Map-Server refuses a prefix"));
        }
        (batch.acknowledged, batch.retry) = (Some((now, accepted.len())), FIRST_RETRY);
        for nonce in batch.nonces.iter().flatten() {
            self.by_nonce.remove(nonce);
        }
        self.deadlines.set(index, now + nonces.jitter(self.interval));
        Some(Ok(()))
    }

    pub(crate) fn statuses(&self, now: Instant) -> Vec<RegistrationStatus> {
        let status = |server: &Server| RegistrationStatus {
            server: server.address,
            prefixes: 0,
            registered: 0,
        };
        let mut statuses: Vec<_> = self.servers.iter().map(status).collect();
        for batch in &self.batches {
            statuses[batch.server].prefixes += batch.prefixes.len();
            statuses[batch.server].registered += batch
                .acknowledged
                .filter(|&(at, _)| now < at + LIFETIME)
                .map_or(0, |(_, count)| count);
        }
        statuses
    }
}
