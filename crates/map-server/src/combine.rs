//! From what ETRs have registered under one key to what is served for it.

use std::net::IpAddr;

use hashbrown::{HashMap, HashSet};
use locus_wire::control::MAX_COUNT;
use locus_wire::{Locator, Mapping, Replica, Target};

use crate::registry::{Registration, Served};

/// The registration that changed last speaks for the prefix. If it asks for merging, the locators of
/// the others that do join it, and each ETR has the last word on its own.
pub(crate) fn combine(all: &[Registration]) -> Option<Served> {
    let latest = all.last()?;
    let mut mapping = latest.mapping.clone();
    if mapping.eid.is_group() {
        return Some(Served {
            mapping: replicate_to(mapping, all.iter().map(|it| &it.mapping)),
            etr: None,
        });
    }
    if latest.merge {
        let mut places: HashMap<_, _> =
            latest.mapping.locators.iter().map(|it| &it.target).zip(0..).collect();
        for locator in all.iter().rev().filter(|it| it.merge).flat_map(|it| &it.mapping.locators) {
            let has_room = mapping.locators.len() < MAX_COUNT;
            match places.get(&locator.target).map(|&place| &mut mapping.locators[place]) {
                Some(known) if locator.is_local && !known.is_local => known.clone_from(locator),
                None if has_room => {
                    places.insert(&locator.target, mapping.locators.len());
                    mapping.locators.push(locator.clone());
                }
                _ => {}
            }
        }
    }
    // No single ETR knows a merged mapping.
    let is_proxied =
        all.iter().any(|other| other.proxy_reply || other.site.proxy_reply || other.merge);
    Some(Served { mapping: mapping.unmarked(), etr: (!is_proxied).then(|| etr_of(all)).flatten() })
}

/// Where requests are forwarded to: the ETR that registered the served version most recently. The MAC
/// does not cover the sender's address, so that counts only if it is a locator or there is nothing better.
fn etr_of(all: &[Registration]) -> Option<IpAddr> {
    let version = all.last()?.mapping.version;
    let current = all.iter().filter(|registration| registration.mapping.version == version);
    let Registration { mapping, sender, .. } =
        current.max_by_key(|registration| registration.expires)?;
    let address = |locator: &Locator| {
        Some(locator.target.etr()?.0)
            .filter(|etr| locator.reachable && etr.is_ipv4() == sender.is_ipv4())
    };
    let candidates =
        mapping.locators.iter().filter_map(|locator| Some((address(locator)?, locator.is_local)));
    let best = candidates
        .filter(|&(etr, is_local)| is_local || etr == *sender)
        .max_by_key(|(etr, _)| etr == sender);
    Some(best.map_or(*sender, |(etr, _)| etr))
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
