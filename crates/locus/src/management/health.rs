//! Noticing a thread that has stopped making progress.

use std::time::{Duration, Instant};

use crossbeam::utils::CachePadded;
use locus_forward::Counter;

/// How often heartbeats are looked at.
pub(super) const INTERVAL: Duration = Duration::from_millis(100);
/// A thread is stalled once it has not been round its loop for this long.
const STALL: Duration = Duration::from_secs(1);

/// Counts the rounds of one thread's loop, which costs it no look at a clock.
#[derive(Debug, Default)]
pub(crate) struct Heartbeat(CachePadded<Counter>);

impl Heartbeat {
    #[inline(always)]
    pub(crate) fn beat(&self) {
        self.0.add(1);
    }
}

/// Remembers each heartbeat's count, and when it last changed.
#[derive(Default)]
pub(super) struct Watchdog(Vec<(u64, Option<Instant>)>);

impl Watchdog {
    /// The threads that have not started yet or have stalled.
    pub(super) fn stalled(
        &mut self,
        now: Instant,
        heartbeats: Vec<(String, &Heartbeat)>,
    ) -> Vec<String> {
        self.0.resize(heartbeats.len(), (0, None));
        let check =
            |((name, heartbeat), seen): ((String, &Heartbeat), &mut (u64, Option<Instant>))| {
                let beats = heartbeat.0.get();
                if beats != seen.0 {
                    *seen = (beats, Some(now));
                }
                seen.1.is_none_or(|changed| now >= changed + STALL).then_some(name)
            };
        heartbeats.into_iter().zip(&mut self.0).filter_map(check).collect()
    }
}
