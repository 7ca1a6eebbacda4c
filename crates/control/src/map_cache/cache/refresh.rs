//! What becomes of an entry once it is learned: it is asked for again, or expires.

use std::time::{Duration, Instant};

use locus_config::RFC_REQUEST_INTERVAL;
use locus_tables::Guard;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;
use locus_wire::control::UNREGISTERED_TTL;

use super::notices::ASKING_TIME;
use super::{ACTIVE_TIME, Action, Cache, MOST_AT_ONCE, Origin, REFRESH_LEAD};
use crate::map_cache::requests::Reason;

const SMR_INTERVAL: Duration = Duration::from_secs(3);

impl Cache {
    /// Collects what the workers have marked. Returns whether the entry was used since the last time.
    pub(crate) fn note_use(&mut self, now: Instant, eid: EidPrefix) -> bool {
        let is_used = self.learned.get(&eid).is_some_and(|entry| {
            // No packet comes to say that a delivery group is wanted unless the router stays in it.
            let mut compiled =
                entry.mappings.iter().filter_map(|(_, stored)| stored.compiled.as_ref());
            self.workers_entries(eid, entry, &Guard::pin()).filter(|it| it.take_used()).count() > 0
                || compiled.any(|compiled| !compiled.needs().groups.is_empty())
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
            .chain(self.rechecks.next_deadline())
            .chain(self.cleanup_due)
            .min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.cleanup_due.take().is_some() {
            self.purge(now);
            self.trim(now);
        }
        self.ask_for_solicited(now);
        self.recheck(now);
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
    pub(crate) fn report_no_locator(&mut self, now: Instant, host: EidPrefix) {
        if let Some((eid, _)) = self.learned.cover(host) {
            self.note_use(now, eid);
            self.ask_if_unreachable(now, eid);
        }
    }

    /// Rather than wait out the TTL of an entry that cannot be used, ask for as long as it is wanted.
    pub(super) fn ask_if_unreachable(&mut self, now: Instant, eid: EidPrefix) {
        let entry = &self.learned[&eid];
        let is_settled = entry.mappings.iter().any(|(_, stored)| stored.has_known_refusal());
        if entry.is_active(now) && self.is_unreachable(eid) && !is_settled {
            let from = entry.learned_at + RFC_REQUEST_INTERVAL;
            self.actions.push_back(Action::Ask(eid, Reason::Refresh, from, now + ACTIVE_TIME));
        }
    }

    /// Whether a learned mapping of `eid` has locators, and none of them works.
    fn is_unreachable(&self, eid: EidPrefix) -> bool {
        let mut mappings = self.learned.get(&eid).into_iter().flat_map(|it| it.mappings.iter());
        mappings.any(|(_, stored)| stored.is_unreachable())
    }

    /// A Map-Server says that the site of a learned entry is not registered, which it would also say
    /// after losing its state. Returns whether the entry serves for a while yet, as it does if it works.
    pub(crate) fn outlast_denial(&mut self, now: Instant, eid: EidPrefix) -> bool {
        let works = !self.is_unreachable(eid);
        let Some(entry) = self.learned.get_mut(&eid).filter(|_| works) else { return false };
        entry.is_denied = true;
        self.expire_by(eid, now + UNREGISTERED_TTL);
        true
    }

    /// Subscribes again to what is in use, since the Map-Server has an RLOC that may have gone.
    pub(super) fn renew_subscriptions(&mut self, now: Instant) {
        let subscribed = self.learned.iter().filter(|(_, entry)| entry.subscription.is_some());
        for eid in Vec::from_iter(subscribed.map(|(&eid, _)| eid)) {
            self.note_use(now, eid);
            let renewal = Action::Ask(eid, Reason::Renewal, now, now + ACTIVE_TIME);
            self.actions.extend(self.learned[&eid].is_active(now).then_some(renewal));
        }
    }

    /// Asks for a learned entry that is in use and may have changed.
    pub(crate) fn doubt(&mut self, now: Instant, eid: EidPrefix) {
        self.note_use(now, eid);
        if let Some(entry) = self.learned.get(&eid).filter(|entry| entry.is_active(now)) {
            let from = now.max(entry.learned_at + RFC_REQUEST_INTERVAL);
            self.actions.push_back(Action::Ask(eid, Reason::Refresh, from, from + ASKING_TIME));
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
            // Its ETR goes on objecting, so the Map-Server was right.
            if entry.is_denied {
                self.forget(eid);
                continue;
            }
            entry.next_smr = now + SMR_INTERVAL;
            let until = entry.expires.min(now + ACTIVE_TIME);
            self.actions.push_back(Action::Ask(eid, Reason::Smr, now, until));
        }
    }
}
