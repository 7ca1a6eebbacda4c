//! The health of whole paths (LISP-TE sections 7 and 8).
//!
//! A router probes only its next hop. An RTR adds to its answer what it knows of the rest, which it has
//! from its own next hop, so the news travels back to the head of the path.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::HashMap;
use locus_forward::{Choice, Onward};
use locus_tables::Guard;
use locus_wire::control::PathReport;
use locus_wire::{EidPrefix, Hop, Rloc};

use super::LocatorStatus;
use crate::hops::candidates;

/// A path is avoided once its delay exceeds the least by this factor and this much.
const SLOW: (f64, Duration) = (1.25, Duration::from_millis(2));
/// It is used again once it is within these.
const FAST_AGAIN: (f64, Duration) = (1.1, Duration::from_millis(1));

/// What is known of a path from this router on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathStatus {
    /// Any mentions of this router, and the hops after them.
    pub hops: Arc<[Hop]>,
    /// The hop that packets are sent to, unless the path is dead from here on.
    pub next_hop: Option<Rloc>,
    /// Whether it works as far as anyone knows.
    pub is_up: bool,
    /// The time to its end and back, if every hop has been measured.
    pub round_trip: Option<Duration>,
    /// The share of probes that are lost on the hops that are measured.
    pub loss_percent: u8,
    /// How many prefixes use it.
    pub prefixes: usize,
}

impl From<&PathStatus> for PathReport {
    fn from(&PathStatus { ref hops, is_up, round_trip, loss_percent, .. }: &PathStatus) -> Self {
        Self { hops: hops.iter().map(|hop| hop.rloc).collect(), is_up, loss_percent, round_trip }
    }
}

struct Path {
    onward: Arc<Onward>,
    /// The prefixes by which its RTRs know it, each with how often it is used.
    subjects: BTreeMap<EidPrefix, u32>,
    report: Option<PathReport>,
}

/// What an RTR would call a path, and what this router does.
type Names = (Vec<Rloc>, Arc<[Hop]>);

/// Says whether packets can be sent to a hop, and gives its probes' findings if it is probed.
pub(super) type NextHops<'a> = &'a dyn Fn(Rloc) -> (bool, Option<LocatorStatus>);

#[derive(Default)]
pub(super) struct Paths {
    all: BTreeMap<Arc<[Hop]>, Path>,
    /// For each RTR that may be a path's next hop.
    reported: BTreeSet<Names>,
    /// The path that the last probe of each RTR asked about.
    turns: HashMap<Rloc, Names>,
}

fn names(onward: &Onward) -> impl Iterator<Item = Names> {
    let ahead = &onward.hops[onward.next..];
    let rtrs = 0..candidates(ahead).len().min(ahead.len() - 1);
    rtrs.map(move |at| (ahead[at..].iter().map(|hop| hop.rloc).collect(), Arc::clone(&onward.hops)))
}

impl Paths {
    pub(super) fn watch(&mut self, onward: &Arc<Onward>, subject: EidPrefix) {
        let path = self.all.entry(Arc::clone(&onward.hops)).or_insert_with(|| {
            self.reported.extend(names(onward));
            Path { onward: Arc::clone(onward), subjects: BTreeMap::new(), report: None }
        });
        *path.subjects.entry(subject).or_default() += 1;
    }

    pub(super) fn unwatch(&mut self, onward: &Onward, subject: EidPrefix) {
        let Some(path) = self.all.get_mut(&onward.hops) else { return };
        if let Some(uses @ 2..) = path.subjects.remove(&subject) {
            path.subjects.insert(subject, uses - 1);
        }
        if path.subjects.is_empty() {
            onward.is_broken.store(false, Relaxed);
            self.all.remove(&onward.hops);
            for names in names(onward) {
                self.reported.remove(&names);
                if self.turns.get(&names.0[0]) == Some(&names) {
                    self.turns.remove(&names.0[0]);
                }
            }
        }
    }

    /// The prefix for the next probe of an RTR. The paths through it take turns.
    pub(super) fn next_subject(&mut self, rtr: Rloc) -> Option<EidPrefix> {
        let after = |names: &Names| {
            self.reported.range((Excluded(names), Unbounded)).next().filter(|next| next.0[0] == rtr)
        };
        let next = self
            .turns
            .get(&rtr)
            .and_then(after)
            .or_else(|| after(&(vec![rtr], Arc::default())))?
            .clone();
        let subject = self.all[&next.1].subjects.keys().next().copied();
        self.turns.insert(rtr, next);
        subject
    }

    /// Takes what an RTR has said. Where it is silent about the path whose turn it was, nothing is
    /// known any more, if that `was_asked` about.
    pub(super) fn take_reports(
        &mut self,
        rtr: Rloc,
        reports: &[PathReport],
        was_asked: bool,
        next_hops: NextHops<'_>,
    ) {
        let asked = self.turns.get(&rtr).filter(|_| was_asked).map(|names| (&names.0, None));
        let told = reports.iter().filter(|report| report.hops.first() == Some(&rtr));
        for (name, report) in
            asked.into_iter().chain(told.map(|report| (&report.hops, Some(report))))
        {
            let report = report.or_else(|| reports.iter().find(|report| report.hops == *name));
            let named = self
                .reported
                .range((name.clone(), Arc::default())..)
                .take_while(|names| names.0 == *name);
            for (_, hops) in named {
                if let Some(path) = self
                    .all
                    .get_mut(hops)
                    .filter(|path| next_hop(&path.onward, next_hops) == Some(rtr))
                {
                    path.report = report.cloned();
                    path.onward
                        .is_broken
                        .store(report.is_some_and(|report| !report.is_up), Relaxed);
                }
            }
        }
    }

    /// An RTR has died or returned, so what was said of its paths may be about another next hop.
    pub(super) fn forget_reports(&mut self, rtr: Rloc, next_hops: NextHops<'_>) {
        let from_rtr = self.reported.range((vec![rtr], Arc::default())..);
        for (_, hops) in from_rtr.take_while(|(name, _)| name[0] == rtr) {
            let Some(path) = self.all.get_mut(hops) else { continue };
            let next = next_hop(&path.onward, next_hops);
            if path.report.take_if(|report| report.hops.first() != next.as_ref()).is_some() {
                path.onward.is_broken.store(false, Relaxed);
            }
        }
    }

    pub(super) fn status(&self, onward: &Onward, next_hops: NextHops<'_>) -> Option<PathStatus> {
        let (path, next_hop) = (self.all.get(&onward.hops)?, next_hop(onward, next_hops));
        let first = next_hop.and_then(|hop| next_hops(hop).1);
        let arrived = PathReport {
            hops: Vec::new(),
            is_up: true,
            loss_percent: 0,
            round_trip: Some(Duration::ZERO),
        };
        let rest = match next_hop {
            Some(hop) if onward.hops.last().is_some_and(|last| last.rloc == hop) => Some(&arrived),
            hop => path.report.as_ref().filter(|report| report.hops.first() == hop.as_ref()),
        };
        let passes = |loss: Option<u8>| 100 - u32::from(loss.unwrap_or(0));
        let passes =
            passes(first.map(|it| it.loss_percent)) * passes(rest.map(|it| it.loss_percent));
        Some(PathStatus {
            hops: Arc::clone(&onward.hops),
            next_hop,
            is_up: next_hop.is_some() && rest.is_none_or(|rest| rest.is_up),
            round_trip: first.and_then(|first| Some(first.round_trip? + rest?.round_trip?)),
            loss_percent: if next_hop.is_some() { (100 - passes / 100) as u8 } else { 100 },
            prefixes: path.subjects.len(),
        })
    }

    /// The paths after `last`, in order.
    pub(super) fn statuses(
        &self,
        last: Option<&[Hop]>,
        count: usize,
        next_hops: NextHops<'_>,
    ) -> Vec<PathStatus> {
        let paths = self.all.range::<[Hop], _>((last.map_or(Unbounded, Excluded), Unbounded));
        paths.take(count).filter_map(|(_, path)| self.status(&path.onward, next_hops)).collect()
    }

    /// Marks those of `peers` that have much more delay than the best. One that has not been measured
    /// is given the benefit of the doubt.
    pub(super) fn mark_slow(&self, peers: &[Choice], next_hops: NextHops<'_>) {
        let delay = |choice: &Choice| match &choice.onward {
            Some(onward) => {
                self.status(onward, next_hops).filter(|status| status.is_up)?.round_trip
            }
            None => next_hops(choice.live(&Guard::pin())?.0).1?.round_trip,
        };
        let delays: Vec<_> = peers.iter().map(delay).collect();
        let least = delays
            .iter()
            .zip(peers)
            .filter(|(_, choice)| choice.weight > 0)
            .filter_map(|(delay, _)| *delay)
            .min();
        for (choice, delay) in peers.iter().zip(delays) {
            let (factor, margin) = if choice.is_slow.load(Relaxed) { FAST_AGAIN } else { SLOW };
            let is_slow = delay
                .zip(least)
                .is_some_and(|(delay, least)| delay > least.mul_f64(factor) + margin);
            choice.is_slow.store(is_slow, Relaxed);
        }
    }
}

fn next_hop(onward: &Onward, next_hops: NextHops<'_>) -> Option<Rloc> {
    candidates(&onward.hops[onward.next..]).iter().map(|hop| hop.rloc).find(|&hop| next_hops(hop).0)
}
