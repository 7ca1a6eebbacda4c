//! Who may register what.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use locus_config::Site;
use locus_tables::PrefixMap;
use locus_wire::control::UNREGISTERED_TTL;
use locus_wire::{EidPrefix, Mapping, NegativeAction};

/// RFC 9301 section 8.3.
const NOT_AN_EID_TTL: Duration = Duration::from_mins(15);

#[derive(Default)]
pub(crate) struct Sites {
    /// Each configured prefix with its site, and whether parts of it may be registered.
    prefixes: PrefixMap<(Arc<Site>, bool)>,
    /// Each configured prefix of groups, with the sites that share it.
    groups: PrefixMap<Vec<Arc<Site>>>,
    by_name: BTreeMap<String, Arc<Site>>,
}

impl Sites {
    pub(crate) fn new(sites: &[Site]) -> Self {
        let by_name: BTreeMap<_, _> =
            sites.iter().map(|site| (site.name.clone(), Arc::new(site.clone()))).collect();
        let (mut prefixes, mut groups) = (PrefixMap::default(), PrefixMap::<Vec<_>>::default());
        for site in by_name.values() {
            site.groups.iter().for_each(|&it| groups.entry(it).or_default().push(Arc::clone(site)));
            prefixes.extend(
                site.prefixes
                    .iter()
                    .map(|prefix| (prefix.eid, (Arc::clone(site), prefix.more_specifics))),
            );
        }
        Self { prefixes, groups, by_name }
    }

    /// Whether these are its sites, as they are.
    pub(crate) fn are(&self, sites: &[Site]) -> bool {
        sites.len() == self.by_name.len()
            && sites.iter().all(|site| self.named(&site.name).is_some_and(|own| **own == *site))
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Arc<Site>> {
        self.by_name.get(name)
    }

    /// Every site once, beginning after the one of this name.
    pub(crate) fn all_from(&self, name: &str) -> impl Iterator<Item = &Arc<Site>> {
        let after = self.by_name.range::<str, _>((Excluded(name), Unbounded));
        after.chain(self.by_name.range::<str, _>((Unbounded, Included(name)))).map(|(_, site)| site)
    }

    /// Whether a site may register `eid`. Groups are not any one site's.
    pub(crate) fn allows(&self, site: &Site, eid: EidPrefix) -> bool {
        match eid.is_group() {
            true => site.groups.iter().any(|groups| groups.covers(eid)),
            false => self.owner(eid).is_some_and(|owner| owner.name == site.name),
        }
    }

    /// The sites that may register `eid`.
    pub(crate) fn allowed(&self, eid: EidPrefix) -> impl Iterator<Item = &Arc<Site>> {
        let of_group = self.groups.covers(eid).flat_map(|(_, sites)| sites);
        self.owner(eid).filter(|_| !eid.is_group()).into_iter().chain(of_group)
    }

    /// The site that may register `eid`. One site's prefix inside another's belongs to it alone.
    fn owner(&self, eid: EidPrefix) -> Option<&Arc<Site>> {
        let (configured, (site, more_specifics)) = self.prefixes.cover(eid)?;
        (configured == eid || *more_specifics).then_some(site)
    }

    /// Whether `host` is in a configured prefix.
    pub(crate) fn contains(&self, host: EidPrefix) -> bool {
        self.prefixes.cover(host).is_some()
    }

    /// The configured prefixes that `eid` covers.
    pub(crate) fn inside(&self, eid: EidPrefix) -> impl Iterator<Item = EidPrefix> {
        self.prefixes.inside(eid).map(|(configured, _)| configured)
    }

    /// Whether `host` is in a configured prefix that is longer than `cover`.
    pub(crate) fn has_between(&self, cover: EidPrefix, host: EidPrefix) -> bool {
        self.prefixes.cover(host).is_some_and(|(configured, _)| !configured.covers(cover))
    }

    /// The negative mapping for `host`: as wide as `gap`, which has no mappings, but not so wide as to
    /// hide a site that may register soon.
    pub(crate) fn negative(&self, host: EidPrefix, gap: EidPrefix) -> Mapping {
        let own_gap = self.prefixes.gap(host);
        let ttl = if self.contains(host) { UNREGISTERED_TTL } else { NOT_AN_EID_TTL };
        Mapping::negative(
            if gap.covers(own_gap) { own_gap } else { gap },
            NegativeAction::Native,
            ttl,
        )
    }
}
