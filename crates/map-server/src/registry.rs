//! The mappings that the server holds: static ones, and what ETRs have registered.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_config::Site;
use locus_tables::PrefixMap;
use locus_timing::Deadlines;
use locus_wire::control::{MAX_COUNT, Record};
use locus_wire::{Age, EidPrefix, Locator, MapVersion, Mapping};

use crate::agreement::{Disagreement, disagreement};
use crate::sites::Sites;

/// The most ETRs that may register one prefix. A further one replaces the oldest.
const MAX_REGISTRANTS: usize = 64;

/// What one ETR has said about one prefix.
pub(crate) struct Registration {
    pub(crate) site: Arc<Site>,
    /// Tells the ETR from the site's others.
    pub(crate) registrant: Arc<str>,
    pub(crate) sender: IpAddr,
    pub(crate) mapping: Mapping,
    pub(crate) proxy_reply: bool,
    pub(crate) merge: bool,
    pub(crate) expires: Instant,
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
pub(crate) struct Served {
    mapping: Mapping,
    /// The ETR that answers, unless the server does.
    pub(crate) etr: Option<IpAddr>,
}

impl Served {
    /// Its record in a proxy reply, if the server may give one.
    pub(crate) fn record(&self) -> Option<Record> {
        self.etr.is_none().then(|| self.proxy_record())
    }

    pub(crate) fn proxy_record(&self) -> Record {
        Record { mapping: self.mapping.clone(), authoritative: false }
    }
}

#[derive(Default)]
pub(crate) struct Registry {
    pub(crate) served: PrefixMap<Served>,
    statics: HashMap<EidPrefix, Mapping>,
    /// In the order in which they last changed.
    registrations: HashMap<EidPrefix, Vec<Registration>>,
    /// The last ETR whose version was refused, that version, and until when this is remembered.
    outdated: HashMap<EidPrefix, (IpAddr, MapVersion, Instant)>,
    pub(crate) disagreements: HashMap<EidPrefix, Disagreement>,
    /// How many registrations each site has.
    counts: HashMap<String, usize>,
    deadlines: Deadlines<EidPrefix>,
    /// Prefixes whose answer has changed, and whether they now have none.
    pub(crate) changes: Vec<(EidPrefix, bool)>,
}

impl Registry {
    pub(crate) fn len(&self) -> usize {
        self.served.len()
    }

    pub(crate) fn reconfigure(&mut self, statics: &[Mapping], sites: &Sites) {
        self.statics = statics.iter().map(|mapping| (mapping.eid, mapping.clone())).collect();
        let prefixes: Vec<_> = self.served.keys().chain(self.statics.keys()).copied().collect();
        for eid in prefixes {
            self.retain(eid, |registration| {
                let site = sites.owner(eid).filter(|site| site.name == registration.site.name);
                site.map(|site| registration.site = Arc::clone(site)).is_some()
            });
        }
    }

    /// The version that is held, if that of `mapping` is older. An ETR may always withdraw.
    pub(crate) fn refuse_if_outdated(
        &mut self,
        mapping: &Mapping,
        sender: IpAddr,
        remember_until: Instant,
    ) -> Option<MapVersion> {
        let all = self.registrations.get(&mapping.eid).filter(|_| !mapping.ttl.is_zero())?;
        let mut held = all.iter().rev().map(|registration| registration.mapping.version);
        let held = held.find(|&held| mapping.version.compared_to(held) == Some(Age::Older))?;
        self.outdated.insert(mapping.eid, (sender, mapping.version, remember_until));
        self.update(mapping.eid);
        Some(held)
    }

    /// Takes a registration, unless its site has too many. A TTL of zero withdraws.
    pub(crate) fn register(&mut self, new: Registration) -> bool {
        let eid = new.mapping.eid;
        if self.outdated.get(&eid).is_some_and(|&(sender, ..)| sender == new.sender) {
            self.outdated.remove(&eid);
        }
        if new.mapping.ttl.is_zero() {
            // Without an xTR-ID, the name of an ETR depends on what else is in its message.
            self.retain(eid, |old| old.registrant != new.registrant && old.sender != new.sender);
            return true;
        }
        let count = self.counts.entry_ref(&new.site.name).or_default();
        if *count >= new.site.max_prefixes && !self.registrations.contains_key(&eid) {
            return false;
        }
        let all = self.registrations.entry(eid).or_default();
        // An ETR without an xTR-ID goes by a locator, which its new version may no longer have.
        let is_superseded = |old: &Registration| {
            old.sender == new.sender
                && new.mapping.version.compared_to(old.mapping.version) == Some(Age::Newer)
        };
        let same = all.iter().position(|old| old.registrant == new.registrant);
        match same.or_else(|| all.iter().position(is_superseded)) {
            // A mere renewal keeps its place, or two ETRs that disagree would take turns.
            Some(index) if all[index].mapping == new.mapping => all[index] = new,
            replaced => {
                *count += usize::from(all.is_empty());
                replaced
                    .or((all.len() == MAX_REGISTRANTS).then_some(0))
                    .map(|index| all.remove(index));
                all.push(new);
            }
        }
        self.update(eid);
        true
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(crate) fn expire(&mut self, now: Instant) {
        while let Some(eid) = self.deadlines.pop_due(now) {
            if self.outdated.get(&eid).is_some_and(|&(.., until)| now >= until) {
                self.outdated.remove(&eid);
            }
            self.retain(eid, |registration| now < registration.expires);
        }
    }

    fn retain(&mut self, eid: EidPrefix, keep: impl FnMut(&mut Registration) -> bool) {
        if let Some(all) = self.registrations.get_mut(&eid) {
            let site = Arc::clone(&all[0].site);
            all.retain_mut(keep);
            if all.is_empty() {
                self.registrations.remove(&eid);
                self.counts.entry_ref(&site.name).and_modify(|count| *count -= 1);
            }
        }
        self.update(eid);
    }

    /// Works out again what is served for a prefix. A static mapping wins over any registration.
    fn update(&mut self, eid: EidPrefix) {
        let all = self.registrations.get(&eid).map_or(&[][..], Vec::as_slice);
        if all.is_empty() {
            self.outdated.remove(&eid);
        }
        let outdated = self.outdated.get(&eid);
        match outdated
            .map(|&(etr, version, _)| Disagreement::Version(etr, version))
            .or_else(|| disagreement(all))
        {
            Some(disagreement) => self.disagreements.insert(eid, disagreement),
            None => self.disagreements.remove(&eid),
        };
        match all
            .iter()
            .map(|registration| registration.expires)
            .chain(outdated.map(|&(.., until)| until))
            .min()
        {
            Some(expires) => self.deadlines.set(eid, expires),
            None => self.deadlines.cancel(eid),
        }
        let fixed =
            self.statics.get(&eid).map(|mapping| Served { mapping: mapping.clone(), etr: None });
        let mut new = fixed.or_else(|| combine(all));
        new.iter_mut().for_each(|new| new.mapping.sort_locators());
        if new.as_ref().map(Served::record) != self.served.get(&eid).map(Served::record) {
            self.changes.push((eid, new.is_none()));
        }
        match new {
            Some(new) => self.served.insert(eid, new),
            None => self.served.remove(&eid),
        };
    }

    pub(crate) fn page(&self, now: Instant, last: Option<EidPrefix>, count: usize) -> Vec<Listing> {
        let mut page = Vec::new();
        for (eid, served) in self.served.after(last).take(count) {
            let fixed = |mapping: &Mapping| Listing {
                mapping: mapping.clone(),
                origin: None,
                proxy_reply: true,
                expires_in: None,
                disagreement: None,
            };
            page.extend(self.statics.get(&eid).map(fixed));
            page.extend(self.registrations.get(&eid).into_iter().flatten().map(|registration| {
                Listing {
                    mapping: registration.mapping.clone(),
                    origin: Some((registration.site.name.clone(), registration.sender)),
                    proxy_reply: served.etr.is_none(),
                    expires_in: Some(registration.expires.duration_since(now)),
                    disagreement: self.disagreements.get(&eid).copied(),
                }
            }));
        }
        page
    }
}

/// The registration that changed last speaks for the prefix. If it asks for merging, the locators of
/// the others that do join it, and each ETR has the last word on its own.
fn combine(all: &[Registration]) -> Option<Served> {
    let latest = all.last()?;
    let mut mapping = latest.mapping.clone();
    for other in all.iter().rev().filter(|other| latest.merge && other.merge) {
        for locator in &other.mapping.locators {
            let has_room = mapping.locators.len() < MAX_COUNT;
            match mapping.locators.iter_mut().find(|known| known.target == locator.target) {
                Some(known) if locator.is_local && !known.is_local => known.clone_from(locator),
                None if has_room => mapping.locators.push(locator.clone()),
                _ => {}
            }
        }
    }
    // No single ETR knows a merged mapping.
    let is_proxied =
        all.iter().any(|other| other.proxy_reply || other.site.proxy_reply || other.merge);
    Some(Served { mapping: mapping.unmarked(), etr: (!is_proxied).then(|| etr_of(all)).flatten() })
}

/// Where requests are forwarded to: the ETR that registered the served version most recently. The MAC
/// does not cover the sender's address, so that counts only if it is a locator or there is nothing better.
fn etr_of(all: &[Registration]) -> Option<IpAddr> {
    let version = all.last()?.mapping.version;
    let current = all.iter().filter(|registration| registration.mapping.version == version);
    let Registration { mapping, sender, .. } =
        current.max_by_key(|registration| registration.expires)?;
    let address = |locator: &Locator| {
        Some(locator.target.etr()?.0)
            .filter(|etr| locator.reachable && etr.is_ipv4() == sender.is_ipv4())
    };
    let candidates =
        mapping.locators.iter().filter_map(|locator| Some((address(locator)?, locator.is_local)));
    let best = candidates
        .filter(|&(etr, is_local)| is_local || etr == *sender)
        .max_by_key(|(etr, _)| etr == sender);
    Some(best.map_or(*sender, |(etr, _)| etr))
}
