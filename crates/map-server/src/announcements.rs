//! Map-Notifies that nobody has asked for: to the RTRs of a path that has changed (LISP-TE section
//! 5.1), and to the sites that send to a group whose receivers have (RFC 8378 section 5.3).

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_timing::Deadlines;
use locus_wire::control::{self, Key, MapNotify, PORT, Record};
use locus_wire::{EidPrefix, Mapping, NegativeAction};

use crate::registry::Change;
use crate::{MapServer, Outcome, THROTTLE};

/// RFC 9301 section 5.7.
const INTERVAL: Duration = Duration::from_secs(3);
const TRIES: u8 = 4;
const MAX_PENDING: usize = 65_536;
/// A sender that still cares asks again within this time, since a group's TTL is a minute.
const SENDER_MEMORY: Duration = Duration::from_mins(3);
const MAX_SENDERS: usize = 65_536;
/// Requests are served between batches of so many.
const MAX_AT_ONCE: usize = 64;

/// What is announced, and to whom.
type Id = (EidPrefix, IpAddr);

struct Pending {
    key: Key,
    nonce: u64,
    tries: u8,
}

#[derive(Default)]
pub(crate) struct Announcements {
    pending: HashMap<Id, Pending>,
    by_nonce: HashMap<u64, Id>,
    deadlines: Deadlines<Id>,
    last_nonce: u64,
    /// Groups, each with a source that has asked for it.
    senders: BTreeSet<(EidPrefix, EidPrefix)>,
    sender_expiries: Deadlines<(EidPrefix, EidPrefix)>,
}

impl Announcements {
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next().into_iter().chain(self.sender_expiries.next()).min()
    }

    /// Remembers who sends to a group, since a registration for all sources names none.
    pub(crate) fn note_sender(&mut self, now: Instant, group: EidPrefix, source: EidPrefix) {
        if self.senders.len() < MAX_SENDERS || self.senders.contains(&(group, source)) {
            self.senders.insert((group, source));
            self.sender_expiries.set((group, source), now + SENDER_MEMORY);
        }
    }

    fn add(&mut self, now: Instant, id: Id, key: Key) {
        self.remove(id);
        if self.pending.len() < MAX_PENDING {
            self.last_nonce = (self.last_nonce + 1) % MapNotify::ANNOUNCEMENTS;
            self.by_nonce.insert(self.last_nonce, id);
            self.pending.insert(id, Pending { key, nonce: self.last_nonce, tries: 0 });
            self.deadlines.set(id, now);
        }
    }

    fn remove(&mut self, id: Id) {
        self.pending.remove(&id).map(|old| self.by_nonce.remove(&old.nonce));
        self.deadlines.cancel(id);
    }

    /// Returns `None` if the Ack is not for an announcement.
    pub(crate) fn acknowledge(&mut self, ack: &MapNotify, bytes: &[u8]) -> Option<Outcome> {
        let id = *self.by_nonce.get(&ack.nonce)?;
        if self.pending.get(&id)?.key.verify(bytes).is_none() {
            return Some(Outcome::Unauthenticated);
        }
        self.remove(id);
        Some(Outcome::Acknowledged)
    }
}

impl MapServer {
    /// An RTR is told if it is a subscriber, whose key it shares, and a site if it has registered.
    pub(crate) fn announce(&mut self, now: Instant, change: &Change) {
        let (eid, source) = change.key;
        for rtr in change.rtrs.iter().map(|rtr| rtr.0).filter(|rtr| !rtr.is_multicast()) {
            if let Some(subscriber) = self.subscribers.find(rtr, None) {
                self.announcements.add(now, (eid, rtr), subscriber.key.clone());
            }
        }
        if !eid.is_group() {
            return;
        }
        let first = (eid, eid.widened(0));
        let have_asked =
            self.announcements.senders.range(first..).take_while(|(group, _)| eid.covers(*group));
        let named = source.map(|source| (eid, EidPrefix::new(eid.instance, source)));
        let senders: Vec<_> =
            have_asked.copied().filter(|_| source.is_none()).chain(named).collect();
        for (group, source) in senders {
            for registration in self.registry.registrations_for(source) {
                self.announcements.add(now, (group, registration.sender), registration.key.clone());
            }
        }
    }

    pub(crate) fn send_announcements(&mut self, now: Instant) {
        while let Some(sender) = self.announcements.sender_expiries.pop_due(now) {
            self.announcements.senders.remove(&sender);
        }
        for _ in 0..MAX_AT_ONCE {
            let Some(id @ (eid, to)) = self.announcements.deadlines.pop_due(now) else { return };
            if !self.reply_limit.allow(now, to) {
                self.announcements.deadlines.set(id, now + THROTTLE);
                continue;
            }
            let mut records =
                self.look_up_by_source((eid, None), control::size_limit(to) - MapNotify::OVERHEAD);
            // If the whole of it does not fit, the router forgets what it has, and asks for the parts.
            if records.first().is_none_or(|first| !first.mapping.eid.covers(eid)) {
                let mapping = Mapping::negative(eid, NegativeAction::NoAction, Duration::ZERO);
                records = vec![Record { mapping, authoritative: false }];
            }
            let Some(pending) = self.announcements.pending.get_mut(&id) else { continue };
            let notify = MapNotify::new(pending.nonce, records);
            self.outbox.push_back(((to, PORT).into(), notify.sign(&pending.key)));
            pending.tries += 1;
            match pending.tries {
                TRIES => self.announcements.remove(id),
                _ => self.announcements.deadlines.set(id, now + INTERVAL),
            }
        }
    }
}
