//! Entries that come from the operator or from the last run, and the limits on them.

use std::collections::BTreeSet;
use std::time::Instant;

use locus_config::{MAX_PROVISIONED_PREFIXES, MAX_SOURCES};
use locus_wire::{EidPrefix, Mapping, MappingKey};

use super::{MapCache, Origin};
use crate::context::Context;

/// Why an entry is not added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum ProvisionError {
    #[error("{0} is in the configuration\n  fix: change it there, and run `locus reload`")]
    Configured(EidPrefix),
    #[error(
        "the Map-Cache has no entry for just {0}\n  fix: name one that `locus show map-cache` lists, with its instance and source"
    )]
    Absent(EidPrefix),
    #[error(
        "the Map-Cache has {MAX_PROVISIONED_PREFIXES} static and added prefixes\n  fix: remove some, or have a Map-Server serve them"
    )]
    Full,
    #[error("{0} has entries for {MAX_SOURCES} sources\n  fix: join some into shorter prefixes")]
    TooManySources(EidPrefix),
}

impl MapCache {
    pub(crate) fn provision(
        &mut self,
        now: Instant,
        mapping: Mapping,
        origin: Origin,
        cx: &mut Context,
    ) {
        let eid = mapping.eid;
        self.caches.of_mut(eid).provision(now, mapping, origin, &mut cx.ip);
        self.release_held(eid, cx);
    }

    pub(crate) fn delete(&mut self, now: Instant, key: MappingKey) {
        self.caches.of_mut(key.0).delete(now, key);
    }

    pub(crate) fn forget(&mut self, eid: EidPrefix) {
        self.caches.of_mut(eid).forget(eid);
    }

    /// Takes the mappings that the last run had learned for one prefix.
    pub(crate) fn restore(&mut self, now: Instant, mappings: &[Mapping], cx: &mut Context) {
        self.caches.of_mut(mappings[0].eid).restore(now, mappings.into(), &mut cx.ip);
    }

    /// Where the entry with this key is from, if there is one and a command may change it.
    pub(crate) fn check_unconfigured(
        &self,
        key: MappingKey,
    ) -> Result<Option<Origin>, ProvisionError> {
        match self.caches.of(key.0).origin(key) {
            Some(Origin::Static) => Err(ProvisionError::Configured(key.0)),
            other => Ok(other),
        }
    }

    /// Whether the Map-Cache would be within its limits with all of these entries.
    pub(crate) fn check_room(&self, keys: &[MappingKey]) -> Result<(), ProvisionError> {
        let mut new = BTreeSet::new();
        for &key in keys {
            if !self.check_unconfigured(key)?.is_some_and(Origin::is_provisioned) {
                new.insert(key);
            }
        }
        let mut new_prefixes = 0;
        for keys in Vec::from_iter(new).chunk_by(|(a, _), (b, _)| a == b) {
            let (eid, cache) = (keys[0].0, self.caches.of(keys[0].0));
            let sources = cache.provisioned_sources(eid);
            new_prefixes += usize::from(sources.is_none());
            if cache.provisioned_prefixes() + new_prefixes > MAX_PROVISIONED_PREFIXES {
                return Err(ProvisionError::Full);
            }
            let new_sources = keys.iter().filter(|(_, source)| source.is_some()).count();
            if sources.unwrap_or(0) + new_sources > MAX_SOURCES {
                return Err(ProvisionError::TooManySources(eid));
            }
        }
        Ok(())
    }
}
