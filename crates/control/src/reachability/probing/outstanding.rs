//! The probes of one RLOC that have yet to be answered, and what has become of the earlier ones.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use locus_wire::EidPrefix;

use super::Kind;

/// A probe that has had no answer for this long is lost.
const TIMEOUT: Duration = Duration::from_secs(2);
/// A probe is missed, and the next one sent, after this share of an interval. With the jitter, three
/// misses in a row then end within three intervals of the last answer.
const PATIENCE: f64 = 0.58;

#[derive(Clone, Copy)]
pub(super) struct Probe {
    pub(super) nonce: u64,
    pub(super) eid: EidPrefix,
    pub(super) kind: Kind,
    pub(super) sent: Instant,
}

/// What has become of the probes so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Figures {
    pub(super) round_trip: Option<Duration>,
    pub(super) sent: u64,
    pub(super) lost: u64,
    pub(super) loss_percent: u8,
}

/// Those that may still be answered, oldest first. Each has the time at which it is missed, until then.
#[derive(Default)]
pub(super) struct Outstanding {
    probes: VecDeque<(Probe, Option<Instant>)>,
    figures: Figures,
}

/// How long after a probe that is missed the next one goes.
pub(super) fn retry_spacing(interval: Duration) -> Duration {
    interval.mul_f64(PATIENCE)
}

impl Outstanding {
    pub(super) fn figures(&self) -> Figures {
        self.figures
    }

    pub(super) fn nonces(&self) -> impl Iterator<Item = u64> {
        self.probes.iter().map(|(probe, _)| probe.nonce)
    }

    pub(super) fn get(&self, nonce: u64) -> Option<Probe> {
        self.probes.iter().map(|&(probe, _)| probe).find(|probe| probe.nonce == nonce)
    }

    pub(super) fn add(&mut self, probe: Probe, interval: Duration) {
        let round_trips = self.figures.round_trip.map_or(interval, |time| 2 * time);
        let patience = retry_spacing(interval).max(round_trips).min(TIMEOUT);
        self.probes.push_back((probe, Some(probe.sent + patience)));
        self.figures.sent += 1;
    }

    pub(super) fn answer(&mut self, now: Instant, nonce: u64) -> Option<Probe> {
        let (probe, _) =
            self.probes.remove(self.probes.iter().position(|(it, _)| it.nonce == nonce)?)?;
        let (figures, sample) = (&mut self.figures, now - probe.sent);
        figures.loss_percent -= figures.loss_percent.div_ceil(8);
        figures.round_trip =
            Some(figures.round_trip.map_or(sample, |mean| (7 * mean + sample) / 8));
        Some(probe)
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.probes.iter().map(|(probe, missed_at)| missed_at.unwrap_or(probe.sent + TIMEOUT)).min()
    }

    /// A probe whose answer is late. That still counts if it comes before the probe is lost.
    pub(super) fn pop_missed(&mut self, now: Instant) -> Option<Probe> {
        let mut probes = self.probes.iter_mut();
        probes.find_map(|(probe, missed_at)| missed_at.take_if(|at| now >= *at).map(|_| *probe))
    }

    /// The nonce of a probe that is lost.
    pub(super) fn pop_lost(&mut self, now: Instant) -> Option<u64> {
        let (probe, _) = self.probes.pop_front_if(|(probe, _)| now >= probe.sent + TIMEOUT)?;
        // An ETR ignores probes about prefixes that have left it, which says nothing of the way there.
        if probe.kind != Kind::Check {
            self.figures.lost += 1;
            self.figures.loss_percent += (100 - self.figures.loss_percent).div_ceil(8);
        }
        Some(probe.nonce)
    }
}
