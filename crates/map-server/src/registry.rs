//! The mappings that the server holds: static ones, and what ETRs have registered.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use locus_tables::PrefixMap;
use locus_timing::Deadlines;
use locus_wire::control::{MAX_COUNT, Record};
use locus_wire::{Age, EidPrefix, MapVersion, Mapping, MappingKey, Rloc};

use crate::agreement::{Disagreement, contradicted, disagreement};
use crate::combine::{combine, replicate_to};
use crate::encoded::EncodedRecords;
use crate::registration::Registration;
use crate::sites::Sites;

/// The most ETRs that may register one prefix or group.
const MAX_REGISTRANTS: usize = MAX_COUNT;

/// The hops that all of a site's registrations may have for each of its `max_prefixes`, and at the least.
const HOPS_EACH: usize = 64;
const LEAST_HOPS: usize = 65_536;

/// What a site has registered.
#[derive(Default)]
struct Usage {
    keys: usize,
    hops: usize,
}

/// One static mapping or one registration.
#[derive(Clone, Debug)]
pub struct Listing {
    /// The mapping.
    pub mapping: Mapping,
    /// The site and the address that it came from, unless it is static.
    pub origin: Option<(String, IpAddr)>,
    /// Whether the server answers for it.
    pub proxy_reply: bool,
    /// How long it lasts without renewal, unless it is static.
    pub expires_in: Option<Duration>,
    /// How the prefix's ETRs differ, if they do.
    pub disagreement: Option<Disagreement>,
}

/// What requests for a prefix get.
#[derive(Clone)]
pub(crate) struct Served {
    pub(crate) mapping: Mapping,
    /// The ETRs that answer, best first. Without any, the server does.
    pub(crate) etrs: Box<[IpAddr]>,
}

impl From<Mapping> for Served {
    fn from(mapping: Mapping) -> Self {
        Self { mapping, etrs: Box::default() }
    }
}

impl Served {
    pub(crate) fn is_proxied(&self) -> bool {
        self.etrs.is_empty()
    }

    /// Its record in a proxy reply, if the server may give one.
    pub(crate) fn record(&self) -> Option<Record> {
        self.is_proxied().then(|| self.proxy_record())
    }

    pub(crate) fn proxy_record(&self) -> Record {
        Record { mapping: self.mapping.clone(), authoritative: false }
    }
}

/// A change in what is served.
pub(crate) struct Change {
    pub(crate) key: MappingKey,
    pub(crate) is_withdrawn: bool,
    /// Whether it is in what the server answers for itself.
    pub(crate) is_published: bool,
    /// The RTRs of its old and new paths.
    pub(crate) rtrs: BTreeSet<Rloc>,
}

#[derive(Default)]
pub(crate) struct Registry {
    /// The mappings for all sources.
    pub(crate) served: PrefixMap<Served>,
    pub(crate) encoded: EncodedRecords,
    /// Those for some.
    pub(crate) by_source: PrefixMap<Vec<Mapping>>,
    statics: BTreeMap<MappingKey, Mapping>,
    /// In the order in which they last changed.
    registrations: BTreeMap<MappingKey, Vec<Registration>>,
    /// The RLOCs of the ETRs that have withdrawn a prefix, for as long as other ETRs still list them.
    withdrawn: HashMap<MappingKey, Vec<Rloc>>,
    /// The last ETR whose version was refused, that version, and until when this is remembered.
    outdated: HashMap<MappingKey, (IpAddr, MapVersion, Instant)>,
    pub(crate) disagreements: HashMap<MappingKey, Disagreement>,
    usages: HashMap<String, Usage>,
    deadlines: Deadlines<MappingKey>,
    pub(crate) changes: Vec<Change>,
    /// The keys whose registrations differ from what has been saved.
    unsaved: HashSet<MappingKey>,
    /// Registrations that are to be confirmed by probes, each by its ETR and key.
    doubted: Vec<(IpAddr, MappingKey)>,
    /// How many mappings `by_source` has.
    sourced: usize,
}

impl Registry {
    pub(crate) fn len(&self) -> usize {
        self.served.len() + self.sourced
    }

    pub(crate) fn set_statics(&mut self, statics: &[Mapping]) {
        let statics = statics.iter().map(|mapping| (mapping.key(), mapping.clone())).collect();
        let old = std::mem::replace(&mut self.statics, statics);
        let keys = old.keys().chain(self.statics.keys()).copied();
        let changed: BTreeSet<_> =
            keys.filter(|key| old.get(key) != self.statics.get(key)).collect();
        changed.into_iter().for_each(|key| self.update(key));
    }

    /// Drops the registrations that these sites may not have.
    pub(crate) fn review_sites(&mut self, sites: &Sites) {
        for key in self.registrations.keys().copied().collect::<Vec<_>>() {
            self.retain(key, |registration| {
                let site =
                    sites.named(&registration.site.name).filter(|site| sites.allows(site, key.0));
                site.map(|site| registration.site = Arc::clone(site)).is_some()
            });
        }
    }

    /// The registrations under one key.
    pub(crate) fn of(&self, key: MappingKey) -> &[Registration] {
        self.registrations.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The keys after `last` that have registrations.
    pub(crate) fn keys_after(&self, last: Option<MappingKey>) -> impl Iterator<Item = MappingKey> {
        self.registrations.range((last.map_or(Unbounded, Excluded), Unbounded)).map(|(&key, _)| key)
    }

    pub(crate) fn take_unsaved(&mut self) -> HashSet<MappingKey> {
        std::mem::take(&mut self.unsaved)
    }

    pub(crate) fn withdrawn(&self, key: MappingKey) -> &[Rloc] {
        self.withdrawn.get(&key).map_or(&[], Vec::as_slice)
    }

    /// Takes note of RLOCs whose ETR no longer has the prefix.
    pub(crate) fn note_withdrawn(&mut self, key: MappingKey, rlocs: Vec<Rloc>) {
        if !rlocs.is_empty() {
            self.withdrawn.entry(key).or_default().extend(rlocs);
        }
    }

    /// Forgets the withdrawn RLOCs that no ETR lists any more.
    fn review_withdrawn(&mut self, key: MappingKey) {
        let Some(mut rlocs) = self.withdrawn.remove(&key) else { return };
        let locators = self.of(key).iter().flat_map(|it| &it.mapping.locators);
        let mut listed: HashSet<_> = locators.filter_map(|it| it.target.etr()).collect();
        rlocs.retain(|rloc| listed.remove(rloc));
        self.note_withdrawn(key, rlocs);
    }

    /// Has a registration confirmed, unless there is none to take its place.
    pub(crate) fn doubt(&mut self, etr: IpAddr, key: MappingKey) {
        if self.of(key).len() > 1 {
            self.doubted.push((etr, key));
        }
    }

    pub(crate) fn pop_doubted(&mut self) -> Option<(IpAddr, MappingKey)> {
        self.doubted.pop()
    }

    /// Takes the version that probes have found at an ETR, or `None` if it has not shown that it has the
    /// prefix. A registration that has been renewed `since` they began needs no confirmation. Returns
    /// whether one has become stale.
    pub(crate) fn confirm(
        &mut self,
        etr: IpAddr,
        key: MappingKey,
        since: Instant,
        found: Option<MapVersion>,
    ) -> bool {
        let mut has_changed = false;
        for it in self.registrations.get_mut(&key).into_iter().flatten() {
            let is_gone = found.is_none_or(|found| {
                let lacks_version =
                    found.is_null() && !it.mapping.version.is_null() && key.1.is_none();
                lacks_version || found.compared_to(it.mapping.version) == Some(Age::Older)
            });
            if is_gone && !it.is_stale && it.renewed <= since && it.etr() == etr {
                (it.is_stale, has_changed) = (true, true);
            }
        }
        if has_changed {
            self.unsaved.insert(key);
            self.update(key);
        }
        has_changed
    }

    /// The registrations of the longest prefix that covers `eid`.
    pub(crate) fn registrations_for(&self, eid: EidPrefix) -> &[Registration] {
        let cover =
            self.served.covers(eid).find_map(|(cover, _)| self.registrations.get(&(cover, None)));
        cover.map_or(&[], Vec::as_slice)
    }

    /// The version that is held, if that of `mapping` is older. An ETR may always withdraw.
    pub(crate) fn refuse_if_outdated(
        &mut self,
        mapping: &Mapping,
        sender: IpAddr,
        remember_until: Instant,
    ) -> Option<MapVersion> {
        let all = self
            .registrations
            .get(&mapping.key())
            .filter(|_| !mapping.ttl.is_zero() && !mapping.eid.is_group())?;
        // A prefix may have moved away from an ETR that has died or lost its site.
        let counts =
            |it: &&Registration| !it.is_stale && (it.is_deliverable() || it.sender == sender);
        let is_newer = |it: &&Registration| {
            mapping.version.compared_to(it.mapping.version) == Some(Age::Older)
        };
        let newer = all.iter().filter(counts).filter(is_newer);
        let held = newer.clone().next_back()?.mapping.version;
        self.doubted.extend(newer.map(|it| (it.etr(), mapping.key())));
        self.outdated.insert(mapping.key(), (sender, mapping.version, remember_until));
        self.update(mapping.key());
        Some(held)
    }

    /// Takes a registration, unless there are too many. A TTL of zero withdraws.
    pub(crate) fn register(&mut self, new: Registration) -> bool {
        let key @ (eid, source) = new.mapping.key();
        if self.outdated.get(&key).is_some_and(|&(sender, ..)| sender == new.sender) {
            self.outdated.remove(&key);
        }
        let is_sites = |old: &Registration| old.site.name == new.site.name;
        if new.mapping.ttl.is_zero() {
            // Without an xTR-ID, the name of an ETR depends on what else is in its message.
            let is_its = |old: &Registration| {
                is_sites(old) && (old.registrant == new.registrant || old.sender == new.sender)
            };
            let own =
                self.of(key).iter().filter(|old| is_its(old)).flat_map(Registration::own_locators);
            let rlocs = own.filter_map(|it| it.target.etr()).collect();
            self.note_withdrawn(key, rlocs);
            self.retain(key, |old| !is_its(old));
            return true;
        }
        let all = self.registrations.get(&key).map_or(&[][..], Vec::as_slice);
        // An ETR without an xTR-ID goes by a locator, which its new version may no longer have.
        let is_superseded = |old: &Registration| {
            old.sender == new.sender
                && new.mapping.version.compared_to(old.mapping.version) == Some(Age::Newer)
        };
        let same = all.iter().position(|old| is_sites(old) && old.registrant == new.registrant);
        let same = same.or_else(|| all.iter().position(|old| is_sites(old) && is_superseded(old)));
        // A further ETR takes the place of the oldest of its own site.
        let is_full = same.is_none() && all.len() == MAX_REGISTRANTS;
        let replaced = if is_full { all.iter().position(is_sites) } else { same };
        let (is_first, usage) =
            (!all.iter().any(is_sites), self.usages.entry_ref(&new.site.name).or_default());
        let hops = usage.hops + new.hops() - replaced.map_or(0, |index| all[index].hops());
        let sources = self.by_source.get(&eid).map_or(0, Vec::len);
        let has_too_many_sources = source.is_some() && all.is_empty() && sources >= MAX_COUNT - 1;
        let most = new.site.max_prefixes;
        if is_first && (usage.keys >= most || is_full || has_too_many_sources)
            || hops > usage.hops.max(HOPS_EACH * most).max(LEAST_HOPS)
        {
            return false;
        }
        *usage = Usage { keys: usage.keys + usize::from(is_first), hops };
        if let Some(withdrawn) = self.withdrawn.get_mut(&key) {
            withdrawn.retain(|&rloc| new.own_locators().all(|own| own.target.etr() != Some(rloc)));
        }
        let all = self.registrations.entry(key).or_insert_with(|| Vec::with_capacity(1));
        if !replaced.is_some_and(|index| new.only_renews(&all[index])) {
            self.unsaved.insert(key);
        }
        let place = match replaced {
            // A mere renewal keeps its place, or two ETRs that disagree would take turns.
            Some(index) if all[index].mapping == new.mapping => {
                all[index] = new;
                index
            }
            _ => {
                replaced.map(|index| all.remove(index));
                all.push(new);
                all.len() - 1
            }
        };
        if all.len() > 1 && !eid.is_group() {
            let others = contradicted(all, &all[place]).filter(|it| !it.is_stale);
            self.doubted.extend(others.map(|it| (it.etr(), key)));
        }
        self.update(key);
        true
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        while let Some(key) = self.deadlines.pop_due(now) {
            if self.outdated.get(&key).is_some_and(|&(.., until)| now >= until) {
                self.outdated.remove(&key);
            }
            self.retain(key, |registration| now < registration.expires());
        }
    }

    fn retain(&mut self, key: MappingKey, mut keep: impl FnMut(&mut Registration) -> bool) {
        if let Some(all) = self.registrations.get_mut(&key) {
            let sites = |all: &[Registration]| -> BTreeSet<_> {
                all.iter().map(|it| it.site.name.clone()).collect()
            };
            let before = sites(all);
            for gone in all.extract_if(.., |it| !keep(it)) {
                self.unsaved.insert(key);
                self.usages
                    .entry_ref(&gone.site.name)
                    .and_modify(|usage| usage.hops -= gone.hops());
            }
            for gone in before.difference(&sites(all)) {
                self.usages.entry_ref(gone).and_modify(|usage| usage.keys -= 1);
            }
            if all.is_empty() {
                self.registrations.remove(&key);
                self.outdated.remove(&key);
            }
        }
        self.update(key);
    }

    /// Works out again what is served for a key. A static mapping wins over any registration, but for a group they add up.
    pub(crate) fn update(&mut self, key: MappingKey) {
        self.review_withdrawn(key);
        let (all, outdated) =
            (self.registrations.get(&key).map_or(&[][..], Vec::as_slice), self.outdated.get(&key));
        let refused = outdated.map(|&(etr, version, _)| Disagreement::Version(etr, version));
        match refused.or_else(|| disagreement(all).filter(|_| !key.0.is_group())) {
            Some(disagreement) => self.disagreements.insert(key, disagreement),
            None => self.disagreements.remove(&key),
        };
        match all.iter().map(Registration::expires).chain(outdated.map(|&(.., until)| until)).min()
        {
            Some(expires) => self.deadlines.set(key, expires),
            None => self.deadlines.cancel(key),
        }
        let configured = self.statics.get(&key).cloned().map(Served::from);
        let mut new =
            match (configured, combine(all, self.withdrawn.get(&key).map_or(&[], Vec::as_slice))) {
                (Some(Served { mapping, .. }), Some(joined))
                    if key.0.is_group() && !mapping.locators.is_empty() =>
                {
                    let parts = [&mapping, &joined.mapping].into_iter();
                    Some(replicate_to(joined.mapping.clone(), parts).into())
                }
                (configured, registered) => configured.or(registered),
            };
        new.iter_mut().for_each(|new| new.mapping.sort_locators());
        let old = self.serve(key, new.clone());

        let [before, after] = [&old, &new].map(|it| it.as_ref().map(|served| &served.mapping));
        let is_published =
            key.1.is_some() || old.as_ref().map(Served::record) != new.as_ref().map(Served::record);
        if is_published && key.1.is_none() {
            self.encoded.update(key.0, &self.served);
        }
        if before != after || (is_published && key.1.is_none()) {
            let locators = before.into_iter().chain(after).flat_map(|mapping| &mapping.locators);
            let paths = locators.flat_map(|locator| locator.target.branches());
            let rtrs =
                paths.flat_map(|path| path.hops().rev().skip(1)).map(|hop| hop.rloc).collect();
            self.changes.push(Change { key, is_withdrawn: new.is_none(), is_published, rtrs });
        }
    }

    /// Returns what was served before.
    fn serve(&mut self, (eid, source): MappingKey, new: Option<Served>) -> Option<Served> {
        if source.is_none() {
            return match new {
                Some(new) => self.served.insert(eid, new),
                None => self.served.remove(&eid),
            };
        }
        let mut all = self.by_source.remove(&eid).unwrap_or_default();
        self.sourced -= all.len();
        let old = all.extract_if(.., |mapping| mapping.source == source).last();
        all.extend(new.map(|new| new.mapping));
        all.sort_by_key(Mapping::key);
        self.sourced += all.len();
        self.by_source.extend((!all.is_empty()).then_some((eid, all)));
        old.map(Served::from)
    }

    pub(crate) fn page(&self, now: Instant, last: Option<EidPrefix>, count: usize) -> Vec<Listing> {
        let general = self.served.after(last).take(count).map(|(eid, _)| eid);
        let prefixes: BTreeSet<_> =
            general.chain(self.by_source.after(last).take(count).map(|(eid, _)| eid)).collect();
        let keys = prefixes.into_iter().take(count).flat_map(|eid| {
            [(eid, None)]
                .into_iter()
                .chain(self.by_source.get(&eid).into_iter().flatten().map(Mapping::key))
        });
        let mut page = Vec::new();
        for key in keys {
            let listing = |mapping: &Mapping| Listing {
                mapping: mapping.clone(),
                origin: None,
                proxy_reply: true,
                expires_in: None,
                disagreement: None,
            };
            page.extend(self.statics.get(&key).map(listing));
            page.extend(self.registrations.get(&key).into_iter().flatten().map(|registration| {
                Listing {
                    mapping: registration.mapping.clone(),
                    origin: Some((registration.site.name.clone(), registration.sender)),
                    proxy_reply: key.1.is_some() || self.served[&key.0].is_proxied(),
                    expires_in: Some(registration.expires().duration_since(now)),
                    disagreement: self.disagreements.get(&key).copied(),
                }
            }));
        }
        page
    }
}
