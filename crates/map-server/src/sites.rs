//! Who may register what.

use std::sync::Arc;
use std::time::Duration;

use locus_config::Site;
use locus_tables::PrefixMap;
use locus_wire::{EidPrefix, Mapping, NegativeAction};

/// The negative TTLs of RFC 9301 section 8.3.
pub(crate) const UNREGISTERED_TTL: Duration = Duration::from_mins(1);
const NOT_AN_EID_TTL: Duration = Duration::from_mins(15);

/// Each configured prefix with its site, and whether parts of it may be registered.
#[derive(Default)]
pub(crate) struct Sites(PrefixMap<(Arc<Site>, bool)>);

impl Sites {
    pub(crate) fn new(sites: &[Site]) -> Self {
        let mut prefixes = PrefixMap::default();
        for site in sites.iter().cloned().map(Arc::new) {
            prefixes.extend(
                site.prefixes
                    .iter()
                    .map(|prefix| (prefix.eid, (Arc::clone(&site), prefix.more_specifics))),
            );
        }
        Self(prefixes)
    }

    /// The site that may register `eid`. One site's prefix inside another's belongs to it alone.
    pub(crate) fn owner(&self, eid: EidPrefix) -> Option<&Arc<Site>> {
        let (configured, (site, more_specifics)) = self.0.cover(eid)?;
        (configured == eid || *more_specifics).then_some(site)
    }

    /// The configured prefixes that `eid` covers.
    pub(crate) fn inside(&self, eid: EidPrefix) -> impl Iterator<Item = EidPrefix> {
        self.0.inside(eid).map(|(configured, _)| configured)
    }

    /// Whether `host` is in a configured prefix that is longer than `cover`.
    pub(crate) fn has_between(&self, cover: EidPrefix, host: EidPrefix) -> bool {
        self.0.cover(host).is_some_and(|(configured, _)| !configured.covers(cover))
    }

    /// The negative mapping for `host`: as wide as `gap`, which has no mappings, but not so wide as to
    /// hide a site that may register soon.
    pub(crate) fn negative(&self, host: EidPrefix, gap: EidPrefix) -> Mapping {
        let own_gap = self.0.gap(host);
        let ttl = if self.0.cover(host).is_some() { UNREGISTERED_TTL } else { NOT_AN_EID_TTL };
        Mapping::negative(
            if gap.covers(own_gap) { own_gap } else { gap },
            NegativeAction::Native,
            ttl,
        )
    }
}
