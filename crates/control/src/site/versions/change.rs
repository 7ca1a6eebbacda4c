//! The changes that may call for new versions, and their results.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use locus_config::Config;
use locus_wire::{EidPrefix, MapVersion, Mapping, Rloc};

use super::VersionedDatabase;
use crate::AddedRlocs;

/// Something that may call for new versions.
#[derive(Clone, Debug)]
pub enum Change {
    /// The configuration has been read again.
    Reload(Arc<Config>),
    /// An RLOC is to be withdrawn.
    Drain(Rloc),
    /// It is to return.
    Undrain(Rloc),
    /// The link that has these RLOCs is up, or down.
    Link(Vec<Rloc>, bool),
    /// The interfaces have these addresses besides those that are configured.
    Addresses(AddedRlocs),
}

/// Why a change is not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Refusal {
    #[error("the locators of {eid} change, but it is at version {current} and gets no newer one\n  fix: set its `version` to {}", current.next())]
    NeedsVersion { eid: EidPrefix, current: MapVersion },
    #[error("{eid} takes over addresses that are cached as {from} at version {current}\n  fix: set its `version` to {}", current.next())]
    TakesOver { eid: EidPrefix, from: EidPrefix, current: MapVersion },
    #[error("the version of {eid} would go back from {current}\n  fix: set its `version` to {current} or {}", current.next())]
    Backwards { eid: EidPrefix, current: MapVersion },
    #[error(
        "{eid} would lose its version, and so the packets of every ITR that has it cached\n  fix: set its `version` to {}; only a restart removes it", current.next()
    )]
    LosesVersion { eid: EidPrefix, current: MapVersion },
    #[error(
        "{0} is in no locator of the database\n  fix: name one that `locus show database` lists"
    )]
    NoSuchLocator(Rloc),
    #[error("{0} is not drained\n  fix: name one that `locus show drains` lists")]
    NotDrained(Rloc),
    #[error(
        "{0} would have no locator left that is not drained or down\n  fix: give it another first"
    )]
    LastLocator(EidPrefix),
}

/// What a change has done to one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Effect {
    Added(MapVersion),
    Changed(MapVersion),
    Removed,
}

impl fmt::Display for Effect {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (verb, version) = match self {
            Self::Added(version) => ("is added", version),
            Self::Changed(version) => ("has changed", version),
            Self::Removed => return out.write_str("is removed"),
        };
        if version.is_null() {
            out.write_str(verb)
        } else {
            write!(out, "{verb}, at version {version}")
        }
    }
}

/// The result of a change.
#[derive(Debug)]
pub struct Outcome {
    /// The database with the change made.
    pub database: VersionedDatabase,
    /// What has changed in the database.
    pub effects: Vec<(EidPrefix, Effect)>,
    /// What the operator should know.
    pub warnings: Vec<String>,
    /// Whether there is a new history to save.
    pub is_unsaved: bool,
    /// Whether that holds a version or a drain that the configuration would not bring back. Then the
    /// change must not be made without it.
    pub must_be_saved: bool,
}

/// The database as the router is to state it.
#[derive(Clone, Debug)]
pub struct DatabaseSnapshot {
    pub(crate) mappings: Vec<VersionedMapping>,
    pub(crate) drained: Vec<Rloc>,
}

#[derive(Clone, Debug)]
pub(crate) struct VersionedMapping {
    pub(crate) mapping: Mapping,
    /// Those of the same prefix for some sources.
    pub(crate) by_source: Vec<Mapping>,
    /// How much longer an older version may be cached somewhere.
    pub(crate) older_for: Duration,
    /// What is left of the use-LSB timer.
    pub(crate) silent_for: Duration,
    /// How long ago its version changed, if that is on record.
    pub(crate) age: Option<Duration>,
}
