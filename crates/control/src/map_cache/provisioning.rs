//! Entries that come from the operator or from the last run, and the limits on them.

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

    pub(crate) fn delete(&mut self, key: MappingKey) {
        self.caches.of_mut(key.0).delete(key);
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

    pub(crate) fn check_room(&self, key @ (eid, source): MappingKey) -> Result<(), ProvisionError> {
        let is_there = self.check_unconfigured(key)?.is_some_and(Origin::is_provisioned);
        match self.caches.of(eid).provisioned_counts(eid) {
            _ if is_there => Ok(()),
            (MAX_PROVISIONED_PREFIXES.., _) => Err(ProvisionError::Full),
            (_, MAX_SOURCES..) if source.is_some() => Err(ProvisionError::TooManySources(eid)),
            _ => Ok(()),
        }
    }
}
