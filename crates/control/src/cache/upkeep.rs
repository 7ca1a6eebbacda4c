//! What becomes of an entry once it is learned: it is asked for again, expires or is evicted.

use std::time::{Duration, Instant};

use locus_config::RFC_REQUEST_INTERVAL;
use locus_tables::Guard;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;

use super::{ACTIVE_TIME, Action, Cache, Origin, REFRESH_LEAD};
use crate::requests::Reason;

const SMR_INTERVAL: Duration = Duration::from_secs(3);
/// The bulk that a full cache may have for each entry, and that of the smallest cache.
const BULK_EACH: usize = 4;
const LEAST_BULK: usize = 65_536;
/// How many entries one eviction looks at.
const EVICTION_STEPS: usize = 256;
/// How many entries are dealt with before the control thread sees to other things.
const MOST_AT_ONCE: usize = 512;

impl Cache {
    /// Evicts down to the capacity. A hand goes round the entries and takes one that no packet has
    /// used since it last came by. It passes over what is inside a cover: the cover has to go first.
    /// The search begins a little early, so that it can cross a long run of busy entries in stages.
    pub(crate) fn trim(&mut self, now: Instant) {
        let (mut steps, floor) = (0, self.learned.len().saturating_sub(MOST_AT_ONCE));
        while self.learned.len() > self.eviction_level() || self.is_too_bulky() {
            if self.learned.len() <= floor {
                return self.chores_due = Some(now);
            }
            let Some((eid, _)) =
                self.learned.after(self.hand).chain(self.learned.after(None)).next()
            else {
                return;
            };
            self.hand = Some(eid);
            let is_idle = !self.note_use(now, eid) && self.learned.covers(eid).nth(1).is_none();
            steps += 1;
            let can_wait = self.learned.len() <= self.capacity && !self.is_too_bulky();
            if !is_idle && steps == EVICTION_STEPS && can_wait {
                return;
            } else if is_idle || steps == EVICTION_STEPS {
                self.forget(eid);
                steps = 0;
            }
        }
    }

    /// Removes some of what was learned inside new fixed entries.
    pub(super) fn purge(&mut self, now: Instant) {
        let inside = self.purged.iter().flat_map(|&cover| self.learned.inside(cover));
        let doomed: Vec<_> = inside.take(MOST_AT_ONCE).map(|(eid, _)| eid).collect();
        match doomed.len() {
            MOST_AT_ONCE => self.chores_due = Some(now),
            _ => self.purged.clear(),
        }
        doomed.into_iter().for_each(|eid| self.remove(eid));
    }

    pub(super) fn eviction_level(&self) -> usize {
        self.capacity - self.capacity / 64
    }

    pub(super) fn is_too_bulky(&self) -> bool {
        self.bulk > LEAST_BULK.max(BULK_EACH * self.capacity)
    }

    /// Collects what the workers have marked. Returns whether the entry was used since the last time.
    pub(crate) fn note_use(&mut self, now: Instant, eid: EidPrefix) -> bool {
        let is_used = self.learned.get(&eid).is_some_and(|entry| {
            // No packet comes to say that a delivery group is wanted unless the router stays in it.
            let mut compiled =
                entry.bundle.iter().filter_map(|(_, stored)| stored.compiled.as_ref());
            self.workers_entries(eid, entry, &Guard::pin()).filter(|it| it.take_used()).count() > 0
                || compiled.any(|compiled| !compiled.needs.groups.is_empty())
        });
        self.learned
            .get_mut(&eid)
            .filter(|_| is_used)
            .map(|entry| entry.last_used = Some(now))
            .is_some()
    }

    /// Counts the mapping that covers `eid` as used, and says whether there is one.
    pub(crate) fn touch(&mut self, now: Instant, eid: EidPrefix) -> bool {
        let cover = self.general(eid).map(|(cover, _)| cover);
        cover
            .and_then(|cover| self.learned.get_mut(&cover))
            .into_iter()
            .for_each(|entry| entry.last_used = Some(now));
        cover.is_some()
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let timers = [&self.deadlines, &self.solicited, &self.lookups.reviews];
        timers
            .into_iter()
            .filter_map(Deadlines::next)
            .chain(self.transitions.next_deadline())
            .chain(self.chores_due)
            .min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.chores_due.take().is_some() {
            self.purge(now);
            self.trim(now);
        }
        self.ask_for_solicited(now);
        while let Some(key) = self.transitions.pop_ended(now) {
            self.actions.push_back(Action::Republish(key));
        }
        while let Some(host) = self.lookups.reviews.pop_due(now) {
            self.review_lookup(now, host);
        }
        for _ in 0..MOST_AT_ONCE {
            let Some(eid) = self.deadlines.pop_due(now) else { return };
            self.note_use(now, eid);
            let Some(entry) = self.learned.get_mut(&eid) else { continue };
            let expires = entry.expires;
            if now >= expires {
                self.forget(eid);
            } else if entry.last_used > Some(entry.last_asked) {
                entry.last_asked = now;
                let until = expires.min(now + REFRESH_LEAD);
                let is_renewal = until < expires && entry.origin != Origin::Restored;
                let reason = if is_renewal { Reason::Renewal } else { Reason::Refresh };
                self.actions.push_back(Action::Ask(eid, reason, now, until));
                self.deadlines.set(eid, until);
            } else {
                // Traffic may yet come. Look again, more and more often.
                let longest = match entry.origin {
                    Origin::Restored => self.revalidation.round(),
                    _ => self.longest_wait,
                };
                let wait = ((expires - now) / 2).clamp(RFC_REQUEST_INTERVAL, longest);
                self.deadlines.set(eid, expires.min(now + wait));
            }
        }
    }

    /// A packet for `host` found no locator that works.
    pub(crate) fn report_stranded(&mut self, now: Instant, host: EidPrefix) {
        if let Some((eid, _)) = self.learned.cover(host) {
            self.note_use(now, eid);
            self.ask_if_stranded(now, eid);
        }
    }

    /// Rather than wait out the TTL of an entry that cannot be used, ask for as long as it is wanted.
    pub(super) fn ask_if_stranded(&mut self, now: Instant, eid: EidPrefix) {
        let entry = &self.learned[&eid];
        if entry.is_active(now) && entry.bundle.iter().any(|(_, stored)| stored.is_stranded()) {
            let from = entry.learned_at + RFC_REQUEST_INTERVAL;
            self.actions.push_back(Action::Ask(eid, Reason::Refresh, from, now + ACTIVE_TIME));
        }
    }

    /// Acts on an SMR for `host`. Returns whether anything learned covers it.
    pub(crate) fn solicit(&mut self, now: Instant, host: EidPrefix) -> bool {
        // An address does not say which of the prefixes around it has changed.
        for (eid, entry) in self.learned.covers(host) {
            // An SMR that comes too soon is put off, not lost.
            self.solicited.set(eid, entry.next_smr.max(entry.learned_at + RFC_REQUEST_INTERVAL));
        }
        self.ask_for_solicited(now);
        self.learned.cover(host).is_some()
    }

    fn ask_for_solicited(&mut self, now: Instant) {
        while let Some(eid) = self.solicited.pop_due(now) {
            let Some(entry) = self.learned.get_mut(&eid) else { continue };
            entry.next_smr = now + SMR_INTERVAL;
            let until = entry.expires.min(now + ACTIVE_TIME);
            self.actions.push_back(Action::Ask(eid, Reason::Smr, now, until));
        }
    }
}
