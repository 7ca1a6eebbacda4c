//! RLOC probing (RFC 9301 section 7.1): once for each next hop, however many mappings use it.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::{Probing, RFC_REQUEST_INTERVAL};
use locus_tables::{Table, TableReader};
use locus_timing::Deadlines;
use locus_wire::{EidPrefix, InstanceId, Rloc};

use crate::nonces::Nonces;

/// A probe that has had no answer for this long is lost.
const TIMEOUT: Duration = Duration::from_secs(2);
/// A dead RLOC returns after this many answers in a row, doubled for each recent failure up to a limit.
const ANSWERS_TO_RETURN: u32 = 2;
const MAX_DOUBLINGS: u32 = 4;
/// Failures no longer count once it has been up for this many intervals.
const STABLE_INTERVALS: u32 = 60;

/// What the prober wants done.
pub(super) enum Action {
    /// Find out when the pace of `eid` allows a probe, and [say so](Prober::schedule).
    AskForTurn {
        rloc: Rloc,
        eid: EidPrefix,
    },
    Probe {
        rloc: Rloc,
        eid: EidPrefix,
        nonce: u64,
    },
    SetAlive(Rloc, bool),
}

/// What probing has found out about an RLOC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocatorStatus {
    /// The RLOC.
    pub rloc: Rloc,
    /// Whether traffic is sent to it: it answers probes, and has not failed to echo a nonce.
    pub is_up: bool,
    /// The smoothed round-trip time, once it has answered.
    pub round_trip: Option<Duration>,
    /// How many probes it has been sent.
    pub probes: u64,
    /// How many of those were lost.
    pub lost: u64,
    /// The share of the last few that were.
    pub loss_percent: u8,
    /// How many prefixes use it.
    pub prefixes: usize,
}

struct Target {
    status: LocatorStatus,
    /// The prefixes that use it, each with how often.
    users: BTreeMap<EidPrefix, u32>,
    /// The prefix that probes name.
    subject: EidPrefix,
    outstanding: VecDeque<(u64, Instant)>,
    next_probe: Instant,
    /// Whether `next_probe` is a turn that the subject's pace has granted.
    has_turn: bool,
    /// When the last probe counts as a miss, unless some answer comes first.
    miss_at: Option<Instant>,
    /// Misses in a row while it is up, and answers in a row while it is down.
    streak: u32,
    recent_failures: u32,
    up_since: Instant,
}

pub(super) struct Prober {
    config: Probing,
    targets: BTreeMap<Rloc, Target>,
    /// The same RLOCs, for the workers.
    peers: Table<()>,
    by_nonce: HashMap<u64, Rloc>,
    deadlines: Deadlines<Rloc>,
    down: usize,
    actions: VecDeque<Action>,
}

impl Prober {
    pub(super) fn new(config: Probing) -> Self {
        Self {
            config,
            targets: BTreeMap::new(),
            peers: Table::default(),
            by_nonce: HashMap::new(),
            deadlines: Deadlines::default(),
            down: 0,
            actions: VecDeque::new(),
        }
    }

    pub(super) fn configure(&mut self, now: Instant, config: Probing, nonces: &mut Nonces) {
        let old = std::mem::replace(&mut self.config, config);
        for (&rloc, target) in self.targets.iter_mut().filter(|_| config.interval < old.interval) {
            let soon =
                now + config.interval.mul_f64(1.0 + nonces.random() as f64 / u64::MAX as f64);
            target.next_probe =
                if target.has_turn { target.next_probe } else { target.next_probe.min(soon) };
            target.miss_at = target.miss_at.map(|at| at.min(target.next_probe));
            self.deadlines.set(rloc, target.miss_at.unwrap_or(target.next_probe));
        }
    }

    pub(super) fn peers(&self) -> TableReader<()> {
        self.peers.reader().clone()
    }

    pub(super) fn requires_authority(&self) -> bool {
        self.config.requires_authority
    }

    /// A new RLOC is taken to be up. First probes are spread over an interval.
    pub(super) fn watch(&mut self, now: Instant, rloc: Rloc, eid: EidPrefix, nonces: &mut Nonces) {
        let target = self.targets.entry(rloc).or_insert_with(|| {
            let earliest = self.config.interval.min(RFC_REQUEST_INTERVAL);
            let next_probe = now
                + earliest
                + (self.config.interval - earliest)
                    .mul_f64(nonces.random() as f64 / u64::MAX as f64);
            self.deadlines.set(rloc, next_probe);
            self.peers.set(EidPrefix::host(InstanceId::DEFAULT, rloc.0), Some(()));
            Target {
                status: LocatorStatus {
                    rloc,
                    is_up: true,
                    round_trip: None,
                    probes: 0,
                    lost: 0,
                    loss_percent: 0,
                    prefixes: 0,
                },
                users: BTreeMap::new(),
                subject: eid,
                outstanding: VecDeque::new(),
                next_probe,
                has_turn: false,
                miss_at: None,
                streak: 0,
                recent_failures: 0,
                up_since: now,
            }
        });
        *target.users.entry(eid).or_default() += 1;
    }

    pub(super) fn unwatch(&mut self, rloc: Rloc, eid: EidPrefix) {
        let Some(target) = self.targets.get_mut(&rloc) else { return };
        if let Some(uses @ 2..) = target.users.remove(&eid) {
            target.users.insert(eid, uses - 1);
        }
        if !target.users.is_empty() {
            return;
        }
        for (nonce, _) in &target.outstanding {
            self.by_nonce.remove(nonce);
        }
        if !target.status.is_up {
            self.down -= 1;
            self.actions.push_back(Action::SetAlive(rloc, true));
        }
        self.deadlines.cancel(rloc);
        self.peers.set(EidPrefix::host(InstanceId::DEFAULT, rloc.0), None);
        self.targets.remove(&rloc);
    }

    /// The RLOC that has yet to answer the probe with this nonce.
    pub(super) fn outstanding(&self, nonce: u64) -> Option<Rloc> {
        self.by_nonce.get(&nonce).copied()
    }

    /// The nonce says which RLOC has answered, since deployed routers do not set the p bit reliably.
    pub(super) fn answered(&mut self, now: Instant, nonce: u64) {
        let Some(target) =
            self.by_nonce.remove(&nonce).and_then(|rloc| self.targets.get_mut(&rloc))
        else {
            return;
        };
        let position = target.outstanding.iter().position(|&(other, _)| other == nonce);
        if let Some((_, sent)) = position.and_then(|position| target.outstanding.remove(position)) {
            let sample = now - sent;
            target.status.loss_percent -= target.status.loss_percent.div_ceil(8);
            target.status.round_trip =
                Some(target.status.round_trip.map_or(sample, |mean| (7 * mean + sample) / 8));
        }
        target.miss_at = None;
        target.streak = if target.status.is_up { 0 } else { target.streak + 1 };
        if target.streak
            >= ANSWERS_TO_RETURN << target.recent_failures.saturating_sub(1).min(MAX_DOUBLINGS)
        {
            (target.status.is_up, target.streak, target.up_since) = (true, 0, now);
            self.down -= 1;
            self.actions.push_back(Action::SetAlive(target.status.rloc, true));
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(super) fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// `path_subject` gives the prefix to name in the next probe of an RTR, if a path goes through it.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        nonces: &mut Nonces,
        mut path_subject: impl FnMut(Rloc) -> Option<EidPrefix>,
    ) {
        while let Some(rloc) = self.deadlines.pop_due(now) {
            let Some(target) = self.targets.get_mut(&rloc) else { continue };
            while let Some((nonce, _)) =
                target.outstanding.pop_front_if(|(_, sent)| now >= *sent + TIMEOUT)
            {
                self.by_nonce.remove(&nonce);
                target.status.lost += 1;
                target.status.loss_percent += (100 - target.status.loss_percent).div_ceil(8);
            }
            if target.miss_at.take_if(|&mut at| now >= at).is_some()
                && target.miss(now, &self.config)
            {
                self.down += 1;
                self.actions.push_back(Action::SetAlive(rloc, false));
            }
            if now >= target.next_probe && !target.has_turn {
                target.choose_subject(false);
                target.subject = path_subject(rloc).unwrap_or(target.subject);
                target.has_turn = true;
                if self.config.interval >= RFC_REQUEST_INTERVAL {
                    self.actions.push_back(Action::AskForTurn { rloc, eid: target.subject });
                    continue;
                }
            }
            self.probe_if_due(now, rloc, nonces);
        }
    }

    /// Takes the answer to an [`Action::AskForTurn`].
    pub(super) fn schedule(
        &mut self,
        now: Instant,
        rloc: Rloc,
        turn: Instant,
        nonces: &mut Nonces,
    ) {
        if let Some(target) = self.targets.get_mut(&rloc).filter(|target| target.has_turn) {
            target.next_probe = turn;
            self.probe_if_due(now, rloc, nonces);
        }
    }

    fn probe_if_due(&mut self, now: Instant, rloc: Rloc, nonces: &mut Nonces) {
        let Some(target) = self.targets.get_mut(&rloc) else { return };
        if now >= target.next_probe {
            let nonce = nonces.random();
            self.by_nonce.insert(nonce, rloc);
            self.actions.push_back(Action::Probe { rloc, eid: target.subject, nonce });
            target.outstanding.push_back((nonce, now));
            target.status.probes += 1;
            (target.next_probe, target.has_turn) =
                (now + nonces.jitter(self.config.interval), false);
            target.miss_at = Some(target.next_probe.min(now + TIMEOUT));
        }
        self.deadlines.set(rloc, target.miss_at.unwrap_or(target.next_probe));
    }

    pub(super) fn status(&self, rloc: Rloc) -> Option<LocatorStatus> {
        self.targets.get(&rloc).map(|target| target.status)
    }

    /// How many RLOCs are up, and how many down.
    pub(super) fn counts(&self) -> (usize, usize) {
        (self.targets.len() - self.down, self.down)
    }

    pub(super) fn statuses(&self, last: Option<Rloc>) -> impl Iterator<Item = LocatorStatus> {
        let targets = self.targets.range((last.map_or(Unbounded, Excluded), Unbounded));
        targets.map(|(_, target)| LocatorStatus { prefixes: target.users.len(), ..target.status })
    }
}

impl Target {
    /// Counts a miss. Returns whether that makes the RLOC dead.
    fn miss(&mut self, now: Instant, config: &Probing) -> bool {
        // An ETR ignores a probe for a prefix that has left it, so the next names another.
        self.choose_subject(true);
        self.streak = if self.status.is_up { self.streak + 1 } else { 0 };
        let fails = self.streak >= config.losses;
        if fails {
            let was_stable = now >= self.up_since + config.interval * STABLE_INTERVALS;
            self.recent_failures = if was_stable { 1 } else { self.recent_failures + 1 };
            (self.status.is_up, self.streak) = (false, 0);
        }
        fails
    }

    fn choose_subject(&mut self, wants_another: bool) {
        if wants_another || !self.users.contains_key(&self.subject) {
            let mut later =
                self.users.range((Excluded(self.subject), Unbounded)).chain(&self.users);
            self.subject = later.next().map_or(self.subject, |(&eid, _)| eid);
        }
    }
}
