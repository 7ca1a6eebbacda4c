//! Whether the ETRs of a site say the same about a prefix, as they must (RFC 9302 section 9).

use std::fmt;
use std::net::IpAddr;

use hashbrown::HashSet;
use locus_wire::{Locator, MapVersion, Target};

use crate::combine::preferred;
use crate::registration::Registration;

/// How one ETR differs from the registration that speaks for a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disagreement {
    /// It has this other version.
    Version(IpAddr, MapVersion),
    /// It has other locators.
    Locators(IpAddr),
}

impl fmt::Display for Disagreement {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(etr, version) if version.is_null() => write!(out, "{etr} has no version"),
            Self::Version(etr, version) => write!(out, "{etr} has version {version}"),
            Self::Locators(etr) => write!(out, "{etr} has other locators"),
        }
    }
}

/// The first difference from the preferred registration.
pub(crate) fn disagreement(all: &[Registration]) -> Option<Disagreement> {
    let preferred = preferred(all)?;
    all.iter().find_map(|other| difference(preferred, other))
}

/// The registrations that `new` contradicts, and whose word counts for more: the preferred one, and those
/// of the ETRs whose locators it calls unreachable. Their ETRs may have died.
pub(crate) fn contradicted<'a>(
    all: &'a [Registration],
    new: &'a Registration,
) -> impl Iterator<Item = &'a Registration> {
    let down: HashSet<_> =
        new.mapping.locators.iter().filter(|it| !it.reachable).map(|it| &it.target).collect();
    let is_called_down = move |other: &&Registration| {
        other.own_locators().any(|it| it.reachable && down.contains(&it.target))
    };
    let overruling = preferred(all).filter(|it| difference(it, new).is_some());
    all.iter().filter(is_called_down).chain(overruling).filter(|other| other.sender != new.sender)
}

/// Each ETR knows best which locators it can reach, and those that ask for merging are meant to have
/// different ones.
pub(crate) fn difference(preferred: &Registration, other: &Registration) -> Option<Disagreement> {
    if other.mapping.version != preferred.mapping.version {
        return Some(Disagreement::Version(other.sender, other.mapping.version));
    }
    let is_compared = !(std::ptr::eq(preferred, other) || preferred.merge && other.merge);
    let giving_way: HashSet<_> = preferred.giving_way().chain(other.giving_way()).collect();
    (is_compared && shares(preferred, &giving_way) != shares(other, &giving_way))
        .then_some(Disagreement::Locators(other.sender))
}

fn shares<'a>(
    registration: &'a Registration,
    giving_way: &HashSet<&Target>,
) -> HashSet<(&'a Target, Option<u8>, u8)> {
    let priority = |it: &Locator| (!giving_way.contains(&it.target)).then_some(it.priority);
    registration.mapping.locators.iter().map(|it| (&it.target, priority(it), it.weight)).collect()
}
