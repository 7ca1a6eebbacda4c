//! What a mapping from the operator must satisfy, whether it comes as YAML, as JSON or as a record.

use std::net::IpAddr;

use locus_wire::{Locator, Mapping, NegativeAction, Rloc, Target, ip};

/// A mapping record counts its locators in one byte.
const MAX_LOCATORS: usize = 255;

/// What a mapping can have in place of locators, by name.
pub(crate) const ACTIONS: [(&str, NegativeAction); 3] = [
    ("drop", NegativeAction::Drop),
    ("native", NegativeAction::Native),
    ("resolve", NegativeAction::SendRequest),
];

/// A rule that is broken.
#[derive(Debug, thiserror::Error)]
#[error("{cause}\n  fix: {remedy}")]
pub struct Violation {
    pub(crate) cause: String,
    pub(crate) remedy: String,
}

fn fail<T>(cause: impl Into<String>, remedy: impl Into<String>) -> Result<T, Violation> {
    Err(Violation { cause: cause.into(), remedy: remedy.into() })
}

/// Holds a mapping that was not read from text to the rules of `map_cache.static`.
pub fn check_mapping(Mapping { eid, locators, action, .. }: &Mapping) -> Result<(), Violation> {
    locators_or_action(locators, ACTIONS.iter().any(|(_, known)| known == action))?;
    for (index, locator) in locators.iter().enumerate() {
        if let Target::Replication(_) = locator.target {
            return fail("a locator is a replication list", "give each entry as a locator");
        }
        locator.target.hops().try_for_each(|hop| rloc(hop.rloc.0, eid.is_group()).map(drop))?;
        next_locator(&locators[..index], locator)?;
    }
    Ok(())
}

/// Whether a router can act on an entry of its Map-Cache, if that has the action `resolve`.
pub fn check_resolvable(mapping: &Mapping, has_resolvers: bool) -> Result<(), Violation> {
    let eid = mapping.eid;
    match mapping.action {
        NegativeAction::SendRequest if !has_resolvers => fail(
            format!("{eid} is to be resolved, and there is nobody to ask"),
            "list a Map-Resolver under `mapping_system.resolvers`",
        ),
        NegativeAction::SendRequest if mapping.source.is_some() => fail(
            format!("{eid} can be resolved only for all sources"),
            "remove `source`, and give the other sources entries of their own",
        ),
        _ => Ok(()),
    }
}

pub(crate) fn locators_or_action(locators: &[Locator], has_action: bool) -> Result<(), Violation> {
    match (locators.is_empty(), has_action) {
        (true, false) => fail(
            "the mapping has no locators",
            "add `locators`, or `action: drop`, `action: native` or `action: resolve`",
        ),
        (false, true) => {
            fail("the mapping has both `locators` and `action`", "keep one of the two")
        }
        _ => Ok(()),
    }
}

/// Whether `locator` may follow the `earlier` ones of its mapping.
pub fn next_locator(earlier: &[Locator], locator: &Locator) -> Result<(), Violation> {
    if earlier.len() == MAX_LOCATORS {
        return fail("the mapping has too many locators", format!("keep to {MAX_LOCATORS}"));
    }
    if earlier.iter().any(|earlier| earlier.target == locator.target) {
        return fail("the mapping already has this locator", "keep one, and add up the weights");
    }
    Ok(())
}

/// The RLOC at `address`. In the mapping of a group it may be a delivery group.
pub(crate) fn rloc(address: IpAddr, is_group: bool) -> Result<Rloc, Violation> {
    if ip::is_routable(address) || is_group && ip::is_routable_group(address) {
        return Ok(Rloc(address));
    }
    fail(
        format!("{address} is unspecified, loopback, link-local, multicast or broadcast"),
        "use a unicast address that the underlay routes",
    )
}
