//! Rate limits.

use std::time::{Duration, Instant};

/// Lets events through at a steady rate, after an initial burst.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    /// How far ahead of the steady rate a burst may run.
    lead: Duration,
    /// When the events so far would have ended, had they come at the steady rate.
    caught_up: Option<Instant>,
}

impl RateLimit {
    pub(crate) fn per_second(rate: u32, burst: u32) -> Self {
        let interval = Duration::from_secs(1) / rate;
        Self { interval, lead: interval * (burst - 1), caught_up: None }
    }

    /// Counts an event, if it is allowed.
    pub(crate) fn allow(&mut self, now: Instant) -> bool {
        let start = self.caught_up.map_or(now, |caught_up| caught_up.max(now));
        let is_allowed = start <= now + self.lead;
        if is_allowed {
            self.caught_up = Some(start + self.interval);
        }
        is_allowed
    }
}
