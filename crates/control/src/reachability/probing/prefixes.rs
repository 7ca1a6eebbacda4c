//! The prefixes that use one RLOC: which of them the next probe names, and what is known of each.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use locus_wire::EidPrefix;

use super::outstanding::Probe;
use super::{Kind, Verdict};
use crate::map_cache::Interest;

/// How many prefixes are looked at in the search for one to name.
const MOST_LOOKED_AT: usize = 16;
/// After so many are missed, checks would only use up the answers that the regular probes need.
const TRIAL_CHECKS: u32 = 4;
const QUICK: Duration = Duration::from_millis(500);

pub(in crate::reachability) type Interests<'a> = &'a dyn Fn(EidPrefix) -> Interest;

#[derive(Default)]
struct Prefix {
    uses: u32,
    is_refused: bool,
    /// The digest of the mapping in the last answer about it.
    stated: Option<u64>,
    /// When the first of the probes that have gone unanswered since was sent.
    unanswered_since: Option<Instant>,
}

/// What a probe has found out about its prefix.
#[derive(Clone, Copy, Default)]
pub(super) struct Finding {
    /// Whether the mapping system should be asked.
    pub(super) is_doubted: bool,
    /// Whether the RLOC now refuses its packets, if that has changed.
    pub(super) refusal: Option<bool>,
}

/// A walk through the prefixes, to probe those that need it.
#[derive(Clone, Copy, Default)]
struct Pass {
    last: Option<EidPrefix>,
    /// Whether it takes in the provisioned ones, since the RLOC has refused some prefix.
    is_thorough: bool,
}

pub(super) struct Prefixes {
    all: BTreeMap<EidPrefix, Prefix>,
    /// What the last probe for the RLOC's own sake has named.
    subject: EidPrefix,
    /// Whose turn it last was for that.
    cursor: EidPrefix,
    last_answered: Option<EidPrefix>,
    /// When the last probe to be answered was sent.
    answered_at: Option<Instant>,
    /// Whether the RLOC has answered two probes in quick succession, and so does not limit its replies.
    answers_freely: bool,
    /// How many checks it has missed before that, since it last missed another probe.
    missed_checks: u32,
    pass: Option<Pass>,
}

impl Prefixes {
    pub(super) fn new(subject: EidPrefix) -> Self {
        Self {
            all: BTreeMap::new(),
            subject,
            cursor: subject,
            last_answered: None,
            answered_at: None,
            answers_freely: false,
            missed_checks: 0,
            pass: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn contains(&self, eid: EidPrefix) -> bool {
        self.all.contains_key(&eid)
    }

    pub(super) fn add(&mut self, eid: EidPrefix) {
        self.all.entry(eid).or_default().uses += 1;
    }

    /// If that was its last use, returns whether it was refused.
    pub(super) fn remove(&mut self, eid: EidPrefix) -> Option<bool> {
        let prefix = self.all.get_mut(&eid)?;
        prefix.uses -= 1;
        (prefix.uses == 0).then(|| self.all.remove(&eid).is_some_and(|gone| gone.is_refused))
    }

    fn round_from(&self, last: EidPrefix) -> impl Iterator<Item = EidPrefix> {
        let later = self.all.range((Excluded(last), Unbounded));
        later.chain(&self.all).map(|(&eid, _)| eid).take(self.all.len())
    }

    /// The prefixes in use take turns. While none is found, any that is answered will do.
    pub(super) fn next_subject(&mut self, interests: Interests<'_>) -> EidPrefix {
        let is_used = |&eid: &EidPrefix| interests(eid) > Interest::Idle;
        let candidates = || self.round_from(self.cursor).take(MOST_LOOKED_AT);
        let (used, last) = (candidates().find(is_used), candidates().last());
        self.cursor = used.or(last).unwrap_or(self.cursor);
        let known =
            self.last_answered.into_iter().chain([self.subject]).find(|&it| self.contains(it));
        used.or(known).unwrap_or(self.cursor)
    }

    pub(super) fn set_subject(&mut self, eid: EidPrefix) {
        self.subject = eid;
    }

    /// An ETR ignores a probe for a prefix that has left it, so the one after a miss names another.
    pub(super) fn subject_after(&self, missed: EidPrefix) -> EidPrefix {
        let known = self.last_answered.filter(|&eid| eid != missed && self.contains(eid));
        known.or(self.round_from(missed).next()).unwrap_or(missed)
    }

    /// Starts a pass, unless one is under way. Returns whether there is one now.
    pub(super) fn start_pass(&mut self, is_thorough: bool) -> bool {
        if is_thorough && !self.pass.is_some_and(|pass| pass.is_thorough) {
            self.pass = Some(Pass { last: None, is_thorough });
        } else if self.all.len() > 1 && (self.answers_freely || self.missed_checks < TRIAL_CHECKS) {
            self.pass.get_or_insert_default();
        }
        self.pass.is_some()
    }

    /// Takes the pass a step further. Gives the prefix to probe, if it has come to one, and whether it goes on.
    pub(super) fn step(&mut self, interests: Interests<'_>) -> (Option<EidPrefix>, bool) {
        let Some(mut pass) = self.pass.take() else { return (None, false) };
        let least = if pass.is_thorough { Interest::Provisioned } else { Interest::Learned };
        let mut rest = self.all.range((pass.last.map_or(Unbounded, Excluded), Unbounded));
        let found = rest.by_ref().take(MOST_LOOKED_AT).find(|&(&eid, prefix)| {
            pass.last = Some(eid);
            let is_unsettled = prefix.is_refused || prefix.unanswered_since.is_some();
            eid != self.subject
                && interests(eid) >= if is_unsettled { Interest::Provisioned } else { least }
        });
        self.pass = rest.next().map(|_| pass);
        (found.map(|(&eid, _)| eid), self.pass.is_some())
    }

    /// Only a change in what the RLOC states raises a doubt. Some differ from the mapping system for good.
    pub(super) fn answer(&mut self, Probe { eid, sent, .. }: Probe, verdict: Verdict) -> Finding {
        let previous = self.answered_at.replace(sent);
        self.answers_freely |= previous.is_some_and(|previous| sent < previous + QUICK);
        let Some(prefix) = self.all.get_mut(&eid) else { return Finding::default() };
        let Verdict { refuses, is_known, stated, cached } = verdict;
        let is_news = std::mem::replace(&mut prefix.stated, stated) != stated;
        (prefix.unanswered_since, self.last_answered) = (None, Some(eid));
        Finding {
            is_doubted: refuses && !is_known || is_news && cached.is_some() && stated != cached,
            refusal: prefix.set_refused(refuses),
        }
    }

    /// Takes a probe that has had no answer. An RLOC that answers about other prefixes, and twice in a
    /// row not about this one, does not have it. But a check may also meet the limit on replies
    /// that RFC 9301 recommends.
    pub(super) fn miss(
        &mut self,
        Probe { eid, kind, sent, .. }: Probe,
        confirmed_at: Instant,
    ) -> Finding {
        self.last_answered.take_if(|last| *last == eid);
        let Some(prefix) = self.all.get_mut(&eid) else { return Finding::default() };
        if kind == Kind::Check && !self.answers_freely {
            self.missed_checks += 1;
            return Finding { is_doubted: true, refusal: None };
        }
        self.missed_checks = 0;
        let since = *prefix.unanswered_since.get_or_insert(sent);
        let is_ignored = since < sent && since <= confirmed_at;
        Finding {
            is_doubted: true,
            refusal: is_ignored.then(|| prefix.set_refused(true)).flatten(),
        }
    }
}

impl Prefix {
    fn set_refused(&mut self, is_refused: bool) -> Option<bool> {
        (std::mem::replace(&mut self.is_refused, is_refused) != is_refused).then_some(is_refused)
    }
}
