//! Which version each of the site's mappings has, and when it gets the next (RFC 9302 section 6).
//!
//! A version must be on disk before anyone hears of it, and the control thread must not wait for a
//! disk. So the versions stand apart from [`Control`](crate::Control): a change makes a new [`VersionedDatabase`], whose
//! owner saves its [`History`] and only then hands its [`DatabaseSnapshot`] over.

mod change;
mod history;
mod predecessors;
mod template;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use locus_config::Config;
use locus_tables::PrefixMap;
use locus_wire::{Age, EidPrefix, Locator, MapVersion, Mapping, Rloc};

pub(super) use self::change::VersionedMapping;
pub use self::change::{Change, DatabaseSnapshot, Effect, Outcome, Refusal};
use self::history::{Entry, Prefix};
pub use self::history::{History, Millis};
use self::template::Template;
use crate::AddedRlocs;

/// Half of the way to where an old version passes for a new one.
const ALARMING_LEAD: u32 = MapVersion::HALF as u32 / 2;

/// The database as configured, and its history.
#[derive(Clone, Debug)]
pub struct VersionedDatabase {
    template: Arc<Template>,
    added: Arc<AddedRlocs>,
    configured: Arc<PrefixMap<Mapping>>,
    by_source: Arc<PrefixMap<Vec<Mapping>>>,
    auto_increment: bool,
    use_lsb_timer: Duration,
    /// The router's own addresses.
    own: Arc<BTreeSet<IpAddr>>,
    history: History,
    /// When this run first had each versioned mapping.
    known_since: BTreeMap<EidPrefix, Millis>,
}

impl VersionedDatabase {
    /// The database of a router that starts. Nothing is refused then, since no router at all is worse.
    pub fn start(now: Millis, config: &Config, history: History) -> Outcome {
        let old = Self {
            template: Arc::default(),
            added: Arc::default(),
            configured: Arc::default(),
            by_source: Arc::default(),
            auto_increment: false,
            use_lsb_timer: config.reachability.use_lsb_timer,
            own: Arc::default(),
            history,
            known_since: BTreeMap::new(),
        };
        let (mut outcome, refusals) = old.reconcile(old.configured_by(config), now);
        let worrying =
            refusals.iter().filter(|refusal| !matches!(refusal, Refusal::LosesVersion { .. }));
        outcome.warnings.extend(worrying.map(Refusal::to_string));
        outcome
    }

    /// The database after a change, which is made whole or not at all.
    pub fn apply(&self, now: Millis, change: Change) -> Result<Outcome, Refusal> {
        let mut new = self.clone();
        match &change {
            Change::Reload(config) => new = self.configured_by(config),
            Change::Addresses(added) => {
                new = Self { added: added.clone().into(), ..new }.completed()
            }
            &Change::Drain(rloc) => {
                let mut locators = self.all().flat_map(|mapping| &mapping.locators);
                if !locators.any(|locator| locator.target.visits(rloc)) {
                    return Err(Refusal::NoSuchLocator(rloc));
                }
                new.history.drained.insert(rloc.0);
            }
            &Change::Undrain(rloc) => {
                new.history.drained.take(&rloc.0).ok_or(Refusal::NotDrained(rloc))?;
            }
            Change::Link(rlocs, true) => {
                new.history.down.retain(|&own| !rlocs.contains(&Rloc(own)))
            }
            Change::Link(rlocs, false) => new.history.down.extend(rlocs.iter().map(|rloc| rloc.0)),
        }
        let without_locator: BTreeSet<_> = self.without_locator().collect();
        if matches!(change, Change::Reload(_) | Change::Drain(_))
            && let Some(eid) = new.without_locator().find(|eid| !without_locator.contains(eid))
        {
            return Err(Refusal::LastLocator(eid));
        }
        let (mut outcome, refusals) = self.reconcile(new, now);
        if let Change::Drain(rloc) | Change::Undrain(rloc) = change {
            outcome.warnings.extend(self.shared_with_other_etrs(rloc).map(|eid| {
                format!("{eid} has locators on other ETRs; do the same there now, or they drop packets of the new version")
            }));
        }
        // Nobody could be told why a new lease is not taken.
        let refusal = refusals.first().filter(|_| !matches!(change, Change::Addresses(_)));
        refusal.map_or(Ok(outcome), |&refusal| Err(refusal))
    }

    /// What must outlive the process.
    pub fn history(&self) -> &History {
        &self.history
    }

    /// The database as it stands.
    pub fn snapshot(&self, now: Millis) -> DatabaseSnapshot {
        let left = |end: Millis| Duration::from_millis(end.saturating_sub(now));
        let issue = |configured: &Mapping| {
            let (mapping, entry) = (self.stated(configured), self.entry(configured));
            let older_until =
                entry.map(|entry| match (entry.changed_at, entry.superseded.last()) {
                    (Some(_), Some(last)) => last.cached_until,
                    _ => entry.cached_until(self.known_since[&mapping.eid]),
                });
            let since = |time: Millis| Duration::from_millis(now.saturating_sub(time));
            let renumbered = entry.and_then(|entry| entry.renumbered_at).map(since);
            VersionedMapping {
                mapping,
                by_source: self.of_prefix(configured).skip(1).map(|it| self.stated(it)).collect(),
                older_for: older_until.map_or(Duration::ZERO, left),
                silent_for: renumbered
                    .map_or(Duration::ZERO, |ago| self.use_lsb_timer.saturating_sub(ago)),
                age: entry.and_then(|entry| entry.changed_at).map(since),
            }
        };
        DatabaseSnapshot {
            mappings: self.configured.values().map(issue).collect(),
            drained: self.history.drained.iter().copied().map(Rloc).collect(),
        }
    }

    fn configured_by(&self, config: &Config) -> Self {
        let new = Self {
            template: Template::new(config).into(),
            auto_increment: config.versioning.auto_increment,
            use_lsb_timer: config.reachability.use_lsb_timer,
            ..self.clone()
        };
        new.completed()
    }

    /// With all that follows from its template and its added RLOCs.
    fn completed(mut self) -> Self {
        let (mut configured, mut by_source) =
            (PrefixMap::default(), PrefixMap::<Vec<_>>::default());
        for mapping in self.template.mappings(&self.added) {
            match mapping.source {
                None => drop(configured.insert(mapping.eid, mapping)),
                Some(_) => by_source.entry(mapping.eid).or_default().push(mapping),
            }
        }
        by_source.values_mut().for_each(|mappings| mappings.sort_by_key(Mapping::key));
        let own = self.template.own(&self.added);
        self.history.down.retain(|down| own.contains(down));
        Self { configured: configured.into(), by_source: by_source.into(), own: own.into(), ..self }
    }

    /// Whether a prefix gets its next version without being told to.
    fn counts_itself(&self, eid: EidPrefix) -> bool {
        self.auto_increment || self.template.names_interface(eid)
    }

    /// The mappings of one prefix, which share a version. That for all sources comes first.
    fn of_prefix<'a>(&'a self, general: &'a Mapping) -> impl Iterator<Item = &'a Mapping> + Clone {
        [general].into_iter().chain(self.by_source.get(&general.eid).into_iter().flatten())
    }

    fn all(&self) -> impl Iterator<Item = &Mapping> {
        self.configured.values().flat_map(|general| self.of_prefix(general))
    }

    fn entry(&self, configured: &Mapping) -> Option<&Entry> {
        self.history.mappings.get(&Prefix(configured.eid)).filter(|_| !configured.version.is_null())
    }

    /// A mapping with its current version, and without the R bit where it is drained.
    fn stated(&self, configured: &Mapping) -> Mapping {
        let version = self.entry(configured).map_or(MapVersion::NULL, |entry| entry.version.0);
        let mut mapping = Mapping { version, ..configured.clone() };
        for locator in &mut mapping.locators {
            locator.reachable &= !self.is_drained(locator);
        }
        mapping
    }

    fn is_drained(&self, locator: &Locator) -> bool {
        locator.target.hops().any(|hop| self.history.drained.contains(&hop.rloc.0))
    }

    fn is_down(&self, locator: &Locator) -> bool {
        locator.target.etr().is_some_and(|etr| self.history.down.contains(&etr.0))
    }

    /// A versioned prefix that has `rloc`, and also ends at a router other than this one.
    fn shared_with_other_etrs(&self, rloc: Rloc) -> Option<EidPrefix> {
        let is_shared = |mapping: &&Mapping| {
            let mut targets = mapping.locators.iter().map(|locator| &locator.target);
            !mapping.version.is_null()
                && targets.clone().any(|target| target.visits(rloc))
                && targets.any(|target| target.etr().is_some_and(|etr| !self.own.contains(&etr.0)))
        };
        self.all().find(is_shared).map(|mapping| mapping.eid)
    }

    /// The prefixes that drains leave without a locator.
    fn without_locator(&self) -> impl Iterator<Item = EidPrefix> {
        let has_none = |mapping: &&Mapping| {
            let mut usable = mapping.locators.iter().filter(|locator| locator.is_usable());
            usable.clone().any(|locator| self.is_drained(locator))
                && usable.all(|locator| self.is_drained(locator) || self.is_down(locator))
        };
        self.all().filter(has_none).map(|mapping| mapping.eid)
    }

    /// Gives `new`, which still has our entries, those that it calls for.
    fn reconcile(&self, mut new: Self, now: Millis) -> (Outcome, Vec<Refusal>) {
        let (mut refusals, mut warnings, mut has_counted) = (Vec::new(), Vec::new(), false);
        let (mut earlier, predecessors) =
            (std::mem::take(&mut new.history.mappings), self.predecessors(&new));
        new.known_since.clear();
        for (&eid, mapping) in Arc::clone(&new.configured).iter() {
            let predecessors = predecessors.get(&eid).map_or(&[][..], Vec::as_slice);
            if mapping.version.is_null() {
                refusals.extend(self.check_unversioned(eid, predecessors));
                continue;
            }
            let old = earlier.remove(&Prefix(eid));
            let entry = new.entry_for(mapping, old.as_ref(), predecessors, now, &mut refusals);
            if old.is_none_or(|old| old.version != entry.version) {
                has_counted |= entry.version != entry.configured;
                warnings.extend((entry.lead() >= ALARMING_LEAD).then(|| {
                    format!(
                        "the version of {eid} has advanced by {} within one TTL; at {}, an old version passes for a new one",
                        entry.lead(),
                        MapVersion::HALF
                    )
                }));
            }
            new.known_since.insert(eid, self.known_since.get(&eid).copied().unwrap_or(now));
            new.history.mappings.insert(Prefix(eid), entry);
        }
        // A mapping that comes back must go on from its version, for as long as that may be cached.
        earlier.retain(|_, gone| {
            gone.removed_at.get_or_insert(now);
            now < gone.cached_until(now)
        });
        new.history.mappings.append(&mut earlier);

        let (before, after) = (&self.history, &new.history);
        let must_be_saved = has_counted || before.drained != after.drained;
        let is_unsaved = must_be_saved
            || before.mappings != after.mappings
            || (before.down != after.down && new.auto_increment);
        let effects = self.effects(&new);
        (Outcome { database: new, effects, warnings, is_unsaved, must_be_saved }, refusals)
    }

    /// Addresses that have had a version must keep one.
    fn check_unversioned(
        &self,
        eid: EidPrefix,
        predecessors: &[(EidPrefix, &Entry)],
    ) -> Option<Refusal> {
        let was_unversioned = self.configured.get(&eid).is_some_and(|old| old.version.is_null());
        let own = self.history.mappings.get(&Prefix(eid)).filter(|_| !was_unversioned);
        let (_, old) = own.map(|own| (eid, own)).or(predecessors.first().copied())?;
        Some(Refusal::LosesVersion { eid, current: old.version.0 })
    }

    /// A mapping that is refused its version gets the one that it needs.
    fn entry_for(
        &self,
        mapping: &Mapping,
        old: Option<&Entry>,
        predecessors: &[(EidPrefix, &Entry)],
        now: Millis,
        refusals: &mut Vec<Refusal>,
    ) -> Entry {
        let eid = mapping.eid;
        let is_out =
            |locator| self.is_drained(locator) || (self.auto_increment && self.is_down(locator));
        let locators = self
            .of_prefix(mapping)
            .flat_map(|it| it.locators.iter().map(|locator| (it.source, locator)));
        let withdrawn = locators.clone().enumerate().filter(|&(_, (_, locator))| is_out(locator));
        let mut entry = Entry::new(
            mapping,
            locators.map(Into::into).collect(),
            withdrawn.map(|(at, _)| at).collect(),
        );
        let (mut version, refusal) =
            old.map_or((mapping.version, None), |old| self.version_of(eid, old, &entry));
        refusals.extend(refusal);
        for &(from, other) in predecessors {
            let current = other.version.0;
            if version.compared_to(current) != Some(Age::Newer) {
                version = current.next();
                refusals.extend((!self.counts_itself(eid)).then_some(Refusal::TakesOver {
                    eid,
                    from,
                    current,
                }));
            }
        }
        entry.version.0 = version;
        old.inspect(|old| entry.succeed(old, now));
        predecessors.iter().for_each(|(_, other)| entry.supersede(other, now));
        entry
    }

    fn version_of(
        &self,
        eid: EidPrefix,
        old: &Entry,
        new: &Entry,
    ) -> (MapVersion, Option<Refusal>) {
        let (current, configured) = (old.version.0, new.configured.0);
        // A number that stands in the file for long enough looks newer again, and must not count twice.
        let is_edited = new.configured != old.configured;
        let has_other_locators = new.locators != old.locators;
        if is_edited && configured.compared_to(current) == Some(Age::Newer) {
            (configured, None)
        } else if has_other_locators && !self.counts_itself(eid) {
            (current.next(), Some(Refusal::NeedsVersion { eid, current }))
        } else if configured != current
            && configured.compared_to(old.configured.0) == Some(Age::Older)
        {
            (current, Some(Refusal::Backwards { eid, current }))
        } else if has_other_locators || new.withdrawn != old.withdrawn {
            (current.next(), None)
        } else {
            (current, None)
        }
    }

    fn effects(&self, new: &Self) -> Vec<(EidPrefix, Effect)> {
        let effect = |mapping: &Mapping| {
            let after = new.stated(mapping);
            match self.configured.get(&mapping.eid) {
                None => Some((after.eid, Effect::Added(after.version))),
                Some(old) => (!self
                    .of_prefix(old)
                    .map(|it| self.stated(it))
                    .eq(new.of_prefix(mapping).map(|it| new.stated(it))))
                .then_some((after.eid, Effect::Changed(after.version))),
            }
        };
        let removed = self.configured.keys().filter(|eid| !new.configured.contains_key(eid));
        let effects = new.configured.values().filter_map(effect);
        effects.chain(removed.map(|&eid| (eid, Effect::Removed))).collect()
    }
}
