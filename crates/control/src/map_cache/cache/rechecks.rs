//! Asking again for entries in use whose change nothing else would show.
//!
//! A negative mapping has no locator to probe and no ETR to send an SMR. So while it costs packets, or
//! stands for a site that has yet to register, the router keeps asking. Nor is a locator without the R
//! bit probed, so the same holds for one that a brief answer has. The operator can add every other entry.

use std::time::{Duration, Instant};

use locus_config::{Config, Role};
use locus_tables::PrefixMap;
use locus_wire::control::UNREGISTERED_TTL;
use locus_wire::{EidPrefix, NegativeAction};

use super::notices::ASKING_TIME;
use super::{Action, Cache, Learned};
use crate::map_cache::requests::Reason;

const INTERVAL: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(500);
/// How many entries are looked at in one tick.
const MOST_LOOKED_AT: usize = 1024;
/// Rechecks take at most one in so many of the requests that may be sent.
const SHARE: u32 = 4;

struct Recheck {
    interval: Duration,
    /// Use after this earns the next.
    last_asked: Instant,
    round: u8,
}

pub(super) struct Rechecks {
    /// That for every entry, if there is one.
    interval: Option<Duration>,
    most_asked: usize,
    is_for_groups: bool,
    /// Whether the router drops what it is told to forward natively, as an RTR and a PITR do.
    drops_native: bool,
    entries: PrefixMap<Recheck>,
    cursor: Option<EidPrefix>,
    next_tick: Option<Instant>,
}

impl Rechecks {
    pub(super) fn new(config: &Config, is_for_groups: bool) -> Self {
        let per_second = config.mapping_system.request_rate / SHARE;
        Self {
            interval: config.recheck_interval,
            most_asked: (f64::from(per_second) * TICK.as_secs_f64()).max(1.0) as usize,
            is_for_groups,
            drops_native: config.is(Role::Pitr) || config.is(Role::Rtr) && !config.is(Role::Petr),
            entries: PrefixMap::default(),
            cursor: None,
            next_tick: None,
        }
    }

    /// Takes an entry as it has just been learned.
    pub(super) fn review(&mut self, now: Instant, eid: EidPrefix, entry: &Learned) {
        let is_brief = entry.expires <= entry.learned_at + UNREGISTERED_TTL;
        let costs_packets = |action| match action {
            NegativeAction::Native => is_brief || self.drops_native,
            // Its packets ask for themselves.
            NegativeAction::SendRequest => false,
            _ => true,
        };
        let mut actions = entry.mappings.iter().filter_map(|(_, stored)| stored.negative_action());
        let mut locators = entry.mappings.iter().flat_map(|(_, stored)| stored.locators());
        let is_in_flux = actions.any(costs_packets) || is_brief && locators.any(|it| !it.reachable);
        let unasked = is_in_flux.then_some(INTERVAL);
        // The Map-Server announces a group's receivers.
        let interval =
            unasked.into_iter().chain(self.interval).min().filter(|_| !self.is_for_groups);
        let round = self.entries.remove(&eid).map_or(0, |old| old.round);
        if let Some(interval) = interval {
            self.entries.insert(eid, Recheck { interval, last_asked: now, round });
            self.next_tick.get_or_insert(now + TICK);
        }
    }

    pub(super) fn remove(&mut self, eid: EidPrefix) {
        self.entries.remove(&eid);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.next_tick
    }
}

impl Cache {
    pub(super) fn configure_rechecks(&mut self, now: Instant, config: &Config) {
        let new = Rechecks::new(config, false);
        self.rechecks.most_asked = new.most_asked;
        if std::mem::replace(&mut self.rechecks.interval, new.interval) != new.interval {
            self.learned.iter().for_each(|(&eid, entry)| self.rechecks.review(now, eid, entry));
        }
    }

    /// Goes on round the entries, if a tick is due.
    pub(super) fn recheck(&mut self, now: Instant) {
        let Rechecks { entries, cursor, next_tick, most_asked, .. } = &mut self.rechecks;
        if next_tick.is_none_or(|tick| now < tick) {
            return;
        }
        *next_tick = (!entries.is_empty()).then_some(now + TICK);
        let round = entries.after(*cursor).chain(entries.after(None));
        let page = round.take(MOST_LOOKED_AT.min(entries.len()));
        let page = Vec::from_iter(page.map(|(eid, it)| (eid, now >= it.last_asked + it.interval)));
        let mut room = *most_asked;
        for (eid, is_due) in page {
            self.rechecks.cursor = Some(eid);
            if is_due && self.recheck_if_used(now, eid) {
                room -= 1;
            }
            if room == 0 {
                return;
            }
        }
    }

    fn recheck_if_used(&mut self, now: Instant, eid: EidPrefix) -> bool {
        self.note_use(now, eid);
        let last_used = self.learned.get(&eid).and_then(|entry| entry.last_used);
        let recheck = self.rechecks.entries.get_mut(&eid);
        let Some(recheck) = recheck.filter(|it| last_used > Some(it.last_asked)) else {
            return false;
        };
        // One resolver may know what another does not.
        (recheck.last_asked, recheck.round) = (now, recheck.round.wrapping_add(1));
        self.actions.push_back(Action::Ask(
            eid,
            Reason::Recheck(recheck.round),
            now,
            now + ASKING_TIME,
        ));
        true
    }
}
