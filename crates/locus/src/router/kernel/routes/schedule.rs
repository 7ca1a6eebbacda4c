//! When the routes of each family are next read in full.

use std::time::{Duration, Instant};

use super::route::Family;

/// Reading a family takes at most one part in so many of the time.
const SHARE: u32 = 4;
/// The pause before a disturbed dump is repeated doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Schedule([Turn; 2]);

#[derive(Clone, Copy)]
struct Turn {
    due: Option<Instant>,
    started: Instant,
    rested: Instant,
    pause: Duration,
}

impl Schedule {
    /// Both are due at once.
    pub(super) fn new(now: Instant) -> Self {
        Self([Turn { due: Some(now), started: now, rested: now, pause: FIRST_PAUSE }; 2])
    }

    /// Returns whether that is news.
    pub(super) fn request(&mut self, now: Instant, family: Family) -> bool {
        let due = &mut self.0[family as usize].due;
        let is_news = due.is_none_or(|due| due > now);
        if is_news {
            *due = Some(now);
        }
        is_news
    }

    /// The family that has waited longest for its turn, which starts now.
    pub(super) fn start(&mut self, now: Instant) -> Option<Family> {
        let ready = |family: Family| {
            let turn = self.0[family as usize];
            Some((turn.due?.max(turn.rested), family)).filter(|&(at, _)| at <= now)
        };
        let (_, family) = Family::BOTH.into_iter().filter_map(ready).min_by_key(|&(at, _)| at)?;
        let turn = &mut self.0[family as usize];
        (turn.due, turn.started) = (None, now);
        Some(family)
    }

    pub(super) fn finish(&mut self, now: Instant, family: Family, is_disturbed: bool) {
        let turn = &mut self.0[family as usize];
        turn.rested = turn.started + (now - turn.started) * SHARE;
        if is_disturbed {
            turn.due.get_or_insert(now + turn.pause);
        }
        turn.pause = if is_disturbed { LONGEST_PAUSE.min(turn.pause * 2) } else { FIRST_PAUSE };
    }
}
