//! Probing an ETR whose registration stands in the way of another's, or that has left a request
//! unanswered. Without that, a dead ETR would have its say until its registration expires.

use std::collections::hash_map::RandomState;
use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_timing::Deadlines;
use locus_wire::control::{MapReply, MapRequest, PORT};
use locus_wire::{EidPrefix, MapVersion, MappingKey, Rloc};

use crate::{MapServer, Outcome};

/// The verdict then comes before a refused ETR's second retry, which is after 3 seconds.
const TRIES: u8 = 2;
const INTERVAL: Duration = Duration::from_secs(1);
/// Between an answer and the probe for the next prefix.
const SPACING: Duration = Duration::from_millis(20);
/// The most registrations that wait for confirmation.
const MAX_DOUBTED: usize = 1 << 18;

/// The probing of one ETR, for one prefix after another.
#[derive(Default)]
struct Check {
    /// Each with the time since when it is in doubt.
    keys: BTreeMap<MappingKey, Instant>,
    /// What the probe that is on its way asks for, and its nonce.
    asked: Option<(MappingKey, u64)>,
    tries: u8,
}

#[derive(Default)]
pub(crate) struct Probes {
    checks: HashMap<IpAddr, Check>,
    by_nonce: HashMap<u64, IpAddr>,
    deadlines: Deadlines<IpAddr>,
    /// How many keys all checks have.
    doubted: usize,
    due: VecDeque<(IpAddr, EidPrefix, u64)>,
    /// An answer has no MAC, so its nonce is a keyed hash of a count.
    secret: RandomState,
    count: u64,
}

impl Probes {
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(crate) fn start(&mut self, now: Instant, etr: IpAddr, key: MappingKey) {
        if self.doubted == MAX_DOUBTED {
            return;
        }
        let check = self.checks.entry(etr).or_insert_with(|| {
            self.deadlines.set(etr, now);
            Check::default()
        });
        check.keys.entry(key).or_insert_with(|| {
            self.doubted += 1;
            now
        });
    }

    /// Sends an ETR its next probe, or ends its check. Returns the keys that it has left unanswered.
    fn advance(&mut self, now: Instant, etr: IpAddr) -> BTreeMap<MappingKey, Instant> {
        let check = self.checks.entry(etr).or_default();
        // An ETR ignores a prefix that has left it, so the others fail only if one more try does.
        let ignored = check.asked.take_if(|_| check.tries == TRIES).and_then(|(key, nonce)| {
            self.by_nonce.remove(&nonce);
            check.keys.remove_entry(&key).inspect(|_| self.doubted -= 1)
        });
        let Some(&first) = check.keys.keys().next().filter(|_| check.tries <= TRIES) else {
            return self.end(etr).into_iter().chain(ignored).collect();
        };
        self.count += 1;
        let (key, nonce) = *check.asked.get_or_insert((first, self.secret.hash_one(self.count)));
        check.tries += 1;
        self.by_nonce.insert(nonce, etr);
        self.due.push_back((etr, key.0, nonce));
        self.deadlines.set(etr, now + INTERVAL);
        ignored.into_iter().collect()
    }

    fn end(&mut self, etr: IpAddr) -> BTreeMap<MappingKey, Instant> {
        let check = self.checks.remove(&etr).unwrap_or_default();
        check.asked.map(|(_, nonce)| self.by_nonce.remove(&nonce));
        self.deadlines.cancel(etr);
        self.doubted -= check.keys.len();
        check.keys
    }

    /// The ETR and the key that an answer is about, and since when that was in doubt.
    fn answered(&mut self, now: Instant, nonce: u64) -> Option<(IpAddr, MappingKey, Instant)> {
        let etr = self.by_nonce.remove(&nonce)?;
        let check = self.checks.get_mut(&etr)?;
        let (key, _) = check.asked.take()?;
        let since = check.keys.remove(&key)?;
        check.tries = 0;
        self.doubted -= 1;
        self.deadlines.set(etr, now + SPACING);
        Some((etr, key, since))
    }
}

impl MapServer {
    /// The next RLOC-probe to send. It has to name an address of the server, which `source_toward` gives
    /// for the ETR's. An ETR for which it gives none is not held to have failed.
    pub fn poll_probe(
        &mut self,
        source_toward: impl Fn(IpAddr) -> Option<IpAddr>,
    ) -> Option<(SocketAddr, Vec<u8>)> {
        loop {
            let (etr, eid, nonce) = self.probes.due.pop_front()?;
            if let Some(own) = source_toward(etr) {
                let probe =
                    MapRequest { is_probe: true, ..MapRequest::new(nonce, eid, vec![Rloc(own)]) };
                return Some(((etr, PORT).into(), probe.to_bytes()));
            }
            self.probes.end(etr);
        }
    }

    pub(crate) fn advance_probes(&mut self, now: Instant) {
        while let Some(etr) = self.probes.deadlines.pop_due(now) {
            for (key, since) in self.probes.advance(now, etr) {
                self.confirm(now, (etr, key, since), None);
            }
        }
    }

    pub(crate) fn receive_reply(&mut self, now: Instant, reply: &MapReply) -> Outcome {
        let Some(check @ (_, (eid, source), _)) = self.probes.answered(now, reply.nonce) else {
            return Outcome::Ignored;
        };
        let mut mappings = reply.records.iter().map(|record| &record.mapping);
        let found = match source {
            // An answer to a probe has only the mapping for all sources.
            Some(_) => Some(MapVersion::NULL),
            None => {
                let around = mappings.rfind(|it| it.eid.covers(eid));
                around.filter(|it| !it.locators.is_empty()).map(|it| it.version)
            }
        };
        self.confirm(now, check, found);
        Outcome::ProbeAnswered
    }

    fn confirm(
        &mut self,
        now: Instant,
        (etr, key, since): (IpAddr, MappingKey, Instant),
        found: Option<MapVersion>,
    ) {
        if self.registry.confirm(etr, key, since, found) && self.log_limit.allow(now) {
            tracing::warn!(%etr, eid = %key.0, "probes do not confirm a registration, so others come first until it is renewed");
        }
    }
}
