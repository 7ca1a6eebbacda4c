//! What the answer to a probe says about the prefix that the probe has named.

use std::hash::{DefaultHasher, Hash, Hasher};

use locus_wire::control::Record;
use locus_wire::{EidPrefix, Locator, Mapping, NegativeAction, Rloc, Target};

/// It is compared, never believed: mappings come from the mapping system alone.
#[derive(Clone, Copy, Default)]
pub(in crate::reachability) struct Verdict {
    /// Whether the router says that it cannot deliver the prefix's packets.
    pub(super) refuses: bool,
    /// Whether the cached mapping already has it as the last resort.
    pub(super) is_known: bool,
    /// The [`digest`] of the mapping that it states, if it states one.
    pub(super) stated: Option<u64>,
    /// That of the cached mapping, if the router should state the same.
    pub(super) cached: Option<u64>,
}

impl Verdict {
    pub(in crate::reachability) fn new(
        rloc: Rloc,
        eid: EidPrefix,
        records: &[Record],
        cached: Option<&Mapping>,
    ) -> Self {
        let mappings =
            || records.iter().map(|record| &record.mapping).filter(|it| it.source.is_none());
        let around = mappings().filter(|it| it.eid.covers(eid)).max_by_key(|it| it.eid);
        let Some(mapping) = around.or_else(|| mappings().next()) else { return Self::default() };
        // The Open Overlay Router's RTR answers every probe so.
        if mapping.locators.is_empty() && mapping.action == NegativeAction::NoAction {
            return Self::default();
        }
        // An RTR or a proxy that has no mapping names just itself.
        let has_path = mapping.locators.iter().any(|it| matches!(it.target, Target::Path(_)));
        let is_comparable =
            |it: &&Mapping| has_path || it.locators.iter().any(|it| it.target.etr() == Some(rloc));
        let is_last_resort =
            |it: &Locator| it.target.visits(rloc) && it.priority == Locator::LAST_RESORT;
        Self {
            refuses: mapping.locators.is_empty() || has_clear_r_bit(rloc, &mapping.locators),
            is_known: cached.iter().flat_map(|it| &it.locators).any(is_last_resort),
            stated: Some(digest(mapping)),
            cached: cached.filter(is_comparable).map(digest),
        }
    }
}

/// Several paths may lead through one RLOC. A router behind a NAT marks another address as the probed one.
fn has_clear_r_bit(rloc: Rloc, locators: &[Locator]) -> bool {
    let is_listed = locators.iter().any(|locator| locator.target.visits(rloc));
    let is_probed = |it: &&Locator| if is_listed { it.target.visits(rloc) } else { it.is_probed };
    let mut probed = locators.iter().filter(is_probed).peekable();
    probed.peek().is_some() && probed.all(|locator| !locator.reachable)
}

/// Changes with all that decides where a mapping's packets go, and not with the order of its locators.
fn digest(mapping: &Mapping) -> u64 {
    fn hash(value: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        hasher.finish()
    }
    let locators = mapping.locators.iter().filter(|it| it.priority != Locator::NEVER);
    let locators = locators.map(|it| hash((&it.target, it.priority, it.weight, it.reachable)));
    locators.fold(hash((mapping.eid, mapping.version)), u64::wrapping_add)
}
