//! Hops with the L bit (LISP-TE section 5.2).
//!
//! Such a hop is replaced by the locators of its own mapping, which makes ordinary paths. Every router
//! does the same, so those that the lookup brings in find themselves there.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use locus_timing::Deadlines;
use locus_wire::{
    EidPrefix, Elp, Hop, InstanceId, Locator, MappingKey, NegativeAction, Rloc, Target,
};

use super::{Action, Cache};
use crate::map_cache::held_packets::HOLD_TIME;
use crate::map_cache::requests::Reason;

/// How many lookups may lead to one another.
const MAX_DEPTH: usize = 4;
/// The most paths that one locator may turn into, and the most hops that one mapping may look up.
const MAX_PATHS: usize = 16;
const MAX_LOOKUPS: usize = 64;
/// After this long without an answer a hop is taken as it stands, in time for the packets that wait.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(2500);
const REVIEW: Duration = Duration::from_secs(20);

#[derive(Default)]
struct Lookup {
    /// The mappings that rest on it, each with how often.
    dependents: BTreeMap<MappingKey, u32>,
    is_asked: bool,
    is_overdue: bool,
}

#[derive(Default)]
pub(super) struct Lookups {
    all: BTreeMap<EidPrefix, Lookup>,
    pub(super) reviews: Deadlines<EidPrefix>,
}

pub(super) fn host(rloc: Rloc) -> EidPrefix {
    EidPrefix::host(InstanceId::DEFAULT, rloc.0)
}

impl Lookups {
    pub(super) fn depend(&mut self, now: Instant, key: MappingKey, hops: &[Rloc]) {
        for host in hops.iter().copied().map(host) {
            let lookup = self.all.entry(host).or_insert_with(|| {
                self.reviews.set(host, now);
                Lookup::default()
            });
            *lookup.dependents.entry(key).or_default() += 1;
        }
    }

    pub(super) fn release(&mut self, key: MappingKey, hops: &[Rloc]) {
        for host in hops.iter().copied().map(host) {
            let Some(lookup) = self.all.get_mut(&host) else { continue };
            if let Some(uses @ 2..) = lookup.dependents.remove(&key) {
                lookup.dependents.insert(key, uses - 1);
            }
            if lookup.dependents.is_empty() {
                self.all.remove(&host);
                self.reviews.cancel(host);
            }
        }
    }

    /// The mappings that may change with that of `eid`.
    pub(super) fn dependents(&self, eid: EidPrefix) -> impl Iterator<Item = MappingKey> {
        let inside = self.all.range(eid..).take_while(move |&(&host, _)| eid.covers(host));
        inside.flat_map(|(_, lookup)| lookup.dependents.keys().copied())
    }
}

/// A path while its lookups are being replaced.
#[derive(Clone)]
struct PartialPath {
    hops: Vec<Hop>,
    /// Those of the locators that it is made of, outermost first.
    priorities: Vec<u8>,
    weight: f64,
}

/// What an expansion has come across.
struct Expansion {
    looked_up: Vec<Rloc>,
    is_complete: bool,
    /// The lookups that have led here.
    stack: Vec<Rloc>,
}

impl Cache {
    /// The list without lookups, the hops that this rests on, and whether all of them are known.
    pub(super) fn expand(&self, list: Vec<Locator>) -> (Vec<Locator>, Vec<Rloc>, bool) {
        if !list.iter().any(|locator| locator.target.hops().any(|hop| hop.lookup)) {
            return (list, Vec::new(), true);
        }
        let mut expansion =
            Expansion { looked_up: Vec::new(), is_complete: true, stack: Vec::new() };
        let partial_paths: Vec<_> =
            list.iter().flat_map(|locator| self.partial_paths(locator, &mut expansion)).collect();
        let mut ranks: Vec<_> = partial_paths.iter().map(|path| &path.priorities).collect();
        ranks.sort();
        ranks.dedup();
        let heaviest =
            partial_paths.iter().map(|path| path.weight).fold(f64::MIN_POSITIVE, f64::max);
        let finish = |path: &PartialPath| {
            let target = Target::Path(Elp::new(path.hops.clone()).ok()?);
            let rank = ranks.partition_point(|&rank| *rank < path.priorities);
            let weight = (path.weight / heaviest * 255.0).ceil() as u8;
            Some(Locator {
                priority: rank.min(Locator::LAST_RESORT.into()) as u8,
                weight,
                ..target.into()
            })
        };
        (
            partial_paths.iter().filter_map(finish).collect(),
            expansion.looked_up,
            expansion.is_complete,
        )
    }

    /// The paths that a locator stands for. There are none if its lookups loop or go too deep.
    fn partial_paths(&self, locator: &Locator, expansion: &mut Expansion) -> Vec<PartialPath> {
        let start = PartialPath {
            hops: Vec::new(),
            priorities: vec![locator.priority],
            weight: locator.weight.into(),
        };
        let mut partial_paths = Vec::from_iter(locator.is_usable().then_some(start));
        for hop in locator.target.hops().filter(|_| locator.is_usable()) {
            let parts = self.parts(hop, expansion);
            let join = |(head, part): (&PartialPath, &PartialPath)| PartialPath {
                hops: [&head.hops[..], &part.hops].concat(),
                priorities: [&head.priorities[..], &part.priorities].concat(),
                weight: head.weight * part.weight,
            };
            let pairs =
                partial_paths.iter().flat_map(|head| parts.iter().map(move |part| (head, part)));
            partial_paths = pairs
                .map(join)
                .filter(|path| path.hops.len() <= Elp::MAX_HOPS)
                .take(MAX_PATHS)
                .collect();
        }
        partial_paths
    }

    /// What takes the place of one hop. The best priority of each lookup counts as no priority at all,
    /// and the weights of each priority add up to 1.
    fn parts(&self, hop: Hop, expansion: &mut Expansion) -> Vec<PartialPath> {
        let itself = || {
            vec![PartialPath {
                hops: vec![Hop { lookup: false, ..hop }],
                priorities: Vec::new(),
                weight: 1.0,
            }]
        };
        if !hop.lookup {
            return itself();
        }
        if expansion.stack.contains(&hop.rloc)
            || expansion.stack.len() == MAX_DEPTH
            || expansion.looked_up.len() == MAX_LOOKUPS
        {
            return Vec::new();
        }
        expansion.looked_up.push(hop.rloc);
        let Some(mapping) = self
            .general(host(hop.rloc))
            .map(|(eid, stored)| stored.to_mapping((eid, None), Duration::ZERO))
        else {
            let is_overdue =
                self.lookups.all.get(&host(hop.rloc)).is_some_and(|lookup| lookup.is_overdue);
            expansion.is_complete &= is_overdue || !self.resolves;
            return itself();
        };
        if mapping.locators.is_empty() {
            let is_barred =
                matches!(mapping.action, NegativeAction::Drop | NegativeAction::PolicyDenied);
            return if is_barred { Vec::new() } else { itself() };
        }
        expansion.stack.push(hop.rloc);
        let mut parts: Vec<_> = mapping
            .locators
            .iter()
            .flat_map(|locator| self.partial_paths(locator, expansion))
            .collect();
        expansion.stack.pop();
        parts.sort_by(|a, b| a.priorities.cmp(&b.priorities));
        parts.truncate(MAX_PATHS);
        for (tier, rank) in parts.chunk_by_mut(|a, b| a.priorities == b.priorities).zip(0..) {
            let (total, count) =
                (tier.iter().map(|part| part.weight).sum::<f64>(), tier.len() as f64);
            for part in tier {
                part.weight = if total == 0.0 { 1.0 / count } else { part.weight / total };
                part.priorities = Vec::from_iter((rank > 0).then_some(rank));
                part.hops.iter_mut().for_each(|it| it.strict &= hop.strict);
                part.hops.last_mut().into_iter().for_each(|last| last.probe &= hop.probe);
            }
        }
        parts
    }

    /// Keeps the mapping of a hop fresh, though no packet is addressed to it, or asks for it.
    pub(super) fn review_lookup(&mut self, now: Instant, host: EidPrefix) {
        let is_known = self.touch(now, host) || !self.resolves;
        let Some(lookup) = self.lookups.all.get_mut(&host) else { return };
        let is_late = !is_known && lookup.is_asked;
        if is_late && !lookup.is_overdue {
            self.actions.extend(lookup.dependents.keys().map(|&key| Action::Republish(key)));
        }
        (lookup.is_asked, lookup.is_overdue) = (!is_known, is_late);
        if !is_known {
            self.actions.push_back(Action::Ask(host, Reason::Refresh, now, now + HOLD_TIME));
        }
        self.lookups
            .reviews
            .set(host, now + if is_known || is_late { REVIEW } else { ANSWER_TIMEOUT });
    }
}
