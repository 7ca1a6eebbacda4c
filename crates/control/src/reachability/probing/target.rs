//! One RLOC that is probed, and when its next probe is due.

use std::time::{Duration, Instant};

use locus_config::Probing;
use locus_wire::{EidPrefix, Rloc};

use super::liveness::Liveness;
use super::outstanding::{Figures, Outstanding, Probe, retry_spacing};
use super::prefixes::{Finding, Interests, Prefixes};
use super::{Kind, Verdict};
use crate::ip::Health;
use crate::nonces::Nonces;
use crate::reachability::Fault;

/// What probing has found out about an RLOC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocatorStatus {
    /// The RLOC.
    pub rloc: Rloc,
    /// Whether traffic is sent to it: it answers probes, and has not failed to echo a nonce.
    pub is_up: bool,
    /// Why it is not.
    pub fault: Option<Fault>,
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

pub(super) type Findings = Vec<(EidPrefix, Finding)>;

pub(super) struct Target {
    liveness: Liveness,
    prefixes: Prefixes,
    outstanding: Outstanding,
    /// When the next probe for its own sake is due, unless that waits for its turn.
    next_probe: Option<Instant>,
    /// The prefix of the one before, if that has been missed.
    missed: Option<EidPrefix>,
    /// What has last gone wrong besides a miss, and when.
    fault: Option<(Fault, Instant)>,
    /// What was wrong with the last probe that was missed.
    cause: Fault,
}

impl Target {
    pub(super) fn new(now: Instant, first_probe: Instant, eid: EidPrefix) -> Self {
        Self {
            liveness: Liveness::new(now),
            prefixes: Prefixes::new(eid),
            outstanding: Outstanding::default(),
            next_probe: Some(first_probe),
            missed: None,
            fault: None,
            cause: Fault::NoAnswer,
        }
    }

    pub(super) fn health(&self) -> Health {
        self.liveness.health()
    }

    pub(super) fn is_up(&self) -> bool {
        self.liveness.is_up()
    }

    pub(super) fn prefixes(&mut self) -> &mut Prefixes {
        &mut self.prefixes
    }

    pub(super) fn outstanding(&self) -> &Outstanding {
        &self.outstanding
    }

    /// Has the next probe for its own sake go no later than this, unless one waits for its turn.
    pub(super) fn hasten(&mut self, time: Instant) {
        self.next_probe = self.next_probe.map(|next| next.min(time));
    }

    /// The probe that was waiting for its turn is not going to be sent.
    pub(super) fn lose_turn(&mut self, now: Instant) {
        self.next_probe = Some(now);
    }

    pub(super) fn note_fault(&mut self, now: Instant, fault: Fault) {
        self.fault = Some((fault, now));
    }

    pub(super) fn next_deadline(&self, config: &Probing) -> Option<Instant> {
        let Self { next_probe, outstanding, liveness, .. } = self;
        locus_timing::earliest([
            *next_probe,
            outstanding.next_deadline(),
            liveness.next_deadline(config),
        ])
    }

    pub(super) fn send(&mut self, probe: Probe, config: &Probing, nonces: &mut Nonces) {
        self.outstanding.add(probe, config.interval);
        if probe.kind != Kind::Check {
            self.next_probe = Some(probe.sent + nonces.jitter(config.interval));
        }
    }

    pub(super) fn answer(&mut self, now: Instant, nonce: u64, verdict: Verdict) -> Findings {
        let answered =
            self.outstanding.answer(now, nonce).map(|probe @ Probe { eid, kind, sent, .. }| {
                self.liveness.answer(now, sent, kind != Kind::Check);
                (eid, self.prefixes.answer(probe, verdict))
            });
        answered.into_iter().collect()
    }

    /// Counts the probes whose answers are late.
    pub(super) fn count_misses(&mut self, now: Instant, config: &Probing) -> Findings {
        let mut findings = Vec::new();
        while let Some(probe @ Probe { eid, kind, sent, .. }) = self.outstanding.pop_missed(now) {
            let finding = self.prefixes.miss(probe, self.liveness.confirmed_at());
            // The packets that find it down have their mappings asked for.
            let is_doubted = self.health() != Health::Down;
            findings.push((eid, Finding { is_doubted, ..finding }));
            if kind != Kind::Check {
                self.liveness.miss(now, sent, config);
                self.cause =
                    self.fault.filter(|&(_, at)| at >= sent).map_or(Fault::NoAnswer, |it| it.0);
                self.missed = Some(eid);
            }
            if self.is_up() && sent >= self.liveness.confirmed_at() && kind != Kind::Check {
                self.hasten(sent + retry_spacing(config.interval));
            }
        }
        self.liveness.handle_timeout(now, config);
        findings
    }

    /// The nonce of a probe that is lost.
    pub(super) fn pop_lost(&mut self, now: Instant) -> Option<u64> {
        self.outstanding.pop_lost(now)
    }

    /// The probe for its own sake that is due, if one is.
    pub(super) fn take_due(
        &mut self,
        now: Instant,
        interests: Interests<'_>,
        path_subject: impl FnOnce() -> Option<EidPrefix>,
    ) -> Option<(EidPrefix, Kind)> {
        self.next_probe.take_if(|&mut due| now >= due)?;
        let (eid, is_retry) = match self.missed.take() {
            Some(missed) => (self.prefixes.subject_after(missed), self.is_up()),
            None => (self.prefixes.next_subject(interests), false),
        };
        let eid = path_subject().filter(|&it| self.prefixes.contains(it)).unwrap_or(eid);
        self.prefixes.set_subject(eid);
        Some((eid, if is_retry { Kind::Retry } else { Kind::Regular }))
    }

    pub(super) fn status(&self, rloc: Rloc) -> LocatorStatus {
        let Figures { round_trip, sent, lost, loss_percent } = self.outstanding.figures();
        let (is_up, prefixes) = (self.is_up(), self.prefixes.len());
        let fault = (!is_up).then_some(self.cause);
        LocatorStatus { rloc, is_up, fault, round_trip, probes: sent, lost, loss_percent, prefixes }
    }
}
