//! From what ETRs have registered under one key to what is served for it.

use std::cmp::{Ordering, Reverse};

use hashbrown::{HashMap, HashSet};
use locus_wire::control::{MAX_COUNT, UNREGISTERED_TTL};
use locus_wire::{Age, Locator, Mapping, Replica, Rloc, Target};

use crate::agreement::difference;
use crate::registration::Registration;
use crate::registry::Served;

/// `withdrawn` has the RLOCs of the ETRs that have withdrawn the prefix.
pub(crate) fn combine(all: &[Registration], withdrawn: &[Rloc]) -> Option<Served> {
    let latest = &all.last()?.mapping;
    if latest.eid.is_group() {
        return Some(replicate_to(latest.clone(), all.iter().map(|it| &it.mapping)).into());
    }
    let preferred = preferred(all)?;
    let mut mapping = preferred.mapping.clone();
    if preferred.merge {
        merge(&mut mapping, all);
    }
    let is_peer = |it: &&Registration| {
        it.mapping.version == preferred.mapping.version && rank(it) == rank(preferred)
    };
    let mut peers: Vec<_> = all.iter().filter(is_peer).collect();
    let mut is_known_to_all = true;
    if all.len() > 1 || !withdrawn.is_empty() {
        correct_reachability(&mut mapping, all, withdrawn);
        let giving_way: HashSet<_> = all.iter().flat_map(Registration::giving_way).collect();
        for locator in mapping.locators.iter_mut().filter(|it| giving_way.contains(&it.target)) {
            locator.priority = locator.priority.max(Locator::LAST_RESORT);
        }
        let state = |it: &Locator| (it.reachable, it.priority == Locator::LAST_RESORT);
        let served: HashMap<_, _> =
            mapping.locators.iter().map(|it| (&it.target, state(it))).collect();
        let mut stated = peers.iter().flat_map(|it| &it.mapping.locators);
        is_known_to_all =
            stated.all(|it| served.get(&it.target).is_none_or(|&known| known == state(it)));
    }
    if !is_known_to_all {
        // An ETR that does not know of the failure will not tell the ITRs when it is over.
        mapping.ttl = mapping.ttl.min(UNREGISTERED_TTL);
    }
    // No single ETR knows a merged mapping.
    let is_proxied = all.iter().any(|it| it.proxy_reply || it.site.proxy_reply || it.merge);
    let mut etrs = Vec::new();
    if is_known_to_all && !is_proxied {
        peers.sort_by_key(|it| {
            (it.is_cut_off(), !std::ptr::eq(*it, preferred), Reverse(it.renewed))
        });
        // One that names other locators may have lost the prefix, and would answer for a shorter one.
        let agreeing = peers.iter().filter(|it| difference(preferred, it).is_none());
        etrs.extend(agreeing.map(|it| it.etr()));
    }
    Some(Served { mapping: mapping.unmarked(), etrs: etrs.into() })
}

/// The registration that speaks for a prefix. Of those that work, it is the one with the newest version
/// that changed last.
pub(crate) fn preferred(all: &[Registration]) -> Option<&Registration> {
    all.iter().reduce(|best, later| {
        let is_older = later.mapping.version.compared_to(best.mapping.version) == Some(Age::Older);
        match rank(later).cmp(&rank(best)) {
            Ordering::Greater => later,
            Ordering::Equal if !is_older => later,
            _ => best,
        }
    })
}

fn rank(registration: &Registration) -> (bool, bool) {
    (registration.is_deliverable(), !registration.is_stale)
}

/// Adds the locators of all that ask for merging. Each ETR has the last word on its own.
fn merge(mapping: &mut Mapping, all: &[Registration]) {
    let mut places: HashMap<_, _> =
        mapping.locators.iter().map(|it| it.target.clone()).zip(0..).collect();
    for locator in all.iter().rev().filter(|it| it.merge).flat_map(|it| &it.mapping.locators) {
        let has_room = mapping.locators.len() < MAX_COUNT;
        match places.get(&locator.target).map(|&place| &mut mapping.locators[place]) {
            Some(known) if locator.is_local && !known.is_local => known.clone_from(locator),
            None if has_room => {
                places.insert(locator.target.clone(), mapping.locators.len());
                mapping.locators.push(locator.clone());
            }
            _ => {}
        }
    }
}

/// What is known of a locator from its ETR. Of several that share an anycast RLOC, the best counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Down,
    /// The ETR has withdrawn or does not answer the server. It is still better than no locator at all.
    Doubtful,
    Up,
}

/// Gives each locator the R bit that its own ETR has registered.
fn correct_reachability(mapping: &mut Mapping, all: &[Registration], withdrawn: &[Rloc]) {
    let mut states = HashMap::new();
    for registration in all {
        for locator in registration.own_locators() {
            let state = match locator.reachable {
                false => State::Down,
                true if registration.is_stale => State::Doubtful,
                true if registration.mapping.version == mapping.version => State::Up,
                // A newer version may have taken the locator out of use.
                true => continue,
            };
            let best = states.entry(&locator.target).or_insert(state);
            *best = state.max(*best);
        }
    }
    let state_of = |locator: &Locator| {
        let has_withdrawn = locator.target.etr().is_some_and(|etr| withdrawn.contains(&etr));
        let stated = if locator.reachable { State::Up } else { State::Down };
        match states.get(&locator.target).copied().or(has_withdrawn.then_some(State::Doubtful)) {
            Some(State::Doubtful) => stated.min(State::Doubtful),
            state => state.unwrap_or(stated),
        }
    };
    let has_better = mapping
        .locators
        .iter()
        .any(|it| state_of(it) == State::Up && it.priority != Locator::NEVER);
    let least = if has_better { State::Up } else { State::Doubtful };
    mapping.locators.iter_mut().for_each(|it| it.reachable = state_of(it) >= least);
}

/// `mapping` with one replication list that reaches every receiver of `parts` once (RFC 8378 section 5.1.3).
pub(crate) fn replicate_to<'a>(
    mapping: Mapping,
    parts: impl Iterator<Item = &'a Mapping>,
) -> Mapping {
    let usable = parts.flat_map(|part| &part.locators).filter(|locator| locator.reachable);
    let mut replicas: Vec<Replica> = Vec::new();
    for locator in usable {
        match &locator.target {
            // The unicast priority says nothing about a list, and lispers.net makes it 255.
            Target::Replication(listed) => replicas.extend_from_slice(listed),
            target if locator.priority.min(locator.multicast_priority) != Locator::NEVER => {
                replicas.push(Replica { level: 128, target: target.clone() })
            }
            _ => {}
        }
    }
    // A site or a delivery group that a path reaches needs no second copy.
    replicas.sort_by_key(|replica| matches!(replica.target, Target::Rloc(_)));
    let mut reached = HashSet::new();
    replicas.retain(|Replica { target, .. }| {
        let is_new = target.etr().is_some_and(|end| reached.insert(end));
        reached
            .extend(target.hops().map(|hop| hop.rloc).filter(|hop| is_new && hop.0.is_multicast()));
        is_new
    });
    replicas.sort_by_cached_key(|replica| replica.target.hops().collect::<Vec<_>>());
    replicas.truncate(MAX_COUNT);
    Mapping {
        locators: vec![Locator { multicast_priority: 1, ..Target::Replication(replicas).into() }],
        ..mapping
    }
}
