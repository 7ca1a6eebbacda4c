//! Waiting for work without holding on to a core.

use std::time::Duration;

/// Polls for a while, and then takes sleeps that grow slowly up to a limit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Backoff {
    /// How many empty polls come before the first sleep. With `None` there is never one.
    polls_before_sleep: Option<u32>,
    longest: Duration,
    empty_polls: u32,
}

impl Backoff {
    pub(super) fn new(polls_before_sleep: Option<u32>, longest: Duration) -> Self {
        Self { polls_before_sleep, longest, empty_polls: 0 }
    }

    /// Called after each poll.
    #[inline]
    pub(super) fn pace(&mut self, was_busy: bool) {
        self.empty_polls = if was_busy { 0 } else { self.empty_polls.saturating_add(1) };
        if let Some(polls) = self.polls_before_sleep.filter(|&polls| self.empty_polls > polls) {
            let sleep = Duration::from_micros(5) * (self.empty_polls - polls);
            std::thread::sleep(sleep.min(self.longest));
        }
    }
}
