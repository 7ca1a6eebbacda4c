//! Whether the ETRs of a site say the same about a prefix, as they must (RFC 9302 section 9).

use std::fmt;
use std::net::IpAddr;

use hashbrown::HashSet;
use locus_wire::{MapVersion, Target};

use crate::registry::Registration;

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

/// The first difference from the last of `all`. Each ETR knows best which locators it can reach, and
/// those that ask for merging are meant to have different ones.
pub(crate) fn disagreement(all: &[Registration]) -> Option<Disagreement> {
    let (latest, others) = all.split_last()?;
    others.iter().find_map(|other| {
        if other.mapping.version != latest.mapping.version {
            return Some(Disagreement::Version(other.sender, other.mapping.version));
        }
        let may_differ = latest.merge && other.merge;
        (!may_differ && shares(latest) != shares(other))
            .then_some(Disagreement::Locators(other.sender))
    })
}

fn shares(registration: &Registration) -> HashSet<(&Target, u8, u8)> {
    registration.mapping.locators.iter().map(|it| (&it.target, it.priority, it.weight)).collect()
}
