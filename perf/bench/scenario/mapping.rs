//! Entries of the database and the Map-Cache.

use std::net::IpAddr;

use serde::Serialize;

use super::addresses::{Family, Prefix};

/// The Map-Versions of the router's own sites, and of all others.
pub(super) const OWN_VERSION: u16 = 69;
const REMOTE_VERSION: u16 = 7;

#[derive(Clone, Serialize)]
pub(crate) struct Mapping {
    pub(crate) eid: Prefix,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) source: Option<Prefix>,
    pub(crate) instance: u32,
    pub(crate) version: u16,
    pub(crate) locators: Vec<Locator>,
}

impl Mapping {
    pub(super) fn remote(eid: Prefix, instance: u32, locators: Vec<Locator>) -> Self {
        Self { eid, source: None, instance, version: REMOTE_VERSION, locators }
    }

    /// The `n`th of many, with one RLOC of its own family.
    pub(crate) fn numbered(family: Family, instance: u32, n: u32) -> Self {
        Self::remote(family.eid(n), instance, vec![Locator::to(family.rloc(n))])
    }

    /// Its line for `locus map-cache load`.
    pub(crate) fn to_json(&self) -> String {
        serde_json::to_string(self).expect("it is plain data")
    }

    /// The ETR of its first locator.
    pub(super) fn etr(&self) -> IpAddr {
        *self.locators[0].hops().last().expect("a path has hops")
    }
}

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub(crate) enum Locator {
    Rloc { rloc: IpAddr, weight: u8 },
    Path { path: Vec<IpAddr> },
}

impl Locator {
    pub(super) fn to(rloc: IpAddr) -> Self {
        Self::Rloc { rloc, weight: 100 }
    }

    pub(super) fn hops(&self) -> &[IpAddr] {
        match self {
            Self::Rloc { rloc, .. } => std::slice::from_ref(rloc),
            Self::Path { path } => path,
        }
    }
}

/// What the locators of a set of mappings are like.
#[derive(Clone, Copy)]
pub(super) enum Locators {
    One,
    /// Three of one priority, with different weights.
    Weighted,
    /// A path through one RTR.
    Path,
    /// A path through this RLOC and then another RTR.
    PathFrom(IpAddr),
}

impl Locators {
    /// Those of the `n`th mapping, with RLOCs of this family.
    pub(super) fn numbered(self, family: Family, n: u32) -> Vec<Locator> {
        let (rtr, etr) = (family.rtr(n), family.rloc(n));
        match self {
            Self::One => vec![Locator::to(etr)],
            Self::Weighted => Vec::from_iter(
                [50, 30, 20]
                    .into_iter()
                    .zip(n..)
                    .map(|(weight, n)| Locator::Rloc { rloc: family.rloc(n), weight }),
            ),
            Self::Path => vec![Locator::Path { path: vec![rtr, etr] }],
            Self::PathFrom(first) => vec![Locator::Path { path: vec![first, rtr, etr] }],
        }
    }
}
