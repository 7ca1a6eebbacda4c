//! Whether an RLOC is alive, by which of its probes are answered.

use std::time::Instant;

use locus_config::Probing;

use crate::ip::Health;

/// A dead RLOC returns after this many answers in a row, doubled for each recent failure up to a limit.
const ANSWERS_TO_RETURN: u32 = 2;
const MAX_DOUBLINGS: u32 = 4;
/// Failures no longer count once it has been up for this many intervals.
const STABLE_INTERVALS: u32 = 60;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Up {
        misses: u32,
    },
    /// It would be down by now if the pace of its prefixes had allowed enough probes.
    Overdue {
        misses: u32,
    },
    Down,
    /// It answers, but has yet to do so for long enough.
    Returning {
        answers: u32,
    },
}

pub(super) struct Liveness {
    state: State,
    /// When the latest probe that has been answered was sent.
    confirmed_at: Instant,
    recent_failures: u32,
    up_since: Instant,
}

impl Liveness {
    /// A new RLOC is taken to be up.
    pub(super) fn new(now: Instant) -> Self {
        Self {
            state: State::Up { misses: 0 },
            confirmed_at: now,
            recent_failures: 0,
            up_since: now,
        }
    }

    pub(super) fn health(&self) -> Health {
        match self.state {
            State::Up { .. } => Health::Up,
            State::Overdue { .. } | State::Returning { .. } => Health::LastResort,
            State::Down => Health::Down,
        }
    }

    /// Whether it has not been declared down, or has returned since.
    pub(super) fn is_up(&self) -> bool {
        matches!(self.state, State::Up { .. } | State::Overdue { .. })
    }

    pub(super) fn confirmed_at(&self) -> Instant {
        self.confirmed_at
    }

    /// Takes the answer to a probe that was `sent` then. Only one an interval `counts` toward a return.
    pub(super) fn answer(&mut self, now: Instant, sent: Instant, counts: bool) {
        self.confirmed_at = self.confirmed_at.max(sent);
        let needed = ANSWERS_TO_RETURN << self.recent_failures.saturating_sub(1).min(MAX_DOUBLINGS);
        self.state = match self.state {
            State::Up { .. } | State::Overdue { .. } => State::Up { misses: 0 },
            State::Down => State::Returning { answers: counts.into() },
            State::Returning { answers } if answers + u32::from(counts) < needed => {
                State::Returning { answers: answers + u32::from(counts) }
            }
            State::Returning { .. } => {
                self.up_since = now;
                State::Up { misses: 0 }
            }
        };
    }

    /// Takes a probe that has had no answer in time. That says nothing if a later one has had.
    pub(super) fn miss(&mut self, now: Instant, sent: Instant, config: &Probing) {
        self.state = match self.state {
            state if sent < self.confirmed_at => state,
            State::Up { misses } if misses + 1 < config.losses => State::Up { misses: misses + 1 },
            State::Overdue { misses } if misses + 1 < config.losses => {
                State::Overdue { misses: misses + 1 }
            }
            State::Up { .. } | State::Overdue { .. } => {
                let was_stable = now >= self.up_since + config.interval * STABLE_INTERVALS;
                self.recent_failures = if was_stable { 1 } else { self.recent_failures + 1 };
                State::Down
            }
            State::Down | State::Returning { .. } => State::Down,
        };
    }

    /// When traffic has to leave, so that it has done so within `probe_losses` intervals of a failure.
    pub(super) fn next_deadline(&self, config: &Probing) -> Option<Instant> {
        let allowed = config.interval * config.losses - config.interval / 10;
        matches!(self.state, State::Up { misses: 1.. }).then(|| self.confirmed_at + allowed)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, config: &Probing) {
        if let State::Up { misses } = self.state
            && self.next_deadline(config).is_some_and(|deadline| now >= deadline)
        {
            self.state = State::Overdue { misses };
        }
    }
}
