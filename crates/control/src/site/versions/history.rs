//! The version history. These types are the stored format, so their fields only ever grow.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use locus_wire::{EidPrefix, InstanceId, Locator, MapVersion, Mapping, Target};
use serde::{Deserialize, Serialize};

/// Milliseconds since 1970.
pub type Millis = u64;

/// Changes are remembered to about this fraction of their TTL, which bounds their number.
const RESOLUTION: u64 = 16;

/// All that must outlive the process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub(super) mappings: BTreeMap<Prefix, Entry>,
    pub(super) drained: BTreeSet<IpAddr>,
    /// The router's own RLOCs whose link is down.
    pub(super) down: BTreeSet<IpAddr>,
}

/// One mapping that has a version, or had one less than a TTL ago.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) version: Version,
    /// What the configuration says, which `version` may have left behind.
    pub(super) configured: Version,
    pub(super) locators: Vec<StatedLocator>,
    /// The places in `locators` of those that this version has marked unreachable.
    pub(super) withdrawn: Vec<usize>,
    pub(super) ttl_millis: u64,
    pub(super) changed_at: Option<Millis>,
    /// When it last gained or lost a locator.
    pub(super) renumbered_at: Option<Millis>,
    /// Earlier versions, by when they leave the last Map-Cache. The latest is always kept.
    pub(super) superseded: Vec<Superseded>,
    /// When it left the configuration.
    pub(super) removed_at: Option<Millis>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Superseded {
    pub(super) cached_until: Millis,
    /// How far the version moved on.
    steps: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct StatedLocator {
    /// Any source, and the hops with their flags, as in `10.9.0.0/16: 192.0.2.10/ps 192.0.2.2/ps`.
    pub(super) target: String,
    priority: u8,
    weight: u8,
    reachable: bool,
}

/// As in `10.1.0.0/24` or `[7]10.1.0.0/24`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Prefix(pub(super) EidPrefix);

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let (instance, prefix) =
            text.trim_start_matches('[').split_once(']').unwrap_or(("0", &text));
        let parts = instance.parse().ok().and_then(InstanceId::new).zip(prefix.parse().ok());
        let eid = parts.map(|(instance, prefix)| EidPrefix::new(instance, prefix));
        eid.map(Self).ok_or_else(|| format!("{text:?} is not a prefix"))
    }
}

impl From<Prefix> for String {
    fn from(prefix: Prefix) -> Self {
        prefix.0.to_string()
    }
}

/// A version that is not Null.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u16", into = "u16")]
pub(super) struct Version(pub(super) MapVersion);

impl TryFrom<u16> for Version {
    type Error = &'static str;

    fn try_from(number: u16) -> Result<Self, Self::Error> {
        let version = MapVersion::new(number).filter(|version| !version.is_null());
        version.map(Self).ok_or("a version is from 1 to 4095")
    }
}

impl From<Version> for u16 {
    fn from(version: Version) -> Self {
        version.0.get()
    }
}

impl From<(Option<IpNet>, &Locator)> for StatedLocator {
    fn from((source, locator): (Option<IpNet>, &Locator)) -> Self {
        let &Locator { ref target, priority, weight, reachable, .. } = locator;
        let mut text = source.map(|source| format!("{source}:")).unwrap_or_default();
        for hop in target.hops() {
            let _ = write!(text, " {}", hop.rloc);
            if matches!(target, Target::Path(_)) {
                let flags = [('/', true), ('l', hop.lookup), ('p', hop.probe), ('s', hop.strict)];
                text.extend(flags.into_iter().filter(|&(_, is_set)| is_set).map(|(flag, _)| flag));
            }
        }
        Self { target: text.trim_start().into(), priority, weight, reachable }
    }
}

impl Entry {
    /// The entry of a mapping that has no past.
    pub(super) fn new(
        mapping: &Mapping,
        locators: Vec<StatedLocator>,
        withdrawn: Vec<usize>,
    ) -> Self {
        Self {
            version: Version(mapping.version),
            configured: Version(mapping.version),
            locators,
            withdrawn,
            ttl_millis: on_the_wire(mapping.ttl),
            changed_at: None,
            renumbered_at: None,
            superseded: Vec::new(),
            removed_at: None,
        }
    }

    /// Takes over the past of the entry that it replaces.
    pub(super) fn succeed(&mut self, old: &Self, now: Millis) {
        let targets = |entry: &Self| -> Vec<_> {
            entry.locators.iter().map(|locator| locator.target.clone()).collect()
        };
        let is_renumbered = targets(self) != targets(old);
        self.renumbered_at = if is_renumbered { Some(now) } else { old.renumbered_at };
        self.changed_at = old.changed_at;
        self.superseded.clone_from(&old.superseded);
        if self.version != old.version {
            self.supersede(old, now);
        } else if self.ttl_millis < old.ttl_millis {
            self.outlast(old, now, 0);
        }
    }

    /// Records that its version has just taken the place of that of `old`.
    pub(super) fn supersede(&mut self, old: &Self, now: Millis) {
        self.changed_at = Some(now);
        self.outlast(old, now, self.version.0.steps_from(old.version.0).into());
    }

    fn outlast(&mut self, old: &Self, now: Millis, steps: u32) {
        self.superseded.retain(|earlier| now < earlier.cached_until);
        let until = old.cached_until(now);
        let period = |time: Millis| time / (old.ttl_millis / RESOLUTION).max(1);
        match self.superseded.last_mut() {
            Some(last) if period(until) <= period(last.cached_until) => {
                last.cached_until = last.cached_until.max(until);
                last.steps = last.steps.saturating_add(steps);
            }
            _ => self.superseded.push(Superseded { cached_until: until, steps }),
        }
    }

    /// When it leaves the last Map-Cache, if nobody is given it from `now` on. A shorter TTL takes no
    /// earlier copy out of any.
    pub(super) fn cached_until(&self, now: Millis) -> Millis {
        let earlier = self.superseded.last().map_or(0, |last| last.cached_until);
        self.removed_at.unwrap_or(now).saturating_add(self.ttl_millis).max(earlier)
    }

    /// How far behind a cached copy can be, just after a change.
    pub(super) fn lead(&self) -> u32 {
        self.superseded.iter().fold(0, |sum, earlier| sum.saturating_add(earlier.steps))
    }
}

/// A record carries its TTL in whole minutes, rounded up.
fn on_the_wire(ttl: Duration) -> u64 {
    ttl.as_millis().next_multiple_of(60_000) as u64
}
