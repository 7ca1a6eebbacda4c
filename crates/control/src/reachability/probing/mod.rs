//! RLOC probing (RFC 9301 section 7.1).
//!
//! Each next hop is probed once an interval, however many mappings use it, and that shows whether it is
//! alive. A router that is alive may still have lost one prefix. So each learned prefix that is in use
//! is *checked* too: it is named in a further probe, unless the regular one has just named it.

mod liveness;
mod outstanding;
mod prefixes;
mod target;
mod turns;
mod verdict;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::{Probing, RFC_REQUEST_INTERVAL};
use locus_tables::{Table, TableReader};
use locus_timing::{Deadlines, KeyedRateLimit, RateLimit};
use locus_wire::{EidPrefix, InstanceId, Rloc};

use self::outstanding::Probe;
use self::prefixes::{Finding, Interests};
pub use self::target::LocatorStatus;
use self::target::{Findings, Target};
use self::turns::Turns;
pub(super) use self::verdict::Verdict;
use super::Fault;
use crate::ip::Health;
use crate::nonces::Nonces;

/// Between two checks of one RLOC. A Locus router answers 250 probes a second for each peer.
const CHECK_SPACING: Duration = Duration::from_millis(20);
const CHECKS_PER_SECOND: u32 = 1000;

/// Why a probe is sent, most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    /// The last regular one has been missed.
    Retry,
    Regular,
    /// For the sake of its prefix. A miss does not count against the RLOC.
    Check,
}

/// What the prober wants done.
pub(super) enum Action {
    /// Find out whether the pace of a prefix allows a probe, and [say so](Prober::take_turn).
    AskForTurn(EidPrefix),
    Probe {
        rloc: Rloc,
        eid: EidPrefix,
        nonce: u64,
    },
    /// The [health](Prober::health) of an RLOC has changed, and perhaps whether it is declared up.
    Review {
        rloc: Rloc,
        was_up: bool,
    },
    /// Ask the mapping system for a prefix.
    Doubt(EidPrefix),
    SetRefusal {
        eid: EidPrefix,
        rloc: Rloc,
        refuses: bool,
    },
}

pub(super) struct Prober {
    config: Probing,
    targets: BTreeMap<Rloc, Target>,
    /// The same RLOCs, for the workers.
    peers: Table<()>,
    by_nonce: HashMap<u64, Rloc>,
    deadlines: Deadlines<Rloc>,
    turns: Turns,
    /// The next step of each pass through an RLOC's prefixes.
    steps: Deadlines<Rloc>,
    step_limit: RateLimit,
    /// For the checks that SMRs cause.
    solicited_limit: RateLimit,
    solicited_limit_each: KeyedRateLimit,
    down: usize,
    actions: VecDeque<Action>,
}

impl Prober {
    pub(super) fn new(config: Probing) -> Self {
        let limit = RateLimit::per_second(CHECKS_PER_SECOND, CHECKS_PER_SECOND / 10);
        Self {
            config,
            targets: BTreeMap::new(),
            peers: Table::default(),
            by_nonce: HashMap::new(),
            deadlines: Deadlines::default(),
            turns: Turns::default(),
            steps: Deadlines::default(),
            step_limit: limit,
            solicited_limit: RateLimit::every(CHECK_SPACING, 64),
            solicited_limit_each: KeyedRateLimit::new(RateLimit::every(RFC_REQUEST_INTERVAL, 1)),
            down: 0,
            actions: VecDeque::new(),
        }
    }

    pub(super) fn configure(&mut self, now: Instant, config: Probing, nonces: &mut Nonces) {
        let old = std::mem::replace(&mut self.config, config);
        for (&rloc, target) in self.targets.iter_mut().filter(|_| config.interval < old.interval) {
            let soon = now + config.interval + nonces.part_of(config.interval);
            target.hasten(soon);
            self.deadlines.advance(rloc, soon);
        }
    }

    pub(super) fn peers(&self) -> TableReader<()> {
        self.peers.reader().clone()
    }

    pub(super) fn requires_authority(&self) -> bool {
        self.config.requires_authority
    }

    /// First probes are spread over an interval.
    pub(super) fn watch(&mut self, now: Instant, rloc: Rloc, eid: EidPrefix, nonces: &mut Nonces) {
        let target = self.targets.entry(rloc).or_insert_with(|| {
            let earliest = self.config.interval.min(RFC_REQUEST_INTERVAL);
            let first = now + earliest + nonces.part_of(self.config.interval - earliest);
            self.deadlines.set(rloc, first);
            self.peers.set(EidPrefix::host(InstanceId::DEFAULT, rloc.0), Some(()));
            Target::new(now, first, eid)
        });
        target.prefixes().add(eid);
    }

    pub(super) fn unwatch(&mut self, now: Instant, rloc: Rloc, eid: EidPrefix) {
        let Some(target) = self.targets.get_mut(&rloc) else { return };
        let Some(was_refused) = target.prefixes().remove(eid) else { return };
        self.actions.extend(was_refused.then_some(Action::SetRefusal {
            eid,
            rloc,
            refuses: false,
        }));
        if self.turns.remove(eid, rloc).is_some_and(|kind| kind != Kind::Check) {
            target.lose_turn(now);
            self.deadlines.set(rloc, now);
        }
        if target.prefixes().len() > 0 {
            return;
        }
        target.outstanding().nonces().for_each(|nonce| _ = self.by_nonce.remove(&nonce));
        self.down -= usize::from(!target.is_up());
        if target.health() != Health::Up {
            self.actions.push_back(Action::Review { rloc, was_up: true });
        }
        self.deadlines.cancel(rloc);
        self.steps.cancel(rloc);
        self.peers.set(EidPrefix::host(InstanceId::DEFAULT, rloc.0), None);
        self.targets.remove(&rloc);
    }

    /// Checks a prefix that an SMR has named at each of these RLOCs, without waiting for the next pass.
    pub(super) fn check(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        rlocs: impl Iterator<Item = Rloc>,
        nonces: &mut Nonces,
    ) {
        if !self.solicited_limit_each.allow(now, eid) || !self.solicited_limit.allow(now) {
            return;
        }
        for rloc in BTreeSet::from_iter(rlocs) {
            let target = self.targets.get_mut(&rloc).filter(|it| it.health() != Health::Down);
            if target.is_some_and(|target| target.prefixes().contains(eid)) {
                self.queue(now, rloc, eid, Kind::Check, nonces);
            }
        }
    }

    /// The RLOC that has yet to answer the probe with this nonce, the prefix that it was asked about, and
    /// whether that was for the RLOC's own sake. It is the nonce that says so, since deployed routers do
    /// not set the p bit reliably.
    pub(super) fn outstanding(&self, nonce: u64) -> Option<(Rloc, EidPrefix, bool)> {
        let rloc = *self.by_nonce.get(&nonce)?;
        let probe = self.targets.get(&rloc)?.outstanding().get(nonce)?;
        Some((rloc, probe.eid, probe.kind != Kind::Check))
    }

    /// Notes why a probe of an RLOC is not going to count as answered.
    pub(super) fn note_fault(&mut self, now: Instant, rloc: Rloc, fault: Fault) {
        self.targets.get_mut(&rloc).into_iter().for_each(|it| it.note_fault(now, fault));
    }

    pub(super) fn answered(&mut self, now: Instant, nonce: u64, verdict: Verdict) {
        let Some(rloc) = self.by_nonce.remove(&nonce) else { return };
        self.change(now, rloc, |target, _| target.answer(now, nonce, verdict));
    }

    /// Changes a target, acts on what that has found, and sets its timer.
    fn change(
        &mut self,
        now: Instant,
        rloc: Rloc,
        change: impl FnOnce(&mut Target, &Probing) -> Findings,
    ) {
        let Some(target) = self.targets.get_mut(&rloc) else { return };
        let (health, was_up) = (target.health(), target.is_up());
        let findings = change(target, &self.config);
        if (target.health(), target.is_up()) != (health, was_up) {
            self.down = self.down + usize::from(!target.is_up()) - usize::from(!was_up);
            self.actions.push_back(Action::Review { rloc, was_up });
        }
        for (eid, Finding { is_doubted, refusal }) in findings {
            self.actions.extend(refusal.map(|refuses| Action::SetRefusal { eid, rloc, refuses }));
            self.actions.extend(is_doubted.then_some(Action::Doubt(eid)));
            // The prefixes behind one link come and go together.
            if refusal.is_some() && target.prefixes().start_pass(true) {
                self.steps.advance(rloc, now + CHECK_SPACING);
            }
        }
        match target.next_deadline(&self.config) {
            Some(next) => self.deadlines.set(rloc, next),
            None => self.deadlines.cancel(rloc),
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.deadlines.next(),
            self.turns.next_deadline(),
            self.next_step(),
        ])
    }

    fn next_step(&self) -> Option<Instant> {
        self.steps.next().map(|due| self.step_limit.ready_at().map_or(due, |ready| ready.max(due)))
    }

    pub(super) fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// `path_subject` gives the prefix to name in the next probe of an RTR, if a path goes through it.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        nonces: &mut Nonces,
        interests: Interests<'_>,
        mut path_subject: impl FnMut(Rloc) -> Option<EidPrefix>,
    ) {
        while let Some(rloc) = self.deadlines.pop_due(now) {
            let (mut lost, mut due) = (Vec::new(), None);
            self.change(now, rloc, |target, config| {
                let findings = target.count_misses(now, config);
                lost.extend(std::iter::from_fn(|| target.pop_lost(now)));
                due = target.take_due(now, interests, || path_subject(rloc));
                findings
            });
            lost.iter().for_each(|nonce| _ = self.by_nonce.remove(nonce));
            let Some((eid, kind)) = due else { continue };
            self.queue(now, rloc, eid, kind, nonces);
            let target = self.targets.get_mut(&rloc).filter(|it| it.health() != Health::Down);
            if target.is_some_and(|target| target.prefixes().start_pass(false)) {
                self.steps.advance(rloc, now + CHECK_SPACING);
            }
        }
        while let Some(rloc) =
            self.next_step().filter(|&due| due <= now).and_then(|_| self.steps.pop())
        {
            let Some(target) = self.targets.get_mut(&rloc) else { continue };
            let (eid, goes_on) = target.prefixes().step(interests);
            self.step_limit.allow(now);
            if goes_on {
                self.steps.set(rloc, now + CHECK_SPACING);
            }
            eid.into_iter().for_each(|eid| self.queue(now, rloc, eid, Kind::Check, nonces));
        }
        self.actions.extend(std::iter::from_fn(|| self.turns.pop_due(now)).map(Action::AskForTurn));
    }

    /// An interval under a second is the operator's leave to exceed the pace of a prefix.
    fn queue(&mut self, now: Instant, rloc: Rloc, eid: EidPrefix, kind: Kind, nonces: &mut Nonces) {
        match self.config.interval >= RFC_REQUEST_INTERVAL {
            true => self.turns.add(now, eid, rloc, kind),
            false => self.send(now, rloc, eid, kind, nonces),
        }
    }

    /// Takes the answer to an [`Action::AskForTurn`].
    pub(super) fn take_turn(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        turn: Result<(), Instant>,
        nonces: &mut Nonces,
    ) {
        if let Some((kind, rloc)) = self.turns.take(now, eid, turn) {
            self.send(now, rloc, eid, kind, nonces);
        }
    }

    fn send(&mut self, now: Instant, rloc: Rloc, eid: EidPrefix, kind: Kind, nonces: &mut Nonces) {
        if !self.targets.contains_key(&rloc) {
            return;
        }
        let nonce = nonces.random();
        self.by_nonce.insert(nonce, rloc);
        self.actions.push_back(Action::Probe { rloc, eid, nonce });
        self.change(now, rloc, |target, config| {
            target.send(Probe { nonce, eid, kind, sent: now }, config, nonces);
            Findings::new()
        });
    }

    /// An RLOC that is not probed is taken to be up.
    pub(super) fn health(&self, rloc: Rloc) -> Health {
        self.targets.get(&rloc).map_or(Health::Up, |target| target.health())
    }

    pub(super) fn status(&self, rloc: Rloc) -> Option<LocatorStatus> {
        self.targets.get(&rloc).map(|target| target.status(rloc))
    }

    /// How many RLOCs are up, and how many down.
    pub(super) fn counts(&self) -> (usize, usize) {
        (self.targets.len() - self.down, self.down)
    }

    pub(super) fn statuses(&self, last: Option<Rloc>) -> impl Iterator<Item = LocatorStatus> {
        let targets = self.targets.range((last.map_or(Unbounded, Excluded), Unbounded));
        targets.map(|(&rloc, target)| target.status(rloc))
    }
}
