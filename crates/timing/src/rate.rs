//! Rate limits.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::time::{Duration, Instant};

/// Keys are hashed to this many limits.
const SHARES: usize = 4096;

/// Lets events through at a steady rate, after an initial burst.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    interval: Duration,
    /// How far ahead of the steady rate a burst may run.
    lead: Duration,
    /// When the events so far would have ended, had they come at the steady rate.
    caught_up: Option<Instant>,
}

impl RateLimit {
    /// Neither number may be zero.
    pub fn per_second(rate: u32, burst: u32) -> Self {
        Self::every(Duration::from_secs(1) / rate, burst)
    }

    /// The same by the time between two events.
    pub fn every(interval: Duration, burst: u32) -> Self {
        Self { interval, lead: interval * (burst - 1), caught_up: None }
    }

    /// When the next event will be allowed. `None` means at any time.
    pub fn ready_at(&self) -> Option<Instant> {
        self.caught_up?.checked_sub(self.lead)
    }

    /// Counts an event, if it is allowed.
    pub fn allow(&mut self, now: Instant) -> bool {
        let is_allowed = self.caught_up.is_none_or(|caught_up| caught_up <= now + self.lead);
        self.charge(now, is_allowed.into());
        is_allowed
    }

    /// Counts events that have happened, allowed or not. Later ones then wait for longer.
    pub fn charge(&mut self, now: Instant, count: u32) {
        self.caught_up = Some(self.caught_up.map_or(now, |it| it.max(now)) + self.interval * count);
    }
}

/// A [`RateLimit`] for each of any number of keys, in fixed memory. A few keys share one.
#[derive(Debug)]
pub struct KeyedRateLimit {
    fresh: RateLimit,
    /// Empty until the first event, since many never have one.
    shared: Vec<RateLimit>,
}

impl KeyedRateLimit {
    /// Each key starts with `limit`.
    pub fn new(limit: RateLimit) -> Self {
        Self { fresh: limit, shared: Vec::new() }
    }

    /// Counts an event for a key, if it is allowed.
    pub fn allow(&mut self, now: Instant, key: impl Hash) -> bool {
        self.of(key).allow(now)
    }

    /// The limit of a key.
    pub fn of(&mut self, key: impl Hash) -> &mut RateLimit {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(key);
        self.shared.resize(SHARES, self.fresh);
        &mut self.shared[hash as usize % SHARES]
    }
}
