//! Waiting for work without holding on to a core.

use std::time::Duration;

/// Polls for a while, and then takes sleeps that grow slowly up to a limit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Backoff {
    /// How many empty polls come before the first sleep. With `None` there is never one.
    patience: Option<u32>,
    longest: Duration,
    empty_polls: u32,
}

impl Backoff {
    pub(super) fn new(patience: Option<u32>, longest: Duration) -> Self {
        Self { patience, longest, empty_polls: 0 }
    }

    /// Called after each poll.
    #[inline]
    pub(super) fn pace(&mut self, was_busy: bool) {
        self.empty_polls = if was_busy { 0 } else { self.empty_polls.saturating_add(1) };
        if let Some(patience) = self.patience.filter(|&patience| self.empty_polls > patience) {
            let sleep = Duration::from_micros(5) * (self.empty_polls - patience);
            std::thread::sleep(sleep.min(self.longest));
        }
    }
}
